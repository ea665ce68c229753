"""What a reader of structure files returns."""

from dataclasses import dataclass

from mpibloch.crystal.structure import Structure


@dataclass(frozen=True, eq=False)
class Reading:
    structure: Structure
    cell_note: str  # which cell the Miller indices refer to
    notices: tuple[str, ...] = ()
