"""Mistakes that show only when sections are taken together."""

import math

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.bloch.geometry import Geometry
from mpibloch.bloch.medium import Reflections
from mpibloch.constants import wavenumber
from mpibloch.crystal.structure import Structure
from mpibloch.errors import listing
from mpibloch.inelastic.edges import Edge, Magnetism, Model
from mpibloch.job.section import Table
from mpibloch.methods.base import Choice
from mpibloch.methods.table import METHODS, is_sliced
from mpibloch.setup.experiment import Detector
from mpibloch.setup.illumination import Beam, Plane, Probe
from mpibloch.setup.specimen import Sample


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
    if not edge.sum_rule or edge.n is not None or (edge.model == "atomic" and "model" in table):
        return
    sites = [site for site in structure.sites if edge.ionises(site)]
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
    if bare and edge.model == "white-line" and not edge.holes:
        table.refuse("model", f'"white-line" needs the holes of {names} from magnetism.moments')
    elif bare and (len(bare) < len(sites) or any(np.any(site.moment_direction) for site in bare)):
        table.findings.warnings.append(
            f"magnetism.moments: none for {names}, so no magnetic signal from there"
        )


def check_elastic(job: Table, beam: Beam | None, detector: Detector | None) -> None:
    if job.raw("edges") is not None:
        job.warn("edges", 'not used by detector.kind = "elastic"')
    has_shape = detector and (detector.shape or "mask" in job.canonical["detector"])
    if beam and detector and not beam.convergence and not has_shape:
        job.refuse(
            "detector.aperture_mrad",
            "a parallel beam gives sharp elastic spots, so it needs an aperture, or beam.convergence_mrad",
        )


def check_size(
    job: Table, edges: int, sample: Sample, beam: Beam, detector: Detector, probe: Probe | None
) -> None:
    axes = sample.thickness, beam.tilt.y, beam.tilt.x, detector.positions.y, detector.positions.x
    shape = [edges, *(axis.size for axis in (*axes, *((probe.y, probe.x) if probe else ())))]
    if math.prod(shape) > limits.RESULT_VALUES:
        size = " × ".join(map(str, shape))
        cause = f"a result of {size} values is past the limit of {limits.RESULT_VALUES:,}"
        job.refuse("edges × sample.thickness_nm × beam.tilt × detector", cause)
    elif probe and (values := math.prod(shape[:2] + shape[6:])) > limits.IMAGE_VALUES:
        cause = (
            f"images of {values:,} values are past the limit of {limits.IMAGE_VALUES:,}; one cell is enough"
        )
        job.refuse("edges × sample.thickness_nm × probe", cause)


def check_probe(
    job: Table, structure: Structure, sample: Sample, beam: Beam, method: Choice, model: Model
) -> None:
    if not beam.convergence:
        job.refuse("probe", "needs a cone: give beam.convergence_mrad")
    if Geometry.of(structure, beam.direction, beam.g, sample.normal, beam.energy).normal[2] < 1 - 1e-12:
        job.refuse(
            "sample.normal", "a probe is focused on a surface that is normal to beam.direction; leave it out"
        )
    if not is_sliced(method) and not METHODS[method.name].has_families:
        able = " or ".join(f'"{name}"' for name, other in METHODS.items() if other.has_families)
        job.refuse(
            "method.name", f'"{method.name}" selects the terms of one plane wave, so a probe needs {able}'
        )
    if model.momentum_transfer == "paper":
        job.refuse(
            "model.momentum_transfer", 'a probe needs "on-shell", where its plane waves share their beams'
        )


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
    geometry = Geometry.of(structure, beam.direction, beam.g, sample.normal if sample else None, beam.energy)
    normal = geometry.normal
    if (slant := math.degrees(math.acos(min(normal[2], 1)))) > limits.SURFACE_DEGREES:
        cause = (
            f"a grazing surface: {slant:.1f}° from the beam, past the limit of {limits.SURFACE_DEGREES:g}°"
        )
        return job.refuse("sample.normal", cause)

    k_in, k_out = wavenumber(beam.energy), wavenumber(beam.energy - loss)

    def corners(plane: Plane) -> Floats:
        return plane.corners * geometry.scale(plane.unit)

    swing = beam.precession + (sample.spreads.widest_tilt if sample else 0)
    waves = [("beam.tilt", corners(beam.tilt), k_in, beam.convergence + swing)]
    if detector and detector.signal.has_directions:
        outgoing = (corners(beam.tilt)[:, None] + corners(detector.positions)).reshape(-1, 2)
        waves.append(("detector", outgoing, k_out, detector.aperture + swing))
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
