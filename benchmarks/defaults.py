"""Plain jobs against far finer plans. `python -m benchmarks defaults [NUMBER ...]`.

The choice of the beams was shaped on the cases marked *, and not on the others. The finer plan has
the same B and the same thermal model, so the reported error is taken without those two lines. Nor does any
count of beams cure the atoms' cores.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mpibloch
from benchmarks.timing import print_header, print_row
from mpibloch.arrays import Floats
from mpibloch.job.reader import read_job
from mpibloch.plan import BeamSet, Plan
from mpibloch.quadrature.levels import Lattices
from mpibloch.running.schema import Schedule
from mpibloch.simulation.check_points import check_indices
from mpibloch.simulation.self_check import SelfCheck
from mpibloch.simulation.simulation import Simulation

Case = dict[str, Any]
POINTS, SKIPPED = 8, 45  # the first points are those of the self-check
MORE_BEAMS, FEWEST_BEAMS, MOST_BEAMS = 4, 3000, 5000  # of a plane wave; a cone's reference has fewer
FINER_SUMS, FINEST_SUMS = 20, 2e-6
COMPARED = "beams", "sums", "directions", "ensemble", "phonons"


def _crystal(cell: list[float], group: str, **sites: list[float]) -> Case:
    listed = [{"element": element, "position": position} for element, position in sites.items()]
    return {"cell": cell + [90] * (6 - len(cell)), "space_group": group, "sites": listed}


def _job(
    crystal: Case, nm: float, kv: float, uvw: list[int], g: list[int], *edges: str, **more: Case
) -> Case:
    beam = {"energy_kev": kv, "direction": uvw, "g": g} | more.pop("beam", {})
    listed = [dict(zip(("element", "shell"), edge.split(), strict=True)) for edge in edges]
    job: Case = {"crystal": crystal, "sample": {"thickness_nm": nm}, "beam": beam} | more
    return job | ({"edges": listed} if edges else {})


def _span(start: float, stop: float, count: int) -> Case:
    return {"start": start, "stop": stop, "count": count}


def _moments(element: str, spin: float, orbital: float, holes: float) -> Case:
    return {"moments": {element: {"spin": spin, "orbital": orbital, "holes": holes}}}


ORIGIN, MIDDLE, THIRDS = [0.0, 0, 0], [0.5, 0.5, 0.5], [1 / 3, 2 / 3, 0.25]
NICKEL = _crystal([3.524] * 3, "Fm-3m", Ni=ORIGIN)
COBALT = _crystal([2.507, 2.507, 4.069, 90, 90, 120], "P63/mmc", Co=THIRDS)
GADOLINIUM = _crystal([3.636, 3.636, 5.783, 90, 90, 120], "P63/mmc", Gd=THIRDS)
ALUMINIUM = _crystal([4.05] * 3, "Fm-3m", Al=ORIGIN)
COPPER = _crystal([3.615] * 3, "Fm-3m", Cu=ORIGIN)
COBALT_PLATINUM = _crystal([2.69, 2.69, 3.68], "P4/mmm", Co=ORIGIN, Pt=MIDDLE)
NICKEL_OXIDE = _crystal([4.177] * 3, "Fm-3m", Ni=ORIGIN, O=MIDDLE)
MAGNESIA = _crystal([4.212] * 3, "Fm-3m", Mg=ORIGIN, O=MIDDLE)
RUTILE = _crystal([4.594, 4.594, 2.959], "P42/mnm", Ti=ORIGIN, O=[0.305, 0.305, 0])
ZINCITE = _crystal([3.25, 3.25, 5.207, 90, 90, 120], "P63mc", Zn=[1 / 3, 2 / 3, 0], O=[1 / 3, 2 / 3, 0.382])
MOLYBDENITE = _crystal([3.16, 3.16, 12.29, 90, 90, 120], "P63/mmc", Mo=THIRDS, S=[1 / 3, 2 / 3, 0.621])
IRON_PALLADIUM = _crystal([2.725, 2.725, 3.72], "P4/mmm", Fe=ORIGIN, Pd=MIDDLE)
IRON_IRIDIUM = _crystal([2.99] * 3, "Pm-3m", Fe=ORIGIN, Ir=MIDDLE)
CHROMIA = _crystal([4.96, 4.96, 13.6, 90, 90, 120], "R-3c", Cr=[0, 0, 0.3475], O=[0.306, 0, 0.25])
GALLIUM_ARSENIDE = _crystal([5.653] * 3, "F-43m", Ga=ORIGIN, As=[0.25] * 3)
BORON_NITRIDE = _crystal([2.504, 2.504, 6.661, 90, 90, 120], "P63/mmc", B=THIRDS, N=[2 / 3, 1 / 3, 0.25])
TWO_BEAM = {"condition": "two-beam"}
MAP = {"x": _span(-1, 2, 10), "y": _span(-1.4, 1.5, 10)}
ROCKING = {"tilt": {"x": _span(-1.5, 1.5, 11), "y": _span(0, 1.2, 5)}}
EDX = {"kind": "edx"}
CASES = {
    "Ni L2,3, two beams, 200 kV *": _job(
        NICKEL,
        *(25, 200, [0, 1, 5], [2, 0, 0], "Ni L23"),
        beam=TWO_BEAM,
        detector=MAP,
        magnetism={"moments": {"Ni": "fcc Ni"}},
    ),
    "Co L3, three beams, 80 kV *": _job(
        COBALT,
        *(15, 80, [1, 2, 9], [2, -1, 0], "Co L3"),
        detector=MAP,
        magnetism={"moments": {"Co": "hcp Co"}},
    ),
    "Pt L3 of CoPt, 300 kV *": _job(
        COBALT_PLATINUM,
        *(20, 300, [0, 1, 4], [2, 0, 0], "Pt L3"),
        beam=TWO_BEAM,
        detector=MAP,
        magnetism=_moments("Pt", 0.3, 0.07, 1.8),
    ),
    "Gd M5, 300 kV *": _job(
        GADOLINIUM,
        *(12, 300, [1, 2, 7], [2, -1, 0], "Gd M5"),
        beam=TWO_BEAM,
        detector=MAP,
        magnetism=_moments("Gd", 7, 0, 7),
    ),
    "O K of NiO, [011], 120 kV *": _job(NICKEL_OXIDE, 30, 120, [0, 1, 1], [2, 0, 0], "O K", detector=MAP),
    "S L3 of MoS₂, [001], 80 kV": _job(MOLYBDENITE, 8, 80, [0, 0, 1], [1, 1, 0], "S L3", detector=MAP),
    "O K of ZnO (polar), cone and aperture, 200 kV": _job(
        ZINCITE,
        *(40, 200, [5, 1, 0], [0, 0, 2], "O K"),
        beam={"convergence_mrad": 3},
        detector={"x": [-0.5, 0.5], "aperture_mrad": 4},
    ),
    "Ti L3 of rutile, probe, 100 kV": _job(
        RUTILE,
        *(10, 100, [0, 0, 1], [1, 0, 0], "Ti L3"),
        beam={"convergence_mrad": 20},
        probe={"x": _span(0, 4.594, 9), "y": _span(0, 4.594, 9)},
        detector={"aperture_mrad": 25},
    ),
    "X-rays of MgO, rocking on [001], 200 kV": _job(
        MAGNESIA, 50, 200, [0, 0, 1], [2, 0, 0], "Mg K", "O K", beam=ROCKING, detector=EDX
    ),
    "X-rays of NiO, rocking on a row, 300 kV *": _job(
        NICKEL_OXIDE, 40, 300, [1, 4, -5], [1, 1, 1], "Ni K", "O K", beam=ROCKING, detector=EDX
    ),
    "X-rays of Cu, probe, 300 kV": _job(
        COPPER,
        *(15, 300, [0, 0, 1], [2, 0, 0], "Cu K"),
        beam={"convergence_mrad": 18},
        probe={"x": _span(0, 1.8, 7), "y": _span(0, 1.8, 7)},
        detector=EDX,
    ),
    "CBED of Al, 120 kV": _job(
        ALUMINIUM,
        *(80, 120, [0, 1, 7], [2, 0, 0]),
        beam=TWO_BEAM | {"convergence_mrad": 6},
        detector={"kind": "elastic", "x": _span(-0.3, 1.3, 33), "y": _span(-0.3, 0.3, 7)},
    ),
    "Dark field of MgO, 200 kV *": _job(
        MAGNESIA,
        *(15, 200, [0, 0, 1], [2, 0, 0]),
        beam={"convergence_mrad": 20},
        probe={"x": _span(0, 2.106, 7), "y": _span(0, 2.106, 7)},
        detector={"kind": "elastic", "aperture_mrad": [60, 180]},
    ),
    "Fe L3 of FePd, two beams, 120 kV": _job(
        IRON_PALLADIUM,
        *(18, 120, [0, 1, 6], [2, 0, 0], "Fe L3"),
        beam=TWO_BEAM,
        detector=MAP,
        magnetism=_moments("Fe", 2.9, 0.07, 3.4),
    ),
    "Ir L3 of FeIr, 200 kV": _job(
        IRON_IRIDIUM,
        *(12, 200, [1, -1, 7], [1, 1, 0], "Ir L3"),
        detector=MAP,
        magnetism=_moments("Ir", 0.3, 0.05, 2.7),
    ),
    "Cr L3 of Cr₂O₃, two apertures, 300 kV": _job(
        CHROMIA,
        *(30, 300, [1, -1, 2], [1, 1, 0], "Cr L3"),
        beam=TWO_BEAM,
        detector={"x": 0.5, "y": [-0.5, 0.5], "aperture_mrad": 2},
        magnetism=_moments("Cr", 2.8, -0.04, 7),
    ),
    "N K of boron nitride (layered), 80 kV": _job(
        BORON_NITRIDE, 20, 80, [1, 2, 8], [2, -1, 0], "N K", detector=MAP
    ),
    "X-rays of GaAs (polar), rocking on a row, 200 kV": _job(
        GALLIUM_ARSENIDE, 60, 200, [2, 3, -5], [1, 1, 1], "Ga K", "As K", beam=ROCKING, detector=EDX
    ),
    "Dark field of Ni, 120 kV *": _job(
        NICKEL,
        *(10, 120, [0, 0, 1], [2, 0, 0]),
        beam={"convergence_mrad": 24},
        probe={"x": _span(0, 1.762, 7), "y": _span(0, 1.762, 7)},
        detector={"kind": "elastic", "aperture_mrad": [70, 200]},
    ),
    "Dark field of ZnO (polar), 300 kV": _job(
        ZINCITE,
        *(8, 300, [1, 0, 0], [0, 0, 2]),
        beam={"convergence_mrad": 15},
        probe={"x": _span(0, 5.207, 9), "y": _span(0, 2.8, 5)},
        detector={"kind": "elastic", "aperture_mrad": [45, 130]},
    ),
    "Bright field of Cu, probe, 200 kV": _job(
        COPPER,
        *(12, 200, [0, 1, 1], [2, 0, 0]),
        beam={"convergence_mrad": 16},
        probe={"x": _span(0, 3.615, 7), "y": _span(0, 2.556, 5)},
        detector={"kind": "elastic", "aperture_mrad": [8, 16]},
    ),
    "Ni L3, probe off the axis, one aperture, 200 kV *": _job(
        NICKEL,
        *(12, 200, [0, 1, 5], [2, 0, 0], "Ni L3"),
        beam={"convergence_mrad": 11},
        probe={"x": _span(0, 1.762, 9), "y": _span(0, 1.5, 3)},
        detector={"x": 0, "y": 10, "unit": "mrad", "aperture_mrad": 4},
        magnetism={"moments": {"Ni": "fcc Ni"}},
    ),
    "X-rays of Al, probe off the axis, 120 kV": _job(
        ALUMINIUM,
        *(15, 120, [1, -1, 6], [2, 2, 0], "Al K"),
        beam={"convergence_mrad": 14},
        probe={"x": _span(0, 1.432, 7), "y": _span(0, 2, 4)},
        detector=EDX,
    ),
    "Co L3, probe off the axis, one aperture, 300 kV": _job(
        COBALT,
        *(8, 300, [1, 0, 6], [0, 1, 0], "Co L3"),
        beam={"convergence_mrad": 7},
        probe={"x": _span(0, 2.171, 7), "y": _span(0, 2, 3)},
        detector={"x": 0, "y": 6, "unit": "mrad", "aperture_mrad": 3},
        magnetism={"moments": {"Co": "hcp Co"}},
    ),
}


def finer(plan: Plan, simulation: Simulation) -> Plan:
    assert plan.beams
    fewest = FEWEST_BEAMS // (3 if plan.beams.zone else 2 if plan.directions else 1)
    count = min(max(MORE_BEAMS * plan.beams.count, fewest), MOST_BEAMS)
    levels = (plan.directions.level + more for more in (2, 1)) if plan.directions else ()
    directions = [simulation.signal.directions(level, simulation.choice.tolerance) for level in levels]
    return replace(
        plan,
        accuracy=max(plan.accuracy / FINER_SUMS, FINEST_SUMS),
        beams=BeamSet(count, plan.beams.zone),
        directions=next((one for one in directions if one), plan.directions),
        phonons=plan.phonons + 2,
    )


def reference(simulation: Simulation, points: Floats, plan: Plan) -> Floats:
    """A cone with an aperture would take hours, so there the change with the beams is that of fewer pairs."""
    values, best = partial(SelfCheck(simulation).values, points), finer(plan, simulation)
    if not (isinstance(plan.directions, Lattices) and plan.directions.samples) or plan.is_reduced:
        return values(best)
    few = replace(best, directions=simulation.signal.directions(1, simulation.choice.tolerance))
    if plan.directions.in_families and plan.beams and not plan.beams.zone:  # more beams bring more terms
        few = replace(few, accuracy=plan.accuracy, beams=BeamSet(3 * plan.beams.count))
    return values(replace(best, beams=plan.beams)) + values(few) - values(replace(few, beams=plan.beams))


def row(case: Case) -> list[str]:
    case = case | {"method": {"name": "fast"}}  # a probe off the axis would get multislice
    start, job = time.process_time(), read_job(case)
    result = mpibloch.run(case)
    seconds = time.process_time() - start
    simulation, plan = job.simulation(), Schedule.from_json(result["restart/plan"]).settled.plan
    indices = check_indices(job, SKIPPED + POINTS)[-POINTS:]
    shape = 2, -1, simulation.point_count, simulation.pixels
    found = np.reshape([result.intensity, result.magnetic], shape)[:, :, indices]
    errors = simulation.signal.errors(found, reference(simulation, job.points(indices), plan))
    lines = (f"errors/budget/{name}" for name in COMPARED)
    reported = math.hypot(*(result[line] for line in lines if line in result))
    assert plan.beams
    beams = f"{plan.beams.count}{', zero layer' if plan.beams.zone else ''}"
    magnetic = f"{errors.magnetic_rms:.4f}" if errors.magnetic_rms else ""
    total = float(result["errors/total"])
    return [f"{seconds:.0f}", beams, f"{errors.rms:.1%}", magnetic, f"{reported:.1%}", f"{total:.1%}"]


def main(numbers: list[str]) -> None:
    titles = "job", "CPU s", "beams", "true error", "of magnetic/intensity", "reported", "`/errors/total`"
    print_header("Plain jobs against far finer plans", *titles)
    for number, (name, case) in enumerate(CASES.items()):
        if not numbers or str(number) in numbers:
            print_row(name, *row(case))
