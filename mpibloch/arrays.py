"""Names for the array types, and a quick exp(i phase).

docs/architecture.md has the index letters that end an array's name.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Numbers = NDArray[Any]  # real where the crystal allows it, else complex


def phase_factor(phase: Numbers) -> Numbers:
    """exp(i phase), by real functions, which are several times quicker."""
    angle = np.ascontiguousarray(phase.real)
    size = np.exp(-phase.imag)
    factor = np.empty(phase.shape, np.complex64)
    factor.real, factor.imag = size * np.cos(angle), size * np.sin(angle)
    return factor
