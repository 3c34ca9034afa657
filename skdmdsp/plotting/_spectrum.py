"""Eigenvalues and amplitudes: all DMD modes as circles, the retained as crosses."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._dmd.powers import log_eigs
from .._estimators.pipelines import drawn_model_of
from .._linalg import Array
from .._runtime import import_extra
from ._style import (
    BLUE,
    PLAIN,
    VERMILION,
    check_option,
    fitted_estimator,
    get_axes,
    unit_of,
)


@dataclass(eq=False, repr=False)
class SpectrumDisplay:
    """The DMD spectrum, with the retained eigenvalues marked.

    Parameters
    ----------
    dmd_eigs : ndarray of shape (rank,)
        All eigenvalues.

    eigs : ndarray of shape (n_modes,)
        The retained ones.

    dt : float, default=1.0
        The time step.

    time_unit : str, default="step"
        The name of its unit.

    errors : ndarray of shape (n_modes,), default=None
        The standard errors of log μ / dt: of the growth rate in the real part, and of
        the angular frequency in the imaginary part.

    rates : ndarray of shape (n_modes,), default=None
        log μ / dt of the retained modes, where it is not the principal value.

    Attributes
    ----------
    dense_, retained_ : matplotlib.lines.Line2D
        The circles and the crosses.

    error_bars_ : matplotlib.collections.LineCollection or None
        ± 2 `errors`, in growth rate and in frequency.

    boundary_ : matplotlib.lines.Line2D
        The line between growth and decay.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import SpectrumDisplay
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> display = SpectrumDisplay.from_estimator(SparseDMD().fit(X), plane="log")
    >>> len(display.retained_.get_xdata())
    6
    """

    dmd_eigs: Array
    eigs: Array
    dt: float = 1.0
    time_unit: str = "step"
    errors: Array | None = None
    rates: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        plane: str = "circle",
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the spectrum of a fitted model or Pipeline; see `plot`."""
        fitted = fitted_estimator(estimator)
        model = drawn_model_of(estimator)[0]
        dense = getattr(fitted, "dmd_eigs_", np.empty(0))
        unit = unit_of(model, time_unit)
        rates = None if model.rate_errors is None else model.rates
        display = cls(dense, fitted.eigs_, model.dt, unit, model.rate_errors, rates)
        return display.plot(ax, plane=plane)

    def plot(self, ax: Any = None, *, plane: str = "circle") -> Self:
        """Draw on `ax`: μ if `plane` is "circle", or log μ / dt if it is "log"."""
        check_option("plane", plane, ("circle", "log"))
        (ax,) = get_axes(ax)
        rates = _rates(self.eigs, self.dt) if self.rates is None else self.rates
        points = [self.dmd_eigs, self.eigs]
        style = {"color": "0.75", "linewidth": 1}
        if plane == "circle":
            circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
            (self.boundary_,) = ax.plot(circle.real, circle.imag, **style)
            ax.set(xlabel="Re μ", ylabel="Im μ")
            ax.set_aspect("equal", adjustable="datalim")
        else:
            points = [_rates(self.dmd_eigs, self.dt), rates]
            self.boundary_ = ax.axvline(0, **style)
            ax.set_xlabel(f"Growth rate (per {self.time_unit})", **PLAIN)
            ax.set_ylabel(f"Angular frequency (rad per {self.time_unit})", **PLAIN)
        self.error_bars_ = None
        if self.errors is not None:
            halves = np.r_[self.errors.real, 1j * self.errors.imag]
            bars = np.tile(rates, 2)[:, None] + halves[:, None] * np.linspace(-2, 2, 9)
            bars = np.exp(bars * self.dt) if plane == "circle" else bars
            self.error_bars_ = import_extra(
                "matplotlib.collections", "plot"
            ).LineCollection(
                np.stack([bars.real, bars.imag], axis=-1),
                color=VERMILION,
                label="± 2 errors",
            )
            ax.add_collection(self.error_bars_)
        self.dense_, self.retained_ = _circles_and_crosses(
            ax, *((z.real, z.imag) for z in points)
        )
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


