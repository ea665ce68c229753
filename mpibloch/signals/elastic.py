"""The elastic pattern, per incident electron.

    I(d, R) = |Σ_g P(κ) exp(−iκ·R) φ_g(κ)|² / Ω,   κ = d − g⊥

Ω is the cone's solid angle. Without a probe the terms add as intensities. With one, two discs that overlap
give the image its frequency G = g⊥ − h⊥. An aperture integrates I: over its own directions if it is smaller
than the cone, and else over the cone's. A parallel beam gives Σ|φ_g|² of the beams inside the aperture.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.symmetry import DECIMALS, canonical, distinct
from mpibloch.methods.base import Choice, Size
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.spirals import spiral
from mpibloch.signals.base import Meter, Settings, Share, Signal, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.exits import ORDER, ROW_BYTES, Amplitudes, Discs, code_of, exits
from mpibloch.signals.families import Net
from mpibloch.signals.layout import ELASTIC_EDGE, Layout
from mpibloch.signals.waves import Waves

FIELD_BYTES = 96 << 20
BATCH = 1 << 20  # numbers in the arrays of one step
FAINTEST_PAIR = 1e-9  # the product of two discs' powers, behind several layers, below which they do not beat
FAINT_PAIR = 0.01  # times the accuracy: the same for `fast`
BARE_SAMPLES = 16  # of an aperture, where the settings ask for no mean
SCOUT_ACCURACY, USUAL_ACCURACY = 1e-6, 1e-4
FIRST_SAMPLES, MAX_LEVEL = 400, 10
# The first spacing is such that a beam of this g, in Å⁻¹, gains this phase on the direct one from node to
# node. The self-check refines it.
TYPICAL_G, FIRST_PHASE = 8.0, 3.4

# Some of the terms of some points' images: the points, the terms' G as [term, 2], and [point, foil, term].
Terms = tuple[Integers, Floats, Complexes]


class Elastic(Signal):
    """Every method but `fast` takes every term here."""

    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self.stack, self.k = experiment.stack, experiment.geometry.wavenumber
        self.solvers = [FieldSolver(slab.medium, experiment.beam.energy) for slab in self.stack.slabs]
        self.layout = Layout(
            dict.fromkeys(("intensity", "magnetic"), (("edge", 1), ("thickness", len(self.stack.series))))
        )
        self.edges, self.constants = ELASTIC_EDGE, {}
        self._cone, self._shape, self._probe = (
            experiment.beam.cone,
            experiment.detector.shape,
            experiment.probe,
        )
        self._radius = self.k * experiment.beam.convergence
        self._last_waves, self._last_amplitudes, self._last_spiral = Cache(0), Cache(0), Cache(0)
        self._discs = Cache(1 << 24)

    def waves(self, accuracy: float) -> Waves:
        waves: Waves = self._last_waves.get(accuracy, lambda: self._new_waves(accuracy))
        return waves

    def discs(self, tilt: Floats, radius: float) -> Discs:
        """They are the same at any accuracy."""
        found: Discs = self._discs.get(
            (tilt.tobytes(), radius), lambda: Discs.of(self.experiment, self._scout, tilt, radius)
        )
        return found

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        probe = self._probe if settings.level else None
        computed, places = distinct(canonical(self.rotations, points)[0])
        foils, pixels = len(self.stack.series), probe.x.size * probe.y.size if probe else 1
        values = np.zeros((2, foils, len(computed), pixels))
        starts = np.flatnonzero(np.append(True, np.diff(computed[:, :2], axis=0).any(axis=1)))
        for start, stop in zip(starts, [*starts[1:], len(computed)], strict=True):
            tilt, own = computed[start, :2], values[0, :, start:stop]
            positions = computed[start:stop, 2:] - tilt
            if not self._cone:
                if share.index == 0:
                    self._add_spots(own[..., 0], tilt, positions, settings.accuracy)
                continue
            terms = self._over_cone if self._is_wide else self._over_detector
            for rows, frequencies, found in terms(tilt, positions, settings, share):
                own[:, rows] += self.image(found, frequencies, pixels).swapaxes(0, 1)
        return values[:, :, places].reshape(2 * foils, len(points), pixels)

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        if not self._cone:
            return Settings()
        if level > MAX_LEVEL:
            return None
        samples = FIRST_SAMPLES << level - 1 if self._shape else 0
        if tolerance is None and not self._shape and len(self.solvers) == 1:
            return Settings(level=1) if level == 1 else None
        spacing = FIRST_PHASE * self.k / (TYPICAL_G * float(self.stack.depths.max()))
        spacing = min(spacing * ((tolerance or 0.002) / 0.01) ** 0.2, self._radius / 2, 1.0)
        spacing /= math.sqrt(2) ** (level - 1)
        is_direct = self._direct_solves[0] * max(samples, 1) < 1.5 * self._lattice_solves(spacing)
        is_last = level == MAX_LEVEL and not samples
        return Settings(0.0, 0.0 if is_direct or is_last else spacing, 0.0, samples, level)

    def work(self, points: Floats, settings: Settings) -> Work:
        crystal, foils = self.experiment.crystal, len(self.stack.series)
        dearness = 20 if crystal.absorption else 1 if crystal.cell.centrosymmetric else 4
        size = Size(self._beam_count, 1, foils, dearness)
        field_seconds = method_at(Choice(WHOLE), settings.accuracy, 1).price(size)[0] * len(self.solvers) ** 3
        if not self._cone:
            tilts = distinct(canonical(self._scout.rotations, points[:, :2])[0])[0]
            return Work(0, len(tilts), len(distinct(points[:, :2])[0]), field_seconds, 2e-4 + 1e-5 * foils)
        samples, portion = max(settings.samples, 1), len(points) / self._point_count
        solves, alone = self._direct_solves
        fields = samples * max(solves * portion, alone)
        if settings.cone_spacing:
            lattice = self._lattice_solves(settings.cone_spacing)
            fields = min(
                ORDER**2 * fields,
                lattice * (1 if self._is_wide and self.experiment.tilt_count == 1 else portion),
            )
        pixels = math.prod(axis.values.size for axis in self.experiment.image_axes)
        pair_seconds = foils * (2e-6 * (10 if self._is_wide else 1) + 2e-8 * pixels / samples)
        parts = min(16, 1 + samples // FIRST_SAMPLES)
        return Work(0, fields, len(points) * samples, field_seconds, pair_seconds, parts)

    def working_bytes(self) -> int:
        return 200 * self._beam_count**2 + FIELD_BYTES + ROW_BYTES + 200 * BATCH

    def kinship(self, points: Floats) -> Floats:
        """Pixels that are a reflection apart take the same directions of the cone."""
        positions = points[:, 2:] - points[:, :2]
        if self._cone and all(self._net.real):
            basis = self._net.reflections[:, :2]
            positions = positions - np.rint(positions @ np.linalg.inv(basis)) @ basis
        rotations = self._scout.rotations
        return np.hstack([canonical(rotations, points[:, :2])[0], canonical(rotations, positions)[0]])

    def _add_spots(self, values: Floats, tilt: Floats, positions: Floats, accuracy: float) -> None:
        assert self._shape is not None
        found = exits(self.experiment, self.waves(accuracy), *tilt.tolist())
        with self.meter.step("pair"):
            for one in found:
                for part in _batches(len(positions), len(one.offsets)):
                    x = one.offsets[:, 0, None] - positions[part, 0]
                    wave, point = np.nonzero(np.abs(x) <= 1.001 * self.k * self._shape.half_widths[0])
                    passed = self._passes(x[wave, point], one.offsets[wave, 1] - positions[part][point, 1])
                    wave, point, passed = wave[passed > 0], point[passed > 0], passed[passed > 0]
                    power = np.abs(one.amplitudes[wave]) ** 2 * passed[:, None]
                    np.add.at(values[one.foils, part].T, point, power)

    def _over_detector(
        self, tilt: Floats, positions: Floats, settings: Settings, share: Share
    ) -> Iterator[Terms]:
        assert self._cone is not None
        discs, amplitudes = self._source(tilt, settings)
        offsets, weights = (share.of(part) for part in self._spiral(settings.samples))
        foils = len(self.stack.series)
        for part in _batches(len(positions) * len(weights), 8 * max(ORDER**2, foils)):
            point, node = np.divmod(np.arange(part.start, part.stop), len(weights))
            places = positions[point] + offsets[node]
            sample, disc = self._covering(places, discs)
            if not len(sample):
                continue
            kappa = places[sample] - discs.offsets[disc]
            a_nt = amplitudes.single(tilt + kappa, disc)
            with self.meter.step("pair", len(places)):
                a_nt *= np.sqrt(weights[node[sample], None] / self._cone.area)
                rows, row_of = np.unique(point[sample], return_inverse=True)
                means = np.add.reduceat(np.abs(a_nt) ** 2, row_of.searchsorted(np.arange(len(rows))))
                yield rows, np.zeros((1, 2)), means[..., None]
                if self._probe and settings.level:
                    a_nt *= self._phases(tilt, kappa)
                    for frequencies, beats in _beats(a_nt, sample, disc, row_of, discs, settings.accuracy):
                        yield rows, frequencies, beats

    def _over_cone(
        self, tilt: Floats, positions: Floats, settings: Settings, share: Share
    ) -> Iterator[Terms]:
        assert self._cone is not None and self._shape is not None
        discs, amplitudes = self._source(tilt, settings)
        kappa, weights = (share.of(part) for part in self._spiral(settings.samples))
        reach = self.k * self._shape.reach + self._radius
        low, high = positions.min(axis=0) - reach, positions.max(axis=0) + reach
        seen = np.flatnonzero(((discs.offsets >= low) & (discs.offsets <= high)).all(axis=1))
        pairs = [(np.zeros(2), seen, seen)]
        if self._probe and settings.level:
            pairs += _overlaps(discs, seen, 2 * self._radius, settings.accuracy)
        foils = len(self.stack.series)
        for part in _batches(len(kappa) * bool(len(seen)), len(seen) * foils):
            own = amplitudes.every(tilt + kappa[part], seen)
            own *= (weights[part] / self._cone.area)[:, None, None] ** 0.5
            products = []
            for g, first, second in pairs:
                lit = np.flatnonzero(self._in_cone(kappa[part] + g))
                if len(lit):
                    products.append((g, lit, seen.searchsorted(first), second))
            terms = np.zeros((len(positions), foils, len(products)), complex)
            x, y = (np.add.outer(kappa[part, i], discs.offsets[seen, i]) for i in (0, 1))
            passed = Cache(64 * BATCH)
            for term, (g, lit, first, second) in enumerate(products):
                if g.any():
                    shifted = kappa[part][lit] + g
                    phases = self._phases(tilt, kappa[part][lit]) * self._phases(tilt, shifted).conj()
                    phases *= 2 * (weights[part][lit, None] / self._cone.area) ** 0.5
                    product = amplitudes.every(tilt + shifted, second).conj()
                    product *= own[np.ix_(lit, first)] * phases[:, None]
                else:
                    product = np.abs(own) ** 2 + 0j
                with self.meter.step("pair", 0 if g.any() else len(lit) * len(positions)):
                    for row, (a, b) in enumerate(positions.tolist()):
                        through = passed.get(row, lambda: self._passes(x - a, y - b))  # noqa: B023
                        flat = product.reshape(-1, foils).view(float)
                        terms[row, :, term] = (through[np.ix_(lit, first)].ravel() @ flat).view(complex)
            yield np.arange(len(positions)), np.array([g for g, *_ in products]), terms

    def image(self, terms: Complexes, frequencies: Floats, pixels: int) -> Floats:
        """Re Σ terms[..., G] exp(iG·R), as [..., pixel]."""
        if self._probe is None or not frequencies.any():
            return np.asarray(terms.real)
        terms = np.ascontiguousarray(terms * self._probe.blur(frequencies), complex)
        image = np.zeros((*terms.shape[:-1], pixels))
        for part in _batches(len(frequencies), pixels):
            g = frequencies[part]
            rows, columns = np.outer(self._probe.y, g[:, 1]), np.outer(self._probe.x, g[:, 0])
            waves = (np.exp(-1j * rows)[:, None] * np.exp(-1j * columns)).reshape(pixels, -1)
            flat = np.ascontiguousarray(terms[..., part]).view(float).reshape(-1, 2 * len(g))
            image += (flat @ waves.view(float).T).reshape(image.shape)
        return image

    def _phases(self, tilt: Floats, kappa: Floats) -> Complexes:
        """[n, foil]: P, times the incoming half of the phase that the amplitudes are kept without."""
        assert self._probe is not None
        square = ((tilt + kappa) ** 2).sum(axis=1)
        lag = square / (self.k + np.sqrt(self.k**2 - square))
        own = self._probe.phase(kappa[:, 0] / self.k, kappa[:, 1] / self.k, self.k)
        return np.asarray(np.exp(1j * (own[:, None] - np.outer(lag, self.stack.depths[-1] / 2))))

    def _passes(self, x: Floats, y: Floats) -> Floats:
        assert self._shape is not None
        return self._shape.passes(x / self.k, y / self.k)

    def _in_cone(self, kappa: Floats) -> np.ndarray:
        square, inner = (kappa**2).sum(axis=-1), self.k * self.experiment.beam.inner
        return np.asarray((square <= self._radius**2 * (1 + 1e-9)) & (square >= inner**2 * (1 - 1e-9)))

    def _covering(self, places: Floats, discs: Discs) -> tuple[Integers, Integers]:
        """Every place with every disc that holds it, by rising place."""
        found, offsets, reach = [], discs.offsets, 1.001 * self._radius
        order = places[:, 0].argsort()
        x, y = places[order].T
        near = np.flatnonzero((offsets[:, 1] > y.min() - reach) & (offsets[:, 1] < y.max() + reach))
        low, high = (x.searchsorted(offsets[near, 0] + side * reach) for side in (-1, 1))
        for part in _batches(len(near), len(places) // 4):
            counts = (high - low)[part]
            disc = near[part].repeat(counts)
            place = np.arange(len(disc)) + (low[part] - counts.cumsum() + counts).repeat(counts)
            close = np.abs(y[place] - offsets[disc, 1]) < reach
            place, disc = order[place[close]], disc[close]
            inside = self._in_cone(places[place] - offsets[disc])
            found.append(place[inside] * len(offsets) + disc[inside])
        return np.divmod(np.sort(np.concatenate([np.zeros(0, np.int64), *found])), len(offsets))

    def _source(self, tilt: Floats, settings: Settings) -> tuple[Discs, Amplitudes]:
        discs, waves = self.discs(tilt, self._radius), self.waves(settings.accuracy)
        return discs, self._last_amplitudes.get(
            (tilt.tobytes(), settings.accuracy, settings.cone_spacing),
            lambda: Amplitudes(self.experiment, waves, discs, settings.cone_spacing),
        )

    def _spiral(self, count: int) -> tuple[Floats, Floats]:
        """Wave vectors over the aperture or the cone, whichever is smaller, and their solid angles."""
        shape = self._cone if self._is_wide else self._shape
        if shape is None:
            return np.zeros((1, 2)), np.ones(1)
        fold = 6 if np.isclose(np.abs(self._scout.rotations[:, 0, 0]), 0.5).any() else 4
        angles, weights = self._last_spiral.get(count, lambda: spiral(shape, count or BARE_SAMPLES, fold))
        return self.k * angles, weights

    def _new_waves(self, accuracy: float) -> Waves:
        method = method_at(Choice(WHOLE), accuracy, float(self.stack.depths.max()))
        return Waves(self.stack, self.solvers, method, self.meter, FIELD_BYTES)

    def _lattice_solves(self, spacing: float) -> float:
        tilt, across = self.experiment.beam.tilt, 2 * self._radius / spacing + ORDER
        spans = [
            np.ptp(axis) * self.experiment.geometry.scale(tilt.unit) / spacing for axis in (tilt.x, tilt.y)
        ]
        return float(
            min(self.experiment.tilt_count * across**2, (across + spans[0]) * (across + spans[1]))
            * math.pi
            / 4
        )

    @cached_property
    def _direct_solves(self) -> tuple[float, float]:
        """Without a lattice, for each sample of an aperture: for the whole job, and for one point alone."""
        per_tilt = self._point_count // self.experiment.tilt_count
        points = self.experiment.points(np.arange(0, per_tilt, 1 + per_tilt // 20_011))
        tilt = points[0, :2]
        discs = self.discs(tilt, self._radius)
        if self._is_wide:
            beats = (
                _overlaps(discs, np.arange(len(discs.codes)), 2 * self._radius, USUAL_ACCURACY)
                if self._probe
                else []
            )
            return self.experiment.tilt_count * (1 + len(beats) / 3), 1 + len(beats) / 3
        sample, disc = self._covering(points[:, 2:] - tilt, discs)
        kappa = (points[sample, 2:] - discs.offsets[disc]).round(DECIMALS - 2)
        solves = len(distinct(kappa)[0]) if len(kappa) else 1
        is_shared = solves < 0.5 * len(kappa)  # the pixels are commensurate with the reflections
        return self.experiment.tilt_count * solves * (1 if is_shared else per_tilt / len(points)), len(
            kappa
        ) / len(points)

    @cached_property
    def _scout(self) -> Waves:
        """Rough fields, which tell what discs several layers make."""
        return self._new_waves(SCOUT_ACCURACY)

    @cached_property
    def rotations(self) -> Floats:
        """Those that the pattern has. They would also move a probe's image."""
        rotations = [operations[0].rotation for operations in self.stack.operations]
        kept = [r for r in rotations if not self._shape or self._shape.keeps(r[:2, :2])]
        return np.array(kept[:1] if self._probe else kept)

    @cached_property
    def _net(self) -> Net:
        return Net.of(self._first_beams, math.inf)

    @cached_property
    def _first_beams(self) -> Floats:
        return self.solvers[self.stack.main].beams(*self.experiment.points(np.array([0]))[0, :2]).reflections

    @property
    def _beam_count(self) -> int:
        return self._first_beams.shape[1]

    @property
    def _is_wide(self) -> bool:
        return bool(self._shape and self._cone and self._shape.area >= self._cone.area)

    @property
    def _point_count(self) -> int:
        return math.prod(axis.values.size for axis in self.experiment.point_axes)


