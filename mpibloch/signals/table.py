"""The signal that an experiment's detector counts."""

from dataclasses import replace

from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.spreads import Spreads
from mpibloch.signals.base import Meter, Signal
from mpibloch.signals.thermal.obstacles import refuse_obstacles


def signal_of(experiment: Experiment, choice: Choice, meter: Meter) -> Signal:
    if experiment.model.thermal == "rechannelled":
        refuse_obstacles(experiment)
    return _with_means(experiment, choice, meter, in_mean=False)


def _with_means(experiment: Experiment, choice: Choice, meter: Meter, in_mean: bool) -> Signal:
    """Each mean is taken of the signal of an experiment that is without it. `in_mean`: over tilts."""
    beam, spreads = experiment.beam, experiment.sample.spreads
    if spreads == Spreads() and not beam.precession:
        return _of_one_foil(experiment, choice, meter, in_mean)
    from mpibloch.signals.averages import OverThicknesses, OverTilts
    from mpibloch.signals.grains import OverGrains

    kind: type[OverGrains | OverThicknesses | OverTilts]
    if spreads.thickness or spreads.wedge:
        kind, rest = OverThicknesses, replace(spreads, thickness=0.0, wedge=0.0)
    elif spreads.grains:
        kind, rest = OverGrains, Spreads()
    else:
        kind, rest, beam = OverTilts, Spreads(), replace(beam, precession=0.0)

    def make(sampled: Experiment) -> Signal:
        sample, plain = (
            replace(sampled.sample, spreads=rest),
            replace(sampled.beam, precession=beam.precession),
        )
        return _with_means(replace(sampled, sample=sample, beam=plain), choice, meter, kind is OverTilts)

    return kind(experiment, make)


def _of_one_foil(experiment: Experiment, choice: Choice, meter: Meter, in_mean: bool) -> Signal:
    # Each is imported only if it is wanted, since a small job is mostly start-up.
    is_followed = experiment.model.thermal == "rechannelled"
    if experiment.detector.kind == "edx":  # X-rays count the electrons that a wave has lost already
        if is_followed:
            from mpibloch.signals.thermal.x_rays import RechannelledXRays

            return RechannelledXRays(experiment, choice, meter)
        from mpibloch.signals.x_rays import XRays

        return XRays(experiment, choice, meter)
    if experiment.detector.kind == "elastic":
        from mpibloch.signals.elastic import Elastic

        signal = _with_halo(pattern := Elastic(experiment, choice, meter))
        if is_followed:
            from mpibloch.signals.thermal.patterns import WithDiffuse

            return WithDiffuse(signal, pattern)
        return signal
    from mpibloch.signals.core_loss import CoreLoss

    signal = _with_halo(loss := CoreLoss(experiment, choice, meter))
    if is_followed:
        from mpibloch.signals.thermal.background import WithBackground

        return WithBackground(signal, loss, in_mean)
    return signal


def _with_halo(signal: Signal) -> Signal:
    if not any(layer.amorphous for layer in signal.experiment.layers):
        return signal
    from mpibloch.signals.halo import WithHalo

    return WithHalo(signal.experiment, signal)
