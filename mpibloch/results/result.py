"""Reading a result file."""

import os
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.axes import Axis, Dataset, Place, slices
from mpibloch.errors import InputError
from mpibloch.formats.hdf5 import axis_names, read_hdf5, read_values
from mpibloch.job.model import Job
from mpibloch.results.checksums import SHARES, damage
from mpibloch.results.display import Labelled, microscope_settings, summary_html
from mpibloch.results.migration import current_job
from mpibloch.results.units import joint_units

FORMAT_VERSION = 2
ASKED = "restart/job"  # the job as it was read, before its beams were chosen
QUANTITIES = ("intensity", "magnetic")


@contextmanager
def opened(source: Path | bytes, is_input: bool = True) -> Iterator[h5py.File]:
    """A result file, for reading."""
    if isinstance(source, Path) and not source.is_file():
        raise InputError(f"{source}: {'this is a folder' if source.is_dir() else 'no such file'}")
    if isinstance(source, Path) and os.access(source, os.R_OK) and not h5py.is_hdf5(source):
        raise InputError(f"{source}: not an mpibloch result (it is not an HDF5 file)")
    with read_hdf5(source, is_input) as file:
        version = file.attrs.get("format_version")
        if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
            raise InputError(
                f"{source!s}: format version {version} is from a newer mpibloch; upgrade to read it"
            )
        if version is None or any(name not in file for name in (*QUANTITIES, "job", "axes")):
            raise InputError(f"{source!s}: not an mpibloch result (it lacks /intensity, /job or the axes)")
        yield file


def held_jobs(file: h5py.File) -> list[str]:
    """The texts of the jobs whose result this is."""
    texts = [read_values(file[name]) for name in ("job", ASKED) if name in file]
    if (version := file.attrs["format_version"]) < FORMAT_VERSION:
        from mpibloch.job.reader import read_job

        with suppress(InputError, ValueError, LookupError):  # it is then no job of today's
            texts.append(read_job(tomllib.loads(current_job(texts[0], version))).text)
    return texts


@dataclass(frozen=True)
class Content:
    datasets: dict[str, Any]
    units: dict[str, str]
    attributes: dict[str, Any]
    axis_names: tuple[str, ...]

    @classmethod
    def of(cls, file: h5py.File, main: str) -> "Content":
        """The whole file, whose axes are those of the dataset `main`."""
        attributes = dict(file.attrs)  # first, so that a file finished meanwhile is not called complete
        datasets, units, names = {}, {}, axis_names(file[main])

        def read(name: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Dataset):
                datasets[name], units[name] = read_values(item), item.attrs.get("units", "")

        file.visititems(read)
        if tuple(len(datasets[f"axes/{name}"]) for name in names) != datasets[main].shape:
            raise ValueError("its axes do not fit its values")
        return cls(datasets, units, attributes, names)


class StoredDatasets:
    """What a result and the maps that are made from it have in common."""

    if TYPE_CHECKING:  # a field of the maps, and a cached property of a result

        @property
        def _content(self) -> Content: ...

    def __getitem__(self, name: str) -> Any:
        """Any dataset of the file, by its path."""
        return self._content.datasets[name.lstrip("/")]

    def __contains__(self, name: str) -> bool:
        return name.lstrip("/") in self._content.datasets

    def units(self, name: str) -> str:
        """Of "intensity", of an axis such as "x", or of any dataset."""
        return self._content.units[f"axes/{name}" if name in self.axis_names else name.lstrip("/")]

    @property
    def axis_names(self) -> tuple[str, ...]:
        return self._content.axis_names

    @property
    def edges(self) -> tuple[str, ...]:
        """Names such as "Fe L3"."""
        return tuple(self["axes/edge_names"])

    @property
    def job(self) -> dict[str, Any]:
        """A fresh mapping that `run` takes."""
        return tomllib.loads(self.job_text)

    @property
    def job_text(self) -> str:
        return current_job(self["job"], self._content.attributes.get("format_version", FORMAT_VERSION))


