import subprocess
import sys

import numpy as np
import pytest
import xraydb
from job.sample_jobs import IRON, MAGNETITE, job_with

from mpibloch.crystal.potential import Potential
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.crystal.xray_tables import edge_energies
from mpibloch.job.reader import read_job

# Lobato and Van Dyck's parametrisation, as abTEM holds it, at these s.
S = np.array([0.25, 0.75, 1.5, 3, 6, 12])
LOBATO = {
    "O": [1.23176, 0.27073, 0.07455, 0.02048, 0.00529, 0.00133],
    "Fe": [2.94726, 0.75959, 0.2282, 0.06434, 0.01691, 0.0043],
    "Au": [6.04021, 1.82289, 0.63561, 0.18425, 0.05006, 0.01294],
}


@pytest.mark.parametrize("element", LOBATO)
def test_mott_bethe_has_the_right_tail(element):
    assert elastic_factor(element, "mott-bethe", S**2) == pytest.approx(LOBATO[element], rel=0.012)
    assert elastic_factor(element, "mott-bethe", np.zeros(1)) == elastic_factor(element, "peng", np.zeros(1))


def test_the_choice_of_factors_reaches_the_potential():
    crystal = {"cell": [3, 3, 3, 90, 90, 90], "sites": [{"element": "Fe", "position": [0, 0, 0]}]}
    job = read_job(job_with(crystal | {"scattering_factors": "Mott-Bethe", "b_iso": 0}, "Fe"))
    near, far = Potential(job.crystal, 3e5).coefficients(np.array([[9, 0, 0], [18, 0, 0]])).real
    assert far / near == pytest.approx(LOBATO["Fe"][3] / LOBATO["Fe"][2], rel=0.02)


@pytest.mark.parametrize("element", ["H", "O", "Fe", "Gd", "Cf"])
def test_edge_energies_are_near_those_of_the_package(element):
    x_rays = {name: edge.energy for name, edge in xraydb.xray_edges(element).items()}
    assert edge_energies(element) == pytest.approx(x_rays, abs=15)  # onsets, where those are listed


def test_a_small_crystal_needs_no_heavy_import():
    script = f"""
import sys, tomllib, numpy
from mpibloch.crystal.potential import Potential
from mpibloch.job.reader import read_job
job = tomllib.loads({IRON.replace("energy_ev = 708", "")!r})
for crystal in job["crystal"], {MAGNETITE!r}:
    crystal = read_job(job | {{"crystal": crystal | {{"absorption": 0.1}}}}).crystal
    Potential(crystal, 3e5).optical(numpy.ones((3, 1)))
print(*{{"ase", "spglib", "xraydb", "scipy.interpolate"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
