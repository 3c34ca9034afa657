"""Build a model from eigenvalues: its modes in the user's features, and its filter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._dmd.summary import Summary
from .._input.blocks import BlockRecord
from .._input.gaps import GappyRecord
from .._input.record import Record
from .._input.regression import Courses, Regression
from .._input.sampling import Sampling
from .._input.validation import computed, is_lazy
from .._likelihood.findings import Finding
from .._linalg import Array, MaybeLazy, norm, svd, unit_rows
from .._runtime import threads_for
from .amplitudes import course, fit_amplitudes, run_energies
from .dynamics import Dynamics
from .filtered import Knowledge
from .learning import learn
from .modes import Modes, observe
from .scoring import percentage

#: Rounds in which the modes of several runs and their amplitudes are fitted in turn.
_N_ROUNDS = 6


@dataclass(frozen=True)
class Assembled:
    """The fields of a `FilteredModel` that a fit has to find."""

    modes: Modes
    amplitudes: Array
    contributions: Array
    loss: float
    knowledge: Knowledge
    scatter: MaybeLazy


def assemble(
    summary: Summary, sampling: Sampling, found: list[Finding], noise: bool, lazy: bool
) -> Assembled:
    """Fit the modes of these groups; with `noise`, amplitudes are root mean squares.

    If `lazy`, the fields are Dask arrays, whether or not they had to be computed.
    """
    record, found = summary.record, sorted(found, key=lambda mode: mode.driven)
    real = record.dtype.kind != "c"
    dynamics, driven = (
        _dynamics(found, real),
        _per_mode(found, [m.driven for m in found]),
    )
    errors = _per_mode(found, [mode.error for mode in found], conjugate=False).astype(
        complex
    )
    with threads_for(0):
        starts, courses, mix = _regressors(summary, sampling, found, real)
    regression = record.regress(courses)
    # Where the record has a small twin, everything but the fields is found on that.
    stand_in = summary.twin or record
    if summary.twin is None:
        regression = Regression(*computed(*vars(regression).values()))
    with threads_for(0 if summary.twin else record.n_samples):
        own = stand_in.regress(courses) if summary.twin else regression
        modes, norms = _unit_modes(dynamics, own, mix, stand_in)
        starts = np.hstack([starts, np.zeros((len(starts), driven.sum()))]) * norms
        used = sampling.followed()
        if sampling.starts is not None:
            starts[:, ~driven] = _amplitudes(modes, ~driven, stand_in, sampling)
        stray = _typical(own.scatter, own.missing, stand_in.scales) * np.sqrt(
            stand_in.n_features / record.n_features
        )
        knowledge, states = learn(
            modes, stand_in, sampling, starts, driven.astype(bool), errors, stray
        )
        error, size = stand_in.misfit(states, used, modes.basis, modes.missing)
        loss, size = percentage(error, size), size or knowledge["space"]["scale"]
        energies = run_energies(dynamics, states, sampling, used, size)
        amplitudes = starts
        if noise:
            every = run_energies(dynamics, states, sampling, np.ones_like(used), size)
            amplitudes = size * np.sqrt(every / sampling.lengths[:, None]) + 0j
    contributions = 100 * np.sqrt(energies.sum(axis=0))
    order = np.argsort(-contributions, kind="stable")
    basis = _mixed((mix / norms[:, None])[order], regression.fields)
    missing, scatter = regression.missing, regression.scatter
    if lazy and not is_lazy(basis):
        from .._input.lazy import da

        basis, missing, scatter = map(da.from_array, (basis, missing, scatter))
    logs = dynamics.logs[order]
    return Assembled(
        Modes(
            dynamics.eigs[order], basis, missing, modes.factor[order], 1, branches=logs
        ),
        amplitudes[:, order] if sampling.starts is not None else amplitudes[0, order],
        contributions[order],
        loss,
        _reordered(knowledge, order),
        scatter,
    )


def _per_mode(found: list[Finding], values: list, conjugate: bool = True) -> Array:
    """Spread one value a group to the modes, conjugating a pair's second."""
    spread = []
    for mode, value in zip(found, values, strict=True):
        spread += [
            value,
            np.conj(value) if conjugate and np.iscomplexobj(value) else value,
        ][: mode.size]
    return np.array(spread) if spread else np.zeros(0, bool)


def _dynamics(found: list[Finding], real: bool) -> Dynamics:
    logs = _per_mode(found, [mode.log for mode in found]).astype(complex)
    dynamics = Dynamics(np.exp(logs), real, logs)
    single = real & (dynamics.signs == 0)
    return replace(dynamics, eigs=np.where(single, dynamics.eigs.real, dynamics.eigs))


