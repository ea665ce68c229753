"""The self-check settles a run's `Plan` on a few of its points: the beams, the sums, and then each mean.

It also measures what no plan refines, so that the budget is whole.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.crystal.displacements import GUESS_FACTOR
from mpibloch.methods.fast.thresholds import first_accuracy
from mpibloch.methods.table import METHODS
from mpibloch.plan import BeamSet, Plan, Share
from mpibloch.setup.spreads import grain_count
from mpibloch.signals.norms import Errors, limits_of
from mpibloch.simulation.beam_count import chosen_beams, cores_error, fewest_beams, missing_terms, named_error
from mpibloch.simulation.check_points import check_directions
from mpibloch.simulation.ensembles import BESIDE_RANDOM
from mpibloch.simulation.refinement import REDUCED_FINER, BeamsRule, CountRule, Rule, refine, with_count
from mpibloch.simulation.simulation import Mapper, Simulation, serial
from mpibloch.simulation.thermal_need import CHANNELLED, thermal_share
from mpibloch.simulation.trials import ANCHORS, FEW_BEAMS, MARGIN, SIDES, trial_of

FINEST_CHOOSING = first_accuracy(1e-3)  # of the sums that choose the beams for exact ones
FEW_SUMS = 8  # up to which `exact` is no slower than `fast` with its check
TIGHT, FEW_TIGHT_SUMS = 1e-3, 64  # below that tolerance its fields cost about as much as whole ones
FEW_ABSORBED_BEAMS = 200  # with more, one general eigensolve takes longer than the check
TRUNCATION_POINTS, MEASURED_POINTS = 4, 8  # for errors that are only reported
MEASURING = 2e-5, 2e-4  # the range of accuracy in which those are measured, as changes between two runs
ROUGH, ROUGH_BEAMS = 2e-4, 315  # for the changes with B and with vibration
NOISY, MOST_PHONONS = 2.0, 4  # times the tolerance that the phonons' noise may be, and their last level
RANDOM_TOLERANCE = 0.01  # of a standard error, for a method without a tolerance
RANDOM_MARGIN = Errors(1, 0.5, 1)  # the shares of the limits that a standard error may use
FIRST_PILOT = 3  # the level of the random grains whose scatter is measured,
PILOT_GAP = 3  # and how far at most below the job's: a small pilot misses the rare bright grains


Budget = dict[str, Errors | None]


@dataclass(frozen=True)
class Settled:
    plan: Plan
    budget: dict[str, Errors] = field(default_factory=dict)  # a line for each approximation that was measured


class SelfCheck:
    def __init__(self, simulation: Simulation, mapper: Mapper = serial) -> None:
        self._simulation, self._mapper, self._signal = simulation, mapper, simulation.signal
        self.trial = trial_of(simulation)
        self._is_random = simulation.experiment.sample.spreads.is_random
        self._rows = 2 * math.prod(simulation.layout.shapes["intensity"])  # those of intensity and magnetic
        self._known: dict[tuple[bytes, Plan], Floats] = {}
        self._tried: tuple[Floats, Plan] | None = None  # the best that has been computed
        self._reached: Plan | None = None  # by the stages that have ended

    def settle(self, measures_all: bool = True) -> Settled:
        """Unless it `measures_all`, the budget has only what it refines."""
        plan, is_chosen = self.first_plan(), self._simulation.experiment.reflections.is_chosen
        stages = ["beams"] * is_chosen + ["sums"]
        if is_chosen and self.trial.settles_sums_first:
            fewest = fewest_beams(self._simulation)
            plan, stages = with_count(plan, max(BeamsRule.USUAL, BeamsRule.enough(fewest))), stages[::-1]
        stages += ["means"] * plan.has_means + ["other errors"] * measures_all
        steps = {"beams": self._beams, "sums": self._sums, "means": self._means, "other errors": self._others}
        budget: Budget = {}
        for number, name in enumerate(stages, 1):
            self._simulation.meter.stage = f"{number} of {len(stages)} ({name})"
            plan, lines = steps[name](plan)
            self._reached, budget = plan, budget | lines
        if of_beams := budget.get("beams"):
            budget["beams"] = of_beams.beside(Errors(missing_terms(self._simulation, plan.beams)))
        return Settled(plan, {name: errors for name, errors in budget.items() if errors})

    def first_plan(self) -> Plan:
        """The first level of the means, and the accuracy that `fast` starts from."""
        simulation, experiment = self._simulation, self._simulation.experiment
        tolerance = self.trial.tolerance
        if simulation.ensembles and not self._has_ensemble(2):
            raise simulation.ensembles[0].too_many()
        directions = self._signal.directions(1, tolerance)
        plan = Plan(directions=directions, ensemble=1 if simulation.ensembles else None)
        most = FEW_SUMS if simulation.choice.tolerance >= TIGHT else FEW_TIGHT_SUMS
        has_few_sums = simulation.reuse.point_count <= most and not plan.has_means
        if experiment.crystal.absorption and simulation.beam_count > FEW_ABSORBED_BEAMS:
            has_few_sums = has_few_sums and simulation.choice.tolerance < TIGHT
        # `exact` chooses beams for each loss, and a step between them would bend a spectrum's continuum.
        has_few_sums = has_few_sums and (len(experiment.edges) <= 2 or simulation.choice.tolerance < TIGHT)
        has_few_beams = simulation.beam_count <= FEW_BEAMS and not experiment.beam.cone
        is_small = (has_few_sums or has_few_beams) and experiment.stack.has_one_lattice
        return replace(plan, accuracy=first_accuracy(tolerance) if tolerance and not is_small else 0.0)

    def likely_plan(self, level: int) -> Plan:
        """As far as it has been settled, and else a guess, with the directions at this level."""
        plan = self._reached or self.first_plan()
        is_reduced = bool(plan.accuracy) and self.trial.can_reduce
        if self._simulation.experiment.reflections.is_chosen and not plan.beams:
            zone = self._signal.solver.zone_axis() if is_reduced else None
            plan = replace(plan, beams=BeamSet(BeamsRule.USUAL, zone))
        return replace(
            plan,
            accuracy=self._tried[1].accuracy if self._tried else plan.accuracy,
            is_reduced=is_reduced,
            directions=self._signal.directions(level, self.trial.tolerance) or plan.directions,
            ensemble=plan.ensemble and min(level, 2),
        )

    def values(self, points: Floats, plan: Plan, is_job: bool = False) -> Floats:
        """[intensity or magnetic, (edge, thickness), point, pixel]. A small job keeps them as its result."""
        simulation = self._simulation
        rows = slice(self._rows)
        if plan.slicing or self.trial.has_many_samples(plan) or plan.ensemble:
            count = simulation.share_count(points, plan)
            is_kept = is_job and len(points) == simulation.point_count
            kept = slice(None) if is_kept else rows
            shares = self._mapper(
                lambda i: simulation.evaluate(points, plan, Share(i, count))[kept], range(count)
            )
            if is_kept:
                simulation.remember(points, plan, shares)
            values = sum(share[rows] for share in shares)
        else:
            pieces = np.array_split(points, math.ceil(len(points) / (SIDES if plan.accuracy else 1)))
            values = np.hstack(self._mapper(lambda piece: simulation.evaluate(piece, plan)[rows], pieces))
        return np.reshape(values, (2, self._rows // 2, len(points), -1))

    def enough_grains(self, scatter: float) -> int:
        """The level at which the standard error meets the tolerance, if one grain scatters by so much."""
        level = FIRST_PILOT
        tolerance = self.trial.tolerance or RANDOM_TOLERANCE
        while scatter / math.sqrt(grain_count(level)) > tolerance and self._has_ensemble(level + 1):
            level += 1
        return level

    def _beams(self, plan: Plan) -> tuple[Plan, Budget]:
        points, start, _ = self.trial.first_sums(replace(plan, accuracy=plan.accuracy or FINEST_CHOOSING))
        if self.trial.settles_sums_first and plan.accuracy:
            start = replace(start, accuracy=plan.accuracy)

        def compare(fewer: Plan, more: Plan, filled: float = 0.0) -> Errors:
            if fewer.is_reduced:  # a reference with beams of its own also shows what sharing them changes
                more = replace(more, is_reduced=False)
            if start.is_reduced:
                fewer, more = (replace(one, accuracy=plan.accuracy / REDUCED_FINER) for one in (fewer, more))
            better = self._at(points, more)
            if filled:
                deficits = filled * self._signal.core_deficits()
                better = better / (1 - deficits.repeat(self._rows // 2 // len(deficits)))[:, None, None]
            return self.trial.beams_errors(plan, self._at(points, fewer), better)

        start = replace(start, is_reduced=start.is_reduced and bool(plan.accuracy))
        beams, errors = chosen_beams(self._simulation, start, compare)
        return replace(plan, beams=beams), {"beams": errors}

    def _sums(self, plan: Plan) -> tuple[Plan, Budget]:
        if not plan.accuracy:
            return plan, {"sums": Errors() if self.trial.tolerance else self._truncation()}
        points, start, rule = self.trial.first_sums(plan)
        exact = partial(self._at, points[-ANCHORS:], Plan(beams=plan.beams))

        def compare(tried: Plan, finer: Plan) -> Errors:
            self._tried, reference = (points, tried), self._at(points, finer)
            return self.trial.sums_errors(plan, self._at(points, tried), reference, exact)

        settled, errors = refine(rule, start, compare, limits_of(self._simulation.choice.tolerance, MARGIN))
        self._tried = (points, settled) if settled.accuracy else None
        plan = replace(plan, accuracy=settled.accuracy, is_reduced=settled.is_reduced)
        return plan, {"sums": errors or Errors()}

    def _truncation(self) -> Errors | None:
        """On a zone axis a method that selects terms can lose most of the intensity, without a sign."""
        simulation = self._simulation
        if not (METHODS[simulation.choice.name].truncates and self._signal.has_method):
            return None
        points = check_directions(simulation, TRUNCATION_POINTS)
        truncated = self.values(points, Plan())
        return self._signal.errors(truncated, self.values(points, Plan(first_accuracy(0.002))))

    def _others(self, plan: Plan) -> tuple[Plan, Budget]:
        """The errors of named beams, of the thermal electrons and of a guessed B."""
        experiment = self._simulation.experiment
        accuracy = float(np.clip(plan.accuracy or MEASURING[1], *MEASURING))
        points, rough, _ = self.trial.first_sums(replace(plan, accuracy=accuracy))
        rough = replace(rough, accuracy=accuracy if rough.is_reduced else rough.accuracy, is_reduced=False)
        plan, budget = self._thermal(plan, *self._tried or (points, rough))
        points = points[:: math.ceil(len(points) / MEASURED_POINTS)]

        def compare(fewer: Plan, more: Plan) -> Errors:
            return self.trial.beams_errors(plan, self._at(points, fewer), self._at(points, more))

        if not experiment.reflections.is_chosen:
            budget["beams"] = named_error(self._simulation.beam_count, rough, compare)
        budget["cores"] = cores_error(self._simulation, plan)
        if plan.beams:  # the changes below need few
            rough = replace(rough, accuracy=max(rough.accuracy, ROUGH))
            rough = with_count(rough, min(plan.beams.count, ROUGH_BEAMS))
        if experiment.detector.signal.is_energy_loss and experiment.model.thermal == "rechannelled":
            budget["thermal"] = (budget["thermal"] or Errors()).beside(self._vibration(plan, points, rough))
        if other := experiment.with_other_guess():
            twin = self._simulation.of_other(replace(other, model=replace(other.model, thermal="absorbed")))
            whole, coherent = self._at(points, rough), self._at(points, replace(rough, terms="coherent"))
            change = SelfCheck(twin, self._mapper).values(points, rough) - coherent
            if not experiment.detector.signal.is_energy_loss:
                change += (math.sqrt(GUESS_FACTOR) - 1) * (whole - coherent)  # as the diffuse power grows
            budget["displacements"] = self.trial.errors(plan, whole + change, whole)
        return plan, budget

    def _thermal(self, plan: Plan, points: Floats, tried: Plan) -> tuple[Plan, Budget]:
        """A thermal term's errors are known shares of it."""
        experiment = self._simulation.experiment
        term = next((one for one in self._signal.terms if one.is_thermal), None)
        if term is None:
            share = thermal_share(experiment) / CHANNELLED if experiment.model.is_thermal_chosen else 0
            return plan, {"thermal": Errors(share, share) if share else None}
        whole = self._at(points, tried)
        size = self._signal.errors(whole + self._at(points, replace(tried, terms="thermal")), whole)
        size = size._replace(magnetic_rms=0.0)
        noise = size.times(term.noise)
        while noise.rms > NOISY * self._simulation.choice.tolerance and plan.phonons < MOST_PHONONS:
            plan, noise = replace(plan, phonons=plan.phonons + 1), noise.times(1 / math.sqrt(2))
        return plan, {"phonons": noise if term.noise else None, "thermal": size.times(term.model_error)}

    def _vibration(self, plan: Plan, points: Floats, rough: Plan) -> Errors:
        """What the intensity of an energy loss lacks because the ionised atom is at rest."""
        at_rest = self._at(points, replace(rough, terms="coherent"))
        vibrating = self._at(points, replace(rough, terms="vibrating"))
        whole = self._at(points, rough)
        return self.trial.errors(plan, whole + vibrating - at_rest, whole)._replace(magnetic_rms=0.0)

    def _at(self, points: Floats, plan: Plan, is_job: bool = False) -> Floats:
        """`values`, each of which is computed once."""
        if (key := (points.tobytes(), plan)) not in self._known:
            self._known[key] = self.values(points, plan, is_job)
        return self._known[key]

    def _means(self, plan: Plan) -> tuple[Plan, Budget]:
        points = self.trial.mean_points(plan)
        tried = self.trial.stand_in(plan)
        values = partial(self._at, points, is_job=tried == plan)

        def compare(coarser: Plan, finer: Plan) -> Errors:
            return self._signal.errors(values(coarser), values(finer))

        rules: dict[str, Rule] = {}
        if plan.ensemble and not self._is_random:
            rules["ensemble"] = CountRule("ensemble", lambda n: n + 1 if self._has_ensemble(n + 1) else None)
        if plan.directions:
            rules["directions"] = self.trial.directions_rule(plan, points)
        budget: Budget = {}
        for name, rule in rules.items():
            tried, budget[name] = refine(rule, tried, compare, self.trial.mean_limits(plan, points))
        self._tried = points, replace(tried, ensemble=1) if self._is_random else tried
        if self._is_random:
            tried, budget["grains"] = self._random_grains(points, tried)
        return replace(tried, accuracy=plan.accuracy, is_reduced=plan.is_reduced), budget

    def _has_ensemble(self, level: int) -> bool:
        """Whether this level is within the limit. Beside random grains, the other means grow no further."""
        ensembles = self._simulation.ensembles
        if self._is_random and level > BESIDE_RANDOM:
            ensembles = [one for one in ensembles if one.is_of_grains]
        return math.prod(one.count(level) for one in ensembles) <= limits.SPREAD_SAMPLES

    def _random_grains(self, points: Floats, plan: Plan) -> tuple[Plan, Errors]:
        """Two sizes of a random sample too often agree by chance. So a pilot measures the scatter of the
        grains, and the job takes so many that the standard error meets the tolerance."""
        pilot = FIRST_PILOT
        while True:
            scatter = self._scatter(points, replace(plan, ensemble=pilot), grain_count(pilot))
            level = self.enough_grains(scatter.over(limits_of(1.0, RANDOM_MARGIN)))
            if level <= pilot + PILOT_GAP:
                standard_error = Errors(*(one / math.sqrt(grain_count(level)) for one in scatter))
                return replace(plan, ensemble=level), standard_error
            pilot = level - PILOT_GAP

    def _scatter(self, points: Floats, plan: Plan, count: int) -> Errors:
        """The standard deviation of one of the plan's grains, in the signal's norm."""
        grains = self._members(points, plan, count)
        mean, root = grains.mean(axis=0), math.sqrt(count)
        standard_error = self._signal.errors(mean + grains.std(axis=0, ddof=1) / root, mean)
        return Errors(*(one * root for one in standard_error))

    def _members(self, points: Floats, plan: Plan, count: int) -> Floats:
        """The `values` of each of the plan's random grains or arrangements, which has so many."""

        def member(number: int) -> Floats:
            return count * self._simulation.evaluate(points, plan, Share(number, count))[: self._rows]

        return np.reshape(self._mapper(member, range(count)), (count, 2, self._rows // 2, len(points), -1))
