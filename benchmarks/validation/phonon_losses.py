"""The thermal background of energy losses, against frozen phonons. `python -m benchmarks phonon_losses`.

The wave ψ goes through the slices, and in each it feeds an inelastic wave, χ ← χ + Hψ, where H is the sum of
the atoms' transition potentials, with random phases. Beside χ go its mean over the phonons ⟨χ⟩, which
absorption gives, and the wave χ₀ of atoms that are ionised at rest, which is the "absorbed" signal. So

    background = |χ − ⟨χ⟩|² + |⟨χ⟩|² − |χ₀|²
"""

import argparse
import math
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.timing import print_header, print_row, run
from mpibloch.arrays import Complexes, Floats
from mpibloch.constants import wavenumber
from mpibloch.inelastic.channels import unpack
from mpibloch.inelastic.transitions import Transition
from mpibloch.job.reader import read_job
from mpibloch.metering import Meter
from mpibloch.phonons.multislice import SEED, Multislice
from mpibloch.phonons.supercell import APERTURE, SliceAtoms, Supercell
from mpibloch.quadrature.spirals import GOLDEN
from mpibloch.setup.sites import EdgeSites

MIXTURES = 24  # of an edge's channels with random phases, one of which serves a slice
BAND = 0.8 * APERTURE  # of H


class TransitionPotentials:
    """The H of one edge in one slab, on the grid of a supercell, without magnetism."""

    def __init__(self, cell: Supercell, sites: EdgeSites, lines: Sequence[Transition]) -> None:
        self._cell, self.sites = cell, sites
        random = np.random.default_rng(SEED)
        inside = cell.q < BAND
        self._mixtures = np.zeros((MIXTURES, *cell.shape), np.complex64)  # transforms of one atom's H
        # Each mixture is taken a part of a step off the grid, so that together they resolve the forward peak.
        steps = np.array([(np.arange(MIXTURES) + 0.5) / MIXTURES, np.arange(MIXTURES) * GOLDEN % 1]) - 0.5
        offsets = (2 * np.pi * np.linalg.inv(cell.sides) @ steps).T
        for mixture, offset in zip(self._mixtures, offsets, strict=True):
            for planes in self._channels(lines, cell.q_xn[:, inside] + offset[:, None]):
                angles = 2 * np.pi * random.random(len(planes))
                mixture[inside] += np.cos(angles) @ planes + 1j * (np.sin(angles) @ planes)
        self.cross_section = float((np.abs(self._mixtures) ** 2).sum(dtype=float) / MIXTURES / cell.area)
        b_iso = sites.b_iso
        self._rms_displacement = math.sqrt(b_iso / (8 * np.pi**2))  # along one axis
        self._damping = cell.damping(b_iso / (4 * np.pi) ** 2 * np.eye(3))

    def of(self, atoms: SliceAtoms, mixture: int, random: np.random.Generator) -> Complexes:
        """H of a slice for χ, ⟨χ⟩ and χ₀."""
        cell = self._cell
        shares = self.sites.atoms.shares.sum(axis=0)[atoms.atoms]
        weights = np.sqrt(shares) * np.exp(2j * np.pi * random.random(len(shares)))
        moved = cell.moved(atoms.places, self._rms_displacement * random.standard_normal(atoms.places.shape))
        at_rest = cell.structure(atoms.places, weights)
        structures = np.array([cell.structure(moved, weights), self._damping * at_rest, at_rest])
        return cell.synthesis(structures * self._mixtures[mixture % MIXTURES])

    def _channels(self, lines: Sequence[Transition], q_xn: Floats) -> Iterator[Floats]:
        """For each line, the transforms of H as [plane, n], whose squares add up to (2π)² dσ/d²q."""
        squares = (q_xn**2).sum(axis=0)
        for line in lines:
            k = wavenumber(self._cell.energy - line.loss)
            q = np.vstack([q_xn, np.sqrt(np.maximum(k * k - squares, 0)) - self._cell.k])
            values, vectors = np.linalg.eigh(plain_weights(line, self.sites))
            planes = (vectors * np.sqrt(values.clip(0))).T @ line.form_factor.amplitudes(q, np.eye(3)[2])
            scale = 2 * np.pi * math.sqrt(line.prefactor) / k * (squares < k * k)
            yield planes.reshape(-1, len(squares)) * scale


