"""The mean of an elastic pattern over a cone and an aperture, as the terms of an image.

It is taken over the aperture's directions if that is the smaller of the two, and else over the cone's.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.spatial import KDTree

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.symmetry import DECIMALS, distinct
from mpibloch.means.discs import ORDER, DiscAmplitudes, Discs, code_of, find_discs
from mpibloch.metering import Steps
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.levels import MAX_LEVEL, Spiral
from mpibloch.quadrature.spirals import spiral
from mpibloch.waves.interface import WaveSolver

BATCH = 1 << 20  # numbers in the arrays of one step
# Behind several layers, two discs do not interfere if the product of their powers is below this share of the
# accuracy, or below the second number.
FAINT_PAIR, FAINTEST_PAIR = 0.01, 1e-9
# The self-check refines the first level. Its spacing is such that a beam of this g, in Å⁻¹, gains this phase
# on the direct one from node to node.
FIRST_SAMPLES, TYPICAL_G, FIRST_PHASE = 400, 8.0, 3.4

# Some of the terms of some points' images: the points, the terms' G as [term, 2], and [point, term, foil].
Terms = tuple[Integers, Floats, Complexes]


class PatternMeans:
    def __init__(self, solver: WaveSolver) -> None:
        experiment = solver.experiment
        assert experiment.beam.cone is not None
        self._solver, self._experiment, self._k = solver, experiment, experiment.geometry.wavenumber
        self._cone, self._shape = experiment.beam.cone, experiment.detector.shape
        self._probe = experiment.probe
        self._radius = self._k * self._cone.outer
        self._foils = len(experiment.stack.series)
        self._is_wide = bool(self._shape and self._shape.area >= self._cone.area)
        self._spiral = lru_cache(1)(self._new_spiral)

    def of(self, tilt: Floats, positions: Floats, plan: Plan, share: Share) -> Iterator[Terms]:
        assert isinstance(plan.directions, Spiral)
        discs = find_discs(self._solver, tilt, self._radius, plan.beams)
        amplitudes = DiscAmplitudes(self._solver, plan, discs, plan.directions.interpolation)
        samples, weights = (share.of(part) for part in self._spiral(plan.directions.samples))
        over = self._over_cone if self._is_wide else self._over_detector
        return over(tilt, positions, samples, weights / self._cone.area, amplitudes)

    def level(self, level: int, tolerance: float | None) -> Spiral | None:
        stack = self._experiment.stack
        samples = FIRST_SAMPLES << level - 1 if self._shape else None
        if tolerance is None and not samples and len(stack.slabs) == 1:
            return Spiral() if level == 1 else None
        if level >= MAX_LEVEL + bool(samples):
            return Spiral(level) if level == MAX_LEVEL else None
        spacing = FIRST_PHASE * self._k / (TYPICAL_G * float(stack.depths.max()))
        spacing = min(spacing * ((tolerance or 0.002) / 0.01) ** 0.2, self._radius / 2, 1.0)
        spacing /= math.sqrt(2) ** (level - 1)
        solves_of_samples = self._direct_solves[0] * (samples or 1)
        interpolation_pays = solves_of_samples >= 1.5 * self._lattice_solves(spacing)
        return Spiral(level, samples, spacing if interpolation_pays else None)

    def steps(self, points: int, rule: Spiral) -> Steps:
        reuse = self._solver.reuse
        samples = rule.samples or 1
        portion = points / reuse.point_count
        whole, alone = self._direct_solves
        fields = samples * max(whole * portion, alone)
        if rule.interpolation:
            needs_all = self._is_wide and reuse.is_one_tilt
            lattice = self._lattice_solves(rule.interpolation)
            fields = min(ORDER**2 * fields, lattice * (1 if needs_all else portion))
        return {
            "field": fields,
            "pair": points * samples,
            "disc sample": points * samples * (10 if self._is_wide else 1),
            "pixel": points * self._experiment.pixels,
            "share": min(16, 1 + samples // FIRST_SAMPLES),
        }

    def _over_detector(
        self, tilt: Floats, positions: Floats, offsets: Floats, weights: Floats, amplitudes: DiscAmplitudes
    ) -> Iterator[Terms]:
        """I_G(d) = Σ_o w Σ_g a_g(κ) a*_g−G(κ + G) with κ = d + o − g, for offsets o in the aperture."""
        discs = amplitudes.discs
        for part in batches(len(positions) * len(weights), 8 * max(ORDER**2, self._foils)):
            point, node = np.divmod(np.arange(part.start, part.stop), len(weights))
            places = positions[point] + offsets[node]
            sample, disc = self._covering(places, discs)
            if not len(sample):
                continue
            kappa = places[sample] - discs.offsets[disc]
            a_nt = amplitudes.single(tilt + kappa, disc)
            with self._solver.meter.step("pair", len(places)):
                a_nt *= np.sqrt(weights[node[sample], None])
                rows, row_of = np.unique(point[sample], return_inverse=True)
                means = np.add.reduceat(np.abs(a_nt) ** 2, row_of.searchsorted(np.arange(len(rows))))
                yield rows, np.zeros((1, 2)), means[:, None]
                if self._probe:
                    a_nt *= self._phases(tilt, kappa)
                    for g, terms in _interference(a_nt, sample, disc, row_of, discs, amplitudes.accuracy):
                        yield rows, g, terms

    def _over_cone(
        self, tilt: Floats, positions: Floats, all_kappa: Floats, weights: Floats, amplitudes: DiscAmplitudes
    ) -> Iterator[Terms]:
        """I_G(d) = Σ_κ w Σ_g D(κ + g − d) a_g(κ) a*_g−G(κ + G), where D is what the detector passes."""
        shape, discs, k = self._shape, amplitudes.discs, self._k
        assert shape is not None
        reach = k * shape.reach + self._radius
        low, high = positions.min(axis=0) - reach, positions.max(axis=0) + reach
        seen = np.flatnonzero(((discs.offsets >= low) & (discs.offsets <= high)).all(axis=1))
        pairs = [(np.zeros(2), seen, seen)]
        if self._probe:
            pairs += _overlaps(discs, seen, 2 * self._radius, amplitudes.accuracy)
        for part in batches(len(all_kappa) * bool(len(seen)), len(seen) * self._foils):
            kappa = all_kappa[part]
            roots = np.sqrt(weights[part])
            a_ngt = amplitudes.every(tilt + kappa, seen)
            a_ngt *= roots[:, None, None]
            x, y = (np.add.outer(kappa[:, i], discs.offsets[seen, i]) / k for i in (0, 1))
            passed = lru_cache(64 * BATCH // x.size)(partial(self._passed, x, y, a_ngt.real.dtype))
            frequencies, terms = [], []
            for g, first, second in pairs:
                lit = np.flatnonzero(self._in_cone(kappa + g))
                first = seen.searchsorted(first)
                if not len(lit):
                    continue
                if g.any():  # twice, for −G
                    phases = self._phases(tilt, kappa[lit]) * self._phases(tilt, kappa[lit] + g).conj()
                    product = amplitudes.every(tilt + kappa[lit] + g, second).conj()
                    product *= a_ngt[lit].take(first, axis=1)
                    product *= (2 * roots[lit, None] * phases).astype(product.dtype)[:, None]
                else:
                    product = (np.abs(a_ngt) ** 2).astype(a_ngt.dtype)
                with self._solver.meter.step("pair", 0 if g.any() else len(lit) * len(positions)):
                    flat = product.reshape(-1, self._foils).view(product.real.dtype)
                    shares = (passed(a, b)[lit].take(first, axis=1) for a, b in positions.tolist())
                    terms.append([share.ravel() @ flat for share in shares])
                frequencies.append(g)
            terms_pft = np.array(terms, float).view(complex).swapaxes(0, 1)
            yield np.arange(len(positions)), np.array(frequencies), terms_pft

    def _passed(self, x: Floats, y: Floats, precision: np.dtype, at_x: float, at_y: float) -> Floats:
        """What the detector at this position passes at these angles."""
        assert self._shape is not None
        return self._shape.passes(x - at_x / self._k, y - at_y / self._k).astype(precision)

    def _phases(self, tilt: Floats, kappa: Floats) -> Complexes:
        """P(κ) times the incoming half of the phase that the amplitudes leave out, as [n, foil]."""
        assert self._probe is not None
        k = self._k
        square = ((tilt + kappa) ** 2).sum(axis=1)
        lag = square / (k + np.sqrt(k**2 - square))
        own = self._probe.phase(kappa[:, 0] / k, kappa[:, 1] / k, k)
        return np.asarray(np.exp(1j * (own[:, None] - np.outer(lag, self._experiment.stack.depths[-1] / 2))))

    def _in_cone(self, kappa: Floats) -> np.ndarray:
        square = (kappa**2).sum(axis=-1)
        inner = self._k * self._cone.inner
        return np.asarray((square <= self._radius**2 * (1 + 1e-9)) & (square >= inner**2 * (1 - 1e-9)))

    def _covering(self, places: Floats, discs: Discs) -> tuple[Integers, Integers]:
        """Every place with every disc that holds it, by rising place."""
        reach = 1.001 * self._radius
        near = KDTree(places).sparse_distance_matrix(discs.tree, reach, output_type="ndarray")
        place, disc = np.divmod(np.sort(near["i"] * len(discs.offsets) + near["j"]), len(discs.offsets))
        inside = self._in_cone(places[place] - discs.offsets[disc])
        return place[inside], disc[inside]

    def _new_spiral(self, count: int | None) -> tuple[Floats, Floats]:
        """Wave vectors over the aperture or the cone, whichever is smaller, and their solid angles."""
        if self._shape is None or count is None:
            return np.zeros((1, 2)), np.ones(1)
        stack = self._experiment.stack
        cosines = [abs(operation.rotation[0, 0]) for operation in stack.slabs[stack.crystals[0]].operations]
        fold = 6 if np.isclose(cosines, 0.5).any() else 4
        angles, weights = spiral(self._cone if self._is_wide else self._shape, count, fold)
        return self._k * angles, weights

    def _lattice_solves(self, spacing: float) -> float:
        """How many solves the whole job takes with interpolation. Close cones share their nodes."""
        reuse = self._solver.reuse
        across = 2 * self._radius / spacing + ORDER
        in_all = np.prod(across + np.ptp(reuse.tilts, axis=0) / spacing)
        return float(min(reuse.tilt_count * across**2, in_all) * math.pi / 4)

    @cached_property
    def _direct_solves(self) -> tuple[float, float]:
        """The solves for each sample of an aperture without interpolation: for the job, and for one point."""
        reuse = self._solver.reuse
        discs = find_discs(self._solver, reuse.tilts[0], self._radius)
        positions = reuse.positions
        if self._is_wide:  # a third of the cone overlaps another disc, in the mean
            every = np.arange(len(discs.codes))
            terms = len(_overlaps(discs, every, 2 * self._radius, 1e-4)) if self._probe else 0
            return reuse.tilt_count * (1 + terms / 3), 1 + terms / 3
        sample, disc = self._covering(positions, discs)
        kappa = (positions[sample] - discs.offsets[disc]).round(DECIMALS - 2)
        solves: float = len(distinct(kappa)[0]) if len(kappa) else 1
        if solves >= 0.5 * len(kappa):  # else the pixels are commensurate with the reflections
            solves *= reuse.position_count / len(positions)
        return reuse.tilt_count * solves, len(kappa) / len(positions)


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    step = max(1, BATCH // max(1, numbers_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _faintest_pair(accuracy: float) -> float:
    return max(FAINTEST_PAIR, FAINT_PAIR * accuracy)


def _overlaps(
    discs: Discs, among: Integers, reach: float, accuracy: float
) -> list[tuple[Floats, Integers, Integers]]:
    """One of each ±G within the reach, with the discs g and h that have g⊥ − h⊥ = G."""
    faintest = _faintest_pair(accuracy)
    among = among[discs.power[among] * discs.power[among].max(initial=0) > faintest]
    second, first = among[KDTree(discs.offsets[among]).query_pairs(reach, output_type="ndarray").T]
    is_bright = discs.power[first] * discs.power[second] > faintest
    first, second = first[is_bright], second[is_bright]
    gaps = discs.offsets[first] - discs.offsets[second]
    order = (codes := code_of(gaps)).argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [(gaps[group[0]], first[group], second[group]) for group in groups if len(group)]


def _interference(
    a_nt: Complexes, sample: Integers, disc: Integers, row_of: Integers, discs: Discs, accuracy: float
) -> Iterator[tuple[Floats, Complexes]]:
    """G, and 2 a_g a_h* as [row, G, foil], of the discs that hold the same sample."""
    for lag in range(1, int(np.bincount(sample).max())):
        second = np.flatnonzero(sample[lag:] == sample[:-lag])
        products = discs.power[disc[second + lag]] * discs.power[disc[second]]
        second = second[products > _faintest_pair(accuracy)]
        if len(second):
            first = second + lag
            gaps = discs.offsets[disc[first]] - discs.offsets[disc[second]]
            _, named, term = np.unique(code_of(gaps), return_index=True, return_inverse=True)
            terms = np.zeros((row_of[-1] + 1, len(named), a_nt.shape[1]), complex)
            np.add.at(terms, (row_of[first], term), 2 * a_nt[first] * a_nt[second].conj())
            yield gaps[named], terms
