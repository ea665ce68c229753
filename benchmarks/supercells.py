"""The errors that multislice reports, against the true ones. `python -m benchmarks supercells [NUMBER ...]`.

Each job names no method. Its reference has finer levels, and four times the arrangements with other seeds.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk, mx2
from ase.cluster import Icosahedron
from ase.lattice.cubic import FaceCenteredCubic

from benchmarks.timing import print_header, print_row, run
from mpibloch.job.reader import read_job
from mpibloch.running.schema import Schedule

Keys = dict[str, Any]


def line(start: float, stop: float, count: int) -> Keys:
    return {"start": start, "stop": stop, "count": count}


def job(
    atoms: Atoms, nm: Any, kev: float, cone: float, detector: Keys, beam: Keys | None = None, **tables: Any
) -> Keys:
    usual = {"energy_kev": kev, "direction": [0, 0, 1], "g": [1, 0, 0], "convergence_mrad": cone}
    keys = {"crystal": {"file": atoms, "b_iso": 0.6}, "sample": {"thickness_nm": nm}, "detector": detector}
    return keys | {"beam": usual | (beam or {})} | tables


def cases() -> Iterator[tuple[str, Keys]]:
    pixels = {"kind": "elastic", "unit": "mrad", "x": line(-36, 36, 25), "y": line(-36, 36, 25)}
    gold = Icosahedron("Au", 3)
    gold.rotate(17, "x")
    gold.center(vacuum=5)
    scan = {"x": line(4, 17, 14), "y": 10}
    ring, loose = {"kind": "elastic", "aperture_mrad": [50, 120]}, {"tolerance": 0.05}
    yield "gold particle, dark field, tolerance 0.05", job(gold, 2.1, 200, 25, ring, probe=scan, method=loose)

    sheet = mx2("MoS2", size=(4, 4, 1), vacuum=1)
    del sheet[1]
    sheet.pbc = True
    yield (
        "MoS₂ with a vacancy, 4D-STEM at 60 kV",
        job(sheet, 0.5, 60, 30, pixels, probe={"x": line(0, 3, 5), "y": line(0, 2, 4)}),
    )

    silicon = bulk("Si", cubic=True) * (2, 2, 8)
    silicon.symbols[24] = "Sb"
    x_rays = [{"element": "Sb", "shell": "L3"}, {"element": "Si", "shell": "K"}]
    yield (
        "antimony in silicon, X-rays",
        job(silicon, 8.6, 120, 20, {"kind": "edx"}, probe={"x": line(0, 2.7, 7)}, edges=x_rays),
    )

    layers = bulk("GaN", "wurtzite", a=3.189, c=5.185, u=0.377) * (1, 1, 5)
    layers.symbols[[0, 2, 4]] = "Al"
    along = {"direction": [1, 1, 0], "g": [0, 0, 10]}
    nitrogen = [{"element": "N", "shell": "K", "window_ev": 20}]
    scan = {"x": line(4, 10, 13), "y": 0.9}
    yield (
        "AlN in GaN, N K scan",
        job(layers, 6, 200, 18, {"aperture_mrad": 15}, along, probe=scan, edges=nitrogen),
    )

    nickel = FaceCenteredCubic("Ni", directions=[[1, 1, 1], [1, 1, -2], [-1, 1, 0]], size=(4, 1, 1))
    nickel.positions[:, 1] *= np.where(nickel.get_scaled_positions()[:, 0] < 0.49, 1, -1)
    nickel.wrap()
    magnet: Keys = {"edges": [{"element": "Ni", "shell": "L3"}], "magnetism": {"moments": {"Ni": "fcc Ni"}}}
    tilted = {"g": [12, 0, 0], "tilt": {"x": -0.5, "y": 15}}
    yield (
        "twinned nickel, EMCD at 8°",
        job(nickel, [6, 12], 300, 0, {"x": [0.5, 1], "y": [-0.5, 0.5, 1]}, tilted, **magnet),
    )

    iron = bulk("Fe", cubic=True) * (3, 3, 1)
    iron.symbols[0] = "Mn"
    magnet = {
        "edges": [{"element": "Mn", "shell": "L3"}],
        "magnetism": {"moments": {"Mn": {"spin": 3, "orbital": 0, "holes": 5}}},
    }
    scan = {"x": [0, 0.4, 0.9], "vortex": 1}
    yield (
        "a manganese column, vortex probe",
        job(iron, 5, 200, 25, {"aperture_mrad": 8}, probe=scan, **magnet),
    )

    oxide = bulk("ZnO", "wurtzite", a=3.25, c=5.207, u=0.382)
    yield "ZnO, PACBED", job(oxide, [10, 25, 40], 300, 16, pixels, {"direction": [1, 1, 0], "g": [0, 0, 2]})


def row(name: str, keys: Keys) -> list[str]:
    start = time.perf_counter()
    result = run(keys)
    seconds, plan = time.perf_counter() - start, Schedule.from_json(result["restart/plan"]).settled.plan
    assert plan.slicing
    finer = plan.slicing.at("arrangements", 4 * plan.slicing.arrangements)
    for level in "grid", "slices", "box", "directions", "phonon_grid":
        finer = finer.at(level, getattr(finer, level) + 1 + (level in ("box", "directions")))
    with patch("mpibloch.multislice.transmission.SEED", 1):
        simulation = read_job(keys).simulation()
        values = simulation.evaluate(
            simulation.experiment.points(np.arange(simulation.point_count)), replace(plan, slicing=finer)
        )
    shape = 2, math.prod(result.intensity.shape[:2]), *values.shape[1:]
    errors = simulation.signal.errors(
        np.reshape([result.intensity, result.magnetic], shape), values[: 2 * shape[1]].reshape(shape)
    )
    return [name, f"{seconds:.0f}", f"{result['errors/total']:.1%}", *(f"{error:.2%}" for error in errors)]


def main(numbers: list[str]) -> None:
    print_header("Supercells", "job", "seconds", "reported", "true rms", "largest", "magnetic/intensity")
    for number, case in enumerate(cases()):
        if not numbers or str(number) in numbers:
            print_row(*row(*case))
