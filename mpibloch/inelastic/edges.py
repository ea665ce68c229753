"""What is ionised, and under which model. Energies are in eV."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import gemmi

from mpibloch.arrays import Floats
from mpibloch.crystal.crystal import Crystal
from mpibloch.crystal.structure import Site


class SumRule(NamedTuple):
    """A line's share N of its pair, and M = (orbital × m_L + spin × m_S)/n_h."""

    share: float
    orbital: float
    spin: float


# For 2p → d and 3d → 4f: Thole et al., Phys. Rev. Lett. 68, 1943 (1992); Carra et al., ibid. 70, 694 (1993).
_SUM_RULES = {
    "L3": SumRule(2 / 3, 1 / 2, 1 / 6),
    "L2": SumRule(1 / 3, 1 / 4, -1 / 6),
    "M5": SumRule(3 / 5, 3 / 10, 1 / 5),
    "M4": SumRule(2 / 5, 1 / 5, -1 / 5),
}
LINE_PAIRS = {"L3": "L2", "M5": "M4"}
_LANTHANIDES = range(57, 72)


def sum_rule_of(element: str, shell: str) -> SumRule | None:
    is_open = shell[0] == "L" or gemmi.Element(element).atomic_number in _LANTHANIDES
    return _SUM_RULES.get(shell) if is_open else None


@dataclass(frozen=True, eq=False)
class Spectrum:
    """N and M per eV, linear between the energies and zero beyond them."""

    energy: Floats  # rising
    n: Floats  # [E, 3, 3]
    m: Floats  # [E, 3], or [E] along each site's moment


@dataclass(frozen=True, eq=False)
class Edge:
    element: str
    shell: str  # "K", "L1", "L2", "L3", "M1" ...; "L23" has become two edges
    energy: float
    sites: tuple[str, ...] | None  # labels; None: every atom of the element
    model: Literal["dipole", "tensor", "atomic", "white-line"]
    window: float | None  # for "atomic"
    n: Floats | None  # 3×3; None: N and M follow from the shell and the moments
    m: Floats | None  # set whenever n is
    frame: Literal["beam", "crystal"]  # of n and m; "crystal" turns them with each symmetry image
    spectrum: Spectrum | None = None  # in the place of n and m
    holes: float = 0.0  # for "white-line": of the sites that have no moment, which get the mean of the others

    @property
    def has_tensors(self) -> bool:
        """Whether its signal is N and M, contracted with a dipole's three channels."""
        return self.model in ("dipole", "tensor")

    @property
    def sum_rule(self) -> SumRule | None:
        return sum_rule_of(self.element, self.shell)

    def ionises(self, site: Site) -> bool:
        is_named = not self.sites or site.label in self.sites
        return site.element == self.element and site.occupancy > 0 and is_named


@dataclass(frozen=True)
class Moment:
    spin: float
    orbital: float
    holes: float


@dataclass(frozen=True, eq=False)
class Magnetism:
    direction: Floats  # unit vector in x, y, z
    moments: dict[str, Moment]  # by label, else by element

    def moment(self, label: str, element: str) -> Moment | None:
        return self.moments.get(label, self.moments.get(element))


@dataclass(frozen=True)
class Model:
    momentum_transfer: Literal["on-shell", "paper"]
    retardation: bool
    channelling: Literal["double", "single"]
    thermal: Literal["absorbed", "rechannelled"] = "absorbed"
    is_thermal_chosen: bool = False  # by the program, which then answers for what "absorbed" leaves out


@dataclass(frozen=True, eq=False)
class Target:
    """One crystal's atoms under the beam."""

    crystal: Crystal
    axes: Floats  # v_beam = axes @ v_crystal
    magnetism: Magnetism
    energy: float  # of the beam
    model: Model