def plain_weights(line: Transition, sites: EdgeSites) -> Floats:
    """The non-magnetic W of the mean atom."""
    whole, magnetic = line.weights[:, sites.rows]
    return np.asarray(unpack(np.tensordot([group.share for group in sites.groups], whole - magnetic, 1)).real)


def background(keys: dict, arrangements: int) -> Floats:
    """Of the job's one edge, thickness and tilt, in its apertures, as [arrangement, y, x, probe position]."""
    job = read_job(keys)
    signal = job.simulation().signal
    cell = Supercell(job.stack.slabs[0].medium, job.beam.energy)
    potentials = TransitionPotentials(cell, signal.sites[0], signal.transitions[0])
    points = job.points(np.arange(math.prod(job.shape[2:6])))
    tilt, k = points[0, :2], cell.k
    pixel = 2 * np.pi / math.sqrt(cell.area) / k
    shape, cone = job.detector.shape, job.beam.cone
    assert shape
    q_x, q_y = cell.q_xn / k
    covers = np.array([shape.cover(q_x - x, q_y - y, pixel) for x, y in (points[:, 2:] - tilt) / k])
    covers *= shape.area / (covers.sum(axis=(1, 2), keepdims=True) * pixel**2)
    entrance = np.ones((1, *cell.shape), np.complex64)
    if job.probe and cone:
        disc = np.sqrt(cone.cover(q_x, q_y, pixel))
        places = (
            np.array([[x, y] for y in job.probe.y for x in job.probe.x])
            - job.stack.slabs[0].medium.origin[:2]
        )
        spectra = disc * np.exp(-1j * np.tensordot(places, cell.q_xn, 1)) / np.sqrt((disc**2).sum())
        entrance = np.fft.ifft2(spectra, norm="forward").astype(np.complex64)
    count = round(float(job.sample.thickness[0]) / cell.spacing)
    found = []
    for number in range(arrangements):
        multislice = Multislice(cell, tilt, number, Meter())
        layers = (
            cell.slices(u, multislice.entrance, count)
            for u in (cell.positions, potentials.sites.atoms.positions)
        )
        psi = np.stack([entrance, entrance], axis=1)  # ψ and ⟨ψ⟩
        chi = np.zeros((len(entrance), 3, *cell.shape), np.complex64)
        for done, (atoms, ionised) in enumerate(zip(*layers, strict=True)):
            chi += potentials.of(ionised, done + 7 * number, multislice.random) * psi[:, [0, 1, 1]]
            frozen, mean = multislice.frozen(atoms), multislice.mean(atoms)
            psi = multislice.propagated(psi * np.array([frozen, mean]))
            chi = multislice.propagated(chi * np.array([frozen, mean, mean]))
        frozen, mean, at_rest = np.fft.fft2(chi, norm="forward").swapaxes(0, 1)
        added = np.abs(frozen - mean) ** 2 + np.abs(mean) ** 2 - np.abs(at_rest) ** 2
        found.append(np.tensordot(covers, added, ((1, 2), (1, 2))) * cell.volume / (count * cell.spacing))
    return np.reshape(found, (arrangements, *job.shape[4:6], -1))


def _job(
    cell: list, group: str, sites: list, nm: float, beam: dict, edge: dict, detector: dict, **more: dict
) -> dict:
    listed = [{"element": element, "position": place, "b_iso": b} for element, place, b in sites]
    return {
        "crystal": {"cell": cell, "space_group": group, "sites": listed},
        "sample": {"thickness_nm": nm},
        "beam": beam,
        "edges": [edge],
        "detector": {"unit": "mrad"} | detector,
    } | more


