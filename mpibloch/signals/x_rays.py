"""Ionisations per atom, at all angles and losses, as X-rays count them. In Å².

    Y = (1/t) ∫₀ᵗ dz [ Σ_gh ψ_g M_gh ψ_h* + μ(0) (1 − Σ_g (p_g/p₀) |ψ_g|²) ]
    M_gh = μ(|k_g − k_h|) ⟨exp(i(g − h)·u) exp(−s·B·s)⟩,   s = (g − h)/4π

The second term is from the electrons that absorption has taken out of the Bloch field, which go on as
plane waves. Oxley and Allen, J. Appl. Cryst. 36, 940 (2003).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.field import Field
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.inelastic.ionisation import ionisation
from mpibloch.inelastic.transitions import SiteGroup
from mpibloch.methods.base import Choice
from mpibloch.methods.exact import Bundle, gauss_depths
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals import pairing
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.families import Family, components
from mpibloch.signals.ionising import Ionising, Part, Sites
from mpibloch.signals.layout import Layout
from mpibloch.signals.sampling import Discs
from mpibloch.signals.scenes import kin_together
from mpibloch.signals.waves import Waves

FIELD_BYTES = 192 << 20
FAMILY_DEPTHS = 12  # at the first level, for each foil of a family whose depths are staggered
MAX_AMPLITUDES = 1 << 22


@dataclass(frozen=True, eq=False)
class _Atoms:
    """Those of one group that vibrate alike, in the beam's frame."""

    positions: Floats  # [u, 3], from the origin of the primitive cell
    shares: Floats  # of the edge's atoms in their layer
    displacement: Floats  # B/16π²

    def structure(self, g_xn: Floats) -> Complexes:
        phases = np.exp(1j * self.positions @ g_xn)
        cross = g_xn.T @ self.displacement @ g_xn
        exponent = 2 * cross - np.add.outer(cross.diagonal(), cross.diagonal())
        return np.asarray((phases.T * self.shares) @ phases.conj() * np.exp(exponent))


def _atoms_of(group: SiteGroup) -> list[_Atoms]:
    crystal, axes = group.target.crystal, group.target.axes
    positions = (
        np.array([site.position for site in group.sites]) @ crystal.structure.lattice - crystal.cell.origin
    )
    shares = np.array([site.occupancy for site in group.sites])
    shares *= group.share / shares.sum()
    tensors = np.array([np.zeros((3, 3)) if s.displacement is None else s.displacement for s in group.sites])
    _, firsts, kinds = np.unique(tensors.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)
    return [
        _Atoms(positions[alike] @ axes.T, shares[alike], axes @ tensors[first] @ axes.T / (4 * np.pi) ** 2)
        for kind, first in enumerate(firsts)
        if (alike := kinds.ravel() == kind).any()
    ]


class _DepthMean:
    """Σ B_jj′ (1/t) ∫₀ᵗ exp(i(γ_j − γ_j′*) z) dz at every thickness."""

    def __init__(self, gamma: Numbers, thickness: Floats) -> None:
        rates = 1j * np.subtract.outer(gamma, gamma.conj())
        # The ends of the integral cancel for these pairs, so they are summed one by one.
        self._slow = np.abs(rates) * thickness.min() < 1e-6
        self._slow_rates = np.where(rates[self._slow] == 0, 1e-100, rates[self._slow])
        self._inverse = 1 / np.where(self._slow, np.inf, rates)
        self._waves = np.exp(1j * np.outer(thickness, gamma))
        self._thickness = thickness

    def __call__(self, pairs: Complexes) -> Floats:
        fast, slow = pairs * self._inverse, pairs[self._slow] / self._slow_rates
        total = np.einsum("tj,tj->t", self._waves @ fast, self._waves.conj()) - fast.sum()
        total += [slow @ np.expm1(self._slow_rates * t) for t in self._thickness]
        return np.asarray(total.real / self._thickness)


