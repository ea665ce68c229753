"""How the apertures of one condition respond to N and to each site's M."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.analysis.losses import Channels
from mpibloch.analysis.response import Group, atoms_in_column, edge_groups, unit_moment
from mpibloch.arrays import Floats
from mpibloch.job.model import Job

# The moments that a white-line edge is computed with, to find its response to spin and to orbit.
TRIAL_MOMENT, TRIAL_HOLES = 1.0, 5.0


@dataclass(frozen=True, eq=False)
class SiteResponses:
    """Arrays are [position, …, E], for the magnetic sites."""

    labels: tuple[str, ...]
    sizes: Floats  # [site]: M as the job has it, over the largest; negative if antiparallel
    plain: Floats  # T
    magnetic: Floats  # V as [position, site, E]
    to_orbit: Floats  # V for an orbital moment. It is the same for a dipole.
    l2_strength: float  # over half of L3's, at one loss


@dataclass(frozen=True, eq=False)
class Responses(SiteResponses):
    """The positions are the spectra of one condition."""

    signs: Floats  # of each in the difference
    scheme: str
    names: tuple[str, ...]  # of the spectra
    description: str
    notes: tuple[str, ...]

    @property
    def dichroism(self) -> Floats:
        """v as [site, E]."""
        return np.tensordot(self.signs, self.magnetic / self.plain[:, None], 1)

    @property
    def orbital(self) -> Floats:
        """[site]: v of an orbital moment over that of a spin."""
        spin = self.signs @ (self.magnetic / self.plain[:, None]).mean(axis=-1)
        orbit = self.signs @ (self.to_orbit / self.plain[:, None]).mean(axis=-1)
        return np.asarray(np.divide(orbit, spin, out=np.ones(len(spin)), where=np.abs(spin) > 1e-9))


def site_responses(
    job: Job, l3: Mapping[int, Channels], l2: Mapping[int, Channels], energy: Floats
) -> SiteResponses:
    """From the channels of the job's L3 edges, by their numbers.

    A white-line edge comes with its L2, both for the trial moments along each site's direction.
    """
    groups = [(index, n, group) for index in l3 for n, group in enumerate(edge_groups(job, index))]
    labels, sizes, vectors = _shares([group for _, _, group in groups])
    per_nm = {n: atoms_in_column(job, n)(one.thickness).sum(axis=0) / one.thickness for n, one in l3.items()}
    plain: Floats = np.zeros(())
    responses: dict[str, list[Floats]] = {label: [] for label in labels}
    strength = 1.0
    for (index, number, group), vector in zip(groups, vectors, strict=True):
        if index in l2:
            t, spin, orbit, strength = _of_white_lines(l3[index], l2[index], number, energy)
            spin, orbit = (values * (vector @ group.direction) for values in (spin, orbit))
        else:
            t, spin = (l3[index].signal(number, energy, w.ravel()) for w in (np.eye(3), unit_moment(vector)))
            orbit = spin
        atoms = per_nm[index]
        plain = plain + (atoms * t).reshape(-1, len(energy))
        if group.label in responses:
            responses[group.label].append((atoms * [spin, orbit]).reshape(2, -1, len(energy)))
    spin, orbit = np.stack([np.sum(parts, axis=0) for parts in responses.values()], axis=2)
    return SiteResponses(labels, sizes, plain, spin, orbit, strength)


def _shares(groups: Sequence[Group]) -> tuple[tuple[str, ...], Floats, list[Floats]]:
    """The magnetic labels, their signed sizes, and each group's M over its label's size."""
    has_moments = any(group.moment.any() for group in groups)
    vectors = [group.moment if has_moments else group.direction for group in groups]
    sizes: dict[str, float] = {}
    for group, vector in zip(groups, vectors, strict=True):
        size = float(np.copysign(np.linalg.norm(vector), vector @ group.direction))
        if abs(size) > abs(sizes.get(group.label, 0)):
            sizes[group.label] = size
    signed = np.array(list(sizes.values()))
    relative = [vector / sizes.get(group.label, 1) for group, vector in zip(groups, vectors, strict=True)]
    return tuple(sizes), signed / np.abs(signed).max(), relative


def _of_white_lines(
    l3: Channels, l2: Channels, group: int, energy: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """T, V for spin and for orbit, and the strength of L2.

    By the sum rules M₃ − 2M₂ = m_S/2n_h and M₃ + M₂ = 3m_L/4n_h, where N is 2/3 and 1/3. Octupole transitions
    change the two responses by different factors, and the two core levels differ in their radial integrals.
    """
    (t3, v3), (t2, v2) = ([line.signal(group, energy, part) for part in np.eye(2)] for line in (l3, l2))
    m3, m2 = 2 / 3 * v3 / t3, 1 / 3 * v2 / t2
    unit = TRIAL_MOMENT / TRIAL_HOLES
    by_spin = t3 * (m3 - 2 * m2) / (unit / 2)
    by_orbit = t3 * (m3 + m2) / (3 * unit / 4)
    return t3, by_spin, by_orbit, float(2 * t2.sum() / t3.sum())
