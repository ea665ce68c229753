"""One crystal, described in different ways, gives the same maps."""

import itertools

import numpy as np
import pytest
from job.sample_jobs import MAGNETITE, iron

import mpibloch
from mpibloch.job.reader import read_job

COMMON = {"method": {"name": "exact"}, "reflections": {"count": 80, "s_max": 1.5}}
FERRIMAGNET = {
    "moments": {
        "FeT": {"spin": -4, "orbital": 0, "holes": 5},
        "FeM": {"spin": 3.8, "orbital": 0.1, "holes": 4.5},
    }
}


def magnetite(crystal, cells=(1, 1, 1)):
    cells = np.array(cells)
    beam = {"energy_kev": 300, "direction": [0, 1, 6] / cells, "g": [4, 0, 0] * cells, "tilt": {"x": -0.5}}
    return iron(crystal=crystal | {"absorption": 0.05}, beam=beam, magnetism=FERRIMAGNET, **COMMON)


def supercell(cells):
    sites = read_job(magnetite(MAGNETITE)).crystal.structure.sites
    shifts = list(itertools.product(*map(range, cells)))
    listed = [
        {
            "element": s.element,
            "label": s.label,
            "position": (s.position + shift) / cells,
            "b_iso": s.displacement[0, 0],
        }
        for s in sites
        for shift in shifts
    ]
    return {"cell": [*(8.3941 * np.array(cells)), 90, 90, 90], "sites": listed}


def assert_same_maps(first, second):
    first, second = mpibloch.run(first), mpibloch.run(second)
    assert abs(first.magnetic / first.intensity).max() > 1e-3
    assert second.intensity == pytest.approx(first.intensity, rel=1e-7)
    assert second.magnetic / second.intensity == pytest.approx(first.magnetic / first.intensity, abs=1e-8)


def test_magnetite_in_both_origins():
    sites = [
        site | {"position": [x] * 3} for site, x in zip(MAGNETITE["sites"], (0, 0.625, 0.3799), strict=True)
    ]
    assert_same_maps(magnetite(MAGNETITE), magnetite(MAGNETITE | {"space_group": "Fd-3m:1", "sites": sites}))


def test_published_magnetite_in_both_origins(shared):
    """One file has ellipsoids and the other their means, so both get the same B."""
    files = [shared / "structures" / f"magnetite-origin{n}.cif" for n in (1, 2)]
    assert_same_maps(*(magnetite({"file": file, "b_iso": 0.45}) for file in files))


def test_a_supercell_of_560_atoms():
    assert_same_maps(magnetite(MAGNETITE), magnetite(supercell((5, 2, 1)), (5, 2, 1)))


def test_iron_in_its_primitive_cell(tmp_path):
    axes = np.ones((3, 3)) / 2 - np.eye(3)
    rows = "\n".join(" ".join(map(str, row)) for row in axes)
    (tmp_path / "POSCAR").write_text(f"iron\n2.8665\n{rows}\nFe\n1\nDirect\n0 0 0\n")
    cubic = iron(sample={"thickness_nm": 20, "normal": [1, 0, 4]}, **COMMON)
    primitive = cubic | {
        "crystal": {"file": tmp_path / "POSCAR", "b_iso": 0.35, "absorption": 0},
        "sample": {"thickness_nm": 20, "normal": axes @ [1, 0, 4]},
        "beam": cubic["beam"] | {"direction": [7, 6, 1], "g": axes @ [2, 0, 0]},
    }
    assert_same_maps(cubic, primitive)
