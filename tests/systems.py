"""Systems with inputs: planted ones, simulated step by step, and measured ones."""

from types import SimpleNamespace

import numpy as np
from scipy import signal

from skdmdsp import AutoSparseDMD, performance_loss
from tests import records

#: The frequencies of the hammer test, in Hz.
HAMMER = [1074, 1961, 2617]


def system(n_groups, n_inputs, n_features, seed, real_mode=False, complex_valued=False):
    """Return well-separated damped modes of about equal energy, and a feedthrough."""
    rng = np.random.default_rng([seed, n_groups, n_inputs, n_features])

    def normal(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    turns = (
        0.15 + 2.4 * (np.arange(n_groups) + rng.uniform(0.1, 0.7, n_groups)) / n_groups
    )
    eigs = rng.uniform(0.85, 0.985, n_groups) * np.exp(1j * turns)
    gains, shapes = normal(n_groups, n_inputs), normal(n_groups, n_features)
    if real_mode:
        eigs[0], gains[0], shapes[0] = abs(eigs[0]), gains[0].real, shapes[0].real
    sizes = rng.uniform(0.5, 1, n_groups) * np.sqrt(1 - np.abs(eigs) ** 2)
    gains *= (sizes / np.linalg.norm(gains, axis=1))[:, None]
    shapes *= np.sqrt(n_features) / np.linalg.norm(shapes, axis=1, keepdims=True)
    direct = 0.3 * normal(n_inputs, n_features)
    direct = direct if complex_valued else direct.real
    starts = np.where(eigs.imag == 0, 1, normal(n_groups))
    return SimpleNamespace(
        eigs=eigs, gains=gains, shapes=shapes, direct=direct, starts=starts, rng=rng
    )


def simulate(plant, U, starts=None, process_noise=0.0):
    """Return the outputs. Random forcing has this size beside that of the inputs."""
    state, rows = plant.starts if starts is None else starts, []
    size = process_noise * np.linalg.norm(plant.gains, axis=1) / np.sqrt(2)
    for u in U:
        rows.append(state)
        real, imaginary = plant.rng.standard_normal((2, len(state))) * size
        forcing = real + 1j * imaginary * (plant.eigs.imag != 0)
        state = plant.eigs * state + plant.gains @ u + forcing
    X = np.array(rows) @ plant.shapes + U @ plant.direct
    return X if np.iscomplexobj(plant.direct) else X.real


def record(n_groups, n_inputs, n_features, seed, n=800, noise=0.0, red=False, **more):
    """Return a system with its inputs U, its outputs and X, which is those in noise."""
    process_noise = more.pop("process_noise", 0.0)
    plant = system(n_groups, n_inputs, n_features, seed, **more)
    plant.U = plant.rng.standard_normal((n, n_inputs))
    plant.clean = simulate(plant, plant.U, None, process_noise)
    errors = plant.rng.standard_normal(plant.clean.shape)
    if red:
        errors = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], errors, axis=0)
    plant.X = plant.clean + noise * plant.clean.std() * errors
    return plant


def all_eigs(plant):
    """Return the eigenvalues with the conjugates that real data has."""
    mirrored = (plant.eigs.imag != 0) & np.isrealobj(plant.direct)
    return np.r_[plant.eigs, plant.eigs[mirrored].conj()]


def nearest(model, plant):
    """Return the position in the model of each planted group."""
    return np.abs(model.eigs_ - plant.eigs[:, None]).argmin(axis=1)


def has_right_order(model, plant):
    close = np.abs(model.eigs_[nearest(model, plant)] - plant.eigs).max() < 0.05
    return bool(close and model.n_modes_ == len(all_eigs(plant)))


def z_scores(model, plant):
    """Return the errors of the frequencies and growth rates, in standard errors."""
    at, logs = nearest(model, plant), np.log(plant.eigs)
    turning = logs.imag != 0
    frequencies = (model.frequencies_[at] - logs.imag / (2 * np.pi))[turning]
    return np.r_[
        frequencies / model.frequency_errors_[at][turning],
        (model.growth_rates_[at] - logs.real) / model.growth_rate_errors_[at],
    ]


def measured(name):
    """Return a record's standardised outputs, its inputs, and the rows to fit."""
    data = records.load("inputs")
    data = data if f"X_{name}" in data else records.load("league")
    X, U = (data[f"{part}_{name}"] for part in "XU")
    X, U = X.reshape(len(X), -1), U.reshape(len(U), -1)
    cut = 2 * len(X) // 3
    return (X - X[:cut].mean(axis=0)) / X[:cut].std(axis=0), U, cut


def regression_error(X, U, cut):
    """Return that of ARX, whose lags best simulate the last third before `cut`."""

    def simulated(n_fitted, stop, n_lags):
        def past(rows, t):
            return np.r_[rows[t - n_lags : t].ravel(), U[t - n_lags : t + 1].ravel(), 1]

        design = [past(X, t) for t in range(n_lags, n_fitted)]
        weights = np.linalg.lstsq(design, X[n_lags:n_fitted], rcond=None)[0]
        rows = X[:stop].copy()
        with np.errstate(all="ignore"):
            for t in range(n_fitted, stop):
                rows[t] = past(rows, t) @ weights
            error = np.linalg.norm(rows - X[:stop]) / np.linalg.norm(X[n_fitted:stop])
        return np.nan_to_num(100 * error, nan=np.inf)

    most = max(cut / (4 * (X.shape[1] + U.shape[1])), 2)
    lags = [n_lags for n_lags in (1, 2, 3, 5, 8, 12, 20, 30) if n_lags < most]
    return simulated(
        cut, len(X), min(lags, key=lambda n: simulated(2 * cut // 3, cut, n))
    )


def simulation_error(X, U, cut):
    """Return the loss on the rows after `cut`, simulated from their inputs."""
    model = AutoSparseDMD().fit(X[:cut], inputs=U[:cut])
    return performance_loss(
        X[cut:], model.forecast(len(X) - cut, future_inputs=U[cut:])
    )