def _batches(count: int, numbers_each: int) -> Iterator[slice]:
    step = max(1, BATCH // max(1, numbers_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _faintest_pair(accuracy: float) -> float:
    return max(FAINTEST_PAIR, FAINT_PAIR * accuracy)


def _overlaps(
    discs: Discs, among: Integers, reach: float, accuracy: float
) -> list[tuple[Floats, Integers, Integers]]:
    """One of each ±G within the reach, with the discs g and h that have g⊥ − h⊥ = G."""
    found, faintest = [np.zeros((2, 0), np.int64)], _faintest_pair(accuracy)
    among = among[discs.power[among] * discs.power[among].max(initial=0) > faintest]
    for part in _batches(len(among), len(among)):
        own = among[part]
        gaps = discs.offsets[own, None] - discs.offsets[among]
        close = ((gaps**2).sum(axis=2) < reach**2) & (own[:, None] > among)
        first, second = np.nonzero(close & (np.outer(discs.power[own], discs.power[among]) > faintest))
        found.append(np.array([own[first], among[second]]))
    first, second = np.hstack(found)
    gaps = discs.offsets[first] - discs.offsets[second]
    order = (codes := code_of(gaps)).argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [(gaps[group[0]], first[group], second[group]) for group in groups if len(group)]


def _beats(
    a_nt: Complexes, sample: Integers, disc: Integers, row_of: Integers, discs: Discs, accuracy: float
) -> Iterator[tuple[Floats, Complexes]]:
    """G, and 2 a_g a_h* as [row, foil, G], of the discs that hold the same sample."""
    for lag in range(1, int(np.bincount(sample).max())):
        second = np.flatnonzero(sample[lag:] == sample[:-lag])
        second = second[
            discs.power[disc[second + lag]] * discs.power[disc[second]] > _faintest_pair(accuracy)
        ]
        if len(second):
            first = second + lag
            gaps = discs.offsets[disc[first]] - discs.offsets[disc[second]]
            _, named, term = np.unique(code_of(gaps), return_index=True, return_inverse=True)
            beats = np.zeros((row_of[-1] + 1, len(named), a_nt.shape[1]), complex)
            np.add.at(beats, (row_of[first], term), 2 * a_nt[first] * a_nt[second].conj())
            yield gaps[named], beats.swapaxes(1, 2)
