"""The sums over a record from which the objective and its losses are made."""

from dataclasses import replace

import numpy as np

from ..._dmd.powers import log_peaks, time_courses
from ..._dmd.quadratic import LOG_RANGE, as_parts, phases_of, real_form
from ..._dmd.spectrum import Spectrum
from ..._input.storage.record import Record
from ..._input.time.sampling import Sampling
from ..._linalg import Array, norm
from .forced import residual_energy
from .objective import Objective
from .variation import deviation_sums, fluctuation, origin_of


def build_objective(
    trajectory: Record, spectrum: Spectrum, scale: float, runs: Sampling | None = None
) -> Objective:
    """Form the objective in one pass over the rows, whose size is about `scale`.

    Each mode is turned so that its entry of q is real and positive, in the run where
    that is largest. This fixes the phases, which an eigensolver leaves arbitrary, in
    the same way on every route.
    """
    if runs is None:
        n_times = n_rows = trajectory.n_samples - 1
        energy, linear, deviations, products = _sums(trajectory, spectrum, scale)
    else:
        n_times = int(runs.lengths.max()) - 1
        n_rows = int((runs.lengths - 1).sum())
        energy, linear, deviations, products = _sums_by_run(
            trajectory, spectrum, scale, runs
        )
    size = np.sqrt(energy)
    data_norm = float(size * scale)

    longest = products[max(products)].diagonal()
    norms = np.sqrt(longest.reshape(2, -1).sum(axis=0))
    log_norms = np.log(norms) + log_peaks(spectrum.eigs, n_times)
    usable = log_norms < LOG_RANGE + min(np.log(data_norm), 0.0)
    usable &= spectrum.modes.any(axis=1)
    norms = np.where(usable, norms, np.inf)
    root_sizes = np.sqrt(spectrum.sizes)

    if spectrum.real:
        linear = np.where(spectrum.sizes == 1, linear.real, linear)
    phases = phases_of(np.atleast_2d(linear))
    linear = np.abs(linear).astype(complex) if runs is None else linear * phases.conj()
    spectrum = replace(spectrum, modes=spectrum.modes * phases[:, None])
    terms = spectrum.modes * (root_sizes / norms)[:, None]
    # The imaginary part of a real mode's amplitude and an unusable group are idle.
    idle = np.column_stack([~usable, ~usable | (spectrum.real & (spectrum.sizes == 1))])
    forms = {
        n: real_form(terms, spectrum.real, part, idle.ravel())
        for n, part in products.items()
    }
    quadratic = forms[n_times]
    if runs is not None and len(forms) > 1:
        quadratic = np.array([forms[length - 1] for length in runs.lengths])
    return Objective(
        spectrum,
        quadratic,
        np.ascontiguousarray(linear * root_sizes / (norms * size)),
        root_sizes * np.exp(-np.where(usable, log_norms, 0.0)),
        norms,
        n_times,
        data_norm,
        fluctuation(deviations, n_rows, energy),
        runs,
    )


def _sums(
    trajectory: Record, spectrum: Spectrum, scale: float
) -> tuple[float, Array, Array, dict[int, Array]]:
    """Return s, q, `deviation_sums`, and by length the products of [Re V; Im V]."""
    n_times = trajectory.n_samples - 1
    eigs = spectrum.eigs
    n_groups = len(eigs)
    conjugates = spectrum.modes.conj()
    origin = origin_of(trajectory, scale)

    def moments(rows: Array, start: int) -> Array:
        rows = rows / scale
        courses = time_courses(eigs, start, start + len(rows), n_times)
        parts = as_parts(courses)
        sums = parts @ rows
        linear = ((sums[:n_groups] - 1j * sums[n_groups:]) * conjugates).sum(axis=1)
        deviations = deviation_sums(rows, origin)
        small = np.concatenate([[np.vdot(rows, rows)], linear, deviations])
        return np.concatenate([small.view(float), (parts @ parts.T).ravel()])

    totals = trajectory.sum_rows(moments, trajectory.n_features + 4 * n_groups)
    small, products = np.split(totals, [-4 * n_groups**2])
    energy, linear, deviations = np.split(small.view(complex), [1, 1 + n_groups])
    by_length = {n_times: products.reshape(2 * n_groups, -1)}
    return energy[0].real, linear, deviations, by_length


