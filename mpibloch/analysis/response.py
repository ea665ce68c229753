"""What the analysis takes from the physics: an edge's groups of atoms, their weights and their scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.xray_tables import edge_energies
from mpibloch.errors import InputError
from mpibloch.inelastic.channels import pack
from mpibloch.inelastic.dipole import (
    edge_vectors,
    magnetic_weights,
    moment_direction,
    site_weights,
)
from mpibloch.inelastic.edges import Edge
from mpibloch.job.model import Job
from mpibloch.signals.atom_counts import atom_counter


@dataclass(frozen=True, eq=False)
class Group:
    """Atoms of an edge that have one label and the same weights, in the order of the result's site axis."""

    label: str
    name: str  # the label, and its layer unless that is [crystal]
    direction: Floats  # of a positive moment, in the beam's frame
    moment: Floats  # M, integrated over a table
    plain: Floats  # the packed weights of N in the dipole model: [c, c], or [E, c, c] for a table
    magnetic: Floats  # and of M


def atoms_in_column(job: Job, index: int) -> Callable[[Floats | float], Floats]:
    """It gives the edge's atoms in a column 1 Å² wide along the beam as [group, ...], for any array of
    sample.thickness_nm."""
    counter, cosine = atom_counter(job, job.method, index), job.geometry.normal[2]
    return lambda nm: counter(10 * np.ravel(nm)).reshape(-1, *np.shape(nm)) / cosine


def edge_groups(job: Job, index: int) -> list[Group]:
    edge, groups = job.edges[index], []
    for group in job.groups(edge):
        site, target = group.sites[0], group.target
        moment = np.zeros(3) if edge.model == "atomic" else edge_vectors(target, edge, site)
        if edge.spectrum:
            moment = np.diff(edge.spectrum.energy) @ (moment[1:] + moment[:-1]) / 2
        plain, magnetic = (pack(np.conj(weights) + 0j) for weights in site_weights(target, edge, site))
        number = job.layer_numbers[job.stack.slab_of(group)]
        name = group.label if number is None else f"{group.label} (layers.{number})"
        groups.append(Group(group.label, name, moment_direction(target, site), moment, plain, magnetic))
    return groups


def other_edges(job: Job, element: str) -> tuple[float, ...]:
    """The energies of the strong edges of the sample's other elements."""
    contents = (entry for slab in job.stack.slabs for entry in slab.target.crystal.structure.contents.items())
    present = dict.fromkeys(name for name, count in contents if count and name != element)
    shells = "K", "L3", "L2", "M5", "M4"
    return tuple(
        energy for name in present for shell, energy in edge_energies(name).items() if shell in shells
    )


def unit_moment(direction: Floats) -> Floats:
    """The packed weights of M = direction, in Å²."""
    return pack(magnetic_weights(direction).conj())


def beam_scales(job: Job) -> tuple[float, float]:
    """The beam's wave number in Å⁻¹, and the unit g in mrad."""
    geometry = job.geometry
    return geometry.wavenumber, geometry.scale("g") / geometry.scale("mrad")


def in_mrad(job: Job, unit: str) -> float:
    return beam_scales(job)[1] if unit == "g" else 1.0


def need_sites(job: Job) -> None:
    if not job.store_channels:
        raise InputError(
            "output.channels = false keeps no sites or channel matrices; use --set to make it true"
        )


def continuum_strength(edge: Edge, bounds: Floats) -> Floats:
    """N of the free atom's continuum in Å²/eV, in the mean between these losses."""
    from mpibloch.atom.subshell import Subshell

    ejected = (bounds - edge.energy).clip(0)
    nodes = np.geomspace(0.5, max(ejected[-1], 10), 24)
    subshell = Subshell(edge.element, edge.shell, nodes[-1])
    strengths = [(subshell.multipoles(node)[1, :, 0] ** 2).sum() / subshell.q[0] ** 2 for node in nodes]
    middles = np.log((ejected[1:] + ejected[:-1]).clip(1e-9) / 2)
    smooth = np.exp(np.interp(middles, np.log(nodes), np.log(strengths)))
    return np.asarray(smooth * np.diff(ejected) / np.diff(bounds))


def strength(job: Job, index: int) -> tuple[float, str | None]:
    """The factor that makes the edge's cross-section absolute, and what the user should know of it."""
    edge = job.edges[index]
    if not edge.has_tensors:
        return 1.0, None
    if edge.n is not None or edge.spectrum is not None:
        return 1.0, "The counts hold if the edge's N is in Å²."
    moments = [
        m for group in edge_groups(job, index) if (m := job.magnetism.moment(group.label, edge.element))
    ]
    if moments and edge.sum_rule and edge.shell[0] == "L":
        from mpibloch.atom.valence import white_line_integrals
        from mpibloch.inelastic.white_line import channel_weights

        try:  # L3's for both, since the dipole model and its sum rules give the two lines one radial integral
            q, (first, _) = white_line_integrals(edge.element, "L3")
        except InputError:
            pass
        else:
            holes = float(np.mean([moment.holes for moment in moments]))
            weight = channel_weights(edge.shell, holes, np.zeros(3), np.zeros(3))[0, 0].real
            n = float(weight * (3 * first[0] / q[0]) ** 2)
            return n / edge.sum_rule.share, f"Counts are for a free atom's white line, N = {n:.2g} Å²."
    return 1.0, 'This edge has no absolute scale, so the counts are too high; give it n, or model = "atomic".'
