"""The errors that the self-check has measured, as the result file and a run's messages give them."""

import math

from mpibloch.errors import listing
from mpibloch.methods.base import Choice
from mpibloch.methods.table import has_tolerance
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.spreads import grain_count
from mpibloch.signals.norms import limits_of
from mpibloch.simulation.refinement import BeamsRule
from mpibloch.simulation.self_check import Settled

NAMES = {
    "beams": "beams",
    "grid": "grid",
    "slices": "slices",
    "box": "box",
    "phonon_grid": "phonons' grid",
    "slant": "slant to the surface",
    "cores": "atoms' cores",
    "sums": "sums",
    "directions": "means over directions",
    "ensemble": "means over tilts and thicknesses",
    "grains": "random grains",
    "phonons": "phonons' noise",
    "thermal": "thermal model",
    "displacements": "guessed B",
}
DOUBTFUL = 2.0  # times the tolerance: a measured error past it earns a warning


def budget_lines(settled: Settled, choice: Choice) -> dict[str, float]:
    """Each is the least tolerance that it would meet."""
    limits = limits_of(1.0) if has_tolerance(choice) else limits_of(1.0)._replace(magnetic_rms=1.0)
    return {name: settled.budget[name].over(limits) for name in NAMES if name in settled.budget}


def stored_errors(settled: Settled, choice: Choice) -> dict[str, float]:
    """The errors by their names in `/errors`."""
    lines = budget_lines(settled, choice)
    found = {f"budget/{name}": error for name, error in lines.items()} | {
        "total": math.hypot(*lines.values())
    }
    found |= settled.budget["sums"]._asdict() if "sums" in lines else {}
    if means := [lines[name] for name in ("directions", "ensemble") if name in lines]:
        found["quadrature"] = max(means)
    return found | ({"standard": lines["grains"]} if "grains" in lines else {})


def total_text(settled: Settled, choice: Choice) -> str:
    lines = budget_lines(settled, choice)
    parts = ", ".join(f"{NAMES[name]} {_percent(error)}" for name, error in lines.items())
    return f"Estimated error: {_percent(math.hypot(*lines.values()))} rms" + (
        f" ({parts})." if parts else "."
    )


def notes_on(settled: Settled, experiment: Experiment) -> list[str]:
    """What the program has chosen."""
    plan, notes = settled.plan, []
    sites = [site for slab in experiment.stack.slabs for site in slab.medium.crystal.structure.sites]
    for source, origin in ("tabulated", "tabulated for room temperature"), ("guessed", "a typical value"):
        own = [site for site in sites if site.displacement_source == source]
        if values := listing(f"{site.label} {site.b_iso:g} Å²" for site in own):
            notes.append(f"B is not given, so it is {origin}: {values}.")
    if plan.beams:
        zone = f" of the zero-order Laue zone of {list(plan.beams.zone)}" if plan.beams.zone else ""
        notes.append(f"The self-check has chosen {plan.beams.count:,} beams{zone}.")
    if plan.slicing and "phonons" in settled.budget:
        notes.append(
            f"The self-check has chosen {plan.slicing.arrangements:,} arrangements of frozen phonons."
        )
    if "grains" in settled.budget:
        notes.append(
            f"The mean is over {grain_count(plan.ensemble or 1):,} random orientations and their images."
        )
    return notes


def doubts_on(settled: Settled, experiment: Experiment, choice: Choice) -> list[str]:
    """Warnings of the errors that are well past the tolerance."""
    lines = budget_lines(settled, choice)
    past = {name: _percent(error) for name, error in lines.items() if error > DOUBTFUL * choice.tolerance}
    doubts = []
    chosen = settled.plan.beams
    if "beams" in past and (not chosen or chosen.count == BeamsRule.COUNTS[-1]):
        cure = "no more are chosen" if chosen else "give more, or leave [reflections] out"
        doubts.append(f"reflections: these beams are too few, and leave an error of {past['beams']}; {cure}")
    if "sums" in past and not has_tolerance(choice):
        doubts.append(
            f'method: {choice.name} is off by {past["sums"]} here; method.name = "fast" is more accurate'
        )
    doubts += [
        f"the {NAMES[name]} leave an error of {past[name]}, and more samples would pass the limit"
        for name in ("directions", "ensemble", "grains")
        if name in past
    ]
    doubts += [
        f"multislice: the {NAMES[name]} can be refined no further, and the error from there is {past[name]}"
        for name in ("grid", "slices", "box", "phonon_grid")
        if name in past
    ]
    if "phonons" in past and settled.plan.slicing:
        doubts.append(f"the phonons' noise is still {past['phonons']} with the most arrangements allowed")
    if "thermal" in past and experiment.model.thermal == "absorbed":
        doubts.append(
            f"model.thermal: this job is past the limits within which thermally scattered electrons are "
            f"followed, and leaving them out may change it by {past['thermal']}"
        )
    return doubts


def _percent(error: float) -> str:
    return f"{error:.0%}" if error >= 0.1 else f"{error:.1%}" if error >= 0.001 else f"{100 * error:.1g}%"
