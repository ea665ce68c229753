"""The equations of docs/conventions.md in plain NumPy, term by term. It shares only the job reader."""

import itertools
from functools import cached_property

import gemmi
import numpy as np

from mpibloch.job.reader import read_job

MC2, HBAR_C, BOHR = 510998.95, 1973.269804, 0.529177210903


def k_of(energy):
    return np.sqrt(energy * (energy + 2 * MC2)) / HBAR_C


class Twin:
    def __init__(self, mapping):
        self.job = job = read_job(mapping)
        self.structure = structure = job.crystal.structure
        z = job.beam.direction @ structure.lattice
        z /= np.linalg.norm(z)
        x = job.beam.g @ structure.reciprocal
        x -= (x @ z) * z
        self.unit = np.linalg.norm(x)
        self.axes = np.array([x / self.unit, np.cross(z, x / self.unit), z])
        self.normal = self.axes @ (
            z if job.sample.normal is None else job.sample.normal @ structure.reciprocal
        )
        self.normal /= np.linalg.norm(self.normal)

    def potential(self, g, energy, phased=True):
        s, total = g @ self.axes / (4 * np.pi), 0
        for site in self.structure.sites:
            a, b = np.reshape(gemmi.Element(site.element).c4322.get_coefs(), (2, 5))
            f = (a * np.exp(-b * (s**2).sum(-1)[..., None])).sum(-1)
            f = f * site.occupancy * np.exp(-np.einsum("...a,ab,...b", s, site.displacement, s))
            total = total + f * np.exp(-1j * phased * g @ self.position(site))
        return 4 * np.pi * (1 + energy / MC2) / self.structure.volume * total

    def position(self, site):
        return self.axes @ (site.position @ self.structure.lattice)

    @cached_property
    def listed(self):
        hkl = sorted(self.job.reflections.listed, key=np.any)
        return hkl @ self.structure.reciprocal @ self.axes.T

    def beams(self, k, energy):
        g = np.array(list(itertools.product(range(-11, 12), repeat=3))) @ self.structure.reciprocal
        g = g[np.linalg.norm(g, axis=1) <= 4 * np.pi * self.job.reflections.s_max] @ self.axes.T
        w = np.abs(k @ k - ((k + g) ** 2).sum(1)) / (2 * self.potential(g, energy, False).real)
        return g[np.argsort(np.where(g.any(axis=1), w, -1))[: self.job.reflections.count]]

    def field(self, energy, transverse, outgoing):
        """For a primitive cell. Returns g, k_g, γ and the diads."""
        rules, n, u_0 = self.job.reflections, self.normal, self.potential(np.zeros(3), energy).real
        k = np.append(transverse, np.sqrt(k_of(energy) ** 2 - transverse @ transverse))
        k = k + (np.sqrt((k @ n) ** 2 + u_0) - k @ n) * n
        g = self.beams(k, energy) if rules.listed is None else self.listed
        p, excitation, alpha = (k + g) @ n, k @ k - ((k + g) ** 2).sum(1), self.job.crystal.absorption
        h = (1 + 1j * alpha) * self.potential(g[:, None] - g, energy) / (2 * np.sqrt(np.outer(p, p)))
        np.fill_diagonal(h, (excitation + 1j * alpha * u_0) / (2 * p))
        gamma, v = np.linalg.eig(h)
        inverse = np.linalg.inv(v)
        diads = np.sqrt(p[0] / p)[:, None] * (v[0] * inverse.T if outgoing else v * inverse[:, 0])
        shift = np.sqrt(p**2 + excitation) - p if self.job.model.momentum_transfer == "on-shell" else 0 * p
        return g, k + g + shift[:, None] * n, gamma, diads

    def pixel(self, x, y):
        """Intensity and magnetic part by thickness, for the first edge and tilt; and the counts."""
        job, edge = self.job, self.job.edges[0]
        energy, tilt = job.beam.energy, self.unit * np.array([job.beam.tilt.x[0], job.beam.tilt.y[0]])
        g, k_g, gamma_j, a = self.field(energy, tilt, False)
        h, k_h, gamma_l, b = self.field(energy - edge.energy, tilt + self.unit * np.array([x, y]), True)
        q = k_h - k_g[:, None]
        kappa, beta = job.model.retardation * edge.energy / HBAR_C, np.sqrt(1 - (1 + energy / MC2) ** -2)
        f = (q + kappa * beta * k_g[0] / np.linalg.norm(k_g[0])) / ((q**2).sum(-1) - kappa**2)[..., None]
        w, p_min = (
            np.abs(a)[:, :, None, None] * np.abs(b),
            0 if job.method.name == "exact" else job.method.p_min,
        )
        least = p_min / 10 if job.method.name == "mats" else p_min
        if job.method.name == "mats":
            w = w * (np.linalg.norm(q[0, 0]) / np.linalg.norm(q, axis=-1))[:, None, :, None]
        ig, ij, ih, il = np.nonzero((w > p_min) & (np.abs(a) > least)[:, :, None, None] & (np.abs(b) > least))
        chosen = np.outer(w[ig, ij, ih, il], w[ig, ij, ih, il]) > p_min
        omega = gamma_j[ij] - gamma_l[il]
        atoms = [site for site in self.structure.sites if site.element == edge.element]
        r = np.zeros((len(job.sample.thickness), 3, 3), complex)
        for site, (index, t) in itertools.product(atoms, enumerate(job.sample.thickness)):
            phase = np.exp(-1j * (h[ih] - g[ig]) @ self.position(site) + 1j * gamma_l[il] * t)
            terms = (a[ig, ij] * b[ih, il] * phase)[:, None] * f[ig, ih]
            exponent = 1j * (omega[:, None] - omega.conj()) * t + 1e-30
            r[index] += site.occupancy * terms.T @ (chosen * np.expm1(exponent) / exponent) @ terms.conj()
        r *= 4 * (1 + energy / MC2) ** 2 * k_of(energy - edge.energy) / (BOHR**2 * k_of(energy))
        r /= sum(site.occupancy for site in atoms)
        curl = np.array([r[:, 1, 2] - r[:, 2, 1], r[:, 2, 0] - r[:, 0, 2], r[:, 0, 1] - r[:, 1, 0]])
        magnetic = (1j * edge.m @ curl).real
        transfer = np.unique((h[ih] - g[ig]).round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()
        pairs = np.unique((transfer[:, None] * len(ig) + transfer)[chosen])
        counts = (np.abs(a) > least).sum(), (np.abs(b) > least).sum(), len(ig), chosen.sum(), len(pairs)
        return np.einsum("ab,tab->t", edge.n, r).real + magnetic, magnetic, counts
