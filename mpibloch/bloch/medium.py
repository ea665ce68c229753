"""A crystal as the beam meets it: all that its Bloch waves depend on, other than the electron."""

from dataclasses import dataclass

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.geometry import Geometry
from mpibloch.crystal.crystal import Crystal

USUAL_S_MAX = 4.0  # Å⁻¹


@dataclass(frozen=True, eq=False)
class Reflections:
    """Either `listed` (from `row` or `list`), or at least one of `count` and `w_max`."""

    count: int | None
    w_max: float | None
    s_max: float
    max_index: int | None
    zone: Floats | None
    listed: Integers | None  # distinct (hkl), 000 among them
    is_shared: bool = False  # on a zone axis, directions a reflection apart may take one set of beams
    is_chosen: bool = False  # the job names none, so the self-check finds the count

    @property
    def is_restricted(self) -> bool:
        """Such beams may have another symmetry than the crystal."""
        return not (self.listed is None and self.zone is None and self.max_index is None)

    @classmethod
    def best(cls, count: int, is_chosen: bool = False) -> "Reflections":
        """So many, from every Laue zone."""
        return cls(count, None, USUAL_S_MAX, None, None, None, is_shared=is_chosen, is_chosen=is_chosen)


@dataclass(frozen=True, eq=False)
class Medium:
    crystal: Crystal
    geometry: Geometry
    reflections: Reflections
    on_shell: bool = True  # k_g lies on the Ewald sphere; else it is k + g

    @property
    def origin(self) -> Floats:
        """The origin of the primitive cell, to which a field's phases refer, in the beam's frame."""
        return self.geometry.axes @ self.crystal.cell.origin
