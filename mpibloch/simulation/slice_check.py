"""The self-check of multislice. It refines the grid, the slices, the box and the directions one after
another, on a few places of the probe and a few foils. The number of the phonons' arrangements follows from
their scatter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.symmetry import distinct
from mpibloch.plan import Plan, Slicing
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.norms import Errors, limits_of
from mpibloch.signals.sliced import SlicedSignal
from mpibloch.simulation.check_points import check_points
from mpibloch.simulation.refinement import CountRule, Rule, refine
from mpibloch.simulation.self_check import Budget, SelfCheck, Settled
from mpibloch.simulation.simulation import Mapper, Simulation, serial

# Of the limits, for each approximation; seldom do more than two come near it.
MARGIN = Errors(0.55, 0.5, 0.55)
NOISE_SHARES = 0.5, 0.8  # the least and the most for the phonons' noise, which gets what the others leave
# A level's error over its change to the next. Two samples of directions, or of the grid in one arrangement,
# each have an error of their own.
ERROR_PER_CHANGE = {
    "grid": 1.25,
    "slices": 1.25,
    "box": 1.25,
    "directions": 1.5,
    "samples": 0.8,
    "phonon_grid": 0.8,
}
LAST_LEVELS = {"grid": 7, "slices": 5, "box": 5, "directions": 6, "phonon_grid": 5}
MOST_BYTES = 1 << 30  # that a finer level may need, unless the second needs more
PLACES, SPAN, FOILS = 8, 24.0, 3  # of the probe that are tried, within so many Å; and of the foils
POINTS, APERTURES = 32, 4
# Times tan θ: all beams meet the T of the central one, though they cross the surface at other angles.
# It is the rms gap to Bloch waves for 30 nm of AlN, at 17 to 43°.
SLANT = 0.012
PILOT_VALUES = 48  # independent ones, which give the scatter to 10%; probes within 1 Å are not
MOST_PILOT = 8
PILOT_SHARE, MOST_ARRANGEMENTS = 8, 1000  # the job may have so many times the pilot's, and so many in all


@dataclass
class SlicingRule(Rule):
    """One level of a `Slicing`. Levels that change nothing are passed over."""

    name: str
    meaning: Callable[[Slicing], object]  # None if it is too large
    keeps_reference = False

    def reference(self, plan: Plan) -> Plan | None:
        assert plan.slicing
        for level in range(getattr(plan.slicing, self.name) + 1, LAST_LEVELS[self.name] + 1):
            finer = plan.slicing.at(self.name, level)
            if (meaning := self.meaning(finer)) != self.meaning(plan.slicing):
                return None if meaning is None else replace(plan, slicing=finer)
        return None


class SliceCheck(SelfCheck):
    def __init__(self, simulation: Simulation, mapper: Mapper = serial) -> None:
        super().__init__(simulation, mapper)
        assert isinstance(simulation.signal, SlicedSignal)
        self._sliced = simulation.signal
        self._limits = limits_of(simulation.choice.tolerance, MARGIN)
        fewer = _with_fewer_values(simulation)
        self._small = self if fewer is None else SliceCheck(simulation.of_other(fewer), mapper)
        experiment = simulation.experiment
        has_means = experiment.detector.shape or (experiment.edges and experiment.beam.cone)
        self._points = check_points(simulation, APERTURES if has_means else POINTS)

    def first_plan(self) -> Plan:
        if self._simulation.ensembles and not self._has_ensemble(2):
            raise self._simulation.ensembles[0].too_many()
        return Plan(slicing=Slicing(), ensemble=1 if self._simulation.ensembles else None)

    def likely_plan(self, level: int) -> Plan:
        guess = replace(self.first_plan(), slicing=Slicing(box=2, arrangements=4))
        return self._reached or guess

    def likely_seconds(self) -> float:
        """Of the trials, at their prices."""
        small, tried = self._small, Slicing(directions=0, is_thinned=True)
        plans = [
            tried,
            replace(tried, grid=2, phonon_grid=2),
            replace(tried, box=2),
            Slicing(directions=0),
            tried,
        ]
        plans += [Slicing(), Slicing(directions=2)] * self._sliced.samples_directions
        return sum(small._simulation.cost(small._points, Plan(slicing=one)).seconds for one in plans)

    def settle(self, measures_all: bool = True) -> Settled:
        signal = self._sliced
        has_phonons = signal.solver.specimen.has_arrangements
        names = ["grid", "slices", "box", "directions", *["phonon_grid"] * has_phonons]
        plan, budget = replace(self.first_plan(), ensemble=None), Budget()
        stages = len(names) + has_phonons + bool(self._simulation.ensembles) + measures_all
        numbers = iter(range(1, stages + 1))

        def begin(name: str) -> None:
            self._simulation.meter.stage = f"{next(numbers)} of {stages} ({name.replace('_', ' ')})"

        for name in names:
            begin(name)
            plan, budget[name] = self._small._level(name, plan)
        if self._simulation.ensembles:
            begin("means")
            plan, budget["ensemble"] = self._small._ensemble(plan)
        if has_phonons:
            begin("phonons")
            others = math.hypot(*(one.rms for one in budget.values() if one))
            plan, budget["phonons"] = self._arrangements(plan, others)
        self._reached = plan
        if measures_all:
            begin("other errors")
            budget |= self._small._unrefined(plan)
        return Settled(plan, {name: errors for name, errors in budget.items() if errors})

    def _whole(self, plan: Plan, mean: Plan | None = None) -> Floats:
        """The values of the mean waves, by `mean` if that is given, and of one arrangement on the plan's
        grid."""
        assert plan.slicing
        values = self._at(self._points, replace(mean or plan, terms="coherent"))
        if self._sliced.solver.specimen.has_arrangements:
            slicing = Slicing(phonon_grid=plan.slicing.phonon_grid)
            values = values + self._at(self._points, replace(plan, slicing=slicing, terms="thermal"))
        return values

    def _level(self, name: str, plan: Plan) -> tuple[Plan, Errors | None]:
        """The other levels are held at the first, where a trial costs least."""
        assert plan.slicing
        last: list[Errors] = []
        kind = "samples" if name == "directions" and self._simulation.experiment.probe else name

        def compare(coarser: Plan, finer: Plan) -> Errors:
            values, better = self._whole(coarser), self._whole(finer)
            change = self._signal.errors(values, better)
            # At one place of the probe, most of the change with the phonons' grid is that arrangement's own.
            if name == "phonon_grid" and values.shape[3] > 1:
                means = (one.mean(axis=3, keepdims=True) for one in (values, better))
                change = self._signal.errors(*means).beside(change.times(1 / values.shape[3]))
            last.append(change.times(ERROR_PER_CHANGE[kind]))
            return last[-1]

        rule = SlicingRule(name, lambda slicing: self._meaning(name, slicing))
        keeps_slices = "grid" in name or (name == "box" and self._sliced.solver.box(1).is_exact)
        start = Slicing(directions=int(name == "directions"), is_thinned=keeps_slices)
        settled, errors = refine(rule, Plan(slicing=start), compare, self._limits)
        if last and not errors:  # the last level has been reached
            errors = last[-1].times(1 / math.sqrt(2))
        return replace(plan, slicing=plan.slicing.at(name, getattr(settled.slicing, name))), errors

    def _meaning(self, name: str, slicing: Slicing) -> object:
        signal = self._sliced
        if signal.working_bytes(slicing) > max(MOST_BYTES, signal.sliced_bytes()):
            return None
        if name == "directions" and not signal.samples_directions:
            return "none"
        return signal.passes(self._points[0, :2], slicing, 0 if name == "phonon_grid" else None)

    def _ensemble(self, plan: Plan) -> tuple[Plan, Errors | None]:
        def compare(coarser: Plan, finer: Plan) -> Errors:
            return self._signal.errors(self._whole(first, coarser), self._whole(first, finer))

        first = Plan(slicing=Slicing())
        rule = CountRule("ensemble", lambda n: n + 1 if self._has_ensemble(n + 1) else None)
        settled, errors = refine(rule, replace(first, ensemble=1), compare, self._limits)
        return replace(plan, ensemble=settled.ensemble), errors

    def _arrangements(self, plan: Plan, other_errors: float) -> tuple[Plan, Errors]:
        """So many that the standard error keeps the limits. The pilot's are the first of the job's own."""
        assert plan.slicing
        simulation, points = self._simulation, self._points
        is_one_block = (
            simulation.reuse.is_one_tilt and simulation.block_points == simulation.reuse.point_count
        )
        # A whole pattern costs no more than a few pixels.
        if is_one_block and not simulation.experiment.edges:
            points = simulation.asked.points(np.arange(simulation.reuse.point_count))
        tolerance, single = simulation.choice.tolerance, replace(plan, ensemble=None)
        left = math.sqrt(max(1 - (other_errors / tolerance) ** 2, 0))
        limits = limits_of(tolerance * float(np.clip(left, *NOISE_SHARES)))
        coherent = self.values(points, replace(single, terms="coherent"))
        independent = len(points) * len(distinct(self._sliced.solver.scan.places.round())[0])
        pilot = min(1 + math.ceil(PILOT_VALUES / independent), MOST_PILOT)
        while True:
            scatter = self._scatter_of(points, single, coherent, pilot)
            count = min(max(pilot, math.ceil(scatter.over(limits) ** 2)), MOST_ARRANGEMENTS)
            if count <= PILOT_SHARE * pilot:
                slicing = plan.slicing.at("arrangements", count)
                return replace(plan, slicing=slicing), scatter.times(1 / math.sqrt(count))
            pilot = math.ceil(2 * count / PILOT_SHARE)

    def _scatter_of(self, points: Floats, plan: Plan, coherent: Floats, count: int) -> Errors:
        """The standard deviation of one arrangement, from so many."""
        assert plan.slicing
        thermal = replace(plan, slicing=plan.slicing.at("arrangements", count), terms="thermal")
        each = self._members(points, thermal, count)
        deviations = (each - each.mean(axis=0)) * math.sqrt(count / (count - 1))
        whole = np.tile(coherent + each.mean(axis=0), (1, 1, count, 1))
        errors = self._signal.errors(whole + np.concatenate(deviations, axis=2), whole)
        return errors._replace(largest=0.0)  # so few cannot tell it

    def _unrefined(self, plan: Plan) -> Budget:
        """The errors of leaving out the thermal electrons, of a slanted beam, and of a guessed B."""
        experiment, first = self._simulation.experiment, Plan(slicing=Slicing(directions=0, is_thinned=True))
        solver, budget = self._sliced.solver, Budget()
        if not solver.specimen.has_arrangements:
            budget |= self._thermal(plan, self._points, plan)[1]
        tilted = solver.passes(self._points[-1, :2], Slicing(), None)[0]
        if slant := SLANT * float(np.hypot(*solver.slope(tilted))):
            budget["slant"] = Errors(slant, slant)
        if other := experiment.with_other_guess():
            twin = SliceCheck(self._simulation.of_other(other), self._mapper)
            twin._points = self._points
            budget["displacements"] = self._signal.errors(twin._whole(first), self._whole(first))
        return budget


def _with_fewer_values(simulation: Simulation) -> Experiment | None:
    """The experiment with a few of its foils and of its probe's places, if it has more."""
    experiment = fewer = simulation.experiment
    probe, series = experiment.probe, np.sort(experiment.sample.thickness)
    if len(series) > FOILS:
        chosen = series[np.linspace(0, len(series) - 1, FOILS + 1).astype(int)[1:]]
        fewer = replace(fewer, sample=replace(experiment.sample, thickness=chosen))
    if probe and experiment.pixels > PLACES + 1:
        middle = _brightest_place(simulation)
        across = min(len(probe.x), PLACES // min(len(probe.y), 2))
        x, y = _few(probe.x, middle[0], across), _few(probe.y, middle[1], PLACES // across)
        fewer = replace(fewer, probe=replace(probe, x=x, y=y))
    return None if fewer is experiment else fewer


def _brightest_place(simulation: Simulation) -> Floats:
    """The place of the probe that is nearest to an atom of the rarest edge; without edges, the middle one."""
    solver = simulation.signal.solver
    places, box = solver.scan.places[:: 1 + len(solver.scan.places) // 2000], solver.box(1)
    places = places[np.hypot(*(places - places.mean(axis=0)).T).argsort(kind="stable")]
    if not simulation.experiment.edges:
        return np.asarray(places[0])
    edge = np.argmin([counts.sum() for counts in solver.ionised_per_area(box)])
    slab = next(slab for slab in box.planes if solver.specimen.cells[slab].groups[edge].max() >= 0)
    planes = box.planes[slab]
    atoms = planes.positions[solver.specimen.cells[slab].groups[edge] >= 0, :2]
    gaps = (places[:, None] - atoms[:: 1 + len(atoms) // 500]) @ np.linalg.inv(planes.sides)
    distances = np.linalg.norm((gaps - np.rint(gaps)) @ planes.sides, axis=2).min(axis=1)
    return np.asarray(places[distances.round(1).argmin()])


def _few(axis: Floats, middle: float, count: int) -> Floats:
    """The value nearest to the middle, and others about it at uneven steps, which no lattice repeats."""
    near = np.unique(axis[np.abs(axis - middle) <= SPAN / 2 + np.abs(axis - middle).min()])
    first = np.abs(near - middle).argmin()
    steps = np.rint(np.arange(8 * count) * 0.381966 % 1 * len(near)).astype(int)
    return np.sort(near[list(dict.fromkeys(((first + steps) % len(near)).tolist()))[:count]])
