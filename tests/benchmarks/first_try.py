"""SparseDMD with its defaults: how often it is right, and what its choice costs."""

from functools import partial

import numpy as np

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations
from tests import everyday, newcomers, records
from tests.paper import flows
from tests.reference import PAPER

from .measure import header, quietly, race, row, seconds, verdict

norm = np.linalg.norm


def on_planted_records():
    """The calls that a newcomer types, on eight planted records of each shape."""
    found = [
        newcomers.waves(seed, shape)
        for shape in newcomers.SHAPES
        for seed in range(100, 108)
    ]
    header("call", f"right, % of {len(found)}", "wrong without a warning, %")
    for call in newcomers.CALLS:
        right, warned = np.transpose([newcomers.attempt(call, one) for one in found])
        silent = 100 * np.mean(~right & ~warned)
        row(call, verdict(100 * right.mean(), at_least=90), silent)


def on_simulations():
    """Forecasts of a tenth of a simulation, over those of plain DMD or the last row."""
    found = {
        name: records.load("league")[name]
        for name in ("burgers", "kdv", "schroedinger")
    }
    found["wake"] = records.load("wake")["X"]
    found["young wake"] = records.load("fields")["young_wake"]
    header("simulation", "after 50% of it", "65%", "80%")
    ratios = []
    for name, X in found.items():
        X = X[:, np.isfinite(X[0])]
        cuts = [int(share * len(X)) for share in (0.5, 0.65, 0.8)]
        ratios.append([_over_plain_dmd(X[:n], X[n : n + len(X) // 10]) for n in cuts])
        row(name, *ratios[-1])
    _print_mean_and_worst(ratios, 0.45, 2)


def _over_plain_dmd(past, future):
    """Plain DMD leaves out 0.1% of the norm. An error under 1% counts as that."""
    left, values, right = np.linalg.svd(past[:-1], full_matrices=False)
    rank = np.searchsorted(np.cumsum(values**2), (1 - 1e-6) * np.sum(values**2)) + 1
    frame = right[:rank].conj().T
    step = (left[:, :rank] / values[:rank]).conj().T @ past[1:] @ frame
    states = [past[-1] @ frame]
    for _ in future:
        states.append(states[-1] @ step)
    ours = quietly(lambda: SparseDMD().fit(past).forecast(len(future)))
    ours, *plain = (
        max(norm(guess - future) / norm(future), 0.01)
        for guess in (ours, states[1:] @ frame.conj().T, past[-1])
    )
    return float(ours / min(plain))


def on_series():
    """Everyday series: is the cycle found, and the error over the best naive one."""
    found = [(one.name, one.X, one.period, one.horizon) for one in everyday.load()]
    found.append(("taxis", records.load("league")["taxis"], 24, 48))
    header("series", "delays", "modes", "error over naive")
    ratios, cycles = [], []
    for name, X, period, horizon in found:
        X = everyday.carried(X[-1200:])
        cut = len(X) - horizon * min(max(len(X) // (4 * horizon), 2), 8)
        model = quietly(SparseDMD().fit, X[:cut])
        errors = []
        for origin in range(cut, len(X) - horizon + 1, horizon // 2):
            past, future = X[:origin], X[origin : origin + horizon]
            season = np.resize(past[-max(round(period), 1) :], future.shape)
            ours = quietly(model.forecast, horizon, past)
            guesses = ours, X[:cut].mean(axis=0), past[-1], season
            errors.append([norm(guess - future) for guess in guesses])
        ours, *naive = norm(errors, axis=0)
        ratios.append(ours / min(naive))
        if cut > 10 * period > 0 and everyday.shows_cycle(X[:cut], period):
            cycles.append(np.abs(model.frequencies_ * period - 1).min() < 0.02)
        row(name, model.n_delays_, model.n_modes_, ratios[-1])
    _print_mean_and_worst(ratios, 1.15, 3)
    print(
        f"of {len(cycles)} evident cycles, % found:",
        verdict(100 * np.mean(cycles), at_least=90),
    )


def _print_mean_and_worst(ratios, mean, worst):
    print("\ngeometric mean:", verdict(np.exp(np.log(ratios).mean()), at_most=mean))
    print("worst:", verdict(np.max(ratios), at_most=worst))


def time_of_the_choice():
    """SparseDMD() against the paper's problem where that serves, else against eig."""

    def planted(*shape, noise):
        return make_oscillations(*shape, noise=noise, random_state=0).data

    served = {
        "2,000 × 30, no noise": planted(2000, 30, noise=0),
        "200 × 500": planted(200, 500, noise=0.1),
        "257 × 100,000": planted(257, 100_000, noise=0.1),
    }
    if flows.AVAILABLE:
        served |= {name: flows.load(name) for name in flows.PARAMETERS}
    header("record", "ms", "over the paper's problem")
    for name, X in served.items():
        fits = (partial(SparseDMD(**given).fit, X) for given in ({}, PAPER))
        ours, papers = race(*fits, repeats=9)
        row(name, 1e3 * ours, verdict(ours / papers, at_most=1.25))
    unit = seconds(np.linalg.eig, np.random.default_rng(0).normal(size=(1000, 1000)))
    others = {
        f"2,000 × {width}, noise {noise}": planted(2000, width, noise=noise)
        for width, noise in [(1, 0), (1, 0.3), (8, 0.3), (30, 0.3)]
    }
    others["noise-driven, 2,000 × 3"] = newcomers.driven_by_noise(0, 2000)[0]
    if records.AVAILABLE:
        others["taxis, 1,464 × 30"] = records.load("league")["taxis"]
    print()
    header("record", "ms", "over eig of order 1,000")
    for name, X in others.items():
        ours = seconds(quietly, SparseDMD().fit, X, repeats=5)
        row(name, 1e3 * ours, verdict(ours / unit, at_most=0.25))
