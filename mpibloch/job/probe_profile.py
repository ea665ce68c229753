"""The probe on the entrance surface, for `check`."""

from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.setup.illumination import Probe
from mpibloch.setup.shapes import Annulus

PIXELS = 768


@dataclass(frozen=True, eq=False)
class ProbeProfile:
    places: Floats  # along x and y, in Å from the probe's position
    current: Floats  # [y, x], adding up to one

    @classmethod
    def of(cls, probe: Probe, cone: Annulus, k: float) -> "ProbeProfile":
        rays = abs(probe.defocus) * cone.outer
        rays += sum(abs(term.size) * cone.outer**term.order for term in probe.aberrations)
        diffraction = (80 / cone.detail + 4 * abs(probe.vortex) / cone.outer) / k
        width = 2.5 * rays + 4 * probe.source_fwhm + diffraction
        places = (np.arange(PIXELS) - PIXELS // 2) * width / PIXELS
        kappa = 2 * np.pi * np.fft.fftfreq(PIXELS, width / PIXELS)
        x, y = np.meshgrid(kappa, kappa)
        if kappa.max() > 1.05 * k * cone.outer:
            aperture = cone.cover(x / k, y / k, kappa[1] / k) * np.exp(1j * probe.phase(x / k, y / k, k))
            current = np.fft.fftshift(np.abs(np.fft.ifft2(aperture)) ** 2)
        else:
            current = _rays(probe, cone, k, places)
        if probe.source_fwhm:
            blur = probe.blur(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
            current = np.fft.ifft2(np.fft.fft2(current) * blur).real.clip(0)
        return cls(places, current / current.sum())

    def diameter(self, share: float) -> float:
        """Of the circle about the probe's position that holds this share of the current."""
        radii = np.hypot(self.places, self.places[:, None]).ravel()
        order = radii.argsort()
        return 2 * float(np.interp(share, self.current.ravel()[order].cumsum(), radii[order]))


def _rays(probe: Probe, cone: Annulus, k: float, places: Floats) -> Floats:
    """Geometric optics, for a probe that is hundreds of times as wide as its finest fringe."""
    angles, step = np.linspace(-cone.outer, cone.outer, 2 * PIXELS, retstep=True)
    x, y = np.meshgrid(angles, angles)
    slopes = np.gradient(replace(probe, vortex=0).phase(x, y, k), k * step)
    borders = np.append(places, -places[0]) - (places[1] - places[0]) / 2
    up, across = (-slope.ravel() for slope in slopes)
    return np.histogram2d(up, across, [borders, borders], weights=cone.cover(x, y, float(step)).ravel())[0]
