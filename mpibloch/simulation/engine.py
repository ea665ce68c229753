"""Whether a job that names no method gets multislice or Bloch waves, and what multislice cannot do."""

import math

import numpy as np

from mpibloch import limits
from mpibloch.crystal.cell import Cell
from mpibloch.multislice.resolution import coherent_width, direction_step
from mpibloch.quadrature.lattices import node_count
from mpibloch.quadrature.levels import MAX_NODES
from mpibloch.setup.experiment import Experiment

# Bloch waves cost about the cube of a cell's volume, and multislice its area.
LONG_SIDE, LARGE_VOLUME = 20.0, 1200.0  # Å and Å³ of a supercell; a garnet's primitive cell has 950 Å³
SCANNED_VOLUME = 170.0  # under a probe; a spinel's has 150 Å³
ZONE_PLANES = 0.6  # Å between the lattice planes across a zone axis; iron's [111] has 0.83 and its [013] 0.45
OVERLAPPING_DISCS = 4.0  # at one pixel of a pattern


def is_supercell(experiment: Experiment) -> bool:
    """Whether some crystal's cell is too large for Bloch waves, or too deep for their mean over depth."""
    largest = SCANNED_VOLUME if experiment.probe else LARGE_VOLUME

    def is_large(lattice: np.ndarray) -> bool:
        return bool(
            abs(np.linalg.det(lattice)) > largest or np.linalg.norm(lattice, axis=1).max() > LONG_SIDE
        )

    crystals = [experiment.stack.slabs[slab].medium.crystal for slab in experiment.stack.crystals]
    if not any(is_large(crystal.structure.lattice) for crystal in crystals):
        return False
    cells: list[Cell] = [crystal.cell for crystal in crystals]
    if experiment.probe and not any(is_large(cell.lattice) for cell in cells):
        from mpibloch.multislice.specimen import specimen_of  # a probe also sees where the moments differ

        cells = [specimen_of(experiment).cells[slab].cell for slab in experiment.stack.crystals]
    return any(is_large(cell.lattice) for cell in cells)


def suits_multislice(experiment: Experiment) -> bool:
    names_beams = not experiment.reflections.is_chosen or any(
        one.has_own_reflections and not one.amorphous for one in experiment.layers
    )
    is_cheaper = not names_beams and (is_supercell(experiment) or _has_many_terms(experiment))
    return is_cheaper and not multislice_obstacle(experiment)


def _has_many_terms(experiment: Experiment) -> bool:
    """Bloch waves take a solve for each disc over a pixel of a pattern, and off a zone axis each oblique
    reflection is a term of an edge's image."""
    cone, spreads = experiment.beam.cone, experiment.sample.spreads
    if not cone or experiment.layers or spreads.widest_tilt or experiment.beam.precession:
        return False
    is_image = experiment.edges and experiment.probe
    is_pattern = not (experiment.edges or experiment.detector.shape)
    if not (is_image or is_pattern):
        return False
    from mpibloch.multislice.box import Box, area
    from mpibloch.multislice.specimen import specimen_of

    box = Box.of(specimen_of(experiment), 1)
    if is_image:
        return not box.is_exact or box.planes[experiment.stack.main].step[2] < ZONE_PLANES
    is_small = box.is_exact and np.linalg.norm(box.sides, axis=1).max() < LONG_SIDE / 2
    discs = cone.area * (experiment.geometry.wavenumber / (2 * np.pi)) ** 2 * area(box.sides)
    return bool(is_small and discs > OVERLAPPING_DISCS)


def multislice_obstacle(experiment: Experiment) -> tuple[str, str] | None:
    """A key, and why multislice cannot take it."""
    stack, spreads = experiment.stack, experiment.sample.spreads
    if spreads.grains:
        return (
            "sample.grains",
            "multislice takes one orientation; put the grains into one cell, or use Bloch waves",
        )
    if experiment.model.momentum_transfer == "paper":
        return "model.momentum_transfer", 'multislice has only "on-shell"'
    if (thickest := (stack.depths.max() + spreads.excess) / 10) > limits.THERMAL_NM:
        return (
            "sample.thickness_nm",
            f"{thickest:g} nm is past the limit of multislice, {limits.THERMAL_NM:g} nm",
        )
    tilt, geometry = experiment.beam.tilt, experiment.geometry
    corners = tilt.corners * geometry.scale(tilt.unit) / geometry.wavenumber
    cosine = (np.c_[corners, np.sqrt(1 - (corners**2).sum(axis=1))] @ geometry.normal).min()
    if (slant := math.degrees(math.acos(min(cosine, 1)))) > limits.SLICED_DEGREES:
        key = "sample.normal" if geometry.normal[2] < 1 else "beam.tilt"
        return (
            key,
            f"the beam is {slant:.0f}° from the normal, and multislice takes {limits.SLICED_DEGREES:g}°",
        )
    if (width := coherent_width(experiment, 1)) > limits.SLICED_PROBE:
        return "probe", (
            f"its defocus, its aberrations or a narrow cone or aperture need {width:,.0f} Å about it, and "
            f"multislice takes {limits.SLICED_PROBE:g} Å"
        )
    aperture = experiment.detector.shape if experiment.edges else None
    for key, shape in ("beam.convergence_mrad", experiment.beam.cone), ("detector.aperture_mrad", aperture):
        if node_count(shape, geometry.wavenumber, direction_step(experiment, shape, 1)) > MAX_NODES:
            return key, f"it needs more than the limit of {MAX_NODES:,} directions"
    for slab in (slab for slab in stack.slabs if slab.amorphous):
        for edge in experiment.edges:
            if any(map(edge.ionises, slab.medium.crystal.structure.sites)):
                return "edges", (
                    f"multislice cannot ionise the {edge.element} of an amorphous layer; leave it out with "
                    "edges.sites, or give the layer as a cell of atoms"
                )
    return None
