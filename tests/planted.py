"""Records with a known answer, and what the best estimator could make of them."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

SHAPES = [(200, m) for m in (1, 3, 10, 40, 100, 200, 400, 2000)]
SHAPES += [(2000, 20), (50, 500)]
#: Each cell is a shape, the noise as a fraction of the signal, and its memory.
GRID = list(itertools.product(SHAPES, (0.05, 0.3, 1.0), (0.0, 0.7)))

UNEVEN = ["dropouts", "jitter", "a loose clock", "random"]


def gaussian(rng, shape, complex_valued=True):
    values = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    return values if complex_valued else values.real


def apart(rng, count, distance, low=0.01):
    while True:
        frequencies = rng.uniform(low, 0.4, count)
        if np.diff(np.sort(frequencies)).min(initial=1) >= distance:
            return frequencies


def noise_like(rng, signal, level, memory=0.0, space=None):
    """Return noise that may be red in time, and "correlated" or "unequal" in space."""
    n, m = signal.shape
    noise = gaussian(rng, (n + 50, m), np.iscomplexobj(signal))
    noise = lfilter([1], [1, -memory], noise, axis=0)[50:]
    if space == "correlated":
        noise = lfilter([1], [1, -0.9], noise, axis=1)
    elif space == "unequal":
        noise = noise * 10 ** rng.uniform(-1, 1, m)
    return noise * (level * np.linalg.norm(signal) / np.linalg.norm(noise))


def tones(shape, level, memory=0.0, seed=0, variant=None, space=None, times=None):
    """Plant three tones; a `variant` adds a "mean" or "decay", or is "complex"."""
    n, m = shape
    rng = np.random.default_rng([seed, n, m, int(100 * level), int(10 * memory)])
    rates = rng.uniform(-2, 0.5, 3) / n + 2j * np.pi * apart(rng, 3, 3 / n)
    modes = gaussian(rng, (3, m)) * np.array([[1], [0.55], [0.3]])
    t = np.arange(n) if times is None else times
    signal = np.exp(np.outer(t, rates)) @ modes
    signal = signal if variant == "complex" else signal.real
    noise, n_modes = noise_like(rng, signal, level, memory, space), 6
    if variant in ("mean", "decay"):
        rate, size = (0, 3) if variant == "mean" else (-3 / n, 2)
        offsets = rng.choice([-1, 1], m) * rng.uniform(0.5, 1.5, m)
        signal, n_modes = signal + size * np.outer(np.exp(rate * t), offsets), 7
    return SimpleNamespace(
        X=signal + noise,
        signal=signal,
        rates=rates,
        modes=modes,
        n_modes=3 if variant == "complex" else n_modes,
        sigma=np.sqrt(np.mean(np.abs(noise) ** 2)),
    )


def ringing(n_oscillators, n_features, seed=0, decay=20, level=0.3, n_extra=0):
    """Plant oscillators that noise keeps ringing for 50 damping times."""
    rng = np.random.default_rng([seed, n_oscillators, n_features])
    frequencies = apart(rng, n_oscillators, 1 / decay, low=0.8 / decay)
    rates = -1 / decay + 2j * np.pi * frequencies
    kicks = gaussian(rng, (n_oscillators, 60 * decay + n_extra))
    states = [
        lfilter([1], [1, -np.exp(r)], k) for r, k in zip(rates, kicks, strict=True)
    ]
    modes = gaussian(rng, (n_oscillators, n_features))
    modes *= [[1], [0.7], [0.5]][:n_oscillators] / np.linalg.norm(modes, axis=1)[
        :, None
    ]
    signal = (np.transpose(states)[10 * decay :] @ modes).real
    X = signal + noise_like(rng, signal, level)
    return SimpleNamespace(X=X, signal=signal, rates=rates, n_modes=2 * n_oscillators)


def uneven_times(kind, n, seed=0):
    """Return about n times from 0, in twentieths of a step."""
    rng = np.random.default_rng(seed)
    times = {
        "dropouts": np.flatnonzero(rng.random(n) > 0.15),
        "jitter": np.arange(n) + rng.uniform(-0.4, 0.4, n),
        "a loose clock": np.cumsum(rng.uniform(0.6, 1.4, n)),
        "random": rng.uniform(0, n, n),
    }[kind]
    return np.unique(np.round(20 * (times - times.min()))) / 20


def sampled(rate, times, rng, n_series):
    """Return dz = rate z dt + noise at these times, with unit variance."""
    values = gaussian(rng, (len(times), n_series), np.iscomplexobj(rate))
    for row, decay in enumerate(np.exp(rate * np.diff(times)), 1):
        values[row] = (
            decay * values[row - 1] + np.sqrt(1 - abs(decay) ** 2) * values[row]
        )
    return values


def ringing_at(times, n_oscillators, n_features, seed=0):
    """Return the rows of `ringing`'s kind of record at any times."""
    rng = np.random.default_rng([seed, n_oscillators, n_features])
    rates = -1 / 20 + 2j * np.pi * apart(rng, n_oscillators, 0.05, low=0.04)
    states = np.hstack([sampled(rate, times, rng, 1) for rate in rates])
    modes = gaussian(rng, (n_oscillators, n_features))
    signal = (states @ (modes / np.linalg.norm(modes, axis=1)[:, None])).real
    return SimpleNamespace(X=signal + noise_like(rng, signal, 0.3), rates=rates)


