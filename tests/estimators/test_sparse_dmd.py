import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath, performance_loss
from skdmdsp.datasets import make_oscillations
from tests import reference


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def planted(request):
    return make_oscillations(
        120,
        20,
        frequencies=[0.0, 0.4, 1.1],
        growth_rates=[-0.02, 0.05, -0.1],
        dt=0.25,
        complex_valued=request.param,
        random_state=0,
    )


def test_attributes_are_the_planted_ones(planted):
    model = SparseDMD(dt=0.25).fit(planted.data)
    order = reference.matching(model.eigs_, planted.eigs)
    assert_allclose(model.frequencies_[order], planted.frequencies, atol=1e-10)
    assert_allclose(model.growth_rates_[order], planted.growth_rates, atol=1e-10)
    assert_allclose(np.abs(model.amplitudes_[order]), np.abs(planted.amplitudes))
    assert_allclose(np.linalg.norm(model.modes_, axis=1), 1)
    terms = model.amplitudes_ * model.eigs_ ** np.arange(120)[:, None]
    assert_allclose(terms @ model.modes_, planted.data, atol=1e-9)

    contributions = (
        100 * np.linalg.norm(terms[:-1], axis=0) / np.linalg.norm(planted.data[:-1])
    )
    assert np.all(np.diff(contributions) < 1e-9)
    summary = model.summary()
    assert list(summary) == [
        "frequency",
        "period",
        "growth_rate",
        "amplitude",
        "contribution",
        "damping_ratio",
    ]
    assert_allclose(summary["contribution"], contributions)
    rates = planted.growth_rates + 2j * np.pi * planted.frequencies
    assert_allclose(summary["damping_ratio"][order], -rates.real / np.abs(rates))
    assert_allclose(1 / summary["period"], np.abs(model.frequencies_))


def test_methods_follow_the_planted_dynamics(planted):
    X, model = planted.data, SparseDMD(dt=0.25).fit(planted.data[:80])
    assert_allclose(model.predict(X[:-1]), X[1:], atol=1e-9)
    assert_allclose(model.forecast(40), X[80:], atol=1e-9)
    assert_allclose(model.forecast(5, 3 * X[10:11]), 3 * X[11:16], atol=1e-9)
    times = np.array([-1.0, 0.3, 17.77])
    between = (
        planted.amplitudes * planted.eigs ** (times[:, None] / 0.25)
    ) @ planted.modes
    assert_allclose(model.reconstruct(times), between, atol=1e-9)
    assert model.reconstruct(1.0).shape == (1, 20)
    assert model.reconstruct().dtype == X.dtype


def test_transform_gives_least_squares_coordinates(noisy):
    model = SparseDMD(n_modes=4).fit(noisy)
    coefficients = np.linalg.lstsq(model.modes_.T, noisy.T, rcond=None)[0].T
    Z = model.transform(noisy)
    assert_allclose(Z[:, ::2] + 1j * Z[:, 1::2], coefficients[:, ::2], atol=1e-10)
    assert_allclose(model.inverse_transform(Z), coefficients @ model.modes_, atol=1e-10)
    assert model.score(noisy) == pytest.approx(
        -performance_loss(noisy[1:], model.predict(noisy[:-1]))
    )


def test_targets_agree_with_a_fine_path(noisy):
    fine = SparseDMDPath(np.geomspace(1e-3, 800, 3000)).fit(noisy)
    for n_modes in (2, 5, 9, 100):
        lowest = fine.losses_[fine.n_modes_ <= n_modes].min()
        assert SparseDMD(n_modes=n_modes).fit(noisy).loss_ == pytest.approx(lowest)
    for max_loss in (90, 40, fine.losses_.min() + 0.005):
        fewest = fine.n_modes_[fine.losses_ <= max_loss].min()
        assert SparseDMD(max_loss=max_loss).fit(noisy).n_modes_ == fewest


@pytest.mark.parametrize("target", [{}, {"n_modes": 9}, {"max_loss": 40}])
def test_the_reported_gamma_gives_the_same_model(noisy, target):
    model = SparseDMD(**target).fit(noisy)
    reference.assert_same_model(SparseDMD(model.gamma_).fit(noisy), model)


def test_targets_reach_modes_far_below_the_rest():
    X = make_oscillations(60, 20, amplitudes=[1, 1, 1e-7], random_state=0).data
    assert SparseDMD().fit(X).n_modes_ == 4
    assert SparseDMD(n_modes=6).fit(X).n_modes_ == 6
    assert SparseDMD(max_loss=1e-8).fit(X).n_modes_ == 6


