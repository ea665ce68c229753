"""The signal that an experiment's detector counts."""

from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Meter, Signal


def signal_of(experiment: Experiment, choice: Choice, meter: Meter) -> Signal:
    # Each is imported only if it is wanted, since a small job is mostly start-up.
    if experiment.detector.kind == "edx":
        from mpibloch.signals.x_rays import XRays

        return XRays(experiment, choice, meter)
    if experiment.detector.kind == "elastic":
        from mpibloch.signals.elastic import Elastic

        return Elastic(experiment, choice, meter)
    from mpibloch.signals.core_loss import CoreLoss

    return CoreLoss(experiment, choice, meter)
