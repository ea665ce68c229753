"""A probe's image by the equation of docs/stem.md in plain NumPy, with Gauss's rule on each overlap of discs.

It shares the job reader and, for X-rays, the atom's μ(K).
"""

import numpy as np
from twin import BOHR, MC2, Twin, k_of

from mpibloch.inelastic.ionisation import ionisation

ACROSS, DEPTHS = np.polynomial.legendre.leggauss(9), np.polynomial.legendre.leggauss(20)


class ProbeTwin(Twin):
    """For listed beams, one thickness, one tilt and one edge."""

    def __init__(self, mapping):
        super().__init__(mapping)
        job, self.keys, self.known = self.job, mapping["probe"], {}
        self.edge, self.energy, self.k = job.edges[0], job.beam.energy, k_of(job.beam.energy)
        self.radius, self.t = self.k * job.beam.convergence, job.sample.thickness[0]
        self.tilt = self.unit * np.array([job.beam.tilt.x[0], job.beam.tilt.y[0]])
        self.z, self.mean = self.t * (DEPTHS[0] + 1) / 2, DEPTHS[1] / 2
        self.atoms = [site for site in self.structure.sites if site.element == self.edge.element]

    def potential(self, g, energy):
        if (key := (g.shape, energy)) not in self.known:  # the listed beams are the same for every wave
            self.known[key] = super().potential(g, energy)
        return self.known[key]

    def aperture_function(self, kappa):
        theta, phi, terms = np.hypot(*kappa) / self.k, np.arctan2(*kappa[::-1]), self.keys["aberrations"]
        chi = -10 * self.keys["defocus_nm"] * theta**2 / 2
        for name in (name for name in terms if name[0] == "C"):
            n, m, angle = int(name[1]), int(name[2]), np.radians(terms.get("phi" + name[1:], 0))
            chi += 10 * terms[name] * theta ** (n + 1) * np.cos(m * (phi - angle)) / (n + 1)
        return np.exp(-1j * self.k * chi)

    def overlap(self, g):
        """The κ for which κ + G is in the cone too, with their shares of its area."""
        half = np.hypot(*g[:2]) / 2
        along, height = g[:2] / (2 * half) if half else np.array([1.0, 0]), np.sqrt(self.radius**2 - half**2)
        for angle, weight in zip(np.pi / 2 * ACROSS[0], np.pi / 2 * ACROSS[1], strict=True):
            up = height * np.sin(angle)
            width = np.sqrt(self.radius**2 - up**2) - half
            for place, share in zip(*ACROSS, strict=True):
                kappa = (place * width - half) * along + up * along[::-1] * [-1, 1]
                yield kappa, share * width * weight * height * np.cos(angle) / (np.pi * self.radius**2)

    def wave(self, energy, transverse, outgoing=False):
        g, k_g, gamma, diads = self.field(energy, transverse, outgoing)
        return g, k_g, diads @ np.exp(1j * np.outer(gamma, self.t - self.z if outgoing else self.z))

    def terms(self, product):
        """{G: its coefficient}, where `product` gives the atoms' mean of two waves' product at each depth."""
        found = {}
        for g in (g for g in self.listed if np.hypot(*g[:2]) < 2 * self.radius):
            found[tuple(g)] = 0
            for kappa, share in self.overlap(g):
                first, second = (self.wave(self.energy, self.tilt + kappa + n * g[:2]) for n in (0, 1))
                delta = second[1][0, 2] - first[1][0, 2] - g[2]
                factor = share * self.aperture_function(kappa) * self.aperture_function(kappa + g[:2]).conj()
                found[tuple(g)] += (
                    factor * product(first, second, g) @ (self.mean * np.exp(-1j * delta * self.z))
                )
        return found

    def image(self, terms):
        x, y = np.meshgrid(self.job.probe.x, self.job.probe.y)
        return sum(
            np.multiply.outer(value, np.exp(1j * (g[0] * x + g[1] * y))) for g, value in terms.items()
        ).real

    def over_atoms(self, function):
        occupancies = np.array([site.occupancy for site in self.atoms])
        return np.tensordot(occupancies / occupancies.sum(), [function(site) for site in self.atoms], 1)

    def core_loss(self):
        """The terms of [intensity, magnetic]."""
        where = self.unit * np.array([self.job.detector.positions.x[0], self.job.detector.positions.y[0]])
        h, k_h, phi = self.wave(self.energy - self.edge.energy, self.tilt + where, True)
        c = 4 * (1 + self.energy / MC2) ** 2 * k_of(self.energy - self.edge.energy) / (BOHR**2 * self.k)

        def amplitude(wave, u):
            g, k_g, psi = wave
            q = k_h - k_g[:, None]
            f = q / (q**2).sum(axis=-1, keepdims=True) * np.exp(-1j * (h - g[:, None]) @ u)[..., None]
            return ((f.T @ psi) * phi).sum(axis=1)

        def product(first, second, g):
            def of(site):
                a, b = (amplitude(wave, self.position(site)) for wave in (first, second))
                magnetic = 1j * self.edge.m @ np.cross(a, b.conj(), axis=0)
                plain = (a * (self.edge.n @ b.conj())).sum(axis=0)
                return c * np.exp(-1j * g @ self.position(site)) * np.array([plain + magnetic, magnetic])

            return self.over_atoms(of)

        return self.terms(product)

    def x_rays(self):
        """The electrons that absorption takes out ionise as a plane wave does."""
        mu = ionisation(self.edge.element, self.edge.shell, self.edge.energy, self.energy, False)

        def product(first, second, g):
            (beams, k_first, psi), (_, k_second, other) = first, second
            gaps = beams[:, None] - beams - g

            def structure(site):
                s = gaps @ self.axes / (4 * np.pi)
                return np.exp(1j * gaps @ self.position(site) - (s @ site.displacement * s).sum(axis=-1))

            matrix = mu(np.linalg.norm(k_first[:, None] - k_second, axis=-1)) * self.over_atoms(structure)
            current = np.isclose(gaps, 0).all(axis=-1) * (1 + beams[:, 2:] / k_first[0, 2])
            elastic = (psi * ((matrix - mu(0.0) * current) @ other.conj())).sum(axis=0)
            return elastic + (0 if g.any() else mu(0.0))

        return self.terms(product)
