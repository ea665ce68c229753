"""Images under a coherent probe: a plain NumPy twin, and the identities that every image must keep."""

from functools import cache

import numpy as np
import pytest
from probe_twin import ProbeTwin
from small_jobs import IRON, IRON_PROBE, SKEWED, X_RAYS, changed, without_symmetry

import mpibloch
from mpibloch.job.reader import read_job
from mpibloch.simulation.self_check import SelfCheck

ZERO_LAYER = [[h, k, 0] for h in range(-2, 3) for k in range(-2, 3) if abs(h) + abs(k) < 3]
# Only ±(1 −1 0) and its double lie across this beam. Every other reflection is oblique to it.
OBLIQUE = changed(
    SKEWED,
    sample={"thickness_nm": 1.2, "normal": None},
    beam={"convergence_mrad": 6},
    reflections={"count": None, "s_max": None, "list": ZERO_LAYER},
    detector={"x": 0.47},
    probe={
        "x": [0, 0.9, 2.3],
        "y": [-0.4, 1.1],
        "defocus_nm": 4,
        "aberrations": {"C12": 6, "phi12": 25, "C21": 900, "phi21": -70, "C30": 1e5},
    },
)
SIGNALS = {"eels": {}, "edx": X_RAYS}
METHODS = {"exact": 0.005, "fast": 0.02}  # and the largest error that each is allowed here
each_signal, each_method = (
    pytest.mark.parametrize(*case) for case in (("kind", SIGNALS), ("method", METHODS))
)


def job_of(job, kind, method, **tables):
    return changed(changed(job, method={"name": method}, **SIGNALS[kind]), **tables)


def images(job):
    result = mpibloch.run(job)
    return np.array([result.intensity, result.magnetic]).squeeze()


def close(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.mean(expected[0]))


@cache
def twin_images(kind):
    """With every term, and without the oblique ones."""
    twin = ProbeTwin(job_of(OBLIQUE, kind, "exact"))
    terms = twin.core_loss() if kind == "eels" else {g: [y, 0] for g, y in twin.x_rays().items()}
    return twin.image(terms), twin.image({g: value for g, value in terms.items() if abs(g[2]) < 1e-9})


@each_signal
@each_method
def test_oblique_reflections_against_the_twin(kind, method):
    whole, across = twin_images(kind)
    assert np.abs(whole - across).max() > 0.05 * whole[0].mean()
    found = images(job_of(OBLIQUE, kind, method))
    close(found, whole, METHODS[method])
    np.testing.assert_allclose(found[1], whole[1], rtol=0, atol=METHODS[method] * np.abs(whole[1]).max())


@each_signal
@each_method
def test_the_mean_is_the_incoherent_cone(kind, method):
    job = job_of(IRON_PROBE, kind, method, probe={"defocus_nm": 3, "vortex": 2})
    image, cone = images(job), images(changed(job, probe=None, method={"name": "fast", "tolerance": 0.001}))
    assert np.ptp(image[0]) > 0.03 * cone[0]
    close(image.mean(axis=(1, 2)), cone, METHODS[method] / 2)


@each_signal
@each_method
def test_discs_that_do_not_overlap_give_no_contrast(kind, method):
    job = job_of(IRON_PROBE, kind, method, beam={"convergence_mrad": 4.8})  # θ_B(110) is 4.86 mrad
    image = images(job)
    assert np.ptp(image, axis=(1, 2)).max() < 1e-12 * image[0].mean()
    close(image[:, 0, 0], images(changed(job, probe=None)), METHODS[method] / 2)


