"""Mistakes that show only when sections are taken together."""

import math

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.constants import wavenumber
from mpibloch.crystal.structure import Structure
from mpibloch.errors import listing
from mpibloch.job.model import Beam, Detector, Edge, Magnetism, Plane, Reflections, Sample
from mpibloch.job.section import Table


def check_loss(table: Table, edge: Edge, beam: Beam, edx: bool) -> bool:
    key, loss = "energy_ev", edge.energy
    if loss < beam.energy and edge.window and not edx:
        key, loss = "window_ev", loss + edge.window
    if edge.spectrum:
        key, loss = "spectrum", max(loss, edge.spectrum.energy[-1])
    if loss >= beam.energy:
        table.refuse(key, f"a loss of {loss:g} eV is not below the beam energy, {beam.energy / 1e3:g} keV")
    return loss < beam.energy


def check_moments(table: Table, edge: Edge, structure: Structure, magnetism: Magnetism) -> None:
    if edge.shell not in ("L2", "L3") or edge.n is not None or edge.model == "atomic":
        return
    labels = set(edge.sites or ())
    sites = [site for site in structure.sites if site.element == edge.element]
    sites = [site for site in sites if not labels or site.label in labels]
    if edge.spectrum:
        spins = [moment.spin for site in sites if (moment := magnetism.moment(site.label, site.element))]
        if min(spins, default=0) < 0 < max(spins, default=0):
            notice = (
                "the table alone sets M, so antiparallel sites each need an edge of their own, with sites"
            )
            table.warn("spectrum", notice)
        return
    bare = [site for site in sites if magnetism.moment(site.label, site.element) is None]
    names = listing(site.label for site in bare)
    if bare and edge.model == "white-line":
        table.refuse("model", f'"white-line" needs the holes of {names} from magnetism.moments')
    elif bare and (len(bare) < len(sites) or any(site.moment_direction is not None for site in bare)):
        table.findings.warnings.append(
            f"magnetism.moments: none for {names}, so no magnetic signal from there"
        )


def check_size(job: Table, edges: int, sample: Sample, beam: Beam, detector: Detector) -> None:
    axes = sample.thickness, beam.tilt.y, beam.tilt.x, detector.positions.y, detector.positions.x
    shape = [edges, *(axis.size for axis in axes)]
    if math.prod(shape) > limits.RESULT_VALUES:
        size = " × ".join(map(str, shape))
        cause = f"a result of {size} values is past the limit of {limits.RESULT_VALUES:,}"
        job.refuse("edges × sample.thickness_nm × beam.tilt × detector", cause)


def check_angles(
    job: Table,
    structure: Structure,
    beam: Beam,
    loss: float,
    sample: Sample | None,
    detector: Detector | None,
    reflections: Reflections | None,
) -> None:
    """Every wave must exist, and must cross the surface well short of grazing it."""
    z = beam.direction @ structure.lattice
    z = z / np.linalg.norm(z)
    g = beam.g @ structure.reciprocal
    g = g - (g @ z) * z
    g_length = float(np.linalg.norm(g))
    axes = np.array([g / g_length, np.cross(z, g / g_length), z])
    normal = np.array([0.0, 0.0, 1.0])
    if sample and sample.normal is not None:
        normal = axes @ (sample.normal @ structure.reciprocal)
        normal = np.copysign(1 / np.linalg.norm(normal), normal[2]) * normal
    if (slant := math.degrees(math.acos(min(normal[2], 1)))) > limits.SURFACE_DEGREES:
        cause = (
            f"a grazing surface: {slant:.1f}° from the beam, past the limit of {limits.SURFACE_DEGREES:g}°"
        )
        return job.refuse("sample.normal", cause)

    k_in, k_out = wavenumber(beam.energy), wavenumber(beam.energy - loss)

    def corners(plane: Plane) -> Floats:
        ends = [[x, y] for x in (plane.x.min(), plane.x.max()) for y in (plane.y.min(), plane.y.max())]
        return np.array(ends) * (g_length if plane.unit == "g" else 1e-3 * k_in)

    waves = [("beam.tilt", corners(beam.tilt), k_in, beam.convergence)]
    if detector and detector.kind == "eels":
        outgoing = (corners(beam.tilt)[:, None] + corners(detector.positions)).reshape(-1, 2)
        waves.append(("detector", outgoing, k_out, detector.aperture))
    for key, transverse, k, semi_angle in waves:
        reach = float(np.linalg.norm(transverse, axis=1).max()) + semi_angle * k
        if reach >= k:
            cause = f"reaches {reach:.4g} Å⁻¹, beyond the electron's momentum of {k:.4g} Å⁻¹; check the unit"
            return job.refuse(key, cause)
        rays = np.column_stack([transverse, np.sqrt(k**2 - (transverse**2).sum(axis=1))]) / k
        slant = math.degrees(math.acos(np.clip((rays @ normal).min(), -1, 1)) + math.asin(semi_angle))
        if slant > limits.SURFACE_DEGREES:
            cause = f"{slant:.1f}° from its normal, past the limit of {limits.SURFACE_DEGREES:g}°"
            return job.refuse(key, f"a wave is grazing the surface: {cause}")
        if reflections and reflections.listed is not None:
            lengths = np.linalg.norm(reflections.listed @ structure.reciprocal, axis=1)
            if lengths.max() >= k * math.cos(math.radians(slant)):
                farthest = reflections.listed[lengths.argmax()].tolist()
                return job.refuse("reflections", f"{farthest} is beyond the electron's momentum")
