"""Data files for other programs. They never take the place of an input or of a run's result."""

import os
from dataclasses import dataclass
from pathlib import Path

import h5py

from mpibloch.analysis.sites import most_telling
from mpibloch.axes import Dataset, Place
from mpibloch.errors import InputError
from mpibloch.formats import exports as export_formats
from mpibloch.formats.hdf5 import read_hdf5
from mpibloch.formats.outputs import check_folder, drafted
from mpibloch.results.result import dataset_of
from mpibloch.studies.source import Study
from mpibloch.studies.spectra import spectra

WRITERS = {
    ".hspy": export_formats.write_hspy,
    ".tif": export_formats.write_tiff,
    ".tiff": export_formats.write_tiff,
    ".msa": export_formats.write_msa,
    ".csv": export_formats.write_csv,
    ".h5": export_formats.write_hdf5,
}


@dataclass(frozen=True)
class Output:
    path: Path

    @classmethod
    def checked(cls, name: str | os.PathLike[str], overwrite: bool) -> "Output":
        """To be called before any long work."""
        path = Path(name).expanduser()
        if path.suffix.lower() not in WRITERS:
            raise InputError(f"{path}: the extension sets the format; use one of {', '.join(WRITERS)}")
        check_folder(path)
        if path.exists():
            if _is_result(path):
                raise InputError(
                    f"{path}: this is the result of a run, and is not replaced; use another name"
                )
            if not overwrite:
                raise InputError(f"{path} exists; use --overwrite to replace it")
        return cls(path)

    @property
    def is_one_curve(self) -> bool:
        return self.path.suffix.lower() == ".msa"

    def contents(self, dataset: Dataset) -> str:
        names = list(dataset.data)[: None if self.path.suffix.lower() in (".csv", ".h5") else 1]
        along = " × ".join(f"{axis.values.size} {axis.name}" for axis in dataset.varying)
        parts = ", ".join(names), along and f"over {along}", dataset.fixed_text and f"at {dataset.fixed_text}"
        return f"Wrote {self.path}: {' '.join(filter(None, parts))}."

    def write(self, dataset: Dataset) -> None:
        with drafted(self.path) as stream:
            try:
                WRITERS[self.path.suffix.lower()](dataset, stream)
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None


def exported(study: Study, output: Output, data: str | None, at: Place | None) -> Dataset:
    """For .msa it is a spectrum, unless `data` asks for a curve along another axis."""
    if output.is_one_curve and data is None and study.job.detector.signal.is_energy_loss:
        return spectra(study, one_place(study, at))._dataset
    return dataset_of(study.result, at).only(data)


def one_place(study: Study, at: Place | None) -> Place:
    """A value on every axis: those not given are where the first edge's magnetic signal is clearest."""
    given = dict(at or {})
    if study.stored is None and len(given) >= sum(axis.values.size > 1 for axis in study.axes):
        return given
    dataset = dataset_of(study.result).at({"edge": 0}).at(given)
    parts = most_telling(dataset.data["intensity"], dataset.data["magnetic"])
    found = {axis.name: float(axis.values[part][0]) for axis, part in zip(dataset.axes, parts, strict=True)}
    del found["edge"]
    return found | given


def _is_result(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    try:
        with read_hdf5(path, is_input=False) as file:
            return "format_version" in file.attrs and "intensity" in file
    except InputError:
        return True  # perhaps one that is being written
