"""Data files for other programs. They never take the place of an input or of a run's result."""

import os
from dataclasses import dataclass
from pathlib import Path

import h5py

from mpibloch.analysis.sites import most_telling
from mpibloch.analysis.spectra import spectra
from mpibloch.axes import Place, Signals, result_signals
from mpibloch.errors import InputError
from mpibloch.formats import exports as export_formats
from mpibloch.formats.outputs import check_folder, drafted
from mpibloch.studies.source import Study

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
    def checked(cls, name: str | os.PathLike[str], source: object, overwrite: bool) -> "Output":
        """To be called before any long work."""
        path = Path(name).expanduser()
        if path.suffix.lower() not in WRITERS:
            raise InputError(f"{path}: the extension sets the format; use one of {', '.join(WRITERS)}")
        check_folder(path)
        if path.exists():
            given = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
            if given and given.exists() and any(map(path.samefile, [given, *_named_files(given)])):
                raise InputError(f"{path}: the output would replace an input")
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

    def contents(self, signals: Signals) -> str:
        names = list(signals.data)[: None if self.path.suffix.lower() in (".csv", ".h5") else 1]
        along = " × ".join(f"{axis.values.size} {axis.name}" for axis in signals.varying)
        parts = ", ".join(names), along and f"over {along}", signals.fixed_text and f"at {signals.fixed_text}"
        return f"Wrote {self.path}: {' '.join(filter(None, parts))}."

    def write(self, signals: Signals) -> None:
        try:
            with drafted(self.path) as draft:
                WRITERS[self.path.suffix.lower()](signals, draft)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def exported(study: Study, output: Output, data: str | None, at: Place | None) -> Signals:
    """For .msa it is a spectrum, unless `data` asks for a curve along another axis."""
    if output.is_one_curve and data is None and all(edge.model == "dipole" for edge in study.job.edges):
        return spectra(study, one_place(study, at))._signals
    return result_signals(study.result).at(at).only(data)


def one_place(study: Study, at: Place | None) -> Place:
    """A value on every axis: those not given are where the first edge's magnetic signal is clearest."""
    given = dict(at or {})
    if study.stored is None and len(given) >= sum(axis.values.size > 1 for axis in study.axes):
        return given
    signals = result_signals(study.result).at({"edge": 0}).at(given)
    parts = most_telling(signals.data["intensity"], signals.data["magnetic"])
    found = {axis.name: float(axis.values[part][0]) for axis, part in zip(signals.axes, parts, strict=True)}
    del found["edge"]
    return found | given


def _is_result(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    try:
        with path.open("rb") as stream, h5py.File(stream) as file:
            return "format_version" in file.attrs and "intensity" in file
    except OSError:
        return True  # perhaps one that is being written


def _named_files(job: Path) -> list[Path]:
    """The files that a job file names, such as its tables."""
    from mpibloch.job.loading import load, resolve

    found: list[Path] = []
    try:
        pending = [] if h5py.is_hdf5(job) else [load(job)]
    except InputError:
        return []  # reading the job says why
    while pending:
        item = pending.pop()
        if isinstance(item, dict | list):
            pending += item.values() if isinstance(item, dict) else item
        elif isinstance(item, str) and item.strip() and item.isprintable():
            found.append(resolve(job.parent, item))
    return [path for path in found if os.path.exists(path)]