class XRays(Ionising):
    """Every method but `fast` takes every term here."""

    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self.layout = Layout(self.site_axes())
        self.form_factors = [
            ionisation(
                edge.element, edge.shell, edge.energy, experiment.beam.energy, experiment.model.retardation
            )
            for edge in experiment.edges
        ]
        self._atoms = [[_atoms_of(group) for group in groups] for groups in self.groups]
        self._cone, self._last_waves = experiment.beam.cone, Cache(0)

    @property
    def cross_sections(self) -> Floats:
        """Each edge's yield without channelling."""
        return np.array([form_factor.values[0] for form_factor in self.form_factors])

    def waves(self, accuracy: float) -> Waves:
        method = method_at(Choice(WHOLE), accuracy, float(self.stack.depths.max()))
        waves: Waves = self._last_waves.get(
            accuracy, lambda: Waves(self.stack, self.solvers, method, self.meter, FIELD_BYTES)
        )
        return waves

    def parts(self, points: Floats, settings: Settings, share: Share) -> Iterator[Part]:
        for slab in sorted({sites.slab for sites in self.sites}):
            own = [sites for sites in self.sites if sites.slab == slab]
            for foils in self.stack.alike_foils(slab, outgoing=False):
                if self.stack.slabs[slab].amorphous:  # nothing channels there
                    shape = len(points), 1, len(self.stack.series[foils])
                    none: list[Numbers] = [np.zeros((*shape, len(s.atoms.shares))) for s in own]
                    found, places = [(np.zeros((1, 3)), none)], np.arange(len(points))[None]
                elif self.experiment.probe and settings.level:
                    found = [self._image_terms(own, foils, point[:2], settings, share) for point in points]
                    places = np.arange(len(points))[:, None]
                else:
                    found, places = (
                        [self._means(own, foils, points, settings, share)],
                        np.arange(len(points))[None],
                    )
                for (frequencies, values), place in zip(found, places, strict=True):
                    for sites, y_pgts in zip(own, values, strict=True):
                        shares = [group.share for group in self.groups[sites.edge][sites.groups]]
                        y_pgts[:, 0] += (
                            np.array(shares) * self.cross_sections[sites.edge] * (share.index == 0)
                        )
                        weights = np.multiply.outer([1.0, 0.0], np.ones((len(shares), 1, 1)))
                        yield Part(place, sites, foils, frequencies, y_pgts[..., None, None], weights)

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        probe = self.experiment.probe and self._cone
        net = self.net(self.stack.main, 2 * self.k * self.experiment.beam.convergence) if probe else None
        return Discs(self._cone, None, self.k, net=net).at(level, tolerance)

    def work(self, points: Floats, settings: Settings) -> Work:
        tilts = distinct(canonical(self.rotations, points[:, :2])[0])[0]
        nodes = Stencil.of(self._cone, self.k, tilts, square(settings.cone_spacing)).nodes
        solved = len(distinct(canonical(self.waves(settings.accuracy).rotations, nodes)[0])[0])
        size, groups = self.size(1), sum(map(len, self.groups))
        field_seconds = method_at(Choice(WHOLE), settings.accuracy, 1).price(size)[0]
        pair_seconds = 2e-4 + groups * size.beams**2 * (1e-7 + 4e-10 * size.beams * (not settings.accuracy))
        pairs = len(nodes) if self.experiment.probe else solved
        return Work(
            0, solved, pairs, field_seconds, pair_seconds, max(1, len(nodes) // 16) if settings.level else 1
        )

    def working_bytes(self) -> int:
        return 250 * self.size(1).beams ** 2 + FIELD_BYTES

    def excess(
        self, own: Sequence[Sites], reflections: Floats, wavevectors: Floats, flux: Floats
    ) -> Iterator[Iterator[Numbers]]:
        """For each of the sites and each of their groups, M less what plane waves of the same current
        would give."""
        square_lengths = (wavevectors - wavevectors[:, :1]).T @ (wavevectors - wavevectors[:, :1])
        separation = np.sqrt(
            np.maximum(np.add.outer(*[square_lengths.diagonal()] * 2) - 2 * square_lengths, 0)
        )

        def matrices(sites: Sites) -> Iterator[Numbers]:
            mu = self.form_factors[sites.edge](separation)
            for kinds in self._atoms[sites.edge][sites.groups]:
                matrix = mu * sum(atoms.structure(reflections) for atoms in kinds)
                matrix[np.diag_indices_from(matrix)] *= 1 - flux
                yield matrix

        return map(matrices, own)

    def _means(
        self, own: list[Sites], foils: slice, points: Floats, settings: Settings, share: Share
    ) -> tuple[Floats, list[Numbers]]:
        """The term of 000 for each of the sites, as [point, 1, foil, group]."""
        slab, waves = own[0].slab, self.waves(settings.accuracy)
        cone = Stencil.of(self._cone, self.k, points[:, :2], square(settings.cone_spacing))
        thickness, weights = self.stack.thicknesses[slab, foils], cone.dense()
        totals = [np.zeros((len(points), 1, len(thickness), len(sites.atoms.shares))) for sites in own]
        for node in share.of(kin_together(cone.nodes, waves.rotations)):
            incident = self.experiment.geometry.normal @ self.solvers[slab].chooser.inside(*cone.nodes[node])
            for field in waves.inside(slab, foils.start, *cone.nodes[node].tolist()):
                with self.meter.step("pair"):
                    for total, yields_ts in zip(
                        totals, self._yields(own, field, incident, thickness), strict=True
                    ):
                        total[:, 0] += weights[:, node, None, None] * yields_ts
        return np.zeros((1, 3)), totals

    def _yields(self, own: list[Sites], field: Field, incident: Floats, thickness: Floats) -> list[Floats]:
        flux = self.experiment.geometry.normal @ (field.k[:, None] + field.reflections) / incident
        depth_mean = _DepthMean(field.frequencies, thickness)
        return [
            np.transpose(
                [depth_mean(field.by_wave(field.by_wave(matrix.conj()).conj().T).T) for matrix in matrices]
            )
            for matrices in self.excess(own, field.reflections, field.wavevectors, flux)
        ]

    def _image_terms(
        self, own: list[Sites], foils: slice, tilt: Floats, settings: Settings, share: Share
    ) -> tuple[Floats, list[Numbers]]:
        """The terms of one tilt's image for each of the sites, as [1, term, foil, group]."""
        slab, waves = own[0].slab, self.waves(settings.accuracy)
        net = self.net(slab, 2 * self.k * self.experiment.beam.convergence)
        illumination, thickness = (
            self.illumination(slab, tilt, net, settings),
            self.stack.thicknesses[slab, foils],
        )
        totals = [
            np.zeros((1, len(illumination.frequencies), len(thickness), len(s.atoms.shares)), complex)
            for s in own
        ]
        for number in share.of(np.arange(len(illumination.families))):
            family = illumination.families[number]
            fields = [waves.inside(slab, foils.start, x, y) for x, y in family.directions.tolist()]
            for members, kin in components(fields, family.directions):
                with self.meter.step("pair", len(members)):
                    self._add_family(
                        totals, own, foils, family, members, kin, number * pairing.STEPS[2] % 1, settings
                    )
        return illumination.frequencies, totals

    def _add_family(
        self,
        totals: list[Complexes],
        own: list[Sites],
        foils: slice,
        family: Family,
        members: Integers,
        fields: list[Field],
        turn: float,
        settings: Settings,
    ) -> None:
        slab, g = own[0].slab, family.reflections[members]
        shifted = [field.reflections + g_n[:, None] for field, g_n in zip(fields, g, strict=True)]
        bundle = Bundle.of(fields, shifted)
        reflections = np.empty(bundle.wavevectors.shape)
        reflections[:, np.concatenate(bundle.rows)] = np.hstack(shifted)
        flux = 1 + (reflections[2] - g[:, 2].mean()) / fields[0].k[2]
        matrices = [list(by_group) for by_group in self.excess(own, reflections, bundle.wavevectors, flux)]
        (first, second), terms, weights = family.among(members)
        delta, start = (
            np.array([field.k[2] for field in fields]) - fields[0].k[2] - g[:, 2],
            self.stack.depths[slab, foils.start],
        )
        for foil, thickness in enumerate(self.stack.thicknesses[slab, foils]):
            if settings.accuracy:
                count = math.ceil(max(FAMILY_DEPTHS * 1.3**settings.level, thickness * family.beat))
                turn = 0.5 if family.beat else turn
                depths, shares = (np.arange(count) + turn) * thickness / count, np.full(count, 1 / count)
            else:
                depths, shares = gauss_depths(thickness, bundle.span + family.beat)
            step = max(1, MAX_AMPLITUDES // (len(flux) * len(fields)))
            for part in (slice(i, i + step) for i in range(0, len(depths), step)):
                self.meter.poll()
                psi_ndg = np.zeros((len(fields), len(depths[part]), len(flux)), complex)
                for member, (field, rows) in enumerate(zip(fields, bundle.rows, strict=True)):
                    phases = np.exp(
                        1j
                        * (
                            g[member] @ self.stack.slabs[slab].medium.origin
                            + delta[member] * (start + depths[part])
                        )
                    )
                    psi_ndg[member][:, rows] = (
                        field.amplitudes(depths[part]) * phases * np.sqrt(shares[part])
                    ).T
                for total, by_group in zip(totals, matrices, strict=True):
                    for group, matrix in enumerate(by_group):
                        ionised = (psi_ndg.reshape(-1, len(flux)) @ matrix).reshape(len(fields), -1)
                        products = ionised @ psi_ndg.reshape(len(fields), -1).conj().T
                        np.add.at(total[0, :, foil, group], terms, weights * products[first, second])