def _sums_by_run(
    trajectory: Record, spectrum: Spectrum, scale: float, runs: Sampling
) -> tuple[float, Array, Array, dict[int, Array]]:
    """Return the sums of several runs, with a row of q for each."""
    n_times = int(runs.lengths.max()) - 1
    used = runs.followed()
    courses = time_courses(spectrum.eigs, 0, n_times, n_times)
    shape = (len(runs.lengths), len(courses))
    origin = origin_of(trajectory, scale)

    def moments(rows: Array, start: int) -> Array:
        places = start + np.flatnonzero(used[start : start + len(rows)])
        rows = rows[places - start] / scale
        linear = np.zeros(shape, complex)
        terms = (
            rows @ spectrum.modes.conj().T * courses.T[runs.positions(places)].conj()
        )
        np.add.at(linear, runs.runs(places), terms)
        deviations = deviation_sums(rows, origin)
        return np.concatenate([[np.vdot(rows, rows)], linear.ravel(), deviations])

    totals = trajectory.sum_rows(moments, trajectory.n_features + 4 * len(courses))
    energy, linear, deviations = np.split(totals, [1, 1 + shape[0] * shape[1]])
    parts = as_parts(courses)
    products = {}
    done = 0
    running = np.zeros((len(parts), len(parts)))
    for length in np.unique(runs.lengths - 1).tolist():
        running = running + parts[:, done:length] @ parts[:, done:length].T
        products[length] = running
        done = length
    return energy[0].real, linear.reshape(shape), deviations, products


def losses(objective: Objective, trajectory: Record, z: Array) -> Array:
    """Return %Π_loss for each row of `z`.

    The quadratic form cancels to eps ‖z‖², so small values come from the residual.
    """
    x = z.view(float)
    terms = (objective.times(x) - 2 * objective.linear.view(float)) * x
    values = 1 + terms.reshape(len(z), -1).sum(axis=1)
    x = x.reshape(len(z), -1)
    if objective.forcing is not None:
        values -= norm(objective.forcing.direct) ** 2
    cancelled = values < 1e-8 * (1 + (x * x).sum(axis=1))
    if cancelled.any():
        values[cancelled] = _residual_energies(objective, trajectory, z[cancelled])
        values[cancelled] += objective.cut**2
    return 100 * np.sqrt(values)


def _residual_energies(objective: Objective, trajectory: Record, z: Array) -> Array:
    if objective.forcing is not None:
        return np.array([residual_energy(objective, trajectory, row) for row in z])
    used = np.flatnonzero(objective.magnitudes(z).any(axis=0))
    spectrum = objective.spectrum.take(used)
    factors = z[..., used] * np.sqrt(spectrum.sizes) / objective.course_norms[used]
    n_times = objective.n_times
    data_norm = objective.data_norm
    runs = objective.runs

    def energies_of_runs(rows: Array, start: int) -> Array:
        assert runs is not None
        places = start + np.flatnonzero(runs.followed()[start : start + len(rows)])
        courses = time_courses(spectrum.eigs, 0, n_times, n_times).T[
            runs.positions(places)
        ]
        result = np.empty(len(factors))
        for index, factor in enumerate(factors):
            model = (courses * factor[runs.runs(places)]) @ spectrum.modes
            model = model.real if spectrum.real else model
            result[index] = norm(rows[places - start] / data_norm - model) ** 2
        return result

    def energies(rows: Array, start: int) -> Array:
        rows = rows / data_norm
        courses = time_courses(spectrum.eigs, start, start + len(rows), n_times).T
        if spectrum.real:
            courses = np.ascontiguousarray(courses.conj()).view(float)
        result = np.empty(len(factors))
        for index, factor in enumerate(factors):
            terms = factor[:, None] * spectrum.modes
            if spectrum.real:
                terms = np.hstack([terms.real, terms.imag]).reshape(-1, rows.shape[1])
            residual = rows - courses @ terms
            result[index] = np.vdot(residual, residual).real
        return result

    function = energies if runs is None else energies_of_runs
    return trajectory.sum_rows(function, trajectory.n_features + 4 * len(used))
