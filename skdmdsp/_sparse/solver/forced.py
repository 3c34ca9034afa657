"""The objective with inputs u, for which a mode's coefficient follows

    cᵢ(t + 1) = μᵢ cᵢ(t) + bᵢ · u(t),    cᵢ(0) = αᵢ.

J = ‖X − Σ cᵢ φᵢ − D u‖² is quadratic in α, b and D. D has no penalty, so it is
projected out. The penalty is γ Σᵢ (|αᵢ|² + Σₜ |bᵢ · u(t)|²)^½: each push of the inputs
counts as an amplitude does, so neither their units nor their mixing matter.

An unstable plant under feedback cannot be summed forward. There α in the penalty is the
mode's value at the last row instead.
"""

from dataclasses import replace

import numpy as np

from ..._dmd.powers import log_peaks
from ..._dmd.quadratic import LOG_RANGE, as_parts, phases_of, real_form
from ..._dmd.response import recur, unit_impulses
from ..._dmd.spectrum import Spectrum
from ..._input.inputs import whitener
from ..._input.storage.record import BLOCK_SIZE, Record, row_spans
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, energies
from ..._runtime import memory_limit
from .objective import Forcing, Objective
from .variation import deviation_sums, fluctuation, origin_of


def build_forced_objective(
    trajectory: Record,
    spectrum: Spectrum,
    scale: float,
    sampling: Sampling,
    inputs: Array,
    is_bounded: bool,
) -> Objective:
    """Form the objective in one pass over the rows, whose size is about `scale`."""
    n_times = int(sampling.lengths.max()) - 1
    n_groups = len(spectrum.eigs)
    mix = whitener(inputs[sampling.followed()])
    forcing = Forcing(inputs @ mix, mix, sampling, np.empty(0), is_bounded)
    n_planes = len(sampling.spans) + mix.shape[1]
    _check_size(n_planes, n_groups)
    peaks = log_peaks(spectrum.eigs, n_times) * ~forcing.backward(spectrum.eigs)
    energy, deviations, direct, sums, products, cross = _sums(
        trajectory, spectrum, scale, forcing, np.exp(-peaks)
    )
    size = np.sqrt(energy)
    data_norm = float(size * scale)
    root_sizes = np.sqrt(spectrum.sizes)

    squares = products.diagonal().reshape(2, n_planes, n_groups).sum(axis=0)
    norms = np.sqrt(np.maximum(squares.max(axis=0), TINY))
    log_norms = np.log(norms) + peaks
    usable = log_norms < LOG_RANGE + min(np.log(data_norm), 0.0)
    usable &= spectrum.modes.any(axis=1)
    norms = np.where(usable, norms, np.inf)

    sums = (sums - cross.conj() @ direct).reshape(n_planes, n_groups, -1)
    linear = (sums * spectrum.modes.conj()).sum(axis=2)
    single = spectrum.real & (spectrum.sizes == 1)
    linear = np.where(single, linear.real, linear)
    phases = phases_of(linear)
    spectrum = replace(spectrum, modes=spectrum.modes * phases[:, None])
    terms = np.tile(spectrum.modes * (root_sizes / norms)[:, None], (n_planes, 1))
    idle = np.tile(np.column_stack([~usable, ~usable | single]).ravel(), n_planes)
    products -= as_parts(cross) @ as_parts(cross).T
    return Objective(
        spectrum,
        real_form(terms, spectrum.real, products, idle),
        linear * phases.conj() * root_sizes / (norms * size),
        root_sizes * np.exp(-np.where(usable, log_norms, 0.0)),
        norms,
        n_times,
        data_norm,
        fluctuation(deviations, int(sampling.followed().sum()), float(energy)),
        None if sampling.starts is None else sampling,
        replace(forcing, direct=direct / size),
    )


