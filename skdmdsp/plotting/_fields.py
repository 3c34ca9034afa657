"""Draw one field: a profile along a line, or a map."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._input.labels import Labels, field_labels, variable_spans
from .._input.storage.record import MOST_VARIABLES
from .._linalg import Array
from .._model.model import Model
from .._runtime import import_extra
from ._style import BLUE, PLAIN, pyplot

#: With more names than this on an axis, only some are written.
_MAX_NAMES = 24
#: A map keeps its aspect unless one side is more than this many times the other.
_MOST_ELONGATED = 8


@dataclass(frozen=True)
class Axis:
    """The title of one axis of a field, and its positions or names if it has any."""

    title: str
    values: Array | None = None
    units: str = ""

    @property
    def is_numeric(self) -> bool:
        """Tell whether the values can serve as positions."""
        return self.values is not None and self.values.dtype.kind in "iuf"


@dataclass(frozen=True)
class Section:
    """The part of a field that is drawn."""

    values: Array
    axes: list[Axis]
    #: Which part it is, such as "u" or "level = 500"; empty for the whole.
    caption: str
    #: The name and the unit of the values, if they are known.
    quantity: str


def variable_sections(model: Model) -> list[Any]:
    """Return the section of each variable, or None alone if there is only one."""
    if "variables" in model.labels:
        return list(model.labels["variables"])[:MOST_VARIABLES]
    shape = model.field_shape
    if (
        len(shape) > 2
        and shape[-1] <= MOST_VARIABLES < min(shape[-3:-1])
        and shape[0] > MOST_VARIABLES
    ):
        # The colours of a video, or the components of a flow, come last.
        return [(*_middle_plane(shape[:-1]), place) for place in range(shape[-1])]
    if len(shape) < 2 or shape[0] > MOST_VARIABLES:
        return [None]
    first = _field_axes(model.labels, len(shape))[0]
    has_names = first.values is not None and not first.is_numeric
    if len(shape) == 2 and not has_names:
        return [None]
    return [(place, *_middle_plane(shape[1:])) for place in range(shape[0])]


def cut(model: Model, field: Any, section: Any, *, on_mesh: bool = False) -> Section:
    """Return the `section` of a field, or else a middle plane of its first variable."""
    labels = model.labels
    if not isinstance(section, tuple):
        section = () if section is None else (section,)
    captions = []
    if "variables" in labels:
        name, *rest = section or [next(iter(labels["variables"]))]
        if name not in list(labels["variables"]):
            raise ValueError(
                "section must start with one of the variables "
                f"{list(labels['variables'])}; got {name!r}."
            )
        field = field[variable_spans(labels)[name]].reshape(labels["shapes"][name] or 1)
        labels = labels["variables"][name]
        section = tuple(rest)
        captions.append(str(name))
    if not section:
        first_component = (slice(None), *[0] * (field.ndim - 1))
        section = first_component if on_mesh else _middle_plane(field.shape)
    section += (slice(None),) * (field.ndim - len(section))
    kept = []
    for axis, part in zip(_field_axes(labels, field.ndim), section, strict=True):
        coordinate = None if axis.values is None else axis.values[part]
        if isinstance(part, slice):
            kept.append(replace(axis, values=coordinate))
        else:
            captions.append(
                f"{axis.title} = {part if coordinate is None else coordinate}"
            )
    if len(kept) not in (1, 2):
        raise ValueError(
            f"section must leave 1 or 2 axes of a field of shape {field.shape}, as "
            "numpy.s_[:, 3, :] does."
        )
    values = np.asarray(field[section])
    return Section(values, kept, ", ".join(captions), quantity_of(labels))


def quantity_of(labels: Labels) -> str:
    """Return the name and the unit of some values, as far as they are known."""
    units = labels.get("attrs", {}).get("units")
    return f"{labels.get('name') or ''}{f' ({units})' if units else ''}".strip()


def _middle_plane(shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    """Return the index that keeps the last two axes, but for those of colours."""
    is_long = np.array(shape) > MOST_VARIABLES
    kept = (
        np.argsort(is_long, kind="stable")[-2:]
        if is_long.sum() > 1
        else range(len(shape))[-2:]
    )
    return tuple(
        slice(None) if axis in kept else size // 2 for axis, size in enumerate(shape)
    )


def _field_axes(labels: Labels, n_axes: int) -> list[Axis]:
    """Return the axes of a snapshot, titled with their units."""
    dims, coords = field_labels(labels, n_axes)
    axes = []
    for dim in dims:
        _, values, attrs = coords.get(dim, (None, None, {}))
        units = str(attrs.get("units", ""))
        title = str(attrs.get("long_name", dim)) + (f" ({units})" if units else "")
        axes.append(Axis(title, _continuous(values), units))
    return axes or [Axis("")]


def _continuous(values: Array | None) -> Array | None:
    """Return coordinates without the jump that longitudes make at 360° or 180°."""
    if values is None or values.dtype.kind not in "iuf" or values.ndim != 1:
        return values
    jumps = np.abs(np.diff(values * 1.0))
    if np.count_nonzero(jumps > 180) != 1 or np.abs(values).max() > 360:
        return values
    turned = np.unwrap(values * 1.0, period=360)
    if abs(np.sign(np.diff(turned)).sum()) < len(jumps):
        return values
    return turned - 360 * (turned.max() >= 360)


def is_a_line(values: Array, axis: Axis) -> bool:
    """Tell whether features lie along a line, and are not unrelated sensors."""
    if axis.values is not None:
        return axis.is_numeric
    # The neighbours of unrelated values differ by twice their variance.
    seen = values[~np.isnan(values)]
    return len(seen) > 2 and bool(np.mean(np.abs(np.diff(seen)) ** 2) < np.var(seen))


def draw_profile(
    ax: Any, values: Array, axis: Axis, *, joined: bool, **style: Any
) -> Any:
    """Draw values along one axis, as points unless `joined`, and return the line."""
    positions = axis.values if axis.is_numeric else np.arange(len(values))
    if len(values) <= _MAX_NAMES:
        style = {"marker": "o", "markersize": 4} | style
    if not joined:
        style = {"marker": "o", "markersize": 2, "linestyle": ""} | style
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
    height = None if mesh is not None else _true_height(values, rows, columns)
    if height is not None:
        ax.set_aspect("equal")
    ax.set_xlabel(columns.title, **PLAIN)
    ax.set_ylabel(rows.title, **PLAIN)
    # The bar of a wide map is shortened with it.
    bar = ax.figure.colorbar(image, ax=ax, shrink=np.clip(height or 1, 0.5, 1))
    bar.set_label(label, **PLAIN)
    return image, bar


def _true_height(values: Array, rows: Axis, columns: Axis) -> float | None:
    """Return a map's height over its width, if both seem to be lengths in one unit."""
    if rows.values is None and columns.values is None:
        height, width = values.shape
    elif rows.is_numeric and columns.is_numeric:
        height, width = (np.ptp(np.asarray(axis.values)) for axis in (rows, columns))
    else:
        return None
    # Latitudes are in degrees_north, and longitudes in degrees_east.
    units = {axis.units.split("_")[0] for axis in (rows, columns)}
    if len(units) > 1 or not max(height, width) < _MOST_ELONGATED * min(height, width):
        return None
    return float(height / width)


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
