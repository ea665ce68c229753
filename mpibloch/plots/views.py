"""Which quantities of a result to draw, along which axes, and at which values of the others."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.analysis.emcd import EmcdMaps
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.plots.panels import Axis, axis_of
from mpibloch.plots.style import Scale
from mpibloch.results.result import AXES, Result

Source = Result | EmcdMaps

_SHORT = 4  # an axis with no more values than this gives several panels or curves
_DIGITS = 8  # of a percentage; beyond them is rounding noise, which a scale would blow up
_PLANES = (("x", "y"), ("tilt_x", "tilt_y"))
_ACROSS = ("x", "y", "tilt_x", "tilt_y", "thickness")
_RATIO_TITLES = ("apparent, from L3 and L2", "from their magnetic parts alone")
_EMCD = {
    "updown": "up-down difference (%)",
    "updown_magnetic": "up-down, magnetic part (%)",
    "updown_nonmagnetic": "up-down, non-magnetic (%)",
    "leftright": "left-right difference (%)",
    "leftright_magnetic": "left-right, magnetic part (%)",
    "double": "double difference (%)",
    "double_magnetic": "double, magnetic part (%)",
    "ml_ms": "$m_L/m_S$",
}
QUANTITIES = ("intensity", "magnetic", "relative", *_EMCD)


@dataclass(frozen=True, eq=False)
class Quantity:
    label: str
    scale: Scale
    values: Floats  # all six axes
    titles: dict[int, str] | None = None  # if it stands under some edges only


@dataclass(frozen=True, eq=False)
class View:
    """`drawn` holds no axis (a point), one (a curve) or two (a map: across, up)."""

    axes: dict[str, Axis]
    drawn: tuple[str, ...]
    slices: list[dict[str, int]]  # indices along the other axes

    def take(self, values: Floats, edge: int, indices: dict[str, int]) -> Floats:
        """As [up, across]."""
        part = values[(edge, *(indices.get(name, slice(None)) for name in AXES[1:]))]
        flipped = len(self.drawn) == 2 and AXES.index(self.drawn[0]) < AXES.index(self.drawn[1])
        return np.asarray(part.T if flipped else part)

    def caption(self, indices: dict[str, int], varying: bool) -> str:
        """The values that differ between the slices, or those that all share."""
        named = [
            name
            for name, index in indices.items()
            if (len({other[name] for other in self.slices}) > 1) == varying
            and (len(self.axes[name].values) > 1 or self.axes[name].values[index])
        ]
        return ", ".join(self.axes[name].at(indices[name]) for name in named)


def quantities(source: Source, names: Sequence[str], drawn: tuple[str, ...]) -> dict[str, Quantity]:
    """Those of `names` that the source has; with no names, those that say something."""
    if isinstance(source, EmcdMaps):
        return _emcd_quantities(source, names)
    intensity, magnetic, unit = source.intensity, source.magnetic, source.units("intensity")
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = (100 * magnetic / intensity).round(_DIGITS)
    magnetic = np.where(relative == 0, 0, magnetic)
    known = {
        "intensity": Quantity(f"intensity ({unit})", "log" if {"x", "y"} & {*drawn} else "linear", intensity),
        "magnetic": Quantity(f"magnetic ({unit})", "signed", magnetic),
        "relative": Quantity("magnetic / intensity (%)", "signed", relative),
    }
    usual = known if (abs(relative) > 0).any() else ["intensity"]
    return {name: known[name] for name in names or usual if name in known}


def _emcd_quantities(maps: EmcdMaps, names: Sequence[str]) -> dict[str, Quantity]:
    """m_L/m_S has no edge of its own: it stands under L3, and that of the magnetic part under L2."""
    usual = ["updown", "updown_magnetic", "updown_nonmagnetic"] + ["ml_ms"] * bool(maps.edge_pair)
    found = {}
    for name in filter(_EMCD.__contains__, names or usual):
        if name != "ml_ms":
            found[name] = Quantity(_EMCD[name], "signed", (100 * maps[name]).round(_DIGITS))
        elif maps.edge_pair:
            values = np.full(maps.updown.shape, np.nan)
            values[list(maps.edge_pair)] = maps.ml_ms, maps["ml_ms_magnetic"]
            titles = dict(zip(maps.edge_pair, _RATIO_TITLES, strict=True))
            found[name] = Quantity(_EMCD[name], "ratio", values, titles)
    return found


def choose_view(source: Source, drawn: Sequence[str], at: Mapping[str, Sequence[float]], room: int) -> View:
    """`room` is the number of maps there is space for; a panel of curves holds six."""
    axes = {name: axis_of(source, name) for name in AXES[1:]}
    for name in (*drawn, *at):
        if name not in axes:
            raise InputError(f"{name!r} is not an axis; they are {', '.join(axes)}")
    sizes = {name: len(np.unique(axis.values)) for name, axis in axes.items()}
    if len(drawn) > 2 or len({*drawn}) < len(drawn) or {*drawn} & {*at}:
        raise InputError("--axes takes one axis or two different ones, which --at does not also fix")
    for name in drawn:
        if sizes[name] == 1:
            raise InputError(f"--axes {name}: the result has only {axes[name].at(0)}")
    drawn = tuple(drawn) or _best_axes({name: size for name, size in sizes.items() if name not in at})
    chosen = {name: [_nearest(axes[name], value) for value in values] for name, values in at.items()}
    room = max(1, (room if len(drawn) == 2 else 6) // math.prod(map(len, chosen.values())))
    for name in sorted(axes.keys() - {*drawn, *at}, key=lambda name: (sizes[name], AXES.index(name))):
        chosen[name] = _spread(axes[name], room)
        room //= len(chosen[name])
    names = [name for name in axes if name in chosen]
    combinations = itertools.product(*(dict.fromkeys(chosen[name]) for name in names))
    return View(axes, drawn, [dict(zip(names, indices, strict=True)) for indices in combinations])


def _best_axes(sizes: dict[str, int]) -> tuple[str, ...]:
    long = [name for name in _ACROSS if sizes.get(name, 1) > _SHORT]
    for plane in _PLANES:
        if {*plane} <= {*long} or (not long and all(sizes.get(name, 1) > 2 for name in plane)):
            return plane
    if len(long) > 1:
        return long[0], long[-1]
    varying = [name for name in _ACROSS if sizes.get(name, 1) > 1]
    return (max(varying, key=sizes.__getitem__),) if varying else ()


def _nearest(axis: Axis, value: float) -> int:
    distinct = np.unique(axis.values)
    slack = np.diff(distinct).max(initial=0) / 2 or 1e-3 * abs(distinct[0]) + 1e-9
    if not distinct[0] - slack <= value <= distinct[-1] + slack:
        held = " to ".join(dict.fromkeys(f"{end:g}" for end in distinct[[0, -1]]))
        raise InputError(f"--at {axis.name}={value:g}: the result has {axis.name} = {held} {axis.unit}")
    return int(abs(axis.values - value).argmin())


def _spread(axis: Axis, count: int) -> list[int]:
    """The middles of `count` equal parts of the axis."""
    _, order = np.unique(axis.values, return_index=True)
    count = min(count, len(order))
    return [int(order[(2 * part + 1) * len(order) // (2 * count)]) for part in range(count)]
