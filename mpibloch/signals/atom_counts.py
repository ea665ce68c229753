"""How many of an edge's atoms a foil holds. Its signal is the mean over them."""

from collections.abc import Callable
from dataclasses import replace

from mpibloch.arrays import Floats
from mpibloch.methods.base import Choice
from mpibloch.methods.table import is_sliced
from mpibloch.setup.experiment import Experiment


def atom_counter(experiment: Experiment, choice: Choice, edge: int) -> Callable[[Floats], Floats]:
    """It gives the atoms under 1 Å² of the surface as [group, foil], for any series of thicknesses.

    Bloch waves take the mean over every way to cut the cell. Multislice counts whole atoms, so a dopant is
    there once, from its depth on.
    """
    stack = experiment.stack
    if not is_sliced(choice):
        groups = experiment.groups(experiment.edges[edge])
        return lambda series: replace(stack, series=series).atoms(groups)
    from mpibloch.multislice.box import Box
    from mpibloch.multislice.foils import ionised_per_area
    from mpibloch.multislice.specimen import specimen_of

    specimen = specimen_of(experiment)
    box = Box.of(specimen, 1)
    return lambda series: ionised_per_area(specimen, box, replace(stack, series=series).depths)[edge]
