from collections.abc import Callable, Sequence

from mpibloch.arrays import Complexes, Floats, Numbers

TABLE_Q: Floats

def dipole(q: Floats, pole: float, shift: Floats) -> Floats: ...

class Form:
    planes: int
    def __init__(self, amplitudes: Callable[[Floats, Floats], Floats], planes: int) -> None: ...

class DipoleForm(Form):
    def __init__(self, kappa: float, beta: float) -> None: ...

class RadialForm(Form):
    def __init__(self, kappa: float, beta: float, radial: Numbers) -> None: ...

class WhiteLineForm(Form):
    def __init__(self, kappa: float, beta: float, radial: Numbers) -> None: ...

class AxialForm(Form):
    def __init__(self, table: Numbers, orders: Numbers, kappa: float) -> None: ...

class Rows:
    count: int
    stride: int
    rows: Numbers
    accuracy: float
    def __init__(
        self, wavevectors: Floats, power: Floats, origin: float, least: float, accuracy: float
    ) -> None: ...
    def brightest(self, least: float) -> Rows: ...
    def described(self) -> tuple[Floats, Floats]: ...

class Wave(Rows):
    atoms: int
    waves: int
    bright: int
    beams: int
    span: float
    breadth: float
    nbytes: int
    def __init__(
        self,
        wavevectors: Floats,
        gamma: Numbers,
        diads: Numbers,
        own: Complexes,
        own_gamma: Numbers,
        phases: Numbers,
        origin: float,
        least: float,
        faint: float,
        accuracy: float,
        coherent: bool,
    ) -> None: ...
    def sampled(
        self, thickness: Floats, slots: int, depths: int, outgoing: bool, slot: int = -1
    ) -> Numbers: ...

class Samples:
    nbytes: int
    def __init__(
        self, wave: Wave, thickness: Floats, slots: int, depths: int, outgoing: bool, slot: int
    ) -> None: ...

class Contraction:
    lines: int
    planes: int
    def __init__(self, forms: Sequence[Form], shifts: Floats, normal: Floats, alike: bool) -> None: ...
    def apply(
        self, summed: Rows, x: Numbers, kept: Rows, least: float, least_change: float, keeps_outgoing: bool
    ) -> Numbers: ...

class Sums:
    def __init__(
        self,
        contraction: Contraction,
        channels: int,
        thickness: Floats,
        shares: Floats,
        limits: Callable[[float], Floats],
    ) -> None: ...
    def over_depth(self, incoming: list[Wave], outgoing: Wave) -> Floats: ...
    def at_depths(self, incoming: list[Samples], outgoing: Samples) -> Floats: ...
