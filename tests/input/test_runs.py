"""Several trials of one system, in every estimator."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    ShuffleSplit,
    cross_val_score,
)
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
from skdmdsp._sparse.solver import admm
from tests import planted, reference

RATES = np.array([-0.02 + 0.5j, -0.05 + 1.7j])
ESTIMATORS = [SparseDMD, SparseDMDCV, AutoSparseDMD]


def trials(lengths, n_features=8, noise=0.0, real=True, n_extra=0):
    """Return the rows, their runs, and the rows that would follow each run."""
    rng = np.random.default_rng(0)
    modes = planted.gaussian(rng, (2, n_features))
    starts = planted.gaussian(rng, (len(lengths), 2))
    parts = [
        start * np.exp(np.outer(np.arange(length + n_extra), RATES)) @ modes
        for start, length in zip(starts, lengths, strict=True)
    ]
    parts = [part.real if real else part for part in parts]
    X = np.vstack([part[:length] for part, length in zip(parts, lengths, strict=True)])
    later = np.vstack(
        [part[length:] for part, length in zip(parts, lengths, strict=True)]
    )
    runs = np.repeat(np.arange(len(lengths)), lengths)
    return X + planted.noise_like(rng, X, noise), runs, later


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("n_features", [8, 3000])
@pytest.mark.parametrize("lengths", [[30] * 8, [40, 2, 25, 60, 3], [2] * 30], ids=str)
def test_runs_share_modes_and_have_their_own_amplitudes(
    estimator, real, n_features, lengths
):
    X, runs, later = trials(lengths, n_features, real=real, n_extra=3)
    model = estimator().fit(X, runs=runs)
    assert model.amplitudes_.shape == (len(lengths), 2 + 2 * real)
    assert reference.eig_error(model.eigs_, np.exp(RATES)) < 1e-8
    assert_allclose(model.reconstruct(), X, atol=1e-6)
    assert_allclose(model.reconstruct(0), model.amplitudes_ @ model.modes_, atol=1e-6)
    assert_allclose(model.forecast(3), later, atol=1e-6)
    assert_allclose(model.forecast(3, X, runs=runs), later, atol=1e-6)
    with pytest.warns(UserWarning, match="scored as one"):
        assert model.score(X, runs=runs) > -1e-4 > -10 > model.score(X)
    assert performance_loss_scorer(model, X, runs=runs) > -1e-4


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("lengths", [[30] * 8, [40, 2, 25, 60, 3], [2] * 200], ids=len)
def test_runs_in_noise(estimator, lengths):
    X, runs, _ = trials(lengths, 20, noise=0.05)
    model = estimator().fit(X, runs=runs)
    assert model.n_modes_ == 4
    assert reference.eig_error(model.eigs_, np.exp(RATES)) < 0.01
    used = np.r_[np.diff(runs) == 0, False]
    misfit = np.linalg.norm((X - model.reconstruct())[used]) / np.linalg.norm(X[used])
    assert model.loss_ == pytest.approx(100 * misfit)
    steps = np.concatenate(list(map(np.arange, lengths)))[:, None]
    terms = (model.amplitudes_[runs] * model.eigs_**steps)[used]
    sizes = 100 * np.linalg.norm(terms, axis=0) / np.linalg.norm(X[used])
    assert_allclose(model.summary()["contribution"], sizes, rtol=1e-6)
    if estimator is AutoSparseDMD:
        scores = planted.z_scores(model, sklearn.utils.Bunch(rates=RATES))
        assert 0.2 < np.abs(scores).max() < 3.5


@pytest.mark.parametrize("lengths", [[40, 25, 60], [3000, 2000]], ids=["short", "long"])
@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (33, 1))])
def test_no_delay_window_crosses_runs(lengths, wrap):
    X, runs, _ = trials(lengths, 1)
    model = SparseDMD(n_delays=6).fit(wrap(X), runs=runs).compute()
    assert model.rank_ == 4
    assert_allclose(
        model.inverse_transform(model.transform(X, runs=runs)), X, atol=1e-7
    )
    assert model.score(X, runs=runs) > -1e-5


@pytest.mark.parametrize("patience", [1, admm._PATIENCE], ids=["newton", "admm"])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("lengths", [[9, 9, 9], [12, 2, 7], [3] * 16], ids=len)
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_conic_solver_finds_the_same_minimum(lengths, real, patience, monkeypatch):
    monkeypatch.setattr(admm, "_PATIENCE", patience)
    X, runs, _ = trials(lengths, 6, noise=0.3, real=real)
    dense = SparseDMD(0).fit(X, runs=runs)
    problems = [
        reference.quadratic(X[runs == run], dense.eigs_, dense.modes_.T)
        for run in range(len(lengths))
    ]
    gamma = 0.1 * 2 * np.linalg.norm([problem.q for problem in problems], axis=0).max()
    alpha, misfit = cp.Variable(dense.amplitudes_.shape, complex=True), 0
    for run, length in enumerate(lengths):
        powers = dense.eigs_ ** np.arange(length - 1)[:, None]
        misfit += cp.sum_squares(
            powers @ cp.diag(alpha[run]) @ dense.modes_ - X[runs == run][:-1]
        )
    parts = cp.vstack([cp.real(alpha), cp.imag(alpha)])
    theirs = cp.Problem(cp.Minimize(misfit + gamma * cp.sum(cp.norm(parts, axis=0))))

    model = SparseDMD(gamma, polish=False).fit(X, runs=runs)
    ours = (
        np.linalg.norm((X - model.reconstruct())[np.r_[np.diff(runs) == 0, False]]) ** 2
    )
    ours += gamma * np.linalg.norm(model.amplitudes_, axis=0).sum()
    assert ours == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert model.kkt_residual_ <= 1e-6
    assert 0 < model.n_modes_ < 6


def test_orthogonal_modes_give_the_group_soft_threshold():
    rng, eigs = np.random.default_rng(0), 0.97 * np.exp(1j * np.arange(5))
    amplitudes = planted.gaussian(rng, (4, 5)) * np.arange(1, 6)
    powers = eigs ** np.arange(11)[:, None]
    X, runs = np.vstack([row * powers for row in amplitudes]), np.repeat(range(4), 11)
    sizes, diagonal = (
        np.linalg.norm(amplitudes, axis=0),
        np.sum(abs(powers[:-1]) ** 2, 0),
    )
    gammas = 2 * diagonal[0] * np.array([1, 4, 8, 1.001 * sizes.max()])
    path = SparseDMDPath(gammas, tol=1e-10).fit(X, runs=runs)
    shrink = np.maximum(1 - gammas[:, None] / (2 * diagonal * sizes), 0)
    found = path.l1_amplitudes_[..., reference.matching(path.eigs_, eigs)]
    assert_allclose(abs(found), abs(amplitudes) * shrink[:, None], atol=1e-8)
    assert path.select(n_modes=2).amplitudes_.shape == (4, 2)


@pytest.mark.parametrize("estimator", [SparseDMD, AutoSparseDMD])
def test_one_run_is_no_runs(estimator, noisy):
    plain, model = estimator().fit(noisy), estimator().fit(noisy, runs=["a"] * 80)
    assert_allclose(model.amplitudes_, plain.amplitudes_[None], rtol=1e-6)
    assert_allclose(model.forecast(5), plain.forecast(5), atol=1e-6)


def labelled(X, runs):
    days = pd.Timestamp("2020") + pd.to_timedelta(np.arange(len(X)) % 30, "D")
    index = pd.MultiIndex.from_arrays(
        [np.array(list("hgfedcba"))[runs], days], names=["trial", "day"]
    )
    return pd.DataFrame(X, index).add_prefix("s")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_two_level_index_says_the_same_and_comes_back(estimator):
    X, runs, later = trials([30] * 8, n_extra=2)
    frame = labelled(X, runs)
    model = estimator().fit(frame)
    pd.testing.assert_frame_equal(model.reconstruct(), frame, atol=1e-6)
    for forecast in (model.forecast(2), model.forecast(2, frame)):
        assert forecast.index[2] == ("g", pd.Timestamp("2020-01-31"))
        assert_allclose(forecast, later, atol=1e-6)
    field = xr.DataArray(frame, dims=["row", "x"])
    xr.testing.assert_allclose(estimator().fit(field).reconstruct(), field, atol=1e-6)


def test_years_and_months_are_no_runs(noisy):
    index = pd.MultiIndex.from_product([range(7), range(12)], names=["year", "month"])
    assert SparseDMD().fit(pd.DataFrame(noisy, index[:80])).amplitudes_.ndim == 1


@pytest.mark.parametrize("estimator", [SparseDMD, AutoSparseDMD])
def test_a_search_holds_out_whole_runs(estimator):
    X, runs, _ = trials([30] * 8, noise=0.02)
    steps = StandardScaler(with_mean=False).set_output(transform="pandas"), estimator()
    grid = {f"{estimator.__name__.lower()}__n_modes": [2, 4]}
    search = GridSearchCV(make_pipeline(*steps), grid, cv=GroupKFold(2))
    assert search.fit(labelled(X, runs), groups=runs).best_score_ > -6
    with sklearn.config_context(enable_metadata_routing=True):
        model = estimator().set_fit_request(runs=True).set_score_request(runs=True)
        for scoring in (None, make_loss_scorer(2)):
            params = {"runs": runs, "groups": runs}
            scores = cross_val_score(
                model, X, cv=GroupKFold(2), params=params, scoring=scoring
            )
            assert scores.min() > -6


def test_the_folds_of_cv_are_whole_runs():
    X, runs, _ = trials([30] * 4, noise=0.02)
    model = SparseDMDCV(cv=GroupKFold(4)).fit(X, runs=runs)
    expected = [
        -SparseDMD(n_modes=4)
        .fit(X[runs != run], runs=runs[runs != run])
        .score(X[runs == run])
        for run in range(4)
    ]
    for fitted in (model, SparseDMDCV().fit(X, runs=runs)):
        losses = fitted.cv_losses_[fitted.cv_n_modes_ == 4][0]
        assert_allclose(np.sort(losses), np.sort(expected))
    with pytest.raises(ValueError, match="GroupKFold"):
        SparseDMDCV(cv=ShuffleSplit(random_state=0)).fit(X, runs=runs)


def test_runs_with_gaps_and_times():
    X, runs, _ = trials([40, 25, 60], noise=0.05)
    times = 0.1 * np.arange(len(X))
    model = AutoSparseDMD(dt=0.1).fit(
        planted.with_gaps(X, "at random"), runs=runs, times=times
    )
    assert model.n_modes_ == 4
    assert reference.eig_error(model.eigs_, np.exp(RATES)) < 0.005
    assert reference.direct_loss(X, model.reconstruct()) < 6
    assert_array_equal(model.fit_transform(X, runs=runs), model.transform(X, runs=runs))


@pytest.mark.parametrize(
    ("model", "runs", "message"),
    [
        (SparseDMD(), [0] * 79, "one label for each of the 80 rows"),
        (AutoSparseDMD(), [0] * 30 + [1] * 30 + [0] * 20, "label 0 returns at row 60"),
        (SparseDMD(), [0] * 79 + [np.nan], "Row 79 has no run label"),
        (SparseDMD(), [0] * 79 + [1], "Each needs 2"),
        (SparseDMD(n_delays=40), [0] * 40 + [1] * 40, "longest needs 41"),
        (SparseDMD(refine="full"), [0] * 40 + [1] * 40, "cannot be combined"),
        (AutoSparseDMD(constraint="stable"), np.arange(80) // 2, "cannot be combined"),
    ],
)
def test_bad_runs_are_explained(noisy, model, runs, message):
    with pytest.raises(ValueError, match=message):
        model.fit(noisy, runs=runs)