def test_a_target_out_of_reach_warns_and_gives_the_nearest(noisy):
    with pytest.warns(UserWarning, match="n_modes=1 is out of reach"):
        assert SparseDMD(n_modes=1).fit(noisy).n_modes_ == 2
    with pytest.warns(UserWarning, match="max_loss=0.1 is out of reach"):
        model = SparseDMD(max_loss=0.1).fit(noisy)
    assert model.loss_ == pytest.approx(SparseDMD(0).fit(noisy).loss_)


@pytest.mark.parametrize("n_delays", [1, 3])
def test_an_empty_model_is_usable(noisy, n_delays):
    with pytest.warns(UserWarning, match="largest useful gamma") as caught:
        model = SparseDMD(1e9, n_delays=n_delays, refine="full").fit(noisy)
    assert caught[0].filename == __file__
    largest = float(str(caught[0].message).split("just below ")[1].split(". ")[0])
    assert SparseDMD(0.999 * largest, n_delays=n_delays).fit(noisy).n_modes_ == 2
    assert (model.n_modes_, model.loss_, model.score(noisy)) == (0, 100, -100)
    assert model.modes_.shape == (0, 24)
    assert model.summary().empty
    restored = model.inverse_transform(model.transform(noisy))
    for zeros in (
        model.predict(noisy),
        model.reconstruct(),
        model.forecast(80, noisy),
        restored,
    ):
        assert_array_equal(zeros, np.zeros_like(noisy))


@pytest.mark.parametrize(
    "estimator", [SparseDMD(10.0), SparseDMDPath([10.0]), SparseDMDCV()]
)
def test_running_out_of_iterations_warns(noisy, estimator):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        estimator.set_params(max_iter=2).fit(noisy)
    assert np.all(estimator.n_iter_ == 2)
    assert np.all(estimator.kkt_residual_ > 1e-6)


@pytest.mark.parametrize(
    "parameters",
    [
        {"gamma": -1},
        {"gamma": "best"},
        {"gamma": np.nan},
        {"gamma": [1, 2]},
        {"gamma": None},
        {"rho": 0},
        {"n_modes": 2.5},
        {"n_modes": True},
        {"max_loss": -1},
        {"rank": 0},
        {"rank": 1.0},
        {"dt": np.timedelta64(1, "D")},
        {"n_delays": 0},
        {"polish": "yes"},
        {"refine": True},
        {"debias": "fb"},
        {"tol": 0},
        {"max_iter": 0},
    ],
    ids=str,
)
def test_an_invalid_parameter_is_named(noisy, parameters):
    with pytest.raises(ValueError, match=f"^{next(iter(parameters))} must be"):
        SparseDMD(**parameters).fit(noisy)


@pytest.mark.parametrize(
    "both", [{"gamma": 0, "n_modes": 2}, {"n_modes": 2, "max_loss": 0}]
)
def test_two_targets_are_an_error(noisy, both):
    with pytest.raises(ValueError, match="give only one"):
        SparseDMD(**both).fit(noisy)


def test_a_failed_fit_changes_nothing(noisy):
    model = SparseDMD()
    with pytest.raises(ValueError, match="all zeros"):
        model.fit(0 * noisy)
    with pytest.raises(NotFittedError):
        model.predict(noisy)
    before = dict(vars(model.fit(noisy)))
    with pytest.raises(ValueError, match="all zeros"):
        model.fit(0 * noisy[:, :3])
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


def test_a_fit_is_silent_and_deterministic(noisy, capsys):
    first, second = (SparseDMD(refine="full").fit(noisy) for _ in range(2))
    assert_array_equal(first.reconstruct(), second.reconstruct())
    assert capsys.readouterr() == ("", "")


def test_verbose_shows_progress(capsys):
    SparseDMDCV(verbose=True).fit(
        make_oscillations(40, 5000, noise=0.1, random_state=0).data
    )
    shown = capsys.readouterr().err
    assert all(
        label in shown for label in ("Gram matrix: 100%", "Folds: 100%", "Modes: 100%")
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, X: model.forecast(0), "n_steps must be"),
        (lambda model, X: model.reconstruct([np.nan]), "t must be"),
        (lambda model, X: model.reconstruct("2020"), "t must be"),
        (lambda model, X: model.inverse_transform(X), "Z must have shape"),
        (lambda model, X: model.inverse_transform(X[:, :6] * 1j), "real ones"),
        (lambda model, X: model.predict(X * 1j), "X is complex"),
        (lambda model, X: model.predict(X[:, :, None]), "snapshots of shape"),
        (lambda model, X: model.score(X[:1]), "at least 2 snapshots"),
    ],
)
def test_a_bad_call_is_explained(noisy, call, message):
    with pytest.raises(ValueError, match=message):
        call(SparseDMD().fit(noisy), noisy)
