"""What all estimators do with inputs."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import (
    AutoSparseDMD,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    make_loss_scorer,
    performance_loss_scorer,
)
from skdmdsp.plotting import ReconstructionDisplay, SnapshotDisplay
from tests import reference, systems

EVERY = pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDCV, AutoSparseDMD])
BOTH = pytest.mark.parametrize("estimator", [SparseDMD, AutoSparseDMD])
PLANT = systems.record(2, 2, 6, 0, n=260, noise=0.02)
X, U = PLANT.X, PLANT.U


def assert_is_the_plant(model, plant, tol=1e-8):
    at = systems.nearest(model, plant)
    assert systems.has_right_order(model, plant)
    assert_allclose(model.eigs_[at], plant.eigs, atol=tol)
    assert_allclose(np.asarray(model.feedthrough_), plant.direct, atol=tol)
    halves = 1 + (np.isrealobj(plant.direct) & (plant.eigs.imag != 0))
    residues = model.input_gains_[at, :, None] * np.asarray(model.modes_)[at, None]
    planted = plant.gains[:, :, None] * plant.shapes[:, None]
    assert_allclose(residues * halves[:, None, None], planted, atol=tol)


@EVERY
@pytest.mark.parametrize(
    ("n_features", "options"),
    [(1, {}), (9, {"real_mode": True}), (9, {"complex_valued": True}), (700, {})],
)
def test_a_noiseless_system_is_recovered(estimator, n_features, options):
    plant = systems.record(3, 2, n_features, 0, n=300, **options)
    model, X, U = estimator(), plant.X, plant.U
    if n_features == 1 and estimator is not AutoSparseDMD:
        model.set_params(n_delays=7)
    assert_is_the_plant(model.fit(X[:200], inputs=U[:200]), plant)
    assert model.loss_ < 1e-8
    assert_allclose(model.reconstruct(), X[:200], atol=1e-8)
    assert_allclose(model.forecast(100, future_inputs=U[200:]), X[200:], atol=1e-8)
    later = model.forecast(9, X[220:270], inputs=U[220:270], future_inputs=U[270:279])
    assert_allclose(later, X[270:279], atol=1e-8)
    assert_allclose(model.predict(X[50:], inputs=U[50:])[9:-1], X[60:], atol=1e-8)


@EVERY
def test_runs_share_gains_and_have_their_own_first_state(estimator):
    plant = systems.record(2, 2, 6, 1, n=300)
    parts = np.split(plant.U, [60, 200])
    X = np.vstack(
        [
            systems.simulate(plant, part, plant.starts * 1j**at)
            for at, part in enumerate(parts)
        ]
    )
    runs, kept = np.repeat([0, 1, 2], [60, 140, 100]), np.r_[:55, 60:195, 200:295]
    model = estimator().fit(X[kept], inputs=plant.U[kept], runs=runs[kept])
    assert_is_the_plant(model, plant)
    assert model.amplitudes_.shape == (3, 4)
    assert_allclose(model.reconstruct(), X[kept], atol=1e-8)
    future = model.forecast(5, future_inputs=np.delete(plant.U, kept, 0))
    assert_allclose(future, np.delete(X, kept, 0), atol=1e-8)
    assert model.score(X, inputs=plant.U, runs=runs) > -1e-6


@BOTH
def test_an_unstable_system_is_followed_and_predicted_under_feedback(estimator):
    plant = systems.system(2, 1, 5, 3, real_mode=True)
    plant.eigs[0] = 1.05
    U = plant.rng.standard_normal((1000, 1))
    model = estimator().fit(systems.simulate(plant, U[:120]), inputs=U[:120])
    assert_is_the_plant(model, plant, 1e-7)
    rows = [plant.starts]
    for u in U[:-1]:  # Feedback holds a mode whose response alone would explode.
        u -= 0.5 * rows[-1][0].real / plant.gains[0].real
        rows.append(plant.eigs * rows[-1] + plant.gains @ u)
    X = (np.array(rows) @ plant.shapes).real + U @ plant.direct
    assert np.abs(X).max() < 100
    assert model.score(X, inputs=U) > -1e-3


@BOTH
def test_neither_the_units_nor_the_mixing_of_inputs_matter(estimator):
    mix = np.array([[1e6, 3e-7], [0, 1e-7]])
    plain, mixed = estimator().fit(X, inputs=U), estimator().fit(X, inputs=U @ mix)
    assert_allclose(mixed.eigs_, plain.eigs_, atol=1e-6)
    assert_allclose(mixed.reconstruct(), plain.reconstruct(), atol=1e-4)
    assert_allclose(mix @ mixed.feedthrough_, plain.feedthrough_, atol=1e-5)


@BOTH
def test_the_loss_is_that_of_the_simulation_and_scores_are_of_predictions(estimator):
    model = estimator().fit(X, inputs=U)
    assert model.loss_ == pytest.approx(reference.direct_loss(X, model.reconstruct()))
    paper = performance_loss_scorer(model, X, inputs=U)
    assert paper == pytest.approx(-model.loss_, rel=1e-3)
    misses = model.predict(X, inputs=U)[:-1] - X[1:]
    one_step = 100 * np.linalg.norm(misses) / np.linalg.norm(X[1:])
    assert model.score(X, inputs=U) == pytest.approx(-one_step)
    parts = sum(model.reconstruct(modes=at) for at in (0, 2)) + U @ model.feedthrough_
    assert_allclose(parts, model.reconstruct(), atol=1e-10)


@BOTH
def test_the_state_space_model_is_the_same_system(estimator):
    model = estimator(dt=0.5).fit(X.reshape(-1, 2, 3), inputs=U)
    system = model.to_state_space()
    assert isinstance(system, signal.dlti)
    assert system.dt == 0.5
    assert all(np.isrealobj(part) for part in (system.A, system.B, system.C, system.D))
    assert reference.eig_error(np.linalg.eigvals(system.A), model.eigs_) < 1e-12
    pushed, idle = (model.forecast(30, future_inputs=u) for u in (U[:30], 0 * U[:30]))
    response = signal.dlsim(system, U[:30])[1]
    assert_allclose(response, (pushed - idle).reshape(30, 6), atol=1e-10)
    state = model.transform(X.reshape(-1, 2, 3), inputs=U)[99]
    assert_allclose(signal.dlsim(system, U[99:], x0=state)[1], X[99:], atol=0.15)


def test_a_model_without_inputs_is_a_free_system(noisy):
    model = SparseDMD().fit(noisy)
    assert model.input_gains_.shape == (6, 0)
    assert model.feedthrough_.shape == (0, 24)
    start = model.transform(model.reconstruct())[0]
    free = signal.dlsim(model.to_state_space(), np.zeros((80, 0)), x0=start)[1]
    assert_allclose(free, model.reconstruct(), atol=1e-10)


def test_a_weight_is_so_many_copies():
    weighted = SparseDMD(n_modes=2, feature_weight=[3, 1, 1, 1, 1, 2]).fit(X, inputs=U)
    copied = SparseDMD(n_modes=2).fit(X[:, [0, 1, 2, 3, 4, 5, 0, 0, 5]], inputs=U)
    assert weighted.loss_ == pytest.approx(copied.loss_)
    assert_allclose(weighted.reconstruct(), copied.reconstruct()[:, :6], atol=1e-9)


@BOTH
@pytest.mark.parametrize("store", ["dask", "file"])
def test_a_wide_record_may_stay_where_it_is(estimator, store, tmp_path):
    plant = systems.record(2, 2, 6000, 0, n=120, noise=0.05)
    X, U, weights = plant.X.copy(), plant.U, np.linspace(1, 2, 6000)
    X[:, 7] = np.nan
    expected = estimator(n_modes=4, feature_weight=weights).fit(X, inputs=U)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        stored = da.from_array(X, (120, 1500))
        stored = stored if store == "dask" else file.create_dataset("X", data=X)
        model = estimator(n_modes=4, feature_weight=weights).fit(stored, inputs=U)
        assert isinstance(model.feedthrough_, da.Array) == (store == "dask")
        for result in (
            lambda m, X: m.feedthrough_,
            lambda m, X: m.predict(X, inputs=U),
            lambda m, X: m.score(X, inputs=U),
            lambda m, X: m.forecast(3, X, inputs=U, future_inputs=U[:3]),
        ):
            assert_allclose(result(model, stored), result(expected, X), atol=1e-5)
        model = pickle.loads(pickle.dumps(model.compute()))
    assert np.isnan(model.feedthrough_[:, 7]).all()
    assert_allclose(model.reconstruct(), expected.reconstruct(), atol=1e-5)
    assert systems.has_right_order(model, plant)


def test_a_long_record_is_summed_in_blocks():
    plant = systems.record(2, 1, 4, 0, n=2)
    U = plant.rng.standard_normal((150_000, 1))
    courses = [signal.lfilter([0, 1], [1, -e], U[:, 0]) for e in plant.eigs]
    X = (np.transpose(courses) @ (plant.gains * plant.shapes)).real + U @ plant.direct
    assert_is_the_plant(SparseDMD().fit(da.from_array(X, (50_000, 4)), inputs=U), plant)


@BOTH
@pytest.mark.parametrize(
    "labelled",
    [
        lambda U, names: pd.DataFrame(U, columns=names),
        lambda U, names: pl.DataFrame(U, names),
        lambda U, names: xr.DataArray(U.T, {"valve": names}, ["valve", "time"]),
    ],
)
def test_labelled_inputs_are_matched_by_name(estimator, labelled):
    model = estimator().fit(X, inputs=labelled(U, ["a", "b"]))
    swapped = labelled(U[:, ::-1], ["b", "a"])
    assert_allclose(model.predict(X, inputs=swapped), model.predict(X, inputs=U))
    assert_allclose(
        model.forecast(260, future_inputs=swapped), model.forecast(260, future_inputs=U)
    )
    with pytest.raises(ValueError, match=r"in inputs.*'c'.*'a', 'b'"):
        model.transform(X, inputs=labelled(U, ["a", "c"]))


def test_dates_are_continued_and_must_agree():
    dates = pd.date_range("2020", periods=260, freq="D")
    frame, inputs = pd.DataFrame(X, dates), pd.Series(U[:, 0], dates, name="valve")
    model = AutoSparseDMD().fit(frame[:250], inputs=inputs[:250])
    assert model.forecast(10, future_inputs=inputs[250:]).index.equals(dates[250:])
    with pytest.raises(ValueError, match="other dates"):
        model.fit(frame[:250], inputs=inputs[10:])


@BOTH
def test_inputs_are_routed_by_default(estimator):
    pipeline = make_pipeline(StandardScaler(with_mean=False), estimator())
    grid = {f"{pipeline.steps[-1][0]}__n_modes": [2, 4]}
    with sklearn.config_context(enable_metadata_routing=True):
        for scoring in (None, make_loss_scorer(3), make_loss_scorer(mode_cost=1)):
            search = GridSearchCV(
                pipeline, grid, scoring=scoring, cv=TimeSeriesSplit(2, test_size=40)
            )
            assert search.fit(X, inputs=U).best_estimator_[-1].n_modes_ == 4
            assert -10 < search.best_score_ < 0
        assert pipeline.fit_transform(X, inputs=U).shape == (260, 4)
        assert pipeline.predict(X, inputs=U).shape == X.shape


def test_displays_draw_the_response():
    model = AutoSparseDMD().fit(X[:200], inputs=U[:200])
    drawn = ReconstructionDisplay.from_estimator(
        model, X, features=[2], future_inputs=U[200:]
    )
    assert_allclose(drawn.fitted[:, 0], PLANT.clean[:, 2], atol=0.05)
    for row, future in ((5, None), (209, U[200:210])):
        drawn = SnapshotDisplay.from_estimator(model, X, row, future_inputs=future)
        assert_allclose(drawn.fitted, PLANT.clean[row], atol=0.05)


@pytest.mark.parametrize("estimator", [SparseDMD, SparseDMDPath, AutoSparseDMD])
@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (U[:-1], r"one row for each row of X, so the shape \(260, n_inputs\)"),
        (U.T, "Rows are time"),
        (np.where(np.arange(260)[:, None] == 7, np.nan, U), r"NaN.* at \[7, 0\]"),
        (U * 1j, "complex, but X is real"),
        (pd.DataFrame({"valve": ["open"] * 260}), "inputs"),
    ],
)
def test_bad_inputs_leave_the_estimator_unfitted(estimator, inputs, message):
    model = estimator()
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(X, inputs=inputs)
    assert not hasattr(model, "eigs_")


@BOTH
def test_missing_and_unexpected_inputs_are_errors(estimator):
    model = estimator().fit(X, inputs=U)
    for call, message in [
        (lambda: model.forecast(3), "needs future_inputs"),
        (lambda: model.forecast(3, future_inputs=U[:2]), "each row of the forecast"),
        (lambda: model.forecast(3, inputs=U[:3]), "are future_inputs"),
        (lambda: model.forecast(3, X, future_inputs=U[:3]), "needs inputs"),
        (lambda: model.predict(X), "needs inputs"),
        (lambda: model.score(X), "enable_metadata_routing"),
        (lambda: model.transform(X, inputs=U[:, 0]), "fitted with 2 input"),
        (lambda: model.reconstruct([0.5]), "only the times of the training rows"),
        (lambda: model.reconstruct([260]), "use forecast"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    model.fit(systems.simulate(PLANT, 0 * U))
    with pytest.raises(ValueError, match="without inputs, so it cannot use inputs"):
        model.predict(X, inputs=U)
    with pytest.raises(ValueError, match="cannot use future_inputs"):
        model.forecast(3, future_inputs=U[:3])


def test_what_does_not_combine_says_so():
    with pytest.raises(ValueError, match="cannot be combined with inputs"):
        SparseDMD(refine="full").fit(X, inputs=U)
    with pytest.raises(ValueError, match="cannot be combined with inputs"):
        SparseDMDPath().fit(X, inputs=U).select(refine="support")
    with pytest.raises(ValueError, match="cannot be combined with uneven times"):
        AutoSparseDMD().fit(X, inputs=U, times=np.arange(260) ** 1.1)
    with pytest.raises(ValueError, match="too short"):
        AutoSparseDMD().fit(X, inputs=U, runs=np.arange(260) // 2)
    with pytest.raises(ValueError, match="inputs alone explain X"):
        SparseDMD().fit(U @ PLANT.direct, inputs=U)


@BOTH
def test_idle_inputs_are_named_and_do_no_harm(estimator):
    inputs = pd.DataFrame(U, columns=["a", "b"])
    for extra, message in [
        (5.0, "Input 'c' is constant"),
        (0.0, "Input 'c' is constant"),
        (-3 * inputs["b"], "Input 'c' repeats input 'b'"),
        (inputs["a"] + inputs["b"], "Input 'c' repeats a sum of the inputs 'a', 'b'"),
    ]:
        with pytest.warns(UserWarning, match=message):
            model = estimator().fit(X, inputs=inputs.assign(c=extra))
        assert_allclose(model.reconstruct(), PLANT.clean, atol=0.1)
        assert np.abs(model.input_gains_).max() < 10


def test_a_biased_fit_points_to_the_cure():
    plant = systems.record(2, 1, 1, 0, noise=0.3)
    with pytest.warns(UserWarning, match="DMD with control fits single steps"):
        plain = SparseDMD(n_delays=1).fit(plant.X, inputs=plant.U)
    assert SparseDMD().fit(plant.X, inputs=plant.U).loss_ < 0.6 * plain.loss_
