"""Whether the thermally scattered electrons matter to an experiment, and whether they can be followed."""

import math

import numpy as np

from mpibloch import limits
from mpibloch.bloch.matrix import StructureMatrix
from mpibloch.crystal.potential import Potential
from mpibloch.errors import InputError
from mpibloch.methods.base import Choice
from mpibloch.methods.table import is_sliced
from mpibloch.phonons.spans import spans
from mpibloch.setup.experiment import Experiment

CHANNELLED = 2.0  # times as many are scattered near a zone axis as of a plane wave
DIFFUSE_AREA = 600.0  # Å⁻², their power over their greatest density; iron's is 1,100 and aluminium's 500


def follows_phonons(experiment: Experiment, choice: Choice) -> bool:
    """The default of `model.thermal`. An energy loss by Bloch waves always does, since its background costs
    little."""
    if not spans(experiment.stack):
        return False
    is_cheap = experiment.detector.signal.is_energy_loss and not is_sliced(choice)
    return (is_cheap or thermal_share(experiment) > choice.tolerance) and not _obstacle(experiment, choice)


def thermal_share(experiment: Experiment) -> float:
    """Roughly, and on the high side: the share of the signal that "absorbed" leaves out."""
    stack, k = experiment.stack, experiment.geometry.wavenumber
    paths = stack.thicknesses.max(axis=1) + experiment.sample.spreads.excess
    potentials = {
        n: Potential(stack.slabs[n].medium.crystal, experiment.beam.energy) for s in spans(stack) for n in s
    }
    events = sum(StructureMatrix(one).mean_absorption / k * paths[slab] for slab, one in potentials.items())
    scattered = -math.expm1(-CHANNELLED * events)
    if experiment.edges:  # X-rays count them anyway, and lack only their channelling
        return scattered if experiment.detector.signal.is_energy_loss else scattered / 2
    positions, cone, shape = experiment.detector.positions, experiment.beam.cone, experiment.detector.shape
    x, y = (axis * experiment.geometry.scale(positions.unit) for axis in (positions.x, positions.y))
    gap = math.hypot(np.abs(x).min(), np.abs(y).min()) / k
    if shape and shape.passes(np.array([gap]), np.zeros(1))[0] == 0 and shape.area * k * k > DIFFUSE_AREA:
        return float(scattered > 0)  # a dark field has little else
    area = max(np.ptp(x) * np.ptp(y), *(k * k * one.area for one in (cone, shape) if one))
    is_in_beam = gap <= experiment.beam.convergence + experiment.detector.aperture
    return min(1.0, scattered * min(1, area / DIFFUSE_AREA) * (1 if is_in_beam else 10) / math.exp(-events))


def refuse_obstacles(experiment: Experiment, choice: Choice) -> None:
    if experiment.model.thermal == "rechannelled" and (cause := _obstacle(experiment, choice)):
        raise InputError(f'model.thermal: "rechannelled" {cause}')


def _obstacle(experiment: Experiment, choice: Choice) -> str | None:
    stack = experiment.stack
    if not spans(stack):
        return 'follows the electrons that "tds" takes out, so it needs crystal.absorption = "tds", and B > 0'
    thickest = stack.depths.max() + experiment.sample.spreads.excess
    if (
        is_sliced(choice) or experiment.detector.signal.is_energy_loss
    ) and thickest <= 10 * limits.THERMAL_NM:
        return None
    if experiment.sample.spreads.grains:
        return (
            "follows electrons through one orientation, so with sample.grains it is for energy losses alone"
        )
    if thickest > 10 * limits.THERMAL_NM:
        return (
            f"has a limit of {limits.THERMAL_NM:g} nm, and sample.thickness_nm reaches {thickest / 10:g} nm, "
            "wedge, spread and layers included"
        )
    from mpibloch.phonons.supercell import side_lengths  # and with it SciPy's FFT

    first, second = max((side_lengths(stack.slabs[span.start].medium) for span in spans(stack)), key=np.prod)
    if first * second > limits.THERMAL_AREA:
        return (
            f"needs a piece of this crystal of {first:.0f} × {second:.0f} Å across the beam, past the limit "
            f"of {limits.THERMAL_AREA:,.0f} Å²"
        )
    return None
