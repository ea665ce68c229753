"""The two ways to sum a family's thermal integrals."""

import numpy as np

from mpibloch.phonons.response import _local_density, _quadratic_forms
from mpibloch.phonons.sources import MODES


def test_quadratic_forms_are_the_traces_with_the_density_matrix():
    random = np.random.default_rng(0)

    def drawn(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)).astype(np.complex64)

    members, depths = 5, 7
    by_source = [drawn(members, depths, atoms, MODES) for atoms in (1, 3)]
    f = drawn(depths, 2, MODES, 2, 3, 4, MODES)
    pairs = np.array([[0, 1, 4, 2], [0, 3, 1, 2]])
    rho = _local_density(by_source, pairs).reshape(4, depths, 2, MODES, MODES)
    expected = np.einsum("pdsmn,dsmefqn->pefq", rho, f)
    np.testing.assert_allclose(_quadratic_forms(by_source, f, pairs), expected, atol=1e-3)
