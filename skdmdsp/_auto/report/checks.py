"""Run the checks of a finished fit, and say what its model may lack."""

import math
from dataclasses import dataclass

import numpy as np

from ..._findings import listed, warn
from ..._input.storage.blocks import BlockRecord
from ..._input.storage.laziness import computed
from ..._input.storage.regression import Regressors
from ..._input.time.sampling import Sampling
from ..._linalg import TINY, Array, norm
from ..assemble import Assembled
from ..modes.kinds import SearchSettings, Selection
from ..modes.summary import Summary
from ..modes.trajectory import residual_of
from ..noise.red import lag_one_correlation, red_spectrum
from .spectra import halves_differ, in_band, kicks_differ, residual_peaks

#: The spectra are those of at most this many columns.
_MOST_COLUMNS = 64
#: Uneven rows are put on a grid if that has at most this many slots for each.
_MOST_SLOTS_A_ROW = 3
#: A residual with less than this share of the columns' variation is negligible.
_NEGLIGIBLE = 1e-3
#: A driven mode keeps a steady power only over at least this many of its decay times.
_MANY_DECAYS = 20
#: A mode that settles is looked for in records of up to this many rows.
_MOST_ROWS = 2**15
#: Modes have a tone right if they miss less than this share of it.
_RIGHT = 0.1
#: A model predicts poorly if its error is this many times that of the last row.
_WORSE = 1.5
#: A feature is seldom seen if its gaps are this many times less certain than its noise.
_UNCERTAIN = 2.0
#: The shapes of at most this many runs are compared, each with so many rows a mode.
_MOST_RUNS = 32
_ROWS_A_MODE = 8
#: They differ if their own gain this many times what they would by chance.
_OWN_SHAPES = 5.0
#: They must also gain this share of the variance of the modes.
_OWN_SHARE = 0.03


