"""abTEM's half of race.py. It runs in abTEM's environment, takes JSON, and saves the values and the
seconds."""

import json
import sys
import time

import abtem
import numpy as np
from abtem.core.axes import OrdinalAxis
from abtem.core.fft import fft_interpolate
from abtem.inelastic.core_loss import TransitionPotentialArray
from ase import Atoms

case = json.loads(sys.argv[1])
abtem.config.set({"diagnostics.progress_bar": False, "fft": "fftw", "fftw.threads": 1})
cell = Atoms(case["elements"], positions=case["positions"], cell=case["cell"], pbc=True)
cell.positions[:, 2] += 0.25 * case["cell"][2]  # into the middle of a slice
slab, depth, grid = cell * (*case["repeats"], 1), case["cell"][2], tuple(case["pixels"])
probe = abtem.Probe(energy=200e3, semiangle_cutoff=case["cone"], soft=case["is_soft"])
scan = abtem.CustomScan(case["scan"])
seconds, values = [], []


def frozen(seed: int) -> None:
    """A pool of displaced slabs, stacked at random, is quicker to build than a whole foil."""
    phonons = abtem.FrozenPhonons(slab, case["pool"], sigmas=np.sqrt(case["b"] / (8 * np.pi**2)), seed=seed)
    # abTEM blurs an atom that lies between pixels, so the slabs are built on a finer grid.
    fine = abtem.Potential(phonons, gpts=tuple(3 * np.array(grid)), slice_thickness=depth / 2).build(
        lazy=False
    )
    pool = fft_interpolate(fine.array, grid)
    random = np.random.default_rng(seed)
    steps = np.array(grid) // case["repeats"]
    slices = [
        np.roll(pool[random.integers(case["pool"])], steps * random.integers(case["repeats"]), (1, 2))
        for _ in range(max(case["slices"]) // 2 + 1)
    ]
    potential = abtem.PotentialArray(
        np.concatenate(slices)[: max(case["slices"])],
        slice_thickness=depth / 2,
        extent=fine.extent,
        exit_planes=tuple(count - 1 for count in case["slices"]),
    )
    detector = abtem.AnnularDetector(0, case["aperture"]) if case["aperture"] else abtem.PixelatedDetector(45)
    values.append(probe.multislice(potential, scan, detector, lazy=False).array)


def core_loss() -> None:
    """The three channels q/q² of a bare dipole, in a potential with Debye–Waller factors."""
    factors = abtem.parametrizations.PengParametrization({e: np.array(f) for e, f in case["factors"].items()})
    unit = abtem.Potential(slab, gpts=grid, slice_thickness=depth / 2, parametrization=factors)
    potential = abtem.CrystalPotential(unit.build(lazy=False), (1, 1, max(case["slices"]) // 2))
    axes = (2 * np.pi * np.fft.fftfreq(n, length / n) for n, length in zip(grid, unit.extent, strict=True))
    q = np.array([*np.meshgrid(*axes, indexing="ij"), np.full(grid, case["q_z"])])
    channels = (q / (q**2).sum(axis=0)).astype(np.complex64)
    transitions = TransitionPotentialArray(
        22, channels, 200e3, unit.extent, ensemble_axes_metadata=[OrdinalAxis(values=(0, 1, 2))]
    )
    # A slice acts where it begins, and ionises where it ends, so the sites go into the slice before their
    # own.
    sites = slab[slab.numbers == 22] * (1, 1, max(case["slices"]) // 2)
    sites.positions[:, 2] -= depth / 2
    detector = abtem.AnnularDetector(0, case["aperture"])
    found = probe.transition_potential_scan(
        potential, transitions, scan, detector, sites, lazy=False, double_channel=True, threshold=0.99
    )
    values.append(found.array)


for seed in range(case["samples"]):
    start = time.process_time()
    core_loss() if case["q_z"] else frozen(seed)
    seconds.append(time.process_time() - start)
np.savez(sys.argv[2], values=values, seconds=seconds)
