"""[sample], [beam], [reflections] and [detector]. Without a valid crystal the keys are still checked."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.bloch.medium import USUAL_S_MAX, Reflections
from mpibloch.constants import wavenumber
from mpibloch.errors import InputError
from mpibloch.job import values
from mpibloch.job.axis_keys import direction_indices, plane_indices, take_axis
from mpibloch.job.mask_keys import read_mask
from mpibloch.job.section import REQUIRED, Table, shown
from mpibloch.job.spread_keys import read_spreads
from mpibloch.setup.experiment import DEFAULT_KIND, KINDS, Detector
from mpibloch.setup.illumination import Beam, Plane
from mpibloch.setup.shapes import Annulus, Rectangle, Shape
from mpibloch.setup.specimen import Sample

_semi_angle = values.between(0, limits.SEMI_ANGLE_MRAD, "mrad")
_CONDITIONS = {"two-beam": -0.5, "three-beam": 0.0}  # tilt.x in g
_BY_WEIGHT = ("count", "w_max", "s_max", "max_index", "zone", "shared")
PAPER_COUNT = 630


def read_sample(table: Table, lattice: Floats | None) -> Sample | None:
    thickness = take_axis(table, "thickness_nm", values.between(*limits.THICKNESS_NM, "nm"), REQUIRED)
    normal = table.take("normal", plane_indices(lattice))
    spreads = read_spreads(table)
    if not table.close() or thickness is None:
        return None
    return Sample(10 * thickness, np.array(normal, dtype=float) if normal else None, spreads)


def read_beam(table: Table, lattice: Floats | None) -> Beam | None:
    energy = table.take("energy_kev", _energy, REQUIRED)
    needed = None if "zone_axis" in table else REQUIRED
    direction = table.take("direction", direction_indices(lattice), needed)
    zone_axis = table.read("zone_axis", direction_indices(lattice))
    angle = table.read("tilt_deg", values.between(-90, 90, "degrees"), 0.0)
    g = table.read("g", plane_indices(lattice), REQUIRED)
    condition = table.read("condition", values.choice(*_CONDITIONS))
    if "zone_axis" in table:
        table.exclude(["direction"], "give either direction or zone_axis")
    else:
        table.exclude(["tilt_deg"], "needs zone_axis, which it tilts about g; or use beam.tilt")
    g_length = None
    if lattice is not None and g and (axis := zone_axis or direction):
        z, g_vector = _unit(axis @ lattice), 2 * np.pi * np.linalg.solve(lattice, g)
        cosine = abs(float(z @ _unit(g_vector)))
        g_length = float(np.linalg.norm(g_vector))
        if cosine > math.cos(1e-3):
            table.refuse("g", f"{g} lies along the beam, {axis}, so it sets no x axis")
        elif cosine > 1e-5 and (zone_axis or condition):
            table.refuse("g", f"{g} is not in the zone {axis}: hu + kv + lw must be 0")
        elif zone_axis:
            direction = _tilted(zone_axis, g_vector, angle or 0.0, lattice)
    table.canonical |= {"direction": direction, "g": g}

    tilt_table = table.table("tilt")
    tilt = _plane(tilt_table)
    if condition:
        tilt_table.exclude(["x"], f'beam.condition = "{condition}" sets it; give one of the two')
    if condition and tilt and energy and g_length:
        per_g = 1.0 if tilt.unit == "g" else 1e3 * g_length / wavenumber(1e3 * energy)
        tilt_table.canonical["x"] = _CONDITIONS[condition] * per_g
        tilt = Plane(np.array([tilt_table.canonical["x"]]), tilt.y, tilt.unit)
    tilt_table.close()
    convergence = table.take("convergence_mrad", _semi_angle, 0.0)
    inner = table.take("inner_mrad", _semi_angle) or 0.0
    if inner and convergence is not None and inner >= convergence:
        table.refuse("inner_mrad", f"{inner:g} must be below convergence_mrad, which is {convergence:g}")
    precession = table.take("precession_mrad", values.between(0, limits.TILT_SPREAD_MRAD, "mrad")) or 0.0
    if not table.close() or not tilt or not direction:
        return None
    angles = 1e-3 * convergence, 1e-3 * inner, 1e-3 * precession
    return Beam(1e3 * energy, np.array(direction, float), np.array(g, float), tilt, *angles)


def _energy(value: Any) -> float:
    low, high = limits.ENERGY_KEV
    if high < (energy := values.number(value)) <= 1e3 * high:
        raise InputError(f"{energy:g} keV is above the limit of {high:g}; for volts, write {energy / 1e3:g}")
    return float(values.between(low, high, "keV")(value))


def _unit(vector: Floats) -> Floats:
    return np.asarray(vector / np.linalg.norm(vector), dtype=float)


def _tilted(zone_axis: list[float], g: Floats, degrees: float, lattice: Floats) -> list[float]:
    """The zone axis turned about g towards y = z × x: [001] by 9.46° about (200) is [0 1 6]."""
    if degrees == 0:
        return zone_axis
    z, angle = _unit(zone_axis @ lattice), math.radians(degrees)
    indices = np.linalg.solve(lattice.T, math.cos(angle) * z + math.sin(angle) * np.cross(z, _unit(g)))
    return list(direction_indices(lattice)(np.round(indices / abs(indices).max(), 15)))


def _plane(table: Table) -> Plane | None:
    x, y = (take_axis(table, key, values.number, 0.0) for key in "xy")
    unit = table.take("unit", values.choice("g", "mrad"), "g")
    return None if x is None or y is None or unit is None else Plane(x, y, unit)


def read_detector(table: Table, folder: Path) -> Detector | None:
    kind = table.take("kind", values.choice(*KINDS), DEFAULT_KIND)
    if kind and not KINDS[kind].has_directions:
        table.exclude(
            ["x", "y", "unit", "aperture_mrad", "rectangle_mrad", "mask"],
            'kind = "edx" takes all angles, and no other key',
        )
        return Detector(kind, Plane(np.zeros(1), np.zeros(1), "g")) if table.close() else None
    positions = _plane(table)
    shape = _shape(table, folder)
    return Detector(kind, positions, shape) if table.close() and positions else None


def _shape(table: Table, folder: Path) -> Shape | None:
    if table.raw("mask") is not None:
        table.exclude(["aperture_mrad", "rectangle_mrad"], "give one shape: this or mask")
        return read_mask(table.table("mask"), folder)
    if "rectangle_mrad" in table:
        table.exclude(["aperture_mrad"], "give one shape: aperture_mrad or rectangle_mrad")
        sides = table.take("rectangle_mrad", _sides)
        return Rectangle(1e-3 * sides[0], 1e-3 * sides[1]) if sides else None
    table.raw("rectangle_mrad")  # absent here; this makes it known to the hints
    radii = table.take("aperture_mrad", _radii, 0.0)
    return Annulus(*(1e-3 * np.atleast_1d(radii)[::-1]).tolist()) if radii else None


def _sides(value: Any) -> list[float]:
    return [values.positive(2 * limits.SEMI_ANGLE_MRAD, "mrad")(side) for side in values.vector(2)(value)]


def _radii(value: Any) -> float | list[float]:
    if not isinstance(values.plain(value), list):
        return float(_semi_angle(value))
    inner, outer = map(_semi_angle, values.vector(2)(value))
    if inner >= outer:
        raise InputError(f"an annulus is [inner, outer], and {inner:g} is not below {outer:g}")
    return [inner, outer] if inner else float(outer)


def read_reflections(
    table: Table, lattice: Floats | None, beam: Beam | None, may_choose: bool
) -> Reflections | None:
    """Unless the method `may_choose` the beams, a job without them gets the paper's number."""
    if "row" in table or "list" in table:
        key, rival = ("row", "list") if "row" in table else ("list", "row")
        table.exclude([rival, *_BY_WEIGHT], f"cannot be combined with {key}, which names every beam")
        listed = _row(table, beam) if key == "row" else table.take("list", lambda v: _listed(v, lattice))
        if not table.close() or listed is None:
            return None
        return Reflections(None, None, USUAL_S_MAX, None, None, np.array(listed, dtype=np.int64))
    if may_choose and not any(key in table for key in _BY_WEIGHT):
        table.exclude([*_BY_WEIGHT, "row", "list"], "")  # absent here; this makes them known to the hints
        return Reflections.best(PAPER_COUNT, is_chosen=True) if table.close() else None
    count = table.take("count", values.whole(1, limits.BEAMS), None if "w_max" in table else PAPER_COUNT)
    w_max = table.take("w_max", values.positive())
    s_max = table.take("s_max", values.positive(limits.S_MAX, "Å⁻¹"), USUAL_S_MAX)
    max_index = table.take("max_index", values.whole(0, limits.INDEX))
    zone = table.take("zone", direction_indices(lattice))
    is_shared = bool(table.take("shared", values.boolean))
    table.exclude(["row", "list"], "")
    if not table.close():
        return None
    return Reflections(
        count, w_max, s_max, max_index, np.array(zone, float) if zone else None, None, is_shared
    )


