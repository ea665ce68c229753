import numpy as np

from mpibloch.arrays import Integers, Numbers

LANES: int
PLANE_GROUP: int

def frequencies(length: int) -> Integers: ...
def aligned_zeros(*shape: int) -> Numbers: ...

class Stepper:
    beams: int
    def __init__(self, in_band: np.ndarray) -> None: ...
    def state(self, amplitudes: Numbers) -> Numbers: ...
    def amplitudes(self, state: Numbers) -> Numbers: ...
    def fields(self, state: Numbers) -> Numbers: ...
    def step(self, state: Numbers, transmission: Numbers, propagator: Numbers) -> None: ...
    def transitions(
        self,
        state: Numbers,
        other: Numbers,
        narrow: Stepper,
        forms: Numbers,
        along_x: Numbers,
        along_y: Numbers,
        row_of: Integers,
    ) -> Numbers: ...
