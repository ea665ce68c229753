"""How finely the directions of a probe, a cone and an aperture are taken at each level.

The constants set only where the self-check starts.
"""

import math

from mpibloch.constants import wavenumber
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.shapes import Annulus, Shape

WIDTH, WIDTH_STEP = 20.0, 1.45  # Å over which a probe is coherent, besides its own size; and its growth
RESOLVING = 12.0  # a width times the radius of a disc that its directions resolve
DIRECTION_STEP, FEWEST_STEPS = 0.8, 2.0  # Å⁻¹ between a shape's directions, and steps across it


def forward_peak(experiment: Experiment) -> float:
    """θ_E k, the width of the narrowest forward peak of an energy loss."""
    if not experiment.detector.signal.is_energy_loss:
        return math.inf
    least = min(edge.energy for edge in experiment.edges)
    return experiment.geometry.wavenumber - wavenumber(experiment.beam.energy - least)


def coherent_width(experiment: Experiment, level: int) -> float:
    """It holds the probe through the foil, and resolves the cone, the aperture and the forward peak."""
    probe, angle = experiment.probe, experiment.beam.convergence
    if probe is None:
        return 0.0
    aberrations = sum(abs(term.size) * angle**term.order for term in probe.aberrations)
    farthest = max(abs(probe.defocus), abs(experiment.stack.depths.max() - probe.defocus))
    shapes = [experiment.beam.cone, *([] if experiment.edges else [experiment.detector.shape])]
    finest = min(experiment.geometry.wavenumber * shape.radius for shape in shapes if shape)
    width = max(WIDTH, RESOLVING / finest, 4 / forward_peak(experiment)) * WIDTH_STEP ** (level - 1)
    return float(width + farthest * angle + 2 * aberrations)


def direction_step(experiment: Experiment, shape: Shape | None, level: int) -> float:
    """A lone shape must resolve the forward peak. Of two, the differences do."""
    has_two = experiment.beam.cone and experiment.detector.shape
    step = min(DIRECTION_STEP, max(0.9 * forward_peak(experiment), 0.5 if has_two else 0))
    if shape:
        finest = shape.detail if isinstance(shape, Annulus) else shape.radius
        step = min(step, experiment.geometry.wavenumber * finest / FEWEST_STEPS)
    return step / math.sqrt(2) ** (level - 1)
