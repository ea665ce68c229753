"""Elastic intensities against abTEM's multislice, for 3C-SiC along [110], where Friedel's law fails."""

import numpy as np
import pytest

from benchmarks.cases import bare
from mpibloch.bloch.field import FieldSolver
from mpibloch.crystal.scattering import gaussians
from mpibloch.job.reader import read_job

abtem = pytest.importorskip("abtem")

A, B_ISO, CELLS = 4.3596, 0.4, 100
PERIOD = A / np.sqrt(2)  # along the beam
# In the frame x = [001], y = [1 -1 0], z = [110], as orders of the cell A × PERIOD
BEAMS = {"000": (0, 0), "002": (2, 0), "00-2": (-2, 0), "1-11": (1, 1), "1-1-1": (-1, 1), "004": (4, 0)}


def bloch_waves():
    job = read_job(
        bare(
            {
                "crystal": {
                    "cell": [A, A, A, 90, 90, 90],
                    "space_group": "F-43m",
                    "sites": [
                        {"element": "Si", "position": [0, 0, 0], "b_iso": B_ISO},
                        {"element": "C", "position": [0.25, 0.25, 0.25], "b_iso": B_ISO},
                    ],
                },
                "sample": {"thickness_nm": 20},
                "beam": {"energy_kev": 300, "direction": [1, 1, 0], "g": [0, 0, 2]},
                "reflections": {"count": 700},
                "edges": [{"element": "Si", "shell": "K"}],
            }
        )
    )
    solver = FieldSolver(job.stack.slabs[0].medium, job.beam.energy)
    field = solver.solve(solver.beams(0.0, 0.0))
    wanted = 2 * np.pi * np.array([[i / A, j / PERIOD, 0] for i, j in BEAMS.values()])
    rows = np.linalg.norm(field.reflections.T[:, None] - wanted, axis=2).argmin(axis=0)
    depths = PERIOD * np.arange(1, CELLS + 1)
    return abs(field.diads[rows] @ np.exp(1j * np.outer(field.gamma, depths))) ** 2


def multislice():
    from ase import Atoms

    # abTEM's own "peng" is another fit, so it gets our Gaussians, with the displacement factor folded in.
    factors = {element: np.array(gaussians(element, "peng")) + [[0], [B_ISO]] for element in ("Si", "C")}
    frame = np.array([[0, 0, np.sqrt(2)], [1, -1, 0], [1, 1, 0]]) / np.sqrt(2)
    cubic = A * np.array([[0, 0, 0], [0.5, 0, 0.5], [0.25, 0.25, 0.25], [0.75, 0.25, 0.75]])
    atoms = Atoms("Si2C2", cubic @ frame.T + [0, 0, PERIOD / 4], cell=[A, PERIOD, PERIOD], pbc=True)
    atoms.wrap()
    slices = 20
    cell = abtem.Potential(
        atoms,
        gpts=(128, 90),
        slice_thickness=PERIOD / slices,
        parametrization=abtem.parametrizations.PengParametrization(factors),
        projection="finite",
    ).build(lazy=False)
    waves = abtem.PlaneWave(energy=300e3, gpts=cell.gpts, extent=cell.extent).build(lazy=False)
    intensities = []
    for _ in range(CELLS):
        waves = waves.multislice(cell)
        spectrum = np.fft.fft2(np.squeeze(waves.array), norm="forward")
        intensities.append([abs(spectrum[order]) ** 2 for order in BEAMS.values()])
    return np.transpose(intensities)


def test_intensities_against_thickness():
    ours, theirs = bloch_waves(), multislice()
    difference, polarity = abs(ours - theirs).max(), abs(ours[1] - ours[2]).max()
    print(f"largest difference {difference:.4f}; I(002) − I(00-2) reaches {polarity:.4f}")
    assert difference < 0.003
    assert polarity > 10 * difference  # so the inverted crystal would not pass
