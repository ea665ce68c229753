"""How many beams a job needs, and the error of those that it has."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from mpibloch.errors import InputError
from mpibloch.plan import BeamSet, Plan
from mpibloch.quadrature.families import ConeInFamilies
from mpibloch.signals.norms import Errors, limits_of
from mpibloch.simulation.refinement import BeamsRule, refine, with_count
from mpibloch.simulation.simulation import Simulation

# With beams from every Laue zone, each doubling changes the result about as much as the last, until the
# Debye–Waller factor cuts the potential off. The first few are the strong ones, and gain faster.
CUT_OFF, STRONG = 4000, 160  # beams; from series of up to 5,000 in Fe, Co, Ni, Gd, CoPt, FeGe and NiO
# A cone on a zone axis needs the zero layer most, whose error falls as count^−1.2. That of a count is then
# this share of the last doubling's change; less under a probe, which starts with the far beams.
IN_LAYER, UNDER_PROBE = 0.7, 0.4
FAR_ZONES = 0.006  # what the higher zones then lack, in dark field of MgO and SrTiO₃ against 2,500 beams
CHANNELLED = 10.0  # Å⁻¹ beyond a probe's own directions, which the beams must reach on a zone axis
HIGHER_ZONES = 1.5  # times the tolerance that they may add; with them, an image takes ten times as long
HOPELESS = 0.03  # the error, or thrice the tolerance if that is more, at which a job is refused
# An image off the axis takes beams until the terms that it lacks are within this share of the tolerance.
# Those of a very thin foil hardly end, and only tell where its surfaces cut the lattice.
MISSING_TERMS, MOST_FOR_TERMS, MANY = 0.7, 315, BeamSet(1260)
LEAST_HIGHER = 0.2  # of the cores' deficit, by which the zero layer was off from 3D multislice in SrTiO₃


class Compare(Protocol):
    def __call__(self, fewer: Plan, more: Plan, filled: float = 0.0) -> Errors:
        """The values of `more` are first raised by the share `filled` of the signal's `core_deficits`."""


def chosen_beams(simulation: Simulation, plan: Plan, compare: Compare) -> tuple[BeamSet, Errors]:
    """The fewest that keep the tolerance, and their error.

    On a zone axis a cone needs many beams of the zero layer, and X-rays are spared their deficit in the
    atoms' cores. So there the higher zones are left out, if they add little.
    """
    solver, deficit = simulation.signal.solver, float(simulation.signal.core_deficits().max())
    tolerance = simulation.choice.tolerance
    is_wanted = plan.is_reduced or (deficit > tolerance and not simulation.experiment.sample.spreads.grains)
    if is_wanted and (zone := solver.zone_axis()):
        every = BeamSet(BeamsRule.USUAL)
        g = solver.reflections(simulation.experiment.stack.main, beams=every).T
        hkl = g @ np.linalg.inv(simulation.experiment.geometry.reciprocal)
        flat = BeamSet(int((np.abs(hkl @ zone) < 0.5).sum()), zone)
        fewer, more = (replace(plan, beams=one, is_reduced=False) for one in (flat, every))
        higher = min(compare(fewer, more, filled) for filled in (0, 1 / 3, 2 / 3, 1))  # less on an axis
        if higher.over(limits_of(1.0)) <= max(HIGHER_ZONES * tolerance, deficit):
            beams, errors = _refined(simulation, plan, zone, compare, tolerance)
            return beams, errors.beside(higher._replace(rms=max(higher.rms, LEAST_HIGHER * deficit)))
    return _refined(simulation, plan, None, compare, max(tolerance, deficit / 3))


def cores_error(simulation: Simulation, plan: Plan) -> Errors | None:
    """The greatest of the edges' deficits, unless the beams lie in one plane."""
    deficit, signal = float(simulation.signal.core_deficits().max()), simulation.signal
    g = signal.solver.reflections(signal.stack.main, beams=plan.beams)
    return Errors(deficit, deficit) if deficit and np.linalg.matrix_rank(g, 1e-6) == 3 else None