IRON = [2.8665] * 3 + [90] * 3, "Im-3m", [("Fe", [0, 0, 0], 0.35)]
TITANATE = (
    [3.905] * 3 + [90] * 3,
    "Pm-3m",
    [("Sr", [0, 0, 0], 0.6), ("Ti", [0.5] * 3, 0.45), ("O", [0, 0.5, 0.5], 0.7)],
)
ARSENIDE = [5.653] * 3 + [90] * 3, "F-43m", [("Ga", [0, 0, 0], 0.63), ("As", [0.25] * 3, 0.68)]
MAGNESIA = [4.21] * 3 + [90] * 3, "Fm-3m", [("Mg", [0, 0, 0], 0.31), ("O", [0.5] * 3, 0.34)]
COPPER = [3.615] * 3 + [90] * 3, "Fm-3m", [("Cu", [0, 0, 0], 0.55)]
SILICON = [5.431] * 3 + [90] * 3, "Fd-3m:1", [("Si", [0, 0, 0], 0.46)]
WHITE_LINE = {"element": "Fe", "shell": "L3"}
MOMENTS = {"moments": {"Fe": "bcc Fe"}}
ON_AXIS = {"energy_kev": 200, "direction": [0, 0, 1], "g": [2, 0, 0]}
TWO_BEAM = {"energy_kev": 300, "direction": [0, 1, 6], "g": [2, 0, 0], "condition": "two-beam"}


def _edge(element: str, shell: str) -> dict:
    return {"element": element, "shell": shell, "window_ev": 30}


CASES = {
    "Fe L3, two beams, 20 nm": _job(
        *IRON,
        20,
        TWO_BEAM,
        WHITE_LINE,
        {"x": [-20, -7, 7], "y": [7, 20, 34], "aperture_mrad": 4},
        magnetism=MOMENTS,
    ),
    "Fe L3, [001], 30 nm": _job(
        *IRON, 30, ON_AXIS, WHITE_LINE, {"x": [0, 9, 26], "y": [0, 26], "aperture_mrad": 6}, magnetism=MOMENTS
    ),
    "O K of MgO, three beams, 100 kV, 40 nm": _job(
        *MAGNESIA,
        40,
        {"energy_kev": 100, "direction": [0, 1, 7], "g": [2, 0, 0]},
        _edge("O", "K"),
        {"x": [0, 18, 45], "y": [0, 30], "aperture_mrad": 8},
    ),
    "Ti L3 of SrTiO3, probe, 30 nm": _job(
        *TITANATE,
        30,
        ON_AXIS | {"convergence_mrad": 22},
        _edge("Ti", "L3"),
        {"aperture_mrad": 35},
        probe={"x": [0, 1.9525], "y": [0, 1.9525]},
    ),
    "As L3 of GaAs [110], probe, 20 nm": _job(
        *ARSENIDE,
        20,
        {"energy_kev": 200, "direction": [1, 1, 0], "g": [0, 0, 2], "convergence_mrad": 18},
        _edge("As", "L3"),
        {"aperture_mrad": 25},
        probe={"x": [0, 1.413, 3.5]},
    ),
    # The constants of mpibloch/signals/background.py were fitted to the cases above, and not to these.
    "Cu L3, two beams, 120 kV, 30 nm": _job(
        *COPPER,
        30,
        TWO_BEAM | {"energy_kev": 120, "direction": [0, 1, 5]},
        _edge("Cu", "L3"),
        {"x": [-30, 0, 12], "y": [0, 25], "aperture_mrad": 7},
    ),
    "Si K, [011], 300 kV, 60 nm": _job(
        *SILICON,
        60,
        {"energy_kev": 300, "direction": [0, 1, 1], "g": [4, 0, 0]},
        _edge("Si", "K"),
        {"x": [0, 10, 30], "y": [0, 20], "aperture_mrad": 6},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(CASES)), help="by their numbers")
    parser.add_argument("--arrangements", type=int, default=30)
    arguments = parser.parse_args()
    titles = "case", "background's share", "error without it", "error with it", "reported", "peer's noise"
    print_header("Energy losses against frozen phonons, rms over the positions", *titles)
    for name, job in ([*CASES.items()][number] for number in arguments.cases):
        absorbed, result = run(job | {"model": {"thermal": "absorbed"}}), run(job)
        found = background(job, arguments.arrangements).reshape(arguments.arrangements, -1)
        true = absorbed.intensity.ravel() + found.mean(axis=0)
        shares = found.mean(axis=0) / true
        errors = shares, result.intensity.ravel() / true - 1, result["errors/budget/thermal"]
        noise = found.std(axis=0, ddof=1) / math.sqrt(len(found)) / true
        cells = (f"{np.sqrt(np.mean(np.square(one))):.1%}" for one in (*errors, noise))
        print_row(name, f"{shares.min():.0%} to {shares.max():.0%}", *cells)


if __name__ == "__main__":
    main()
