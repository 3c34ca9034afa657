"""Experiments as engineers run them: steps, dead time and feedback, row by row."""

from types import SimpleNamespace

import numpy as np
from scipy import signal


def binary(rng, n, hold):
    return rng.choice([-1.0, 1.0], n // hold + 1).repeat(hold)[:n]


def sampled(gain, poles):
    """Return b and a of a plant with these poles a row, under a held input."""
    b, a, _ = signal.cont2discrete(([gain * np.prod(-poles).real], np.poly(poles)), 1)
    return b[0], a.real


def lags(rng, order):
    """Draw the poles of one lag, or of two lags or a resonance."""
    slow = 1 / rng.uniform(8, 40)
    if order == 1:
        return np.array([-slow])
    if rng.random() < 0.5:
        return -slow * np.array([1, rng.uniform(2.5, 6)])
    return 2 * slow * np.exp(1j * rng.uniform(1.9, 2.4) * np.array([1, -1]))


def with_dead_time(seed, order, kind, noise=0.02):
    """Return a test by a "step" from rest, or by a "binary" input begun earlier."""
    rng = np.random.default_rng([seed, order, kind == "step"])
    delay, gain = int(rng.integers(0, 101)), rng.uniform(0.5, 3) * rng.choice([-1, 1])
    b, a = sampled(gain, lags(rng, order))
    n, before = (600 if kind == "step" else 1500), 400
    if kind == "step":
        u = 1.0 * (np.arange(before + n) >= before + rng.integers(10, 50))
    else:
        u = binary(rng, before + n, rng.integers(3, 15))
    y = signal.lfilter(np.r_[np.zeros(delay), b], a, u)[before:]
    y += noise * (abs(gain) if kind == "step" else 2.5 * y.std()) * rng.normal(size=n)
    X, u = y[:, None] + rng.uniform(-50, 50), u[before:] + rng.uniform(-20, 20)
    return SimpleNamespace(X=X, u=u, delay=delay, gain=gain, order=order)


def in_a_loop(seed, unstable, n=1500):
    """Return a plant of order 1 to 3 under a controller that places its poles.

    The noise is white, red or a drifting load, at the output or beside the input.
    """
    rng = np.random.default_rng([seed, unstable])
    order = 1 + seed % 3
    radii = rng.uniform(0.75, 0.95, 2)
    radii[0] = rng.uniform(1.01, 1.1) if unstable else radii[0]
    pair = radii[order % 2] * np.exp(1j * rng.uniform(0.25, 0.9) * np.array([1, -1]))
    poles = np.array([[radii[0]], pair, [radii[0], *pair]][order - 1])
    a = np.poly(poles).real
    b = np.r_[0, np.poly(rng.uniform(-0.6, 0.3, order - 1)).ravel() if order > 1 else 1]
    b = b * rng.uniform(0.2, 1)
    # A S + B R is the wanted polynomial of the loop, and u = r − (R / S) x.
    wanted = np.poly(rng.uniform(0.2, 0.7, 2 * order - 1))
    shifts = [
        np.roll(np.pad(p, (0, order - 1)), k) for p in (a, b) for k in range(order)
    ]
    S, R = np.split(np.linalg.solve(np.transpose(shifts), wanted), 2)
    r = binary(rng, n + 200, rng.integers(2, 12))
    e = rng.normal(size=n + 200)
    kind = ["white", "red", "drift", "process"][seed // 3 % 4]
    numerator, denominator = {
        "white": (a, [1]),
        "red": (a, [1, -0.8]),
        "drift": (a, [1, -1]),
        "process": ([1], [1]),
    }[kind]
    # A x = B u + w, where w is the noise as it enters the equation.
    w = signal.lfilter(numerator, denominator, e)
    clean = signal.lfilter(np.convolve(b, S), wanted, r)
    noise = signal.lfilter(S, wanted, w)
    size = rng.uniform(0.05, 0.3) * clean.std() / noise.std()
    x = clean + size * noise
    u = signal.lfilter(np.convolve(a, S), wanted, r) - size * signal.lfilter(
        R, wanted, w
    )
    return SimpleNamespace(
        X=x[200:, None] + 10, u=u[200:] + 3, poles=poles, b=b, a=a, kind=kind
    )


def excited(model):
    """Mask the modes that the inputs excite."""
    return model.input_gains_.any(axis=1)


def pole_scores(model, poles):
    """Return the errors of each log μ in standard errors, if the order is right."""
    at = np.flatnonzero(excited(model))
    if len(at) != len(poles):
        return None
    logs = np.log(poles[poles.imag >= 0] + 0j)
    at = at[np.abs(model.eigs_[at] - np.exp(logs)[:, None]).argmin(axis=1)]
    rates = (model.growth_rates_[at] - logs.real) / model.growth_rate_errors_[at]
    turns = logs.imag != 0
    misses = model.frequencies_[at] - logs.imag / (2 * np.pi)
    return np.r_[rates, misses[turns] / (model.frequency_errors_[at][turns] + 1e-300)]


def static_gain(model):
    at = excited(model)
    steady = model.input_gains_[at, 0] / (1 - model.eigs_[at])
    return (steady @ model.modes_[at, 0]).real + model.feedthrough_[0, 0]


def is_right(test, delay, gain):
    near = abs(delay - test.delay) <= max(1, 0.05 * test.delay)
    return bool(near and abs(gain / test.gain - 1) < 0.05)
