"""A structure, with the way in which its atoms scatter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from mpibloch.crystal.cell import Cell
from mpibloch.crystal.structure import Structure


@dataclass(frozen=True, eq=False)
class Crystal:
    structure: Structure
    scattering_factors: str  # a table of mpibloch/crystal/scattering.py
    absorption: float | Literal["tds"]
    cell_note: str = "the cell given in the job"  # which cell the Miller indices refer to

    @cached_property
    def cell(self) -> Cell:
        return Cell.of(self.structure)
