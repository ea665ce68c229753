"""Means over the cone, and the terms of a probe's image, of anything quadratic in the incoming wave."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.methods.exact import Bundle
from mpibloch.setup.quadrature import Stencil
from mpibloch.signals import pairing
from mpibloch.signals.base import Meter, Share
from mpibloch.signals.families import Illumination, components
from mpibloch.signals.scenes import kin_together
from mpibloch.signals.waves import Waves

MAX_AMPLITUDES = 1 << 22  # held at once


def current_shares(field: Field, incident: Floats, normal: Floats) -> Floats:
    """p_g/p₀: the current of each beam at unit amplitude, where that of the wave vector `incident` is one."""
    return np.asarray(normal @ (field.k[:, None] + field.reflections) / (normal @ incident))


@dataclass(frozen=True, eq=False)
class Kin:
    """Fields that interfere in a probe. Their directions differ by reflections, so they share beams."""

    fields: list[Field]
    offsets: Floats  # G as [member, 3]
    origin: Floats  # of the slab's primitive cell
    start: float  # the depth at which the slab begins
    beat: float = 0.0  # in Å⁻¹, that a mean over depth must resolve
    turn: float = 0.5  # from 0 to 1; staggers the depths from one family to the next

    @classmethod
    def alone(cls, field: Field) -> tuple["Kin", Integers]:
        """A plane wave, and its one pair."""
        return cls([field], np.zeros((1, 3)), np.zeros(3), 0.0), np.zeros((2, 1), np.int64)

    @cached_property
    def member_reflections(self) -> list[Floats]:
        """g + G of each member's beams."""
        return [field.reflections + g[:, None] for field, g in zip(self.fields, self.offsets, strict=True)]

    @cached_property
    def bundle(self) -> Bundle:
        return Bundle.of(self.fields, self.member_reflections)

    @cached_property
    def reflections(self) -> Floats:
        """g + G of the beams of them all."""
        reflections = np.empty(self.bundle.wavevectors.shape)
        reflections[:, np.concatenate(self.bundle.rows)] = np.hstack(self.member_reflections)
        return reflections

    @property
    def flux(self) -> Floats:
        """p_g/p₀ of those beams."""
        return np.asarray(1 + (self.reflections[2] - self.offsets[:, 2].mean()) / self.fields[0].k[2])

    def phases(self, depths: Floats) -> Complexes:
        """exp(iG·origin + iδz) as [member, depth]."""
        delta = np.array([field.k[2] for field in self.fields]) - self.fields[0].k[2] - self.offsets[:, 2]
        return np.exp(1j * ((self.offsets @ self.origin)[:, None] + np.outer(delta, self.start + depths)))

    def amplitudes(self, depths: Floats) -> Complexes:
        """[member, depth, beam], with those phases."""
        psi_ndg = np.zeros((len(self.fields), len(depths), self.reflections.shape[1]), complex)
        for psi_dg, field, rows, phases in zip(
            psi_ndg, self.fields, self.bundle.rows, self.phases(depths), strict=True
        ):
            psi_dg[:, rows] = (field.amplitudes(depths) * phases).T
        return psi_ndg

    def pieces(self, count: int) -> Iterator[slice]:
        """Of so many depths, whose amplitudes fit in memory."""
        step = max(1, MAX_AMPLITUDES // (self.reflections.shape[1] * len(self.fields)))
        return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class Incoming:
    """The incoming waves in one slab of some alike foils, and the share of their directions to take."""

    waves: Waves
    slab: int
    foil: int
    start: float  # the depth at which the slab begins
    meter: Meter
    share: Share

    def cone_means(self, cone: Stencil, value: Callable[[Field, Floats], Floats], shape: tuple) -> Floats:
        """[position, *shape]. `value` takes a field, and the refracted k of the direction that it comes
        from."""
        weights, solver = cone.dense(), self.waves.solvers[self.slab]
        means = np.zeros((len(weights), *shape))
        for node in self.share.of(kin_together(cone.nodes, self.waves.rotations)):
            x, y = cone.nodes[node].tolist()
            incident = solver.chooser.inside(x, y)
            users = np.flatnonzero(weights[:, node])
            for field in self.waves.inside(self.slab, self.foil, x, y):
                with self.meter.step("pair"):
                    means[users] += np.multiply.outer(weights[users, node], value(field, incident))
        return means

    def image_terms(
        self, illumination: Illumination, products: Callable[[Kin, Integers], Complexes], shape: tuple
    ) -> Complexes:
        """[term, *shape]. `products` gives [pair, *shape] for the pairs of members [2, pair], and takes the
        conjugate of the second."""
        totals = np.zeros((len(illumination.frequencies), *shape), complex)
        origin = self.waves.solvers[self.slab].medium.origin
        for number in self.share.of(np.arange(len(illumination.families))):
            family = illumination.families[number]
            turn = 0.5 if family.beat else number * pairing.STEPS[2] % 1
            by_member = [self.waves.inside(self.slab, self.foil, x, y) for x, y in family.directions.tolist()]
            for members, fields in components(by_member, family.directions):
                kin = Kin(fields, family.reflections[members], origin, self.start, family.beat, turn)
                pairs, terms, weights = family.among(members)
                if not len(terms):  # behind another crystal, a field may have lost its partners
                    continue
                with self.meter.step("pair", len(members)):
                    np.add.at(totals, terms, (products(kin, pairs).T * weights).T)
        return totals