def _sums(
    trajectory: Record,
    spectrum: Spectrum,
    scale: float,
    forcing: Forcing,
    factors: Array,
) -> list[Array]:
    """Return ‖X‖², `deviation_sums`, U* X, V̄ X, the products of [Re V; Im V], and V Ū.

    The rows of V are the responses to each unit impulse, times their mode's factor.
    """
    edges = forcing.sampling.edges
    used = forcing.sampling.followed()
    impulses = unit_impulses(forcing.inputs, edges)
    backward = forcing.backward(spectrum.eigs)
    from_the_end = recur(
        spectrum.eigs[backward], impulses[None], edges, backward[backward]
    )
    forward_eigs = spectrum.eigs * ~backward
    last = np.zeros((len(factors), len(impulses)), complex)
    step = max(BLOCK_SIZE // (last.size + trajectory.n_features), 2 * last.size, 256)
    origin = origin_of(trajectory, scale)
    totals: list[Array] = []
    for start, stop in row_spans(edges[-1] - 1, step):
        scaled = factors[:, None, None] * impulses[:, start:stop] + 0j
        if start not in edges:
            scaled[..., 0] += forward_eigs[:, None] * last
        cuts = np.unique(np.clip(edges, start, stop)) - start
        responses = recur(forward_eigs, scaled, cuts)
        responses[backward] = from_the_end[..., start:stop]
        last = responses[..., -1]
        kept = used[start:stop]
        responses = responses.swapaxes(0, 1).reshape(last.size, -1)[:, kept]
        rows = trajectory.rows(slice(start, stop))[kept] / scale
        inputs = forcing.inputs[start:stop][kept].conj()
        parts = as_parts(responses)
        real, imaginary = np.split(parts @ rows, 2)
        block = [energies(rows).sum(), deviation_sums(rows, origin), inputs.T @ rows]
        block += [real - 1j * imaginary, parts @ parts.T, responses @ inputs]
        totals = list(map(np.add, totals, block)) if totals else block
    return totals


def best_feedthrough(objective: Objective, z: Array) -> Array:
    """Return D of the user's inputs, in the coordinates of the trajectory."""
    assert objective.forcing is not None
    return objective.forcing.mix @ _terms(objective, z)[1] * objective.data_norm


def _terms(objective: Objective, z: Array) -> tuple[Array, Array]:
    """Return the coefficients of the groups and the best D, both over ‖Ψ₀‖."""
    forcing = objective.forcing
    spectrum = objective.spectrum
    assert forcing is not None
    groups = np.flatnonzero(objective.magnitudes(z))
    responses = np.zeros((len(spectrum.eigs), forcing.sampling.n_samples), complex)
    unknowns = objective.amplitudes(z) * spectrum.sizes / objective.data_norm
    responses[groups] = forcing.coefficients(spectrum.eigs[groups], unknowns[:, groups])
    explained = (responses @ forcing.inputs.conj()).T @ spectrum.modes
    return responses, forcing.direct - (explained.real if spectrum.real else explained)


def residual_energy(objective: Objective, trajectory: Record, z: Array) -> float:
    """Return J / s from the residual itself."""
    forcing = objective.forcing
    spectrum = objective.spectrum
    assert forcing is not None
    responses, direct = _terms(objective, z)
    used = forcing.sampling.followed()

    def energy(rows: Array, start: int) -> Array:
        span = slice(start, start + len(rows))
        model = responses[:, span].T @ spectrum.modes + forcing.inputs[span] @ direct
        left = rows / objective.data_norm - (model.real if spectrum.real else model)
        return energies(left[used[span]]).sum(keepdims=True)

    return float(trajectory.sum_rows(energy, 3 * trajectory.n_features)[0])


def _check_size(n_planes: int, n_groups: int) -> None:
    needed = 6 * 8 * (2.0 * n_planes * n_groups) ** 2
    if needed > memory_limit():
        raise MemoryError(
            f"With inputs, the amplitudes of all runs are coupled: {n_groups:,} groups "
            f"of modes in {n_planes:,} runs and inputs need about {needed / 1e9:,.0f} "
            "GB. Use a small integer rank, or fewer and longer runs."
        )
