"""AutoSparseDMD, with its defaults, beside the tool that each field would reach for.

The peers have the settings of their tutorials. A yardstick is one eig of order 1,000.
"""

from functools import partial

import numpy as np
from scipy import signal

from skdmdsp import AutoSparseDMD
from tests import everyday, planted, records

from .measure import header, peak_bytes, quietly, race, row, seconds, verdict

yardstick = partial(np.linalg.eig, np.random.default_rng(0).random((1000, 1000)))


def utide(X):
    """Fit the standard constituents, with their confidence intervals."""
    from utide import solve

    hours = np.datetime64("1998-01-01T00") + np.arange(len(X))
    return solve(hours, X[:, 0], lat=-25, method="ols", conf_int="MC")


def covariance_ssi(X):
    """Compute the poles of a stabilisation diagram, from which a person would pick."""
    from pyoma2.algorithms import SSI
    from pyoma2.setup import SingleSetup

    setup = SingleSetup(X, fs=32)
    setup.add_algorithms(SSI(name="ssi", method="cov", br=50, ordmax=80))
    setup.run_all()


def prewhitening(times, x):
    """Take out the highest peak and refit all amplitudes, until the six are found."""
    from astropy.timeseries import LombScargle

    def left(frequencies):
        phases = 2 * np.pi * np.outer(times - times.mean(), frequencies)
        design = np.c_[np.ones(len(x)), np.cos(phases), np.sin(phases)]
        return x - design @ np.linalg.lstsq(design, x, rcond=None)[0]

    found, nyquist = [], 0.5 / np.median(np.diff(times))
    while np.abs(np.c_[[0, *found]] - records.STAR).min(axis=0).max() > 0.002:
        grid, power = LombScargle(times, left(found)).autopower(
            maximum_frequency=nyquist, samples_per_peak=10
        )
        near = grid[power.argmax()] + (grid[1] - grid[0]) * np.linspace(-1, 1, 5)
        found.append(min(near, key=lambda new: np.linalg.norm(left([*found, new]))))
    return found


def cases():
    """Return each record's X, arguments of fit, known frequencies and their slack."""
    data = records.load("measured")
    frame = signal.resample_poly(data["frame"], 1, 8, padtype="mean")
    times, modes = data["star_times"], (records.FRAME, 0.01 * records.FRAME)
    tides = 1 / records.EARTH_TIDES
    return {
        "tide": (data["tide"], {}, records.CONSTITUENTS, 0.5 / 8760),
        "frame, decimated by 8": (frame, {"dt": 1 / 32}, *modes),
        "star": (data["star"], {"times": times}, records.STAR, 0.1 / np.ptp(times)),
        "length of day": (data["length_of_day"], {}, tides, 0.3 / 7305),
        "frame, as recorded": (data["frame"], {"dt": 1 / 256}, *modes),
        "phasor units": (data["pmu"], {"dt": 1 / 30}, np.array([1.14]), 0.03),
        "pole": (data["pole"], {"dt": 10}, 1 / np.array([433, 365.25]), [15e-5, 2e-5]),
        "spectroscopy": (data["mrs"], {"dt": 0.256e-3}, records.LINES, 1.0),
    }


def fitted(X, dt=1.0, times=None):
    return quietly(AutoSparseDMD(dt=dt).fit, X, times=times)


def measured():
    """records that are long, narrow and rich in lines."""
    every = cases()
    star = every["star"][1]["times"], every["star"][0].ravel()
    peers = {
        "tide": ("UTide", partial(utide, every["tide"][0]), 3),
        "frame, decimated by 8": (
            "pyOMA2's covariance SSI",
            partial(covariance_ssi, every["frame, decimated by 8"][0]),
            2.5,
        ),
        "star": ("prewhitening, astropy", partial(prewhitening, *star), 2),
    }
    limits = {"length of day": 3, "frame, as recorded": 10}
    header("record", "modes", "known ones found", "s", "beside", "s", "ratio")
    for name, (X, options, known, slack) in every.items():
        model = fitted(X, **options)
        found = (np.abs(model.frequencies_[:, None] - known) < slack).any(axis=0)
        peer, call, most = peers.get(name, ("a yardstick", yardstick, limits.get(name)))
        ours, theirs = race(partial(fitted, X, **options), partial(quietly, call), 3)
        ratio = verdict(ours / theirs, at_most=most) if most else ours / theirs
        counts = model.n_modes_, f"{found.sum()} of {len(known)}"
        row(name, *counts, ours, peer, theirs, ratio)


def in_yardsticks():
    """a small record, a turbulent field with fill values, and a tap test."""
    header("record", "s", "a yardstick, s", "ratio")

    def show(name, call, most, count=1):
        ours, unit = race(call, yardstick)
        row(name, ours / count, unit, verdict(ours / count / unit, at_most=most))

    small = [planted.tones((200, 10), 0.3, seed=seed).X for seed in range(10)]
    show("planted, 200 × 10", lambda: list(map(fitted, small)), 0.05, len(small))
    show("cavity", partial(fitted, records.load("fields")["cavity"]), 2.5)
    data = records.load("inputs")
    X, U = data["X_hammer"], data["U_hammer"]
    show("hammer", partial(quietly, AutoSparseDMD().fit, X, inputs=U), 5)


def awkward_records(n=3000):
    """Return records that are no sum of a few modes."""
    rng, phase = np.random.default_rng(0), 2 * np.pi * np.arange(n)
    ringing = np.exp(-0.01 * 0.021 * phase) * np.sin(0.021 * phase)
    ringing += 0.5 * np.exp(-0.006 * 0.067 * phase) * np.sin(0.067 * phase)
    noise = rng.standard_normal(n)
    return {
        "a clipped ring-down": np.clip(ringing + 0.005 * noise, -0.6, 0.6),
        "a chirp": signal.chirp(np.arange(n), 0.02, n, 0.1) + 0.05 * noise,
        "a square wave": signal.square(0.0137 * phase) + 0.05 * noise,
    }


def awkward():
    """the records that take longest for their size."""
    unit = seconds(yardstick)
    header("record", "s", "yardsticks")
    for name, x in awkward_records().items():
        taken = seconds(fitted, x[:, None], repeats=2)
        row(name, taken, verdict(taken / unit, at_most=5))
    if records.AVAILABLE:
        windows = everyday.evident_windows(everyday.load(), 0)
        taken = [seconds(fitted, window.X, repeats=1) for window in windows]
        row("the median everyday window", np.median(taken), np.median(taken) / unit)
        row("the slowest", max(taken), verdict(max(taken) / unit, at_most=4))


def driven_series(n):
    pole = np.exp(2 * np.pi * 0.1 * (1j - 0.02))
    forcing, noise = np.random.default_rng(0).standard_normal((2, n, 1))
    x = signal.lfilter([1], [1, -2 * pole.real, abs(pole) ** 2], forcing, axis=0)
    return x + 0.05 * x.std() * noise


def long_ringing():
    """an oscillator under random load, at ten times the length."""
    header("samples", "s", "ratio", "memory, MB", "ratio")
    costs = [
        (seconds(fitted, X), peak_bytes(fitted, X) / 1e6)
        for X in map(driven_series, (30_000, 300_000))
    ]
    ratios = [verdict(ratio, at_most=12) for ratio in np.divide(*costs[::-1])]
    row("30,000", costs[0][0], "", costs[0][1], "")
    row("300,000", costs[1][0], ratios[0], costs[1][1], ratios[1])
