"""Scattered electrons are followed through a span: adjacent slabs of one crystal, such as a film and its dead
layers. In any other slab they have lost their place on the columns, and meet its atoms as plane waves do."""

from dataclasses import replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import Stack


def spans(stack: Stack) -> list[range]:
    """The stack's spans that scatter thermally."""
    found: list[range] = []
    for number, slab in enumerate(stack.slabs):
        if found and found[-1].stop == number and slab.is_crystal_of(stack.slabs[number - 1]):
            found[-1] = range(found[-1].start, number + 1)
        elif slab.medium.crystal.absorption == "tds":
            found.append(range(number, number + 1))
    return found


def span_thickness(stack: Stack, span: range) -> Floats:
    return np.asarray(stack.depths[span.stop] - stack.depths[span.start])


def as_one_crystal(experiment: Experiment) -> Experiment:
    """The experiment with its crystals as one slab, if they are one crystal and share their beams.

    This serves only a signal that tells no atoms apart.
    """
    stack = experiment.stack
    found = spans(experiment.stack)
    has_own_beams = any(layer.has_own_reflections for layer in experiment.layers if not layer.amorphous)
    if len(stack.crystals) == 1 or [list(span) for span in found] != [stack.crystals] or has_own_beams:
        return experiment
    sample = replace(experiment.sample, thickness=span_thickness(stack, found[0]))
    amorphous = tuple(layer for layer in experiment.layers if layer.amorphous)
    return replace(experiment, sample=sample, layers=amorphous)
