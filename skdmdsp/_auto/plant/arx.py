"""The plain rival: each row regressed on earlier rows and inputs, known as ARX.

    x(t) = Σ x(t − k) Aₖ + Σ u(t − k) Bₖ + a constant for each run.

One least-squares fit has no local minima. With lags enough it also holds the noise, so
it withstands feedback and a plant that is not quite linear, at the price of more modes.
"""

from dataclasses import replace

import numpy as np

from ..._linalg import Array
from .experiment import Experiment
from .lags import around_run_means, lagged, predictable
from .plant import Plant
from .prediction import in_modes


def lag_counts(
    experiment: Experiment,
    most_order: int,
    *,
    counts_tried: tuple[int, ...] = (1, 2, 3, 5, 8, 12, 20),
    rows_each: int = 4,
) -> list[int]:
    """Return the numbers of lags that the rows and this number of modes allow.

    Other Parameters
    ----------------
    counts_tried
        The numbers of lags that are tried.
    rows_each
        Each coefficient of a column needs this many rows.
    """
    n_columns = experiment.outputs.shape[1]
    width = n_columns + experiment.inputs.shape[1]
    return [
        n_lags
        for n_lags in counts_tried
        if n_lags * n_columns <= most_order
        and rows_each * (n_lags + 1) * width < _fitted_rows(experiment, n_lags).sum()
    ]


def fit_arx(experiment: Experiment, n_lags: int) -> Plant:
    """Return the regression of centred inputs as a plant that starts from rest."""
    sampling = experiment.sampling
    n_columns = experiment.outputs.shape[1]
    outputs, inputs = (
        lagged(signal, range(n_lags + 1), sampling)
        for signal in (experiment.outputs, experiment.inputs)
    )
    inputs[:, : experiment.inputs.shape[1]] *= experiment.direct
    columns = around_run_means(
        np.hstack([outputs, inputs]), _fitted_rows(experiment, n_lags), sampling
    )
    now, past = np.hsplit(columns, [n_columns])
    weights = np.linalg.lstsq(past, now, rcond=1e-10)[0]
    order = n_lags * n_columns
    A = weights[:order].reshape(n_lags, n_columns, n_columns)
    B = weights[order:].reshape(n_lags + 1, -1, n_columns)
    # Block k of the state is what the past has added so far to the row k steps ahead.
    transition = np.eye(order, k=-n_columns)
    transition[:n_columns] = np.hstack(list(A))
    gains = np.hstack(list(B[1:] + B[0] @ A))
    readout = np.vstack([np.eye(order, n_columns), B[0]])
    forward = replace(experiment, at_rest=True)
    return in_modes(forward, np.vstack([transition, gains]), readout)


def _fitted_rows(experiment: Experiment, n_lags: int) -> Array:
    return predictable(experiment, n_lags) & (experiment.sampling.steps() >= n_lags)
