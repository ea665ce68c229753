"""Which quantities of a result to draw, along which axes, and at which values of the others."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.analysis.emcd_maps import EmcdMaps
from mpibloch.arrays import Floats
from mpibloch.axes import Axis, is_plane, named
from mpibloch.errors import InputError
from mpibloch.plots.style import Scale
from mpibloch.results.result import Result, axes_of, edge_units

Source = Result | EmcdMaps

_SHORT = 4  # an axis with no more values than this gives several panels or curves
_DIGITS = 8  # of a percentage; beyond them is rounding noise, which a scale would blow up
_RATIO_TITLES = ("apparent, from L3 and L2", "from their magnetic parts alone")
_EMCD = {
    "updown": "up-down difference (%)",
    "updown_magnetic": "up-down, magnetic part (%)",
    "updown_nonmagnetic": "up-down, non-magnetic (%)",
    "leftright": "left-right difference (%)",
    "leftright_magnetic": "left-right, magnetic part (%)",
    "double": "double difference (%)",
    "double_magnetic": "double, magnetic part (%)",
    "leftright_nonmagnetic": "left-right, non-magnetic (%)",
    "double_nonmagnetic": "double, non-magnetic (%)",
    "reversed": "on reversing the magnetisation (%)",
    "apertures": "difference of the apertures (%)",
    "apertures_magnetic": "apertures, magnetic part (%)",
    "apertures_nonmagnetic": "apertures, non-magnetic (%)",
    "ml_ms": "$m_L/m_S$",
}
QUANTITIES = ("intensity", "magnetic", "relative", *_EMCD)


@dataclass(frozen=True, eq=False)
class Quantity:
    label: str
    scale: Scale
    values: Floats  # along all the axes
    titles: dict[int, str] | None = None  # if it stands under some edges only
    units: Sequence[str] = ()  # by edge, unless the label has them


@dataclass(frozen=True, eq=False)
class View:
    """`drawn` holds no axis (a point), one (a curve) or two (a map: across, up)."""

    axes: dict[str, Axis]  # in the order of the values
    drawn: tuple[str, ...]
    slices: list[dict[str, int]]  # indices along the other axes, except the edge

    def take(self, values: Floats, edge: int, indices: dict[str, int]) -> Floats:
        """As [up, across]."""
        part = values[tuple({"edge": edge, **indices}.get(name, slice(None)) for name in self.axes)]
        flipped = self.drawn == tuple(name for name in self.axes if name in self.drawn)
        return np.asarray(part.T if flipped else part)

    def caption(self, indices: dict[str, int], varying: bool) -> str:
        """The values that differ between the slices, or those that all share."""
        shown = [
            name
            for name, index in indices.items()
            if (len({other[name] for other in self.slices}) > 1) == varying
            and (len(self.axes[name].values) > 1 or self.axes[name].values[index])
        ]
        return ", ".join(_value_text(self.axes[name], indices[name]) for name in shown)


def quantities(source: Source, names: Sequence[str], drawn: tuple[str, ...]) -> dict[str, Quantity]:
    """Those of `names` that the source has; with no names, those that say something."""
    if isinstance(source, EmcdMaps):
        return _emcd_quantities(source, names)
    intensity, magnetic, units = source.intensity, source.magnetic, edge_units(source)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = (100 * magnetic / intensity).round(_DIGITS)
    magnetic = np.where(relative == 0, 0, magnetic)
    scale: Scale = "log" if {"x", "y"} & {*drawn} else "linear"
    known = {
        "intensity": Quantity("intensity", scale, intensity, units=units),
        "magnetic": Quantity("magnetic", "signed", magnetic, units=units),
        "relative": Quantity("magnetic / intensity (%)", "signed", relative),
    }
    usual = known if (abs(relative) > 0).any() else ["intensity"]
    return {name: known[name] for name in names or usual if name in known}


def _emcd_quantities(maps: EmcdMaps, names: Sequence[str]) -> dict[str, Quantity]:
    """m_L/m_S has no edge of its own: it stands under L3, and that of the magnetic part under L2."""
    usual = [maps.scheme + part for part in ("", "_magnetic", "_nonmagnetic")] + ["ml_ms"]
    found = {}
    for name in (name for name in names or usual if name in _EMCD and name in maps):
        if name != "ml_ms":
            found[name] = Quantity(_EMCD[name], "signed", (100 * maps[name]).round(_DIGITS))
        elif maps.edge_pair:
            values = np.full(maps.updown.shape, np.nan)
            values[list(maps.edge_pair)] = maps.ml_ms, maps["ml_ms_magnetic"]
            titles = dict(zip(maps.edge_pair, _RATIO_TITLES, strict=True))
            found[name] = Quantity(_EMCD[name], "ratio", values, titles)
    return found


def choose_view(
    source: Source, drawn: Sequence[str], at: Mapping[str, Sequence[float | str]], room: int
) -> View:
    """`room` is the number of maps there is space for; a panel of curves holds six."""
    axes = {axis.name: axis for axis in axes_of(source)}
    others = [axis for axis in axes.values() if axis.name != "edge"]
    drawn = [named(others, name).name for name in drawn]
    chosen: dict[str, list[int]] = {}
    for typed, values in at.items():
        axis = named(others, typed)
        chosen.setdefault(axis.name, []).extend(map(axis.index, values))
    sizes = {axis.name: len(np.unique(axis.values)) for axis in others}
    if len(drawn) > 2 or len({*drawn}) < len(drawn) or {*drawn} & {*chosen}:
        raise InputError("--axes takes one axis or two different ones, which --at does not also fix")
    for name in drawn:
        if sizes[name] == 1:
            raise InputError(f"--axes {name}: the result has only {_value_text(axes[name], 0)}")
        if axes[name].labels:
            raise InputError(f"--axes {name}: its values are no numbers; they are drawn side by side")
    free = {name: size for name, size in sizes.items() if name not in chosen and not axes[name].labels}
    drawn = tuple(drawn) or _best_axes(free)
    room = max(1, (room if len(drawn) == 2 else 6) // math.prod(map(len, chosen.values())))
    for name in sorted([name for name in sizes if name not in (*drawn, *chosen)], key=sizes.__getitem__):
        chosen[name] = _spread(axes[name], room)
        room //= len(chosen[name])
    names = [name for name in axes if name in chosen]
    combinations = itertools.product(*(dict.fromkeys(chosen[name]) for name in names))
    return View(axes, drawn, [dict(zip(names, indices, strict=True)) for indices in combinations])


def _best_axes(sizes: dict[str, int]) -> tuple[str, ...]:
    """The later an axis stands in the file, the sooner it is drawn."""
    varying = [name for name in reversed(sizes) if sizes[name] > 1]
    long = [name for name in varying if sizes[name] > _SHORT]
    for plane in itertools.pairwise(long or [name for name in varying if sizes[name] > 2]):
        if is_plane(*plane):
            return plane
    if len(long) > 1:
        return long[0], long[-1]
    return (max(varying, key=sizes.__getitem__),) if varying else ()


def _value_text(axis: Axis, index: int) -> str:
    number = f"{round(axis.values[index], 10) + 0.0:.4g} {axis.units}".rstrip().replace(" deg", "°")
    return f"{axis.name.replace('_', ' ')} = {axis.labels[index] if axis.labels else number}"


def _spread(axis: Axis, count: int) -> list[int]:
    """The middles of `count` equal parts of the axis."""
    _, order = np.unique(axis.values, return_index=True)
    count = min(count, len(order))
    return [int(order[(2 * part + 1) * len(order) // (2 * count)]) for part in range(count)]