def _regressors(
    summary: Summary, sampling: Sampling, found: list[Finding], real: bool
) -> tuple[Array, Courses, Array]:
    """Return the exponentials' amplitudes, the courses to regress on, and their mix.

    A driven mode has no course of its own. The residual along such modes stands in, and
    the mix turns its coefficients back into them.
    """
    lines = [mode for mode in found if not mode.driven]
    dynamics, values = _dynamics(lines, real), summary.values
    columns = (GappyRecord if np.isnan(values).any() else BlockRecord)(values)
    growth = np.maximum(dynamics.logs.real, 0) * sampling.steps().max()
    starts = np.exp(-growth)[None] + 0j
    if sampling.starts is not None and lines:
        shapes = _per_mode(lines, [mode.shape + 0j for mode in lines])
        basis, everything = dynamics.to_basis(shapes), np.ones(len(shapes), bool)
        for _ in range(_N_ROUNDS):
            blank = np.zeros(basis.shape[1], bool)
            modes = Modes(dynamics.eigs, basis, blank, basis, 1, branches=dynamics.logs)
            starts = _amplitudes(modes, everything, columns, sampling)
            # A mode's largest amplitude is made real, and the mode takes its phase.
            largest = np.take_along_axis(starts, np.abs(starts).argmax(axis=0)[None], 0)
            starts *= np.exp(-growth) / np.where(largest == 0, 1, largest)
            basis = columns.regress(course(dynamics, starts, sampling)).fields
    elif sampling.starts is not None:
        starts = np.zeros((len(sampling.spans), 0), complex)
    trajectory, n_lines = course(dynamics, starts, sampling), len(dynamics.eigs)
    ringing = [mode for mode in found if mode.driven]
    if not ringing:
        return starts, trajectory, np.eye(n_lines)
    shapes = _dynamics(ringing, real).to_basis(
        _per_mode(ringing, [m.shape + 0j for m in ringing])
    )
    _, sizes, frame = svd(shapes)
    frame = frame[sizes > 1e-8 * sizes[0]]
    residual = values - trajectory[:] @ columns.regress(trajectory).fields
    blank = np.zeros(frame.shape[1], bool)
    seen = GappyRecord(residual / norm(np.nan_to_num(residual))).observe(
        np.eye(len(frame)), frame, blank
    )
    carriers = seen.projections
    if seen.overlaps is not None:
        steadied = seen.overlaps + 0.01 * np.eye(len(frame))
        carriers = np.linalg.solve(steadied.conj(), carriers[:, :, None])[:, :, 0]
    courses = Courses(
        lambda span: np.hstack([trajectory[span], carriers[span]]), len(values)
    )
    return starts, courses, linalg.block_diag(np.eye(n_lines), shapes @ frame.conj().T)


def _amplitudes(
    modes: Modes, chosen: Array, record: Record, sampling: Sampling
) -> Array:
    """Return each run's amplitudes of some modes, over all its rows."""
    whitener, span = modes.frame
    dynamics = Dynamics(
        modes.eigs[chosen], modes.dynamics.real, modes.dynamics.logs[chosen]
    )
    observed, used = observe(modes, record, whitener), np.ones(record.n_samples, bool)
    return fit_amplitudes(dynamics, span[chosen], observed, sampling, used)


def _unit_modes(
    dynamics: Dynamics, regression: Regression, mix: Array, record: Record
) -> tuple[Modes, Array]:
    """Return the modes of a regression at unit weighted norm, and the norms."""
    factor, norms = np.zeros((0, 0), record.dtype), np.ones(0)
    if len(mix):
        fields = BlockRecord(regression.fields, scales=record.scales)
        factor = mix @ fields.column_factor()[0].T
        norms = unit_rows(dynamics.mode_weights() @ factor)[1]
    basis = _mixed(mix / norms[:, None], regression.fields)
    modes = Modes(
        dynamics.eigs,
        basis,
        regression.missing,
        factor / norms[:, None],
        1,
        branches=dynamics.logs,
    )
    return modes, norms


def _mixed(mix: Array, fields: MaybeLazy) -> MaybeLazy:
    return np.tensordot(mix, fields, axes=1) if len(mix) else fields


def _typical(scatter: Array, missing: Array, scales: Array | None) -> float:
    """Return the root mean square of the weighted scatter."""
    weighted = (scatter if scales is None else scatter * scales)[~missing]
    return norm(weighted) / np.sqrt(max(weighted.size, 1))


def _reordered(known: Knowledge, order: Array) -> Knowledge:
    """Put the modes of what was learnt in this order."""
    space, (states, covariances) = known["space"], known["ends"]
    whole = np.r_[order, np.arange(len(order), states.shape[1])].astype(int)
    ringing = (np.cumsum(known["driven"]) - 1)[order][known["driven"][order]]
    return known | {
        "space": space
        | {
            "whitener": space["whitener"][:, order],
            "span": space["span"][order],
            "drift": space["drift"][order],
        },
        "errors": known["errors"][order],
        "wander": known["wander"][order],
        "driven": known["driven"][order],
        "starts": known["starts"][:, order],
        "ringing": known["ringing"][:, ringing],
        "prior": (known["prior"][0][order], known["prior"][1][order]),
        "ends": (states[:, whole], covariances[:, whole][:, :, whole]),
    }
