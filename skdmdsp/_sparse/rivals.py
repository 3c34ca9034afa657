"""Choose the problem to solve, before γ is looked at.

The paper's problem comes first: one snapshot a state, at full rank. If a few of its
modes leave nothing that oscillates, it serves. Otherwise rivals are posed on the same
reduced record, the plainest first:

- a constant in the state, for a mean that the modes have lost;
- the rank cut, since noise or rounding in small singular values spoils F;
- delays and the rank cut, for few channels, standing waves and damping by noise.

The criterion of ``gamma="auto"`` proposes a rival. Where that may have won by fitting
noise, both are fitted without the last fifth of each run, and those rows decide.

A rival that raises a ValueError, as for want of an inverse that `debias` needs, loses.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import NamedTuple

import numpy as np

from .._dmd.compression import FEW_ROWS, Compression
from .._dmd.reduction import Reduction
from .._dmd.state import is_centred
from .._input.storage.record import BLOCK_SIZE
from .._linalg import Array, energies
from .breaks import fresh_starts
from .contenders import Contender, Variant, pose_reduction, pose_variant
from .residuals import innovations, residual
from .selection import FLOOR, criterion
from .settings import Settings

#: Delays make a state of about this many numbers, and are at least `_FEWEST_DELAYS`.
_STATE = 400
_FEWEST_DELAYS = 4
#: The share of each run that is fitted while the rest is held out.
_EARLY = 0.8
#: A run is a stub below this share of the longest.
_STUB = 0.1
#: Errors whose ratio is above this are as good as equal.
_TIE = 0.98
#: One error is clearly lower than another at this ratio.
_CLEARLY = 0.8
#: The same modes fit measurably better at this ratio of losses.
_MEASURABLY = 0.99
#: A mean of this many standard errors comes by chance once in twenty times.
_SIGNIFICANT = 1.645


def choose_problem(reduction: Reduction, settings: Settings) -> Contender:
    """Return the best problem that the settings allow, given the paper's reduction."""
    if settings.is_the_paper:
        return pose_reduction(reduction, settings.rank, settings)
    paper = _paper(_in_components(reduction, settings), settings)
    rows = paper.rows
    n_rows = max(BLOCK_SIZE // rows.trajectory.n_features, FEW_ROWS)
    if rows.trajectory.n_samples <= n_rows or paper.serves:
        return _best_runs(paper, settings)
    # A long record may be on disk, so its first rows stand for it.
    with suppress(ValueError):
        head = pose_variant(rows.head(n_rows), paper.variant, settings)
        head = _best_variant(head, settings)
        if head.variant != paper.variant:
            rows = replace(rows, axes=head.rows.axes)
            rival = pose_variant(rows, head.variant, settings)
            return rival if _gain(rival, paper) > 0 else paper
    return paper


def with_delays(rows: Compression, settings: Settings) -> Variant:
    """Return the rival that has delays; it has only 1 if the runs are too short."""
    lengths = np.sort(rows.sampling.lengths)
    # Half of the rows lie in runs of at least this length.
    length = int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])
    n_inputs = 0 if rows.inputs is None else rows.inputs.shape[1]
    width = rows.n_features if rows.axes is None else len(rows.axes)
    wanted = max(_STATE // (width + n_inputs), _FEWEST_DELAYS)
    if rows.trajectory.n_samples > FEW_ROWS:  # Nothing else bounds the matrices.
        wanted = min(wanted, FEW_ROWS // width)
    n_delays = max(min(wanted, length // (3 + n_inputs)), 1)
    return Variant(n_delays, settings.rank or "optimal")


def _in_components(reduction: Reduction, settings: Settings) -> Reduction:
    """Count components in the place of features, and delay only the leading ones.

    Features that repeat each other would hide the floor of noise from the rank's cut.
    """
    if settings.rank is None and reduction.rank < min(reduction.shape):
        shape = (reduction.shape[0], reduction.rank)
        reduction = replace(
            reduction, all_values=reduction.singular_values, shape=shape
        )
    rows = reduction.compression
    is_open = settings.n_delays == "auto" and settings.rank in (None, "full")
    n_axes = min(reduction.rank, _STATE)
    if not is_open or n_axes >= min(reduction.shape[0], rows.n_features):
        return reduction
    return replace(reduction, compression=replace(rows, axes=reduction.right[:n_axes]))


def _paper(reduction: Reduction, settings: Settings) -> Contender:
    """Pose the paper's problem, with a constant if it would be a Fourier transform."""
    rows = reduction.compression
    is_square = reduction.rank >= reduction.shape[0] > 1
    if (
        settings.rank in (None, "full")
        and is_square
        and is_centred(rows.trajectory.rows())
    ):
        variant = Variant(reduction.n_delays, settings.rank, has_constant=True)
        return pose_variant(rows, variant, settings)
    return pose_reduction(reduction, settings.rank, settings)


def _best_runs(paper: Contender, settings: Settings) -> Contender:
    """Return the best variant, on the rows as given or cut where they start afresh."""
    whole = _best_variant(paper, settings)
    # A step of the level leaves no line, but much of the record.
    is_done = whole.is_exact or (paper.serves and not whole.is_poor)
    if is_done or settings.refine is not None:
        return whole
    rows = paper.rows
    breaks = fresh_starts(rows.trajectory.rows(), rows.sampling, rows.inputs)
    if len(breaks):
        cut = replace(rows, runs=rows.sampling.broken_at(breaks).pieces, gram=None)
        with suppress(ValueError):
            pieces = _best_variant(pose_variant(cut, paper.variant, settings), settings)
            # Each further amplitude is charged as a mode is.
            charge = len(breaks) * pieces.best.count * np.log(rows.trajectory.n_samples)
            is_plainer = pieces.best.count < whole.best.count and pieces.serves
            margin = _margin(whole, _TIE if is_plainer else _CLEARLY)
            if not pieces.is_poor and _gain(pieces, whole) - charge > margin:
                return pieces
    return whole


def _best_variant(paper: Contender, settings: Settings) -> Contender:
    """Let each rival challenge the best problem so far."""
    if paper.serves:
        return _without_floor(paper, settings)
    best = paper
    for pose in _rivals(paper, settings):
        with suppress(ValueError):
            best = _better(pose(), best, paper, settings)
        if best.is_exact:
            return best
    if not best.serves and (rows := _above_the_noise(paper, settings)):
        with suppress(ValueError):
            rival = pose_variant(rows, with_delays(rows, settings), settings)
            best = _better(rival, best, paper, settings)
    return best if best is paper else _at_lower_rank(best, settings)


def _better(
    rival: Contender, best: Contender, paper: Contender, settings: Settings
) -> Contender:
    """Return the winner. Windows too few for the user's rank cannot win."""
    is_short = rival.reduction.rank < paper.reduction.rank
    if is_short and isinstance(settings.rank, Integral):
        return best
    return rival if _beats(rival, best, settings) else best


def _above_the_noise(paper: Contender, settings: Settings) -> Compression | None:
    """Return the few components above a floor of noise, on which more delays fit."""
    rank = paper.signal_rank
    is_open = settings.n_delays == "auto" and settings.rank is None
    if not is_open or rank is None or paper.rows.constant:
        return None
    rows = replace(paper.rows, axes=paper.reduction.right[:rank])
    is_new = with_delays(rows, settings) != with_delays(paper.rows, settings)
    return rows if is_new else None


def _at_lower_rank(best: Contender, settings: Settings) -> Contender:
    """Cut more singular values than the threshold does, if that is as good.

    The windows of a few series overlap, so their noise has a pair above the threshold.
    A smooth simulation has no noise. Its last directions only make the modes more
    nearly parallel, so that the penalty finds no few good ones.
    """
    reduction = best.reduction
    if settings.rank is not None or best.variant.rank != "optimal":
        return best
    ranks = []
    if best.is_at_floor:
        floor = FLOOR * best.problem.objective.fluctuation
        losses = reduction.least_losses[:-1]
        ranks = [int((losses > share * floor).sum()) for share in (0.1, 0.01, 0.001)]
    elif best.variant.n_delays > settings.least_delays and best.serves:
        ranks = [reduction.rank - 2]
    for rank in ranks:
        with suppress(ValueError):
            if 0 < rank < reduction.rank:
                plainer = pose_reduction(reduction, rank, settings)
                if (
                    _gain(best, plainer) <= 0
                    and plainer.is_at_floor == best.is_at_floor
                ):
                    return plainer
    return best


def _without_floor(paper: Contender, settings: Settings) -> Contender:
    """Cut the rank to the modes of a problem that serves, if the rest is only noise.

    Noise modes would mislead a search over γ. With fewer features than steps, the
    shorter folds may need the cut, and then cannot tell that a small γ lets them in.
    So there a tie goes to the cut. With more, it must fit better, as it does in a short
    record whose modes carry noise from every snapshot.
    """
    reduction = paper.reduction
    if settings.rank is not None or paper.is_exact or paper.is_at_floor:
        return paper
    count = paper.best.count
    is_wide = reduction.rank >= reduction.shape[0]
    wanted = paper.best.loss * (_MEASURABLY if is_wide else 1 / _TIE)
    has_floor = count == reduction.cut("optimal").rank < reduction.rank
    if has_floor and reduction.least_loss(count) < wanted:
        with suppress(ValueError):
            rival = pose_reduction(reduction, "optimal", settings)
            return rival if rival.problem.dense_loss < wanted else paper
    return paper


def _rivals(paper: Contender, settings: Settings) -> Iterator[Callable[[], Contender]]:
    """Yield what poses each rival that the settings allow, the plainest first."""
    plain = paper.variant
    pose = partial(pose_variant, paper.rows, settings=settings)
    if settings.rank is None:
        centred = plain.has_constant or is_centred(paper.rows.trajectory.rows())
        if (centred or paper.loses_mean) and not plain.has_constant:
            yield partial(pose, plain._replace(has_constant=True))
        if centred == plain.has_constant:
            yield partial(pose_reduction, paper.reduction, "optimal", settings)
        else:
            yield partial(pose, Variant(plain.n_delays, "optimal", has_constant=True))
    delayed = with_delays(paper.rows, settings)
    if paper.is_at_floor:  # Many delays only serve to average noise away.
        delayed = delayed._replace(n_delays=min(delayed.n_delays, _FEWEST_DELAYS))
    if settings.n_delays == "auto" and delayed.n_delays > 1:
        yield partial(pose, delayed)


def _gain(rival: Contender, best: Contender) -> float:
    """Return by how much a rival lowers the criterion, beyond the cost of a pair."""
    old, new = (
        criterion(best.problem, one.best.count, one.best.loss) for one in (best, rival)
    )
    return float(old - new - 2 * np.log(best.problem.objective.n_rows))


def _margin(contender: Contender, ratio: float) -> float:
    """Return what the criterion gains if the loss falls by this ratio."""
    return -2 * contender.problem.objective.n_rows * float(np.log(ratio))


def _beats(rival: Contender, best: Contender, settings: Settings) -> bool:
    """Tell whether the criterion proposes a rival, and held-out rows let it pass."""
    if best.variant.rank == "optimal" and rival.best.count == best.best.count:
        # A cut alone leaves the damping by noise, which delays take out.
        is_better = rival.best.loss < _MEASURABLY * best.best.loss
        if is_better and not best.is_at_floor and best.serves and rival.serves:
            return True
    is_sparser = rival.best.count < best.best.count
    if _gain(rival, best) <= (0 if is_sparser else _margin(best, _TIE)):
        return False
    if _cannot_overfit(rival, best):
        return True
    new, old = (_errors(one, settings) for one in (rival, best))
    gains = old.held_out - new.held_out
    ratio = np.sqrt(new.held_out.sum() / old.held_out.sum())
    if ratio < _TIE and gains.mean() > _SIGNIFICANT * gains.std() / np.sqrt(len(gains)):
        return True
    # Later rows cannot speak for modes that have died out, only against them.
    return bool(ratio < 1 / _TIE and new.fitted < _CLEARLY * old.fitted)


def _cannot_overfit(rival: Contender, best: Contender) -> bool:
    """Tell whether a rival's gain is of a kind that no fit to noise gives."""
    if best.is_at_floor:
        return False
    if rival.variant == best.variant._replace(has_constant=True):
        return rival.best.loss < _CLEARLY * best.best.loss
    return rival.is_at_floor or (rival.best.count <= best.best.count and rival.serves)


class _Errors(NamedTuple):
    """The innovations of a model that was fitted to the early rows of each run."""

    #: Their norm on those rows, raised by what the criterion charges for the modes.
    fitted: float
    #: Their energy at each later row.
    held_out: Array


def _errors(contender: Contender, settings: Settings) -> _Errors:
    """Fit a contender's variant to the early rows, and run it over all rows."""
    early = contender.rows.first_share(_EARLY)
    sampling = contender.rows.sampling
    steps = np.flatnonzero(sampling.followed())
    n_early = early.sampling.lengths[sampling.runs(steps)]
    is_late = sampling.positions(steps) + 1 >= n_early
    # The first rows of a stub of a run do not fix its amplitudes, so it is no judge.
    is_held_out = is_late & (n_early >= _STUB * n_early.max())
    if not is_held_out.any():
        raise ValueError("The runs are too short to hold out any row.")
    fold = pose_variant(early, contender.variant, settings)
    objective = fold.problem.objective
    errors = residual(objective, fold.best.z, contender.rows)
    n_rows = objective.n_rows
    floor = (FLOOR / 100 * objective.fluctuation) ** 2 / n_rows
    # Noise that drives a few features is white only after a step of all together.
    is_narrow = 10 * errors.shape[1] <= is_held_out.sum()
    fitted, held_out = (
        energies(innovations(errors, steps[part], across=is_narrow)) + floor
        for part in (~is_late, is_held_out)
    )
    charge = n_rows ** (fold.best.count / n_rows)
    return _Errors(float(np.sqrt(charge * fitted.sum())), held_out)
