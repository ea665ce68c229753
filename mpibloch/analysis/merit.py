"""The signal-to-noise ratio of a measurement with one aperture, or with two at (x, ±y).

    SNR = |signal| / √(counts (1 + background) + (asymmetry · a)² + other²)

For a pair, the signal is the difference of the magnetic parts and a that of the non-magnetic parts.
`other` is the signal of a site that is to be kept out.
"""

from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.geometry import Geometry
from mpibloch.errors import InputError
from mpibloch.inelastic.dipole import BRANCHING
from mpibloch.job.model import Edge, Job

COUNTS, SIGNAL, ASYMMETRY, OTHER = range(4)


@dataclass(frozen=True, eq=False)
class Merit:
    paired: bool
    wanted: Floats  # one for the groups of sites whose signal is sought, else zero
    unwanted: Floats
    counts_per_nm: float  # for each Å² of cross-section per atom
    background: float
    asymmetry: float

    def parts(self, site_intensity: Floats, site_magnetic: Floats) -> Floats:
        """What one aperture holds, as [COUNTS to OTHER, ...], from the groups along the first axis."""
        signal, total = site_magnetic if self.paired else site_intensity, site_intensity.sum(axis=0)
        plain = (total - site_magnetic.sum(axis=0)) * self.paired
        return np.array(
            [total, np.tensordot(self.wanted, signal, 1), plain, np.tensordot(self.unwanted, signal, 1)]
        )

    def combined(self, upper: Floats, lower: Floats) -> Floats:
        return np.concatenate([upper[:1] + lower[:1], upper[1:] - lower[1:]]) if self.paired else upper

    def snr(self, parts: Floats, thickness: Floats | float) -> Floats:
        counts, signal, plain, other = parts * (self.counts_per_nm * thickness)
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = counts * (1 + self.background) + (self.asymmetry * plain) ** 2 + other**2
            return np.asarray(np.abs(signal) / np.sqrt(variance))


def atoms_per_nm(job: Job, edge: Edge) -> float:
    """The edge's atoms in a column 1 Å² wide along the beam, for each nm of the foil's thickness."""
    structure = job.crystal.structure
    atoms = sum(s.occupancy for s in structure.sites if edge_holds(edge, s.element, s.label))
    return float(10 * atoms / structure.volume / Geometry.of(job).normal[2])


def edge_holds(edge: Edge, element: str, label: str) -> bool:
    return element == edge.element and (not edge.sites or label in edge.sites)


def strength(job: Job, edge: Edge) -> tuple[float, str | None]:
    """The factor that makes the edge's cross-section absolute, and what the user should know of it."""
    if edge.model != "dipole":
        return 1.0, None
    if edge.n is not None or edge.spectrum is not None:
        return 1.0, "The counts hold if the edge's N is in Å²."
    sites = [site for site in job.crystal.structure.sites if edge_holds(edge, site.element, site.label)]
    moments = [m for site in sites if (m := job.magnetism.moment(site.label, site.element))]
    if moments and edge.shell in BRANCHING:
        from mpibloch.atom.valence import white_line_integrals
        from mpibloch.inelastic.white_line import channel_weights

        try:
            q, (first, _) = white_line_integrals(edge.element, edge.shell)
        except InputError:
            pass
        else:
            holes = float(np.mean([moment.holes for moment in moments]))
            weight = channel_weights(edge.shell, holes, np.zeros(3), np.zeros(3))[0, 0].real
            n = float(weight * (3 * first[0] / q[0]) ** 2)
            return n / BRANCHING[edge.shell], f"Counts are for a free atom's white line, N = {n:.2g} Å²."
    return 1.0, 'This edge has no absolute scale, so the counts are too high; give it n, or model = "atomic".'
