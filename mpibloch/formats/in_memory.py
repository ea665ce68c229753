"""A dataset as an object of xarray or HyperSpy. Neither package is needed until it is asked for."""

from importlib import import_module
from typing import Any

import numpy as np

from mpibloch.axes import Dataset
from mpibloch.formats.exports import hyperspy_parts
from mpibloch.version import VERSION


def as_xarray(dataset: Dataset) -> Any:
    xarray, names = _optional("xarray"), [axis.name for axis in dataset.axes]
    coordinates = {
        axis.name: (axis.name, _distinct(axis.labels))
        if axis.labels
        else (axis.name, axis.values.copy(), {"units": axis.units})
        for axis in dataset.axes
    }
    variables = {
        name: (names, np.array(array), {"units": dataset.units[name]}) for name, array in dataset.data.items()
    }
    return xarray.Dataset(variables, coordinates, {"job": dataset.job, "version": VERSION})


def as_hyperspy(dataset: Dataset) -> Any:
    """Of the first quantity, as a .hspy file would hold it."""
    signals = _optional("hyperspy.api").signals
    _, array, axes, groups = hyperspy_parts(dataset)
    kind = signals.Signal2D if sum(not axis["navigate"] for axis in axes) == 2 else signals.Signal1D
    signal = kind(array.copy(), axes=[{k: v for k, v in axis.items() if k != "_type"} for axis in axes])
    for path, items in groups.items():
        tree, *branches = path.split("/")
        for key, value in items.items():
            getattr(signal, tree).set_item(".".join([*branches, key]), value)
    if signal_type := groups["metadata/Signal"]["signal_type"]:
        signal.set_signal_type(signal_type)
    return signal


def _distinct(labels: tuple[str, ...]) -> list[str]:
    """Two edges may have one name, and a selection by it would then be ambiguous."""
    return [f"{label} [{i}]" if labels.count(label) > 1 else label for i, label in enumerate(labels)]


def _optional(module: str) -> Any:
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if error.name not in (package, module):
            raise
        raise ImportError(f"this needs {package}, which is optional: pip install {package}") from None