def nearest(frequencies, planted):
    """Return the position of the frequency nearest to each planted one."""
    wanted = planted.rates.imag[:, None] / (2 * np.pi)
    return np.abs(frequencies - wanted).argmin(axis=1)


def is_success(frequencies, planted):
    """Tell whether there are exactly the planted modes, each within 0.25 / n."""
    if len(frequencies) != planted.n_modes:
        return False
    errors = frequencies[nearest(frequencies, planted)] - planted.rates.imag / (
        2 * np.pi
    )
    return bool(np.abs(errors).max() < 0.25 / len(planted.X))


def z_scores(model, planted):
    """Return the errors of frequencies and growth rates over their standard errors."""
    at = nearest(model.frequencies_, planted)
    cycles = model.frequencies_[at] - planted.rates.imag / (2 * np.pi)
    growth = model.growth_rates_[at] - planted.rates.real
    return np.r_[
        cycles / model.frequency_errors_[at], growth / model.growth_rate_errors_[at]
    ]


def cramer_rao(planted):
    """Return the least variance of each log μ of real tones in white noise."""
    t = np.arange(len(planted.X))[:, None]
    courses = np.exp(t * planted.rates)
    frame = np.linalg.qr(courses.view(float))[0]
    slopes = []
    for turn in (1, 1j):
        for course, mode in zip((t * courses).T, planted.modes, strict=True):
            slope = np.outer(turn * course, mode).real
            slopes.append((slope - frame @ (frame.T @ slope)).ravel())
    information = np.array(slopes) @ np.transpose(slopes) / planted.sigma**2
    return np.linalg.inv(information).diagonal().reshape(2, -1).sum(axis=0)


def with_gaps(X, kind, seed=0):
    """Blank 30% of the values: "at random", or in "blocks" of rows or of "sensors"."""
    rng, (n, m) = np.random.default_rng(seed), X.shape
    if kind == "at random":
        return np.where(rng.random(X.shape) < 0.3, np.nan, X)
    ranks = rng.random((10, 1 if kind == "blocks" else m)).argsort(axis=0)
    return np.where((ranks < 3)[np.arange(n) * 10 // n], np.nan, X)


def band_coverage(model, future):
    """Return the share of the values within two standard deviations of the forecast."""
    forecast, std = model.forecast(len(future), return_std=True)
    return np.mean((np.abs(forecast - future) < 2 * std)[~np.isnan(future)])