def _row(table: Table, beam: Beam | None) -> Any:
    orders = table.take("row", values.whole(0, (limits.BEAMS - 1) // 2))
    if orders is None or beam is None:
        return None
    if np.any(beam.g != np.round(beam.g)):
        table.refuse("row", f"needs whole numbers in beam.g, not {beam.g.tolist()}")
        return None
    steps = math.gcd(*beam.g.astype(int).tolist())  # reflections from 000 to g
    if (count := 2 * orders * steps + 1) > limits.BEAMS:
        table.refuse("row", f"its {count:,} reflections are past the limit of {limits.BEAMS} beams")
        return None
    return np.outer(np.arange(-orders * steps, orders * steps + 1), beam.g / steps)


def _listed(value: Any, lattice: Floats | None) -> list[list[float]]:
    rows = values.plain(value)
    if not isinstance(rows, list) or not rows or isinstance(rows[0], int | float):
        raise InputError(f"expected reflections such as [[0, 0, 0], [2, 0, 0]], not {shown(value)}")
    if len(rows) > limits.BEAMS:
        raise InputError(f"{len(rows)} beams are past the limit of {limits.BEAMS}")
    listed = [tuple(plane_indices(lattice, allow_zero=True)(row)) for row in rows]
    for hkl in listed:
        if not all(isinstance(index, int) for index in hkl):
            raise InputError(f"{list(hkl)} is no reflection: its indices must be whole numbers")
    distinct = dict.fromkeys(listed if (0, 0, 0) in listed else [(0, 0, 0), *listed])
    if len(distinct) > limits.BEAMS:
        raise InputError(f"with 000, {len(distinct)} beams are past the limit of {limits.BEAMS}")
    return [list(hkl) for hkl in distinct]
