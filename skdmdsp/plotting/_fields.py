"""Draw one field: a profile along a line, or a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input.labels import field_labels
from .._linalg import Array
from .._model.model import Model
from .._runtime import import_extra
from ._style import BLUE, PLAIN, pyplot

#: With more names than this on an axis, only some are written.
_MAX_NAMES = 24


@dataclass(frozen=True)
class Axis:
    """The title of one axis of a field, and its positions or names if it has any."""

    title: str
    values: Array | None = None

    @property
    def is_numeric(self) -> bool:
        """Tell whether the values can serve as positions."""
        return self.values is not None and self.values.dtype.kind in "iuf"


def field_axes(model: Model) -> list[Axis]:
    """Return the axes of the model's snapshots, titled with their units."""
    dims, coords = field_labels(model.labels, len(model.field_shape))
    axes = []
    for dim in dims:
        _, values, attrs = coords.get(dim, (None, None, {}))
        units = f" ({attrs['units']})" if "units" in attrs else ""
        axes.append(Axis(f"{attrs.get('long_name', dim)}{units}", values))
    return axes


def cut(field: Any, axes: list[Axis], section: Any) -> tuple[Array, list[Axis]]:
    """Return the part of a field to draw: `section`, or else a middle plane."""
    if section is None:
        section = tuple(size // 2 for size in field.shape[:-2])
    section = section if isinstance(section, tuple) else (section,)
    section += (slice(None),) * (field.ndim - len(section))
    kept = [
        Axis(axis.title, None if axis.values is None else axis.values[part])
        for axis, part in zip(axes, section, strict=True)
        if isinstance(part, slice)
    ]
    if len(kept) not in (1, 2):
        raise ValueError(
            f"section must leave 1 or 2 axes of a field of shape {field.shape}, as "
            "numpy.s_[:, 3, :] does."
        )
    return np.asarray(field[section]), kept


def draw_profile(ax: Any, values: Array, axis: Axis, **style: Any) -> Any:
    """Draw values along one axis, and return the line."""
    positions = axis.values if axis.is_numeric else np.arange(len(values))
    if len(values) <= _MAX_NAMES:
        style = {"marker": "o", "markersize": 4} | style
    if axis.values is not None and not axis.is_numeric:
        step = -(-len(values) // _MAX_NAMES)
        names = [str(name) for name in axis.values[::step]]
        ax.set_xticks(
            range(0, len(values), step), names, rotation=60, ha="right", **PLAIN
        )
    ax.set_xlabel(axis.title, **PLAIN)
    return ax.plot(positions, values, **{"color": BLUE} | style)[0]


def draw_map(
    ax: Any,
    values: Array,
    axes: list[Axis],
    limits: tuple[float, float],
    label: str,
    mesh: Any = None,
) -> tuple[Any, Any]:
    """Draw a 2-D field or a mesh, NaN in grey; return the image and its colour bar.

    Limits symmetric about zero get a diverging colour map, and others a sequential.
    """
    name = "RdBu_r" if limits[0] == -limits[1] else "viridis"
    colours = pyplot().get_cmap(name).with_extremes(bad="#B0B0B0")
    style = {"cmap": colours, "vmin": limits[0], "vmax": limits[1]}
    rows, columns = axes if mesh is None else (Axis("y"), Axis("x"))
    if mesh is not None:
        image = ax.tripcolor(mesh, values, shading="gouraud", **style)
        ax.set_aspect("equal")
        ax.margins(0)
    elif rows.is_numeric and columns.is_numeric:
        image = ax.pcolormesh(
            columns.values, rows.values, values, shading="nearest", **style
        )
    else:
        image = ax.imshow(values, aspect="auto", **style)
    ax.set_xlabel(columns.title, **PLAIN)
    ax.set_ylabel(rows.title, **PLAIN)
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(label, **PLAIN)
    return image, bar


def triangulate(points: Any, triangles: Any, values: Array) -> Any:
    """Return the mesh of these values, without the cells that lack some; or None."""
    if points is None:
        if triangles is not None:
            raise ValueError("triangles refer to points, so pass points too.")
        return None
    points = np.asarray(points, float)
    if values.ndim != 1 or points.shape != (len(values), 2):
        raise ValueError(
            f"points must hold x and y for each value to draw, but their shape is "
            f"{points.shape} and that of the values {values.shape}. Of a plane in "
            "three dimensions, pass two columns, as in points[:, :2]."
        )
    mesh = import_extra("matplotlib.tri", "plot").Triangulation(*points.T, triangles)
    mesh.set_mask(np.isnan(values)[mesh.triangles].any(axis=1))
    return mesh


def peak(values: Array) -> float:
    """Return the largest modulus that is not NaN, or 1 if that is zero."""
    return float(np.nanmax(np.abs(values), initial=0.0)) or 1.0
