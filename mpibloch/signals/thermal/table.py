"""Each signal with its thermally scattered electrons, and the experiments for which they are not followed."""

from mpibloch import limits
from mpibloch.errors import InputError
from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Meter, Signal


def rechannelled(experiment: Experiment, choice: Choice, meter: Meter) -> Signal:
    if experiment.detector.kind == "edx":
        from mpibloch.signals.thermal.x_rays import RechannelledXRays

        return RechannelledXRays(experiment, choice, meter)
    if experiment.detector.kind == "elastic":
        from mpibloch.signals.thermal.patterns import RechannelledPattern

        return RechannelledPattern(experiment, choice, meter)
    from mpibloch.signals.thermal.background import RechannelledLoss

    return RechannelledLoss(experiment, choice, meter)


def refuse_obstacles(experiment: Experiment) -> None:
    if cause := _obstacle(experiment):
        raise InputError(f'model.thermal: "rechannelled" {cause}')


def _obstacle(experiment: Experiment) -> str | None:
    if experiment.crystal.absorption != "tds":
        return 'follows the electrons that "tds" takes out, so it needs crystal.absorption = "tds"'
    if experiment.layers:
        return "follows electrons through one crystal, so not with [[layers]]"
    if experiment.sample.spreads.grains:
        return "follows electrons through one orientation, so not with sample.grains"
    if experiment.sample.thickness.max() > 10 * limits.THERMAL_NM:
        return f"has a limit of {limits.THERMAL_NM:g} nm on sample.thickness_nm"
    if experiment.detector.kind == "eels" and experiment.probe:
        return 'gives no background for the energy-loss image of a [probe]; detector.kind = "edx" has it'
    if experiment.detector.kind == "eels" and experiment.model.channelling == "single":
        return 'lets the outgoing wave channel, so not with model.channelling = "single"'
    return None