@each_method
def test_reversing_the_vortex_and_the_moment_mirrors_the_image(method, monkeypatch):
    without_symmetry(monkeypatch)
    probe, beam = {"x": [0.3, 0.8], "y": [-0.5, 0.5]}, {"tilt": {"x": 0.2}}

    def image(vortex, moment):
        tables = {"probe": probe | {"vortex": vortex}, "magnetism": {"direction": [0, 0, moment]}}
        return images(job_of(IRON_PROBE, "eels", method, beam=beam, detector={"x": 0.4, "y": 0}, **tables))

    first, mirrored, other_vortex = image(1, 1), image(-1, -1)[:, ::-1], image(-1, 1)[:, ::-1]
    allowed = METHODS[method] / 5
    close(mirrored, first, allowed)
    close(other_vortex[0] - other_vortex[1], first[0] - first[1], 5 * allowed)
    assert np.abs(other_vortex[1] - first[1]).max() > 2 * allowed * first[0].mean()
    np.testing.assert_allclose(other_vortex[1], -first[1], atol=allowed * first[0].mean())


@each_signal
@each_method
def test_images_under_symmetry_equal_computed_ones(kind, method, monkeypatch):
    """The origin is off the axis, so each operation also shifts the image."""
    sites = [
        s | {"position": np.add(s["position"], [0.1, 0.23, 0.4]).tolist()} for s in IRON["crystal"]["sites"]
    ]
    tables = {"crystal": {"sites": sites}, "beam": {"tilt": {"x": [-0.3, 0.3], "y": 0.1}}}
    job = job_of(changed(IRON_PROBE, detector={"x": 0}), kind, method, **tables)
    shared = images(job)
    without_symmetry(monkeypatch)
    close(shared, images(job), METHODS[method] / 2)


@each_signal
@each_method
def test_a_hollow_cone_is_the_difference_of_two(kind, method):
    job = job_of(IRON_PROBE, kind, method)
    outer, inner = (images(changed(job, probe=None, beam={"convergence_mrad": a})) for a in (9, 5))
    hollow, expected = changed(job, beam={"inner_mrad": 5}), (81 * outer - 25 * inner) / 56
    close(images(changed(hollow, probe=None)), expected, METHODS[method])
    close(images(hollow).mean(axis=(1, 2)), expected, METHODS[method])


@each_signal
def test_the_source_s_size_is_a_gaussian_blur(kind):
    job, fwhm = job_of(IRON_PROBE, kind, "exact"), 0.9
    # Both on the same directions, where two runs might refine them differently.
    simulations = [read_job(changed(job, probe={"source_fwhm": size})).simulation() for size in (0, fwhm)]
    sharp, blurred = (
        s.compute(np.arange(64), SelfCheck(s).first_plan())[:2].reshape(2, 8, 8) for s in simulations
    )
    x = np.array(job["probe"]["x"])
    gaps = (x[:, None] - x)[..., None] + 2.8665 * np.arange(-2, 3)
    kernel = (0.5 ** ((2 * gaps / fwhm) ** 2)).sum(axis=2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    assert np.ptp(blurred[0]) < 0.7 * np.ptp(sharp[0])
    close(blurred, kernel @ sharp @ kernel.T, 1e-4)


def test_an_annulus_is_the_difference_of_two_discs():
    job = job_of(IRON_PROBE, "eels", "fast", reflections={"count": 9})
    ring, outer, inner = (images(changed(job, detector={"aperture_mrad": a})) for a in ([1.5, 4], 4, 1.5))
    close(ring, outer - inner, METHODS["fast"])


@each_method
def test_a_rectangle_is_the_integral_over_its_points(method):
    (nodes, weights), centre = np.polynomial.legendre.leggauss(8), {"x": 5, "y": 7, "unit": "mrad"}
    job = changed(SKEWED, reflections={"count": 30}, sample={"thickness_nm": 8}, method={"name": method})
    points = images(changed(job, detector=centre | {"x": 5 + 2.5 * nodes, "y": 7 + 0.5 * nodes}))
    found = images(changed(job, detector=centre | {"rectangle_mrad": [5, 1]}))
    close(found, 5e-6 * points @ weights @ weights / 4, METHODS[method])
