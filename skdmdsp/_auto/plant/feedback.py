"""Tell from the record alone whether the inputs were computed from the outputs.

The signals' joint likelihood can be split in three ways, which differ in what the
inputs u may depend on. Given lags enough, the splits are equal. The true one needs the
fewest.

    an open loop     x(t) on u(t) and the past;    u(t) on its own past
    late feedback    the same;                     u(t) on the past of both
    feedback         x(t) on the past;             u(t) on x(t) and the past of both

In the last, x and u move together within a row, and no feedthrough can be known.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._linalg import Array, triangular_factor
from .arx import fit_arx, lag_counts
from .experiment import Experiment, most_order
from .lags import (
    around_run_means,
    forecast_errors,
    lagged,
    nested_log_dets,
    predictable,
    regular_factor,
)
from .prediction import highest_order

#: The numbers of lags of the other signal that are tried.
_OTHER_LAGS = (1, 2, 3, 5, 8, 12, 20)
#: An error below this share of a signal's variance is rounding.
_ROUNDING = 1e-14
#: Noise that makes under this share of the variance cannot bias a fit by much.
_SLIGHT = 0.02


class Loop(NamedTuple):
    """What the inputs depend on."""

    is_closed: bool = False
    #: Whether they may answer the outputs of their own row. A weak loop looks open.
    may_be_instant: bool = False
    #: Whether the outputs fix them altogether.
    is_only_feedback: bool = False


def find_loop(
    experiment: Experiment,
    *,
    most_lags: int = 20,
    most_regressors: int = 120,
    margin: float = 20.0,
    least_news: float = 0.005,
    least_moves: float = 0.02,
    restless_share: float = 0.9,
) -> Loop:
    """Return the split that describes the record most briefly.

    Other Parameters
    ----------------
    most_lags
        The regressions have at most this many lags.
    most_regressors
        They have at most this many regressors.
    margin
        A loop must win by this much, which is a factor of e¹⁰ in likelihood.
    least_news
        An input is only feedback if the outputs leave under this share of its news.
    least_moves
        An input that moves in under this share of the rows shows no law of its own.
    restless_share
        A linear controller moves its input in more than this share of the rows.
    """
    inputs = experiment.inputs
    width = inputs.shape[1] + experiment.outputs.shape[1]
    of_runs = int(np.median(experiment.sampling.lengths)) // 4
    n_lags = min(most_lags, min(most_regressors, len(inputs) // 6) // width, of_runs)
    used = predictable(experiment, n_lags) & (experiment.sampling.steps() >= n_lags)
    n_moves = np.count_nonzero(np.diff(inputs, axis=0).any(axis=1))
    if n_lags < 1 or 2 * used.sum() < len(used) or n_moves < least_moves * len(used):
        return Loop()
    past = _Past(experiment, used, n_lags)
    x, u = past.of_outputs, past.of_inputs
    x_given_u = past.briefest(x, u, first_lag=0)
    x_alone = past.briefest(x, u, first_lag=1)
    u_given_x = past.briefest(u, x, first_lag=0)
    u_alone = past.briefest(u, x[:0], first_lag=1)
    is_smooth = n_moves > restless_share * len(used)
    # Each input has this share of its news left, if they are alike.
    share = np.exp((u_given_x - u_alone) / past.n_rows / inputs.shape[1])
    if share < least_news and x_given_u < x_alone:
        # The outputs of an exact plant with a feedthrough fix its inputs too. But those
        # are seldom a smooth noise, as feedback is.
        is_coloured = u_alone < past.briefest(u[:1], x[:0], first_lag=1) - margin
        return Loop(is_only_feedback=bool(is_coloured and is_smooth))
    opened = x_given_u + u_alone
    late = x_given_u + past.briefest(u, x, first_lag=1)
    instant = x_alone + u_given_x
    if min(late, instant) + margin < opened:
        is_instant = instant < late + margin and not _refutes_instant_feedback(
            experiment
        )
        return Loop(is_closed=True, may_be_instant=bool(is_instant))
    return Loop(may_be_instant=bool(is_smooth and instant < opened + margin / 2))


class _Past:
    """The signals at every lag, at unit variance and reduced to a triangular factor."""

    def __init__(self, experiment: Experiment, used: Array, n_lags: int) -> None:
        sampling = experiment.sampling
        signals = np.hstack([experiment.outputs, experiment.inputs])
        sizes = signals.std(axis=0)
        signals = signals / np.where(sizes > 0, sizes, 1)
        columns = lagged(signals, range(n_lags + 1), sampling)
        self.factor = regular_factor(around_run_means(columns, used, sampling))
        self.n_rows = int(used.sum())
        places = np.arange(columns.shape[1]).reshape(n_lags + 1, -1)
        #: The positions of the columns, one row a lag.
        self.of_outputs, self.of_inputs = np.hsplit(
            places, [experiment.outputs.shape[1]]
        )

    def briefest(self, own: Array, other: Array, first_lag: int) -> float:
        """Return Schwarz's criterion of a signal, on its best lags and another's."""
        n_targets = own.shape[1]
        lasts = [last for last in (0, *_OTHER_LAGS) if last < max(len(other), 1)]
        best = np.inf
        for last in lasts:
            given = other[first_lag : last + 1].ravel()
            factor = triangular_factor(
                [self.factor[:, [*given, *own[1:].flat, *own[0]]]]
            )
            counts = len(given) + n_targets * np.arange(len(own))
            criteria = nested_log_dets(
                factor, n_targets, counts, self.n_rows, _ROUNDING
            )
            best = min(
                best, np.min(criteria + np.log(self.n_rows) * n_targets * counts)
            )
        return float(best)


def _refutes_instant_feedback(few: Experiment) -> bool:
    """Tell whether regressions speak against inputs that answer their own row.

    Such feedback can fake a feedthrough, but only as far as noise makes the record. So
    one is real if it halves the errors of a plant that explains most without it. And
    where noise is slight, a plant of more modes than a predictor can have is simulated.
    """
    every = np.ones(len(few.outputs), bool)
    counts = np.array(lag_counts(few, most_order(few)), int)
    if not len(counts):
        return False

    def errors(direct: bool) -> Array:
        own = replace(few, direct=direct).centred()
        responses = (fit_arx(own, n_lags).response(own) for n_lags in counts)
        return np.array([forecast_errors(own, one, every, every) for one in responses])

    without = errors(direct=False)
    least = without.min(axis=0)
    share = least[0] / few.outputs.var(axis=0).mean()
    in_reach = counts * few.outputs.shape[1] <= highest_order(few)
    if share < _SLIGHT and least[0] < without[in_reach, 0].min(initial=np.inf) / 10:
        return True
    return bool(share < 1 / 2 and np.all(errors(direct=True).min(axis=0) < least / 2))