@dataclass(frozen=True)
class Report:
    """A finished fit, and what the user asked of it."""

    summary: Summary
    selection: Selection
    model: Assembled
    settings: SearchSettings
    dt: float
    #: The error of predicting the record one step ahead, over that of the last row.
    one_step_error: float

    def run(self) -> None:
        """Give a finding for each check that fails."""
        self._check_search()
        self._check_seldom_seen()
        if self.selection.is_over_budget:
            return  # The user's budget has left modes out, so the model must lack some.
        self._check_spectra()
        if self.one_step_error > _WORSE and self.settings.frequency_range is None:
            warn(
                "poor prediction",
                "The model predicts its own record poorly: one step ahead, its error "
                f"is {self.one_step_error:.2g} times that of repeating the last row. "
                "The record may change its nature. Fit its last stretch alone.",
            )

    def _check_search(self) -> None:
        trajectory = self.model.trajectory
        is_level = not (trajectory.dynamics.logs.any() or trajectory.driven.any())
        is_level &= self.model.n_modes == self.selection.n_supported == 1
        if not self.selection.n_supported or (is_level and not trajectory.inputs.size):
            warn(
                "no modes",
                "No mode stands out of the noise, so the model has only the level and "
                "the noise's memory to forecast from: X looks like noise alone. "
                "If you expected modes, check that its rows are in time order, or use "
                "a longer record or a higher false_alarm "
                f"(now {self.settings.false_alarm:g}).",
            )
        elif not self.model.n_modes:
            warn(
                "no modes",
                "No mode is left, so the model predicts zero: those that the record "
                "supports lie outside frequency_range, or n_modes has no room for a "
                "pair.",
            )
        if not self.selection.complete:
            warn(
                "not converged",
                "The search ended while it was still finding modes, so weaker ones may "
                "be missing, and the errors may be too small. The record may be no sum "
                "of a few modes, as when its frequencies change: fit a shorter "
                "stretch.",
            )

    def _check_seldom_seen(self) -> None:
        regression = self.model.regression
        if regression.gap_errors is None:
            return
        gap_errors, scatter = computed(regression.gap_errors, regression.scatter)
        features = np.flatnonzero(gap_errors > _UNCERTAIN * scatter)
        if len(features) and self.model.loss > 100 * _NEGLIGIBLE:
            warn(
                "seldom seen",
                f"Feature {listed(features)} of X is seen too seldom, or at times too "
                "much alike, to fix its part in every mode. Its gaps and forecasts "
                "lean towards its mean, with a wide band. Read it at more times, or "
                "drop it.",
                features=features,
            )

    def _check_spectra(self) -> None:
        trajectory = self.model.trajectory
        columns = self.summary.values
        columns = columns[:, :: math.ceil(columns.shape[1] / _MOST_COLUMNS)]
        columns = columns / (np.nanmax(np.abs(columns)) + TINY)
        grid = _grid(trajectory.sampling)
        if grid is None:
            return
        slots, interval = grid
        # A driven mode is left in, since its dip would have peaks beside it.
        residual = residual_of(columns, trajectory.without_random_parts())
        variation = norm(np.nan_to_num(columns - np.nanmean(columns, axis=0)))
        if norm(np.nan_to_num(residual)) <= _NEGLIGIBLE * variation:
            return
        if not self.selection.has_rounding_lines:
            explained = trajectory.dynamics.logs * interval
            peaks = residual_peaks(_on_grid(residual, slots), explained)
            self._warn_of_peaks(peaks / interval)
        if trajectory.sampling.starts is None and not trajectory.inputs.size:
            self._check_halves(_on_grid(columns, slots), interval)
        elif trajectory.sampling.starts is not None and not trajectory.inputs.size:
            self._check_runs(columns)

    def _check_runs(self, columns: Array) -> None:
        """Compare the shapes that the runs share with shapes of their own."""
        trajectory = self.model.trajectory
        shared = residual_of(columns, trajectory)
        left = np.zeros(2)
        by_chance = 0.0
        for span in trajectory.sampling.spans[:_MOST_RUNS]:
            seen = ~np.isnan(columns[span]).any(axis=1)
            design = trajectory.coordinates[span][seen]
            if len(design) > _ROWS_A_MODE * max(design.shape[1], 1):
                rest = shared[span][seen]
                own = rest - design @ np.linalg.lstsq(design, rest, rcond=None)[0]
                left += norm(rest) ** 2, norm(own) ** 2
                colours = red_spectrum(
                    lag_one_correlation(own), trajectory.dynamics.logs.imag
                )
                by_chance += norm(own) ** 2 * colours.sum() / len(own)
        of_modes = np.nan_to_num(columns - shared)
        signal = norm(of_modes - of_modes.mean(axis=0)) ** 2
        if left[0] - left[1] > max(_OWN_SHAPES * by_chance, _OWN_SHARE * signal):
            warn(
                "runs differ",
                "The runs share their frequencies, but not the shapes of their modes: "
                f"shapes of their own would leave {left[1] / left[0]:.0%} of the "
                "residual's variance. The model has one shape for all runs, so it "
                "reconstructs them poorly. Fit each run alone.",
            )

    def _warn_of_peaks(self, frequencies: Array) -> None:
        omegas = 2 * np.pi * frequencies
        low, high = self.settings.wanted
        sought = (
            (low <= omegas) & (omegas <= high) & (abs(omegas) < self.summary.highest)
        )
        if sought.any():
            named = ", ".join(f"{one / self.dt:.4g}" for one in frequencies[sought][:5])
            warn(
                "residual peak",
                f"The residual keeps a strong peak at the frequency {named}, which no "
                "mode explains. Its frequency or size may change over the record: fit "
                "a shorter stretch, and leave forcing and constraint at their "
                "defaults.",
            )

    def _check_halves(self, rows: Array, interval: float) -> None:
        trajectory = self.model.trajectory
        logs = trajectory.dynamics.logs
        oscillations = np.flatnonzero(logs.imag)
        if not len(oscillations):
            return
        leading = logs[oscillations[0]]
        near = np.abs(logs.imag - leading.imag) < abs(leading.imag) / 4
        n_decays = np.abs(logs.real[near]) * len(rows) * interval
        is_steady = np.where(
            trajectory.driven[near], n_decays > _MANY_DECAYS, n_decays < 1
        )
        frequency = leading.imag / (2 * np.pi)
        differ = halves_differ(rows, frequency * interval, may_fade=not is_steady.all())
        if differ or self._has_settled(near, rows):
            warn(
                "halves differ",
                "The two halves of the record disagree on the leading mode, near the "
                f"frequency {abs(frequency) / self.dt:.3g}: it moves, comes or goes. "
                "The model has one frequency and one growth rate for all rows, and "
                "their errors are too small. Follow the mode with ModeTracker, or fit "
                "shorter stretches.",
            )

    def _has_settled(self, near: Array, rows: Array) -> bool:
        """Tell whether the modes `near` the leading one are one tone that settles."""
        trajectory = self.model.trajectory
        dynamics = trajectory.dynamics
        # In a gap a mode feels no kicks.
        if trajectory.sampling.uneven is not None or np.isnan(rows).mean() > 1 / 4:
            return False
        if len(rows) > _MOST_ROWS:
            return False
        coordinates = trajectory.coordinates[: len(rows)]
        basis = BlockRecord(rows).regress(Regressors.of(coordinates)).fields
        shapes = (dynamics.mode_weights() @ basis)[near]
        to_tone = dynamics.to_coefficients(np.eye(len(basis)))[:, near] @ shapes
        tone = coordinates @ (to_tone @ shapes[0].conj())
        # The modes may have missed the very change that is sought.
        residual = np.nan_to_num(rows - coordinates @ basis) @ shapes[0].conj()
        missed = in_band(residual, dynamics.logs[near][0].imag / (2 * np.pi))
        # One or two exponentials are a beat or a transient, if they have it right.
        is_simple = len(shapes) < 3 and not trajectory.driven[near].any()
        if is_simple and norm(missed) < _RIGHT * norm(tone):
            return False
        return kicks_differ(tone + missed)


def _grid(sampling: Sampling) -> tuple[Array, float] | None:
    """Return each row's slot on an even grid and that grid's step, if rows fill one."""
    if sampling.uneven is None:
        return np.arange(sampling.n_samples), 1.0
    interval = float(np.median(sampling.intervals()))
    # The runs follow each other on the grid.
    offsets = np.r_[0, np.cumsum(sampling.steps()[sampling.lasts][:-1] + interval)]
    times = sampling.steps() + np.repeat(offsets, sampling.lengths)
    if times[-1] > _MOST_SLOTS_A_ROW * interval * len(times):
        return None
    return np.rint(times / interval).astype(int), interval


def _on_grid(rows: Array, slots: Array) -> Array:
    grid = np.full((slots[-1] + 1, rows.shape[1]), np.nan, rows.dtype)
    grid[slots] = rows
    return grid