class Result(StoredDatasets, Labelled):
    """A computed job. Arrays lie along `axis_names`, and are NaN where not yet computed."""

    def __init__(self, source: Path | bytes) -> None:
        self._source = source

    @cached_property
    def _content(self) -> Content:
        with opened(self._source) as file:
            content = Content.of(file, "intensity")
            if cause := damage(file, content.datasets, bool(content.attributes["complete"])):
                raise ValueError(cause)
        content.datasets.pop(SHARES, None)
        return content

    def __getattr__(self, name: str) -> Floats:
        """The values of an axis, such as `thickness` or `x`."""
        if name.startswith("_") or name not in self._content.axis_names:
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        return np.asarray(self[f"axes/{name}"])

    def __repr__(self) -> str:
        state = "" if self.complete else ", unfinished"
        return f"<Result of {', '.join(self.edges)}, shape {self.intensity.shape}{state}>"

    def _repr_html_(self) -> str:
        intensity = self.intensity[np.isfinite(self.intensity)]
        rows = []
        if intensity.any():
            rows = [
                ("intensity", f"{intensity.min():.3g} to {intensity.max():.3g} {self.units('intensity')}")
            ]
            lit = self.intensity > 0
            if share := np.abs(self.magnetic[lit] / self.intensity[lit]).max(initial=0).round(9):
                rows.append(("magnetic", f"up to {share:.2%} of the intensity"))
        if "errors/total" in self:
            rows.append(("error", f"{self['errors/total']:.2%} rms"))
        elif "errors/rms" in self:
            rows.append(("self-check", f"{self['errors/rms']:.2%} rms"))
        title = ", ".join(filter(None, ["Result", unfinished_note(self)]))
        return summary_html(title, axes_of(self), rows, self._content.datasets.get("job", ""))

    def _labelled_at(self, place: Place | None) -> Dataset:
        axes, data = axes_of(self), {name: self[name] for name in QUANTITIES}
        edges = dict(zip(self.axis_names, slices(axes, place), strict=True))["edge"]
        units = dict.fromkeys(data, joint_units(edge_units(self)[edges]))
        return Dataset(axes, data, units, self.job_text, microscope_settings(self["job"])).at(place)

    @property
    def intensity(self) -> Floats:
        return np.asarray(self["intensity"])

    @property
    def magnetic(self) -> Floats:
        return np.asarray(self["magnetic"])

    @property
    def counts(self) -> dict[str, Integers]:
        """Empty unless the method is `ats` or `mats`."""
        names = [name for name in self._content.datasets if name.startswith("counts/")]
        return {name.removeprefix("counts/"): self[name] for name in names}

    @property
    def attributes(self) -> dict[str, Any]:
        return self._content.attributes

    @property
    def complete(self) -> bool:
        return bool(self.attributes["complete"])


def axes_of(source: StoredDatasets) -> tuple[Axis, ...]:
    def labels(path: str) -> tuple[str, ...]:
        return tuple(source[path]) if path in source else ()

    return tuple(
        Axis(name, source[f"axes/{name}"], source.units(name), labels(f"axes/{name}_names"))
        for name in source.axis_names
    )


def edge_units(result: Result) -> list[str]:
    if "axes/edge_units" in result:
        return list(result["axes/edge_units"])
    return [result.units("intensity")] * len(result.edges)


def dataset_of(result: Result, place: Place | None = None) -> Dataset:
    return result._labelled_at(place)


def job_of(result: Result) -> Job:
    from mpibloch.job.reader import read_job

    return read_job(result.job)


def unfinished_note(result: Result) -> str | None:
    if result.complete:
        return None
    return f"unfinished: {np.isfinite(result.intensity).mean():.0%} of the positions are computed"


def read_result(path: str | os.PathLike[str]) -> Result:
    """As `load`, but without its warning."""
    result = Result(Path(path))
    result.attributes  # noqa: B018 (reads the file now)
    return result


def read_later(path: Path) -> Result:
    """For a result too large for every rank to hold. It is read on first use, if it is still this file."""
    return _Deferred(path.resolve())


class _Deferred(Result):
    def __init__(self, path: Path) -> None:
        self._path, self._found = path, _stamp(path)

    @cached_property
    def _content(self) -> Content:
        content = Result(self._path)._content
        if _stamp(self._path) != self._found:
            raise InputError(f"{self._path}: the file was replaced before this result was read from it")
        return content


def _stamp(path: Path) -> tuple[int, ...]:
    with path.open("rb") as stream:  # opening it makes NFS ask the server
        status = os.fstat(stream.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a result file, whole. An unfinished one opens with a warning."""
    result = read_result(path)
    if note := unfinished_note(result):
        warnings.warn(f"{path} is {note}", stacklevel=2)
    return result