@dataclass(eq=False, repr=False)
class AmplitudeDisplay:
    """The absolute amplitudes of plain DMD beside those of the sparse model.

    Parameters
    ----------
    dmd_eigs, dmd_amplitudes : ndarray of shape (rank,)
        All eigenvalues, and their optimal amplitudes.

    eigs, amplitudes : ndarray of shape (n_modes,)
        The retained ones.

    dt : float, default=1.0
        The time step.

    time_unit : str, default="step"
        The name of its unit.

    frequencies : ndarray of shape (n_modes,), default=None
        Those of the retained modes, where they are not the principal values.

    Attributes
    ----------
    dense_, retained_ : matplotlib.lines.Line2D
        The circles and the crosses.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import AmplitudeDisplay
    >>> X = datasets.make_oscillations(noise=0.05, random_state=0).data
    >>> display = AmplitudeDisplay.from_estimator(SparseDMD().fit(X), time_unit="day")
    >>> display.ax_.get_xlabel()
    'Frequency (cycles per day)'
    """

    dmd_eigs: Array
    dmd_amplitudes: Array
    eigs: Array
    amplitudes: Array
    dt: float = 1.0
    time_unit: str = "step"
    frequencies: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        against: str = "frequency",
        yscale: str = "log",
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the amplitudes of a fitted model or Pipeline; see `plot`."""
        fitted = fitted_estimator(estimator)
        model = drawn_model_of(estimator)[0]
        dense = [
            getattr(fitted, name, np.empty(0))
            for name in ("dmd_eigs_", "dmd_amplitudes_")
        ]
        sparse = [fitted.eigs_, fitted.amplitudes_]
        for pair in (dense, sparse):
            if pair[1].ndim == 2:  # Several runs are drawn by their root mean square.
                pair[1] = np.sqrt(np.mean(np.abs(pair[1]) ** 2, axis=0))
        unit = unit_of(model, time_unit)
        display = cls(
            dense[0], dense[1], sparse[0], sparse[1], model.dt, unit, model.frequencies
        )
        return display.plot(ax, against=against, yscale=yscale)

    def plot(
        self, ax: Any = None, *, against: str = "frequency", yscale: str = "log"
    ) -> Self:
        """Draw on `ax`, `against` "frequency" or "growth_rate", on this `yscale`."""
        check_option("against", against, ("frequency", "growth_rate"))
        (ax,) = get_axes(ax)
        if against == "frequency":
            label = f"Frequency (cycles per {self.time_unit})"
            x = [
                np.angle(z) / (2 * np.pi * self.dt) for z in (self.dmd_eigs, self.eigs)
            ]
            x[1] = x[1] if self.frequencies is None else self.frequencies
        else:
            label = f"Growth rate (per {self.time_unit})"
            x = [_rates(z, self.dt).real for z in (self.dmd_eigs, self.eigs)]
        self.dense_, self.retained_ = _circles_and_crosses(
            ax, (x[0], np.abs(self.dmd_amplitudes)), (x[1], np.abs(self.amplitudes))
        )
        ax.set(ylabel="Amplitude |α| (units of the data)", yscale=yscale)
        ax.set_xlabel(label, **PLAIN)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


def _rates(eigs: Array, dt: float) -> Array:
    """Return log μ / dt, leaving out μ = 0, which would squash all else."""
    return np.where(np.abs(eigs) > 1e-12, log_eigs(eigs) / dt, np.nan)


def _circles_and_crosses(ax: Any, dense: tuple, retained: tuple) -> tuple[Any, Any]:
    (circles,) = ax.plot(
        *dense,
        "o",
        color=BLUE,
        fillstyle="none",
        markersize=5,
        label=f"DMD ({len(dense[0])})" if len(dense[0]) else "_none",
    )
    (crosses,) = ax.plot(
        *retained,
        "x",
        color=VERMILION,
        markersize=8,
        markeredgewidth=2,
        label=f"Retained ({len(retained[0])})",
    )
    ax.legend(fontsize="small", framealpha=0.5)
    ax.locator_params(axis="x", nbins=5)
    return circles, crosses
