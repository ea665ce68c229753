"""The split step against NumPy's transforms."""

import numpy as np
import pytest

from mpibloch.kernels.slices import LANES, PLANE_GROUP, Stepper, frequencies

SHAPES = [(2, 3), (12, 10), (45, 32), (8, 50), (120, 18)]
WAVES = 2 * LANES


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


class Twin:
    def __init__(self, width, height):
        self.rng = np.random.default_rng(width)
        self.shape = height, width
        self.band = self.rng.random((width, height)) < 0.7
        self.band[1], self.band[0, 0] = False, True
        columns, rows = np.nonzero(self.band)
        self.k_x, self.k_y = frequencies(width)[columns], frequencies(height)[rows]
        self.stepper = Stepper(self.band)
        self.beams = noise(self.rng, len(rows), WAVES)

    def fields(self, beams):
        spectrum = np.zeros((*self.shape, WAVES), complex)
        spectrum[self.k_y, self.k_x] = beams
        return np.fft.ifft2(spectrum, axes=(0, 1), norm="forward")

    def times(self, field):
        product = self.fields(self.beams) * field[..., None]
        return np.fft.fft2(product, axes=(0, 1), norm="forward")[self.k_y, self.k_x]


def in_blocks(values):
    """[beam, n, wave] as [block, beam, n, lane]."""
    blocks = values.reshape(*values.shape[:2], -1, min(LANES, values.shape[2]))
    return np.ascontiguousarray(np.moveaxis(blocks, 2, 0), np.float32)


def assert_close(found, expected):
    assert np.abs(found - expected).max() < 2e-6 * np.abs(expected).max()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_state_has_its_beams_and_their_fields(shape):
    twin = Twin(*shape)
    state = twin.stepper.state(twin.beams)
    assert_close(twin.stepper.amplitudes(state), twin.beams)
    assert_close(twin.stepper.fields(state), twin.fields(twin.beams))


@pytest.mark.parametrize("own", [1, WAVES])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_step_transmits_and_propagates(shape, own):
    twin = Twin(*shape)
    transmission, propagator = noise(twin.rng, *twin.shape), noise(twin.rng, len(twin.beams), own)
    state = twin.stepper.state(twin.beams)
    twin.stepper.step(state, transmission, in_blocks(np.stack([propagator.real, propagator.imag], 1)))
    assert_close(twin.stepper.amplitudes(state), twin.times(transmission) * propagator)


@pytest.mark.parametrize("own", [1, WAVES])
@pytest.mark.parametrize("shape", SHAPES)
def test_transitions_are_the_product_s_transform_times_the_form_factor(shape, own):
    twin = Twin(*shape)
    band = twin.band & (twin.rng.random(twin.band.shape) < 0.8)
    band[2:3], band[0, 0] = False, True
    kept = band[twin.band]
    other, forms = noise(twin.rng, *twin.shape), noise(twin.rng, kept.sum(), 2 * PLANE_GROUP, own).real
    x, y, row_of = twin.rng.random(5), twin.rng.random(3), np.array([2, 0, 0, 1, 2])
    along_x = np.exp(1j * np.outer(x, frequencies(shape[0])[band.any(axis=1)])).astype(np.complex64)
    along_y = np.exp(1j * np.outer(y, frequencies(shape[1]))).astype(np.complex64)
    state = twin.stepper.state(twin.beams)
    found = twin.stepper.transitions(state, other, Stepper(band), in_blocks(forms), along_x, along_y, row_of)
    phases = np.exp(1j * (np.outer(x, twin.k_x[kept]) + np.outer(y[row_of], twin.k_y[kept])))
    assert_close(found, np.einsum("ug,gcn->ucn", phases, forms * twin.times(other)[kept, None]))
    assert_close(twin.stepper.amplitudes(state), twin.beams)


def test_arrays_of_another_grid_are_refused():
    twin, other = Twin(12, 10), Twin(10, 12)
    stepper, state = twin.stepper, twin.stepper.state(twin.beams)
    field, propagator = noise(twin.rng, 10, 12), np.ones((1, stepper.beams, 2, 1), np.float32)
    forms = np.ones((1, stepper.beams, PLANE_GROUP, 1), np.float32)
    phases = noise(twin.rng, 1, twin.band.any(axis=1).sum()), noise(twin.rng, 1, 10)
    calls = [
        lambda: Stepper(np.ones((7, 4), bool)),
        lambda: Stepper(np.zeros((4, 4), bool)),
        lambda: stepper.state(twin.beams[:, :3].copy()),
        lambda: other.stepper.fields(state),
        lambda: other.stepper.amplitudes(state),
        lambda: stepper.step(state, field.T.copy(), propagator),
        lambda: stepper.step(state, field, propagator[:, 1:].copy()),
        lambda: stepper.transitions(state, field, stepper, forms[:, :, 1:].copy(), *phases, np.array([0])),
        lambda: stepper.transitions(state, field, stepper, forms, *phases, np.array([1])),
        lambda: stepper.transitions(state, field, other.stepper, forms, *phases, np.array([0])),
    ]
    for call in calls:
        with pytest.raises(ValueError):
            call()
