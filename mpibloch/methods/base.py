"""What every method offers: fields, sums over batches of them, and their price."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import Emphasis
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.inelastic.channels import FormFactor, pack
from mpibloch.inelastic.transitions import Atoms
from mpibloch.quadrature.depths import Depths


@dataclass(frozen=True)
class Choice:
    """A method by its name in mpibloch/methods/table.py, with the settings of every method."""

    name: str
    tolerance: float = 0.01
    p_min: float = 1e-4
    sum_count: int | None = None
    sum_w_max: float | None = None
    norm_min: float = 0.01


@dataclass(frozen=True, eq=False)
class Lines:
    """Transitions of the same atoms and the same numbers of channels, which share an outgoing field."""

    form_factors: tuple[FormFactor, ...]
    shifts: Floats  # of each line's outgoing k from that of the field, within the method's loss window
    atoms: Atoms
    thickness: Floats
    normal: Floats
    wavenumber: float  # of the beam

    @property
    def channels(self) -> int:
        return self.form_factors[0].channels

    @property
    def planes(self) -> int:
        return self.form_factors[0].blocks * self.channels

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of R: [line, foil, group, c, c′]."""
        return len(self.form_factors), len(self.thickness), len(self.atoms.shares), *[self.channels] * 2


@dataclass(frozen=True)
class Size:
    """What the price of a method depends on."""

    beams: int
    foils: int
    eigensolve: int  # its relative cost: 1 for a real matrix, 4 for a Hermitian one, 20 for a general one


class PairSums(ABC):
    """The channel matrices of pairs of plane waves."""

    batch = 256  # pairs in one call

    def prepare(self, field: Any, stagger: float | None) -> Any:
        """What `pairs` takes, which has `nbytes`. It is made once for all the pairs of a field.

        An incoming field has a stagger from 0 to 1, which moves the depths of a method that samples them.
        """
        return field

    @abstractmethod
    def pairs(self, incoming: Sequence[Any], outgoing: Any) -> Floats:
        """[incoming, line, number]: pack(R) as [foil, group, c, c′], weighted by shares, then the counts."""


@dataclass(frozen=True, eq=False)
class FamilyAmplitudes:
    """A(z) at some depths of some foils, for every pair of the members of two families."""

    foils: slice
    depths: Floats  # [foil, depth]
    weights: Floats  # of the depths, in the mean over a foil
    values: Numbers  # [line, foil, atom, plane, depth, incoming member, outgoing member]


class FamilySums(ABC):
    """The amplitudes between families of fields. The members of one have most wave vectors in common, and
    so F."""

    @abstractmethod
    def prepare(self, fields: Sequence[Any], outgoing: bool, g_z: float | None, size: float) -> Any:
        """What `amplitudes` takes for terms of this `g_z` and size (`Family`). It has `nbytes`."""

    @abstractmethod
    def amplitudes(
        self, incoming: Any, outgoing: Any, stagger: float, g_z: float | None
    ) -> Iterator[FamilyAmplitudes]:
        """The depths resolve the frequency `g_z`, in Å⁻¹, or else are moved by `stagger`."""


class Method(ABC):
    keys: ClassVar[tuple[str, ...]] = ()  # of `Choice` that it uses
    counts: ClassVar[tuple[str, ...]] = ()  # that follow R in `PairSums.pairs`
    truncates: ClassVar[bool] = False  # its error is neither known nor bounded
    has_families: ClassVar[bool] = False  # which a coherent probe needs
    accuracy = tolerance = 0.0  # that it works to, unless it takes every term that it is asked for
    loss_window = 0.0  # of the beam's energy: losses within it share an outgoing field
    faint = 1e-8  # the power, after another layer, below which a plane wave gets no field of its own

    def __init__(self, choice: Choice) -> None:
        self.choice = choice

    def field(
        self,
        solver: FieldSolver,
        beams: Beams,
        entrance: Numbers | None = None,
        importance: float = 1.0,
        emphasis: Emphasis | None = None,
    ) -> Field:
        """A method with a tolerance may solve a field of less importance more coarsely, and some beams more
        finely."""
        return solver.solve(beams, entrance)

    @abstractmethod
    def sums(self, lines: Lines, depths: Depths | None) -> PairSums: ...

    def family_sums(self, lines: Lines, depths: Depths) -> FamilySums:
        raise NotImplementedError

    def price(self, size: Size) -> tuple[float, float]:
        """Rough seconds for a field and for one plane of a pair, fitted to `python -m benchmarks methods`."""
        field = 1e-4 + size.eigensolve * (2e-10 * size.beams**3 + 5e-8 * size.beams**2)
        pair = 5e-5 + min(size.eigensolve, 3) * (1e-10 * size.beams**3 + 2e-8 * size.beams**2)
        return field, pair * (1 + size.foils / 30)

    def working_bytes(self, size: Size) -> int:
        return size.beams**2 * (8 if size.eigensolve == 1 else 16) * 12

    def tighter(self, target: float, beams: int) -> Iterator[tuple[str, Choice]]:
        """Ever tighter choices for `converge`, each with the key that it is known by."""
        return iter(())


class PairByPair(PairSums):
    """The sums of a method for which one pair takes much longer than a call from Python."""

    batch = 1

    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def pairs(self, incoming: Sequence[Field], outgoing: Field) -> Floats:
        def numbers(field: Field, form_factor: FormFactor) -> Floats:
            r_tucc, counts = self.pair(field, outgoing, form_factor)
            return np.append(self.lines.atoms.shares @ pack(r_tucc).reshape(*r_tucc.shape[:2], -1), counts)

        return np.array([[numbers(field, one) for one in self.lines.form_factors] for field in incoming])

    @abstractmethod
    def pair(self, incoming: Field, outgoing: Field, form_factor: FormFactor) -> tuple[Complexes, Integers]:
        """R as [foil, atom, c, c′], and the counts."""


def product(left: Numbers, right: Numbers, out: Numbers | None = None) -> Numbers:
    """left @ right, at half the cost where only the right is complex."""
    if left.dtype.kind == "f" and right.dtype.kind == "c":
        as_real = np.ascontiguousarray(right).view(float)
        parts = np.matmul(left, as_real, None if out is None else out.view(float))
        return np.asarray(parts).view(complex)
    return np.asarray(np.matmul(left, right, out))