def named_error(count: int, plan: Plan, compare: Callable[[Plan, Plan], Errors]) -> Errors:
    """Of the job's own beams, against more from every Laue zone. The very many are held against fewer."""
    most = BeamsRule.COUNTS[-1]
    if count > most / 1.5:
        fewer = min(count // 2, most)
        return compare(with_count(plan, fewer), plan).times(_remainder(fewer, count))
    more = min(max(2 * count, BeamsRule.USUAL), most)
    return compare(plan, with_count(plan, more)).times(1 + _remainder(count, more))


def _remainder(fewer: int, more: int) -> float:
    """The error of the greater count, over the change between the two, with beams from every Laue zone."""
    doublings_left = math.log2(max(CUT_OFF / more, 1.6))
    return doublings_left / math.log2(more / fewer) * math.sqrt(min(fewer / STRONG, 1))


class _Law(NamedTuple):
    """Errors over the change from one count to a greater."""

    judged: float  # of the lesser, as it is held against the tolerance
    of_fewer: float
    of_more: float

    @classmethod
    def off_axis(cls, fewer: int, more: int) -> "_Law":
        return cls(1, 1 + _remainder(fewer, more), _remainder(fewer, more))

    @classmethod
    def on_axis(cls, has_probe: bool) -> "_Law":
        return cls(2 * IN_LAYER, 2 * IN_LAYER, UNDER_PROBE if has_probe else IN_LAYER)


class _CountSearch:
    """The loop's comparison of two counts. It notes which of them will do, and its error."""

    def __init__(self, compare: Compare, tolerance: float, on_axis: _Law | None) -> None:
        self._compare, self._tolerance, self._on_axis = compare, tolerance, on_axis
        self.rule, self.limits = BeamsRule(doublings=1 if on_axis else 2), limits_of(tolerance)
        self.count, self.errors = 0, Errors()

    def __call__(self, fewer: Plan, more: Plan) -> Errors:
        assert fewer.beams and more.beams
        rule, self.count = self.rule, fewer.beams.count
        if not self._on_axis and self.count == rule.USUAL:
            judged = self._by_last_reference(fewer)
            if judged.over(self.limits) <= 1:
                return judged
        law = self._on_axis or _Law.off_axis(self.count, more.beams.count)
        change = self._compare(fewer, more)
        if more.beams.count <= rule.doubled(self.count, rule.doublings):
            self._refuse_hopeless(change.rms, law, more.beams.count)
        judged, self.errors = change.times(law.judged), change.times(law.of_fewer)
        if judged.over(self.limits) > 1 and more.beams.count == rule.doubled(self.count):
            self.count, self.errors = more.beams.count, change.times(law.of_more)  # it may do, unchecked
            return self.errors
        return judged

    def _by_last_reference(self, usual: Plan) -> Errors:
        """That of half the count is at hand, and the next costs far more."""
        count, known = self.rule.USUAL, self.rule.doubled(self.rule.USUAL)
        change = self._compare(usual, with_count(usual, known))
        self.errors = change.times(_Law.off_axis(count, known).of_fewer)
        return self.errors.times(1 / _Law.off_axis(count // 2, known).of_fewer)

    def _refuse_hopeless(self, change: float, law: _Law, more: int) -> None:
        at_best = change * law.of_more * (more / self.rule.COUNTS[-1]) ** 2
        if at_best > max(HOPELESS, 3 * self._tolerance):
            raise _too_many(f"from {self.count} to {more} it still changes by {change:.0%}")


def _refined(
    simulation: Simulation, plan: Plan, zone: tuple[int, ...] | None, compare: Compare, tolerance: float
) -> tuple[BeamSet, Errors]:
    experiment = simulation.experiment
    diameter = 2 * simulation.signal.k * experiment.beam.convergence
    is_on_axis = bool(zone or simulation.signal.solver.zone_axis(diameter))  # and its discs overlap
    search = _CountSearch(compare, tolerance, _Law.on_axis(bool(experiment.probe)) if is_on_axis else None)
    first = min(BeamsRule.enough(fewest_beams(simulation)), BeamsRule.COUNTS[-2])
    refine(search.rule, replace(plan, beams=BeamSet(first, zone)), search, search.limits)
    far_zones = FAR_ZONES if is_on_axis and not zone else 0
    return BeamSet(search.count, zone), search.errors._replace(rms=search.errors.rms + far_zones)


def fewest_beams(simulation: Simulation) -> float:
    """A probe's image needs the reflections across its cone, even where single directions do not.

    A job that needs too many is refused.
    """
    experiment, solver = simulation.experiment, simulation.signal.solver
    if not experiment.probe:
        return 0
    radius = experiment.geometry.wavenumber * experiment.beam.convergence
    count = max(
        solver.zolz(slab, 2 * radius).members(radius + CHANNELLED) for slab in experiment.stack.crystals
    )
    if count > BeamsRule.COUNTS[-1] / 1.25:
        raise _too_many(f"a probe on so large a cell needs about {2 * round(count, -2):,.0f} beams")
    allowed = MISSING_TERMS * simulation.choice.tolerance
    for few in BeamsRule.COUNTS:
        if few == MOST_FOR_TERMS or missing_terms(simulation, BeamSet(few)) <= allowed:
            break
    return max(count, few)


def missing_terms(simulation: Simulation, beams: BeamSet | None) -> float:
    """What an edge's image lacks, off a zone axis, because some oblique reflections are not among the beams.

    The beams are tried on single directions, which cannot show this.
    """
    experiment, solver, k = simulation.experiment, simulation.signal.solver, simulation.signal.k
    cone, main = experiment.beam.cone, experiment.stack.main
    if not (experiment.probe and experiment.edges and cone) or solver.zone_axis(2 * k * cone.outer):
        return 0.0
    families = ConeInFamilies(cone, k, experiment.probe, experiment.stack.thicknesses[main])
    own, of_many = (families.oblique_power(solver.reflections(main, beams=one)) for one in (beams, MANY))
    atoms = min(len(sites.atoms.positions) for sites in simulation.signal.sites)  # their phases are unlike
    return math.sqrt(max(of_many - own, 0) / atoms)


def _too_many(cause: str) -> InputError:
    return InputError(
        f"reflections: Bloch waves cannot give this with up to {BeamsRule.COUNTS[-1]:,} beams: {cause}. "
        "Take a smaller cell; or give reflections.count, and the run reports the error of so many"
    )
