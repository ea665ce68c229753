"""The signal that an experiment's detector counts, with its terms."""

from importlib import import_module
from typing import Any

from mpibloch.metering import Meter
from mpibloch.methods.base import Choice
from mpibloch.methods.table import WHOLE, is_sliced
from mpibloch.plan import Reuse
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Signal
from mpibloch.waves.bloch import BlochSolver

# For each kind: its signal, and its terms for amorphous layers and for phonons. Each is imported only if it
# is wanted, since a small job is mostly start-up. X-rays count the electrons of amorphous layers already.
SIGNALS = {
    "eels": ("eels.EnergyLoss", "halo.Halo", "background.Background"),
    "edx": ("edx.XRays", None, "thermal_edx.ThermalIonisation"),
    "elastic": ("elastic.Elastic", "halo.Halo", "diffuse.Diffuse"),
}
SLICED = {"eels": "sliced.SlicedLoss", "edx": "sliced.SlicedXRays", "elastic": "sliced.SlicedPattern"}


def signal_of(experiment: Experiment, choice: Choice, reuse: Reuse, meter: Meter) -> Signal:
    if is_sliced(choice):
        from mpibloch.multislice.solver import SliceSolver

        sliced: Signal = _imported(SLICED[experiment.detector.kind])(
            SliceSolver(experiment, choice, reuse, meter)
        )
        return sliced
    name, amorphous, thermal = SIGNALS[experiment.detector.kind]
    kind = _imported(name)
    choice = choice if kind.has_method else Choice(WHOLE, choice.tolerance)
    signal: Signal = kind(BlochSolver(experiment, experiment.stack, choice, reuse, meter))
    if amorphous and any(layer.amorphous for layer in experiment.layers):
        signal.terms.append(_imported(amorphous)(signal))
    if experiment.model.thermal == "rechannelled":
        signal.terms.append(_imported(thermal)(signal))
    return signal


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(".")
    return getattr(import_module(f"mpibloch.signals.{module}"), attribute)
