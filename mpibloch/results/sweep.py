"""The results of one job at several values of a key, as one result with a further axis."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mpibloch.axes import Axis, Dataset, Place, slices
from mpibloch.errors import InputError
from mpibloch.job.section import plain_key
from mpibloch.results.display import microscope_settings
from mpibloch.results.result import QUANTITIES, Content, Result, axes_of, edge_units
from mpibloch.results.units import joint_units

_UNITS = {"kev": "keV", "ev": "eV", "nm": "nm", "mrad": "mrad", "deg": "deg"}  # by the end of a key


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def swept_axis(key: str, values: Sequence[Any]) -> Axis:
    """`beam.energy_kev` gives the axis beam_energy, in keV. Values that are no numbers become labels."""
    name = re.sub(r"\W+", "_", plain_key(key)).strip("_")
    stem, _, ending = name.rpartition("_")
    name, units = (stem, _UNITS[ending]) if stem and ending in _UNITS else (name, "")
    if all(map(is_number, values)):
        return Axis(name, np.array(values, float), units)
    labels = [" ".join(str(value).split()) for value in values]
    if max(map(len, labels)) > 40 or len({*labels}) < len(labels):
        labels = [f"{name} {number}" for number in range(len(labels))]
    return Axis(name, np.arange(float(len(labels))), "", tuple(labels))


class Sweep(Result):
    """The further axis follows the edge's. `results` holds the plain result of each of its values."""

    def __init__(self, key: str, axis: Axis, results: Sequence[Result]) -> None:
        self.key, self.results, self._axis = key, tuple(results), axis

    @cached_property
    def _content(self) -> Content:
        first, name = self.results[0]._content, self._axis.name
        datasets = {path: values for path, values in first.datasets.items() if path.startswith("axes/")}
        datasets |= {q: np.stack([result[q] for result in self.results], axis=1) for q in QUANTITIES}
        datasets[f"axes/{name}"] = self._axis.values
        datasets["axes/mrad_per_g"] = np.array([result["axes/mrad_per_g"] for result in self.results])
        if self._axis.labels:
            datasets[f"axes/{name}_names"] = np.array(self._axis.labels, object)
        attributes = {
            "version": first.attributes["version"],
            "complete": all(result.complete for result in self.results),
            "compute_seconds": sum(result.attributes["compute_seconds"] for result in self.results),
        }
        units = first.units | {f"axes/{name}": self._axis.units}
        return Content(datasets, units, attributes, ("edge", name, *first.axis_names[1:]))

    @property
    def job(self) -> dict[str, Any]:
        raise InputError(f"a sweep has a job for each {self.key}; this takes one of its .results")

    def _labelled_at(self, place: Place | None) -> Dataset:
        axes = axes_of(self)
        edges, part = slices(axes, place)[:2]
        chosen = self.results[part]
        settings = [set(microscope_settings(result["job"]).items()) for result in chosen]
        note = f"# The first of a sweep of {self._axis.name}\n" if chosen[1:] else ""
        return replace(
            chosen[0]._labelled_at(None),
            axes=axes,
            data={name: self[name] for name in QUANTITIES},
            units=dict.fromkeys(QUANTITIES, joint_units(edge_units(self)[edges])),
            job=note + chosen[0].job_text,
            settings=dict(set.intersection(*settings)),
        ).at(place)
