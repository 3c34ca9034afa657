"""AutoSparseDMD finds what was planted: a seeded slice of the accuracy benchmarks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from skdmdsp import AutoSparseDMD
from skdmdsp.datasets import make_oscillations, make_poiseuille
from tests import planted, reference

T = np.arange(200)[:, None]


def noisy(signal, level=0.05, seed=0):
    return signal + planted.noise_like(np.random.default_rng(seed), signal, level)


def shapes(count, n_features):
    return planted.gaussian(np.random.default_rng(1), (count, n_features))


@pytest.mark.parametrize("variant", [None, "mean", "decay", "complex"])
@pytest.mark.parametrize("shape", planted.SHAPES, ids=str)
def test_exactly_the_planted_modes(shape, variant):
    record = planted.tones(shape, 0.3, 0.7 * (shape[1] > 3), variant=variant)
    model = AutoSparseDMD().fit(record.X)
    assert planted.is_success(model.frequencies_, record)
    assert model.forcing_ == "none"


@pytest.mark.parametrize(
    ("memory", "space"), [(0, None), (0.7, None), (0, "correlated"), (0.7, "unequal")]
)
def test_error_bars_are_the_size_of_the_errors(memory, space):
    scores = []
    for seed in range(25):
        record = planted.tones((200, 10), 0.3, memory, seed, space=space)
        scores += list(planted.z_scores(AutoSparseDMD().fit(record.X), record))
    assert 0.8 < np.std(scores) < 1.2


def test_errors_in_white_noise_are_the_cramer_rao_bound():
    record = planted.tones((2000, 20), 0.3)
    model = AutoSparseDMD().fit(record.X)
    at = planted.nearest(model.frequencies_, record)
    errors = model.growth_rate_errors_ + 2j * np.pi * model.frequency_errors_
    assert_allclose(np.abs(errors[at]), planted.cramer_rao(record) ** 0.5, rtol=0.15)


@pytest.mark.parametrize("gaps", [None, "at random", "blocks"])
@pytest.mark.parametrize(
    ("constraint", "n_features"), [(None, 1), (None, 4), ("stable", 4), ("neutral", 4)]
)
def test_eigenvalues_minimise_the_misfit_within_the_constraint(
    constraint, gaps, n_features
):
    rates = np.array([0.002 + 0.4j, -0.001 + 1.3j])
    X = noisy((np.exp(T * rates) @ shapes(2, 4)).real, 1.0 if n_features > 1 else 0.1)
    X = X[:, :n_features]
    X = planted.with_gaps(X, gaps) if gaps else X

    def residual(x):
        courses = np.exp(T * (x[:2] * (constraint != "neutral") + 1j * x[2:])).view(
            float
        )
        parts = [
            (courses[seen], y[seen])
            for y, seen in zip(X.T, ~np.isnan(X.T), strict=True)
        ]
        return np.concatenate(
            [y - A @ np.linalg.lstsq(A, y, rcond=None)[0] for A, y in parts]
        )

    top = 0 if constraint == "stable" else 1
    start = np.r_[-1e-4, -1e-3, rates.imag]
    best = least_squares(residual, start, bounds=(-1, [top, top, 3, 3]), x_scale=1e-3).x
    expected = np.exp(best[:2] * (constraint != "neutral") + 1j * best[2:])
    model = AutoSparseDMD(constraint=constraint).fit(X)
    assert model.n_modes_ == 4
    # Several features are weighted by their estimated noise, and the reference is not.
    slack = 5e-5 if n_features == 1 else 2 * np.pi * model.frequency_errors_.max() / 2
    assert reference.eig_error(model.eigs_, expected) < slack
    assert (model.growth_rates_.max() > 0) == (constraint is None)
    assert model.growth_rate_errors_.any() == (constraint != "neutral")


@pytest.mark.parametrize("memory", [0, 0.7, 0.95])
@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_noise_alone_seldom_gives_an_oscillation(memory):
    rng = np.random.default_rng(0)
    records = [
        planted.noise_like(rng, np.ones((150, m)), 1, memory) for m in (1, 8) * 25
    ]
    assert sum(AutoSparseDMD().fit(X).frequencies_.any() for X in records) <= 2


@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_false_alarm_bounds_that_chance():
    records = np.random.default_rng(0).standard_normal((80, 100, 2))
    model = AutoSparseDMD(false_alarm=0.3)
    assert 0.05 < np.mean([model.fit(X).frequencies_.any() for X in records]) <= 0.3


def test_noise_alone_gives_its_mean_and_says_so():
    X = np.random.default_rng(0).standard_normal((300, 5))
    with pytest.warns(UserWarning, match="noise alone"):
        model = AutoSparseDMD().fit(X + 3)
    assert model.eigs_.tolist() == [1]
    assert model.frequency_errors_.tolist() == model.growth_rate_errors_.tolist() == [0]
    assert_allclose(model.forecast(1)[0], 3 + X.mean(axis=0))
    with pytest.warns(UserWarning, match="noise alone"):
        model.fit(X)
    forecast, std = model.forecast(4, X, return_std=True)
    assert not forecast.any()
    assert_allclose(std, np.tile(X.std(axis=0), (4, 1)), rtol=0.01)
    assert (model.n_modes_, model.loss_, model.score(X)) == (0, 100, -100)


@pytest.mark.parametrize("n_features", [1, 10, 500])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "rates",
    [2j * np.pi * np.array([0.2, 0.2025]), np.array([-0.15 + 0.9j, 2j])],
    ids=["half a bin apart", "dead in a tenth"],
)
def test_close_and_brief_modes(rates, seed, n_features):
    modes = planted.gaussian(np.random.default_rng(seed), (2, n_features))
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    model = AutoSparseDMD().fit(noisy((np.exp(T * rates) @ modes).real, seed=seed))
    assert model.n_modes_ == 4
    assert reference.eig_error(model.eigs_, np.exp(rates)) < 0.004 - 0.2 * rates[0].real


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("shape", [(200, 1), (200, 3), (30, 2), (12, 500), (60, 9000)])
def test_noiseless_data(shape, dtype):
    record = make_oscillations(*shape, growth_rates=[0, -0.02, 0.003], random_state=0)
    model = AutoSparseDMD().fit(record.data.astype(dtype))
    assert model.n_modes_ == 6
    assert reference.eig_error(model.eigs_, record.eigs) < 1e4 * np.finfo(dtype).eps


def test_a_weak_mode_beside_a_huge_mean():
    record = make_oscillations(
        100, 3000, amplitudes=[1, 1, 1e-4], noise=1e-6, random_state=0
    )
    model = AutoSparseDMD().fit(record.data + 1e4)
    assert model.n_modes_ == 7
    assert reference.eig_error(model.eigs_, record.eigs) < 1e-4


def test_many_tones_in_one_channel():
    frequencies = np.linspace(0.02, 0.47, 18)
    X = make_oscillations(
        400, 1, frequencies=frequencies, noise=0.05, random_state=0
    ).data
    found = AutoSparseDMD().fit(X).frequencies_
    assert_allclose(np.sort(found[found > 0]), frequencies, atol=3e-4)


def test_the_unstable_wave_of_the_channel():
    flow = make_poiseuille()
    model = AutoSparseDMD().fit(flow.data)
    assert abs(np.log(model.eigs_[0]) - flow.spectrum[0]) < 1e-6
    assert model.loss_ < 0.01


@pytest.mark.parametrize(("budget", "count"), [(2, 1), (3, 3), (4, 3), (5, 5), (50, 7)])
def test_a_budget_keeps_what_explains_most(budget, count):
    record = planted.tones((200, 10), 0.3, variant="mean")
    whole, model = (AutoSparseDMD(n).fit(record.X) for n in ("auto", budget))
    assert_allclose(model.eigs_, whole.eigs_[:count])


@pytest.mark.parametrize("complex_valued", [False, True])
def test_frequency_range(complex_valued):
    X = make_oscillations(
        frequencies=[0, 0.3, 1.1, 2.3],
        dt=0.1,
        noise=0.1,
        complex_valued=complex_valued,
        random_state=0,
    ).data
    found = AutoSparseDMD(dt=0.1, frequency_range=(1, 2)).fit(X).frequencies_
    assert_allclose(found, [0, 1.1, -1.1][: 3 - complex_valued], atol=1e-3)
    with pytest.raises(ValueError, match="beyond the Nyquist"):
        AutoSparseDMD(frequency_range=(1, 2)).fit(X)


@pytest.mark.parametrize("level", [0, 0.01, 0.2])
def test_a_linear_trend_is_continued(level):
    t = np.arange(250)[:, None]
    signal = 3 + t / 50 + np.sin(t)
    model = AutoSparseDMD().fit(noisy(signal - 3, level / 3)[:200] + 3)
    assert np.count_nonzero(model.frequencies_) == 2
    assert_allclose(model.forecast(50), signal[200:], atol=1e-3 + 2 * level)


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize(
    "lost", [slice(0, 20), slice(40, 70), slice(180, 200)], ids=str
)
def test_a_trend_goes_on_through_lost_rows(lost, n_features):
    t = np.arange(250)[:, None]
    signal = (t / 10 + np.sin(t)) * [1, 0.5, 2][:n_features]
    X = signal[:200] + 0.1 * np.random.default_rng(0).standard_normal((200, n_features))
    X[lost] = np.nan
    model = AutoSparseDMD().fit(X)
    future, std = model.forecast(50, return_std=True)
    assert_allclose(np.vstack([model.reconstruct(), future]), signal, atol=0.3)
    assert std.max() < 0.3


def test_a_trend_goes_on_from_run_to_run():
    signal = [5, -4, 3] + T / 20 * [1, 0.5, -2] + np.sin(T + np.arange(3))
    X = signal + 0.1 * np.random.default_rng(0).standard_normal(signal.shape)
    model = AutoSparseDMD().fit(X, runs=np.arange(200) // 100)
    assert_allclose(model.reconstruct(), signal, atol=0.2)


def test_a_loud_sensor_does_not_hide_quiet_ones():
    X = noisy(np.cos(0.5 * T + np.arange(4)) * [0, 1, 1, 0], 0.5) * [1e5, 1, 0.1, 10]
    assert_allclose(
        AutoSparseDMD().fit(X).frequencies_[:2] * 2 * np.pi, [0.5, -0.5], atol=0.002
    )


@pytest.mark.parametrize("power", [-1, 1, 2])
@pytest.mark.filterwarnings("ignore:No mode stands out")
def test_noise_with_a_power_law_is_no_oscillation(power):
    sums = planted.gaussian(np.random.default_rng(0), (20, 1000, 5))
    X = np.fft.irfft(sums / np.arange(1, 1001)[:, None] ** (power / 2), axis=1)[:, :500]
    assert sum(AutoSparseDMD().fit(record).frequencies_.any() for record in X) <= 1


def test_a_random_walk_is_followed():
    X = 20 + np.random.default_rng(0).standard_normal((500, 1)).cumsum(axis=0)
    assert np.std(AutoSparseDMD().fit(X).predict(X)[:-1] - X[1:]) < 1.1


@pytest.mark.parametrize("seed", [16, 17, 21])
def test_a_short_wide_record_of_slow_noise_has_no_oscillation(seed):
    rng = np.random.default_rng([seed, 50, 500])
    X = planted.noise_like(rng, np.ones((50, 500)), 1, 0.95)
    assert not AutoSparseDMD().fit(X).frequencies_.any()


@pytest.mark.parametrize("seed", [5, 15])
def test_slow_modes_that_are_alike_do_not_hide_the_noise_under_them(seed):
    """Sparse DMD proposes a crowd of slow modes for these records."""
    record = planted.tones((50, 500), 0.05, 0.7, seed)
    assert planted.is_success(AutoSparseDMD().fit(record.X).frequencies_, record)


@pytest.mark.parametrize("shape", [(200, 40), (400, 10)])
def test_lost_rows_add_no_modes_to_a_noiseless_record(shape):
    for seed in range(100, 115):
        X = planted.tones(shape, 0.0, variant="mean", seed=seed).X
        assert AutoSparseDMD().fit(planted.with_gaps(X, "blocks", seed)).n_modes_ == 7


def test_hundreds_of_runs_of_one_tone_give_one_pair():
    rng = np.random.default_rng(0)
    X = np.cos(0.4 * np.arange(25)[:, None] + [0, 2] + rng.uniform(0, 6, (500, 1, 1)))
    X = np.vstack(X + 0.05 * rng.standard_normal(X.shape))
    assert AutoSparseDMD().fit(X, runs=np.arange(len(X)) // 25).n_modes_ == 2


@pytest.mark.parametrize("variant", ["mean", "complex"])
def test_rows_that_are_too_long_to_keep_give_the_same_fit(variant, monkeypatch):
    X = planted.tones((600, 3), 0.3, 0.7, variant=variant).X
    kept = AutoSparseDMD().fit(X)
    monkeypatch.setattr("skdmdsp._auto.likelihood.rows._LONGEST_KEPT", 0)
    model = AutoSparseDMD().fit(X)
    assert_allclose(model.eigs_, kept.eigs_, atol=1e-10)
    assert_allclose(model.frequency_errors_, kept.frequency_errors_, rtol=1e-6)
