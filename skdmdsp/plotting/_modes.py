"""The shape of one mode, still or moving."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.pipelines import drawn_model_of
from .._linalg import Array
from .._model.modes import complex_mode
from .._runtime import import_extra
from ._fields import Axis, cut, draw_map, draw_profile, is_a_line, peak, triangulate
from ._style import GREY, PLAIN, check_option, get_axes, unit_of

_PARTS: dict[str, tuple[Any, str]] = {
    "real": (np.real, "Real part"),
    "imag": (np.imag, "Imaginary part"),
    "abs": (np.abs, "Modulus"),
    "aligned": (np.real, "Shape"),
}


@dataclass(eq=False, repr=False)
class ModeDisplay:
    """One mode, as a profile or as a map with missing features in grey.

    Parameters
    ----------
    values : ndarray of shape (n,) or (ny, nx)
        The complex mode.

    frequency : float, default=0.0
        Its frequency, whose sign sets the direction of `animate`.

    title : str, default=""
        The title of the axes.

    axes : list, default=None
        The titles and coordinates of the field, as `from_estimator` finds them.

    mesh : matplotlib.tri.Triangulation, default=None
        The mesh at whose points `values` lie.

    Attributes
    ----------
    artist_ : matplotlib.artist.Artist
        The line of a profile, or the image of a map.

    envelope_ : list of matplotlib.lines.Line2D
        Plus and minus the modulus, around the profile of an oscillating mode.

    colorbar_ : matplotlib.colorbar.Colorbar or None
        The colour bar of a map.

    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.plotting import ModeDisplay
    >>> flow = datasets.make_poiseuille()
    >>> model = SparseDMD(n_modes=1).fit(flow.data)
    >>> ModeDisplay.from_estimator(model, grid=flow.grid).ax_.get_title()
    'Mode 0, period 26.45 (step)'
    """

    values: Array
    frequency: float = 0.0
    title: str = ""
    axes: list[Axis] | None = None
    mesh: Any = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        mode: int = 0,
        *,
        part: str = "real",
        section: Any = None,
        grid: ArrayLike | None = None,
        points: ArrayLike | None = None,
        triangles: ArrayLike | None = None,
        time_unit: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a retained mode of a fitted model or Pipeline.

        Parameters
        ----------
        estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or Pipeline
            The fitted model.

        mode : int, default=0
            The row of `modes_`.

        part : {"real", "imag", "abs", "aligned"}, default="real"
            What to draw of the complex values. The last is the real part at the phase
            at which that is largest, which is the shape of a standing wave.

        section : tuple of int and slice, or str, default=None
            An index that leaves one or two axes of the field, such as
            ``numpy.s_[:, 3, :]``. By default, the middle plane of the last two. For
            a Dataset it is the name of a variable, or starts with one.

        grid : array-like of shape (n,), default=None
            Positions along the last axis, for data that has no coordinates.

        points : array-like of shape (n_points, 2), default=None
            The positions of an unstructured mesh, whose points run along the first axis
            of a snapshot. Of further axes, such as components, the first is drawn, or
            that of `section`.

        triangles : array-like of shape (n_triangles, 3), default=None
            The points of each cell; by default Delaunay's, which also fill holes.

        time_unit : str, default=None
            The name of the unit of `dt`.

        ax : matplotlib.axes.Axes, default=None
            Where to draw; by default on a new figure.

        Returns
        -------
        ModeDisplay
            The display, with its artists.
        """
        model = drawn_model_of(estimator)[0]
        n_modes = len(model.modes.eigs)
        if mode not in range(-n_modes, n_modes):
            raise ValueError(f"There is no mode {mode!r}: the model has {n_modes}.")
        field = complex_mode(model.modes, mode)
        shown = cut(model, field, section, on_mesh=points is not None)
        axes = shown.axes
        if grid is not None:
            axes[-1] = Axis("Position", np.asarray(grid))
        mesh = triangulate(points, triangles, shown.values)
        frequency = float(model.frequencies[mode])
        behaviour = "not oscillating"
        if frequency:
            behaviour = f"period {1 / abs(frequency):.4g} ({unit_of(model, time_unit)})"
        title = f"Mode {mode}, {behaviour}\n{shown.caption}".strip()
        return cls(shown.values, frequency, title, axes, mesh).plot(ax, part=part)

    def plot(self, ax: Any = None, *, part: str = "real") -> Self:
        """Draw on `ax` the `part` "real", "imag", "abs" or "aligned"."""
        check_option("part", part, tuple(_PARTS))
        (ax,) = get_axes(ax)
        function, label = _PARTS[part]
        phase = np.angle(np.nansum(self.values**2)) / 2 * (part == "aligned")

        def take(values: Array) -> Array:
            return function(values * np.exp(-1j * phase))

        axes = self.axes or [Axis("Position")] * self.values.ndim
        self.envelope_ = []
        self.colorbar_ = None
        if self._is_map:
            top = peak(self.values)
            limits = (np.nanmin(np.abs(self.values)) if part == "abs" else -top, top)
            self.artist_, self.colorbar_ = draw_map(
                ax, take(self.values), axes, limits, label, self.mesh
            )
        else:
            joined = is_a_line(self.values, axes[0])
            if part != "abs" and self.frequency:
                style = {
                    "color": GREY,
                    "linewidth": 0.7,
                    "marker": "" if joined else "_",
                }
                self.envelope_ = [
                    draw_profile(
                        ax, sign * np.abs(self.values), axes[0], joined=joined, **style
                    )
                    for sign in (1, -1)
                ]
            self.artist_ = draw_profile(ax, take(self.values), axes[0], joined=joined)
            ax.set_ylabel(f"{label} (unit norm)")
        ax.set_title(self.title, **PLAIN)
        self.ax_ = ax
        self.figure_ = ax.figure
        self._take = take
        return self

    def animate(self, n_frames: int = 36, interval: float = 50) -> Any:
        """Turn the drawn mode through one period, leaving out its growth or decay.

        Parameters
        ----------
        n_frames : int, default=36
            The frames in one period.

        interval : float, default=50
            The milliseconds between them.

        Returns
        -------
        matplotlib.animation.FuncAnimation
            Call its ``save``, or in a notebook its ``to_jshtml``.
        """
        if not self.frequency:
            raise ValueError(
                "This mode does not oscillate, so it has no period to show."
            )
        show = self.artist_.set_array if self._is_map else self.artist_.set_ydata

        def draw(frame: int) -> list[Any]:
            turn = np.exp(2j * np.pi * np.sign(self.frequency) * frame / n_frames)
            show(self._take(turn * self.values))
            return [self.artist_]

        animation = import_extra("matplotlib.animation", "plot")
        figure = self.ax_.figure.figure
        return animation.FuncAnimation(figure, draw, n_frames, interval=interval)

    @property
    def _is_map(self) -> bool:
        return self.mesh is not None or self.values.ndim == 2
