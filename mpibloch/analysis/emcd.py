"""The differences between mirror positions that an EMCD experiment takes, and the sum rule

    m_L/m_S = (2/3) (ΔL3 + ΔL2) / (ΔL3 − 2 ΔL2),    ΔL = I(x, y) − I(x, −y).

docs/analysis.md gives the layout of the file.
"""

import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.errors import InputError
from mpibloch.formats.hdf5 import new_hdf5
from mpibloch.formats.outputs import check_folder, drafted
from mpibloch.results.result import AXES, Result, read_result, unfinished_note
from mpibloch.version import VERSION

KIND, FORMAT_VERSION = "emcd", 1
DIFFERENCES = (
    "updown", "updown_magnetic", "updown_nonmagnetic",
    "leftright", "leftright_magnetic", "double", "double_magnetic",
)  # fmt: skip
RATIOS = ("ml_ms", "ml_ms_magnetic")
_COPIED = ("job", "axes/edge_names", "axes/mrad_per_g", *(f"axes/{name}" for name in AXES))
_ROUNDING = 1e-11  # of the intensities: a smaller difference between them is zero


@dataclass(frozen=True, eq=False, repr=False)
class EmcdMaps:
    """`maps["leftright"]` gives any dataset of the file."""

    _datasets: dict[str, Any]
    _units: dict[str, str]
    edge_pair: tuple[int, ...]  # the L3 and L2 edges of the sum rule, if there are such
    unfinished_note: str | None
    notes: tuple[str, ...] = ()  # what could not be made, and why

    def __getitem__(self, name: str) -> Any:
        return self._datasets[name.lstrip("/")]

    def units(self, axis: str) -> str:
        return self._units[axis]

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(self._units)

    @property
    def updown(self) -> Floats:
        return np.asarray(self["updown"])

    @property
    def ml_ms(self) -> Floats:
        return np.asarray(self["ml_ms"])

    @property
    def edges(self) -> tuple[str, ...]:
        return tuple(self["axes/edge_names"])

    @property
    def job(self) -> dict[str, Any]:
        return tomllib.loads(self["job"])


def emcd(
    result: Result | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    edges: Sequence[int] | None = None,
    mirror_x: float | None = None,
    partial: bool = False,
) -> EmcdMaps:
    """Makes the difference maps of a result, and writes them to `output` if that is given.

    `edges` numbers the L3 and L2 edges of the sum rule (default: the first such pair). `mirror_x` places the
    left-right mirror, in the detector's unit (default: −tilt.x, the middle of the Kikuchi band of g).
    With `partial`, rows without a mirror image are NaN, and not an error.
    """
    if output is not None:
        check_output(Path(output))
    result = result if isinstance(result, Result) else read_result(result)
    rows = _mirror_rows(result, partial)
    lines = _mirror_lines(result, mirror_x)
    columns = np.array([_images(result.x, line) for line in lines])
    pair, notes = _edge_pair(result, edges)
    lone = (columns < 0) | np.isclose(result.x[columns], result.x)
    if lone.all():
        notes.append(
            f"no x has its mirror image about x = {lines[0] + 0.0:g} {result.units('x')} in the grid, "
            "so there is no left-right or double difference (--mirror-x moves the mirror)"
        )
    datasets = {name: result[name] for name in _COPIED} | {"mirror_x": lines}
    datasets |= _differences(result.intensity, result.magnetic, rows, columns)
    for name, values in zip(RATIOS, (result.intensity, result.magnetic), strict=True):
        datasets[name] = _sum_rule(values, result.intensity, rows, pair)
    units = {name: result.units(name) for name in AXES}
    maps = EmcdMaps(datasets, units, pair, unfinished_note(result), tuple(notes))
    if output is not None:
        _write(maps, Path(output))
    return maps


def _images(axis: Floats, line: float) -> Integers:
    """For each value, the index of its mirror image about `line`, or −1."""
    distinct, first = np.unique(axis, return_index=True)
    wanted = 2 * line - axis
    nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, wanted)
    return np.where(abs(distinct[nearest] - wanted) <= 1e-6 * abs(axis).max(), first[nearest], -1)


def _mirror_rows(result: Result, partial: bool) -> Integers:
    y, rows = result.y, _images(result.y, 0)
    if result.job.get("detector", {}).get("kind") == "edx":
        raise InputError("the result holds X-ray yields, which have no detector positions to mirror")
    cure = "Run it with detector.y symmetric about 0, such as [-0.5, 0.5]"
    paired = ((rows >= 0) & (abs(y) > 1e-6 * abs(y).max())).any()
    if (rows < 0).any() and not (partial and paired):
        value = y[rows.argmin()]
        raise InputError(
            f"detector.y has {value:g} {result.units('y')} but not its mirror image, {-value:g}. {cure}"
            + ", or leave such rows out with --partial" * bool(paired)
        )
    if not paired:
        raise InputError(f"detector.y is only 0, which is its own mirror image. {cure}")
    return rows


def _mirror_lines(result: Result, mirror_x: float | None) -> Floats:
    """For each tilt_x, in the detector's unit."""
    if mirror_x is not None:
        if not np.isfinite(mirror_x):
            raise InputError(f"--mirror-x: expected a number, not {mirror_x}")
        return np.full(len(result.tilt_x), float(mirror_x))
    mrad = {"g": float(result["axes/mrad_per_g"]), "mrad": 1.0}
    return -result.tilt_x * mrad[result.units("tilt_x")] / mrad[result.units("x")]


def _edge_pair(result: Result, chosen: Sequence[int] | None) -> tuple[tuple[int, ...], list[str]]:
    edges = [name.split() for name in result.edges]
    listed = ", ".join(f"{i} ({name})" for i, name in enumerate(result.edges[:20]))
    pairs = [
        (i, j)
        for i, (element, shell) in enumerate(edges)
        for j, other in enumerate(edges if shell == "L3" else ())
        if other == [element, "L2"]
    ]
    if chosen is not None:
        if tuple(chosen) not in pairs:
            raise InputError(f"--edges: give the numbers of an L3 edge and of its L2 edge, among {listed}")
        return tuple(chosen), []
    sites = [sorted(edge.get("sites") or ()) for edge in result.job["edges"]]
    pairs = [(i, j) for i, j in pairs if sites[i] == sites[j]]
    if not pairs:
        return (), [
            f"m_L/m_S is NaN: it needs the L3 and L2 edges of the same atoms, and the result has {listed}"
        ]
    note = "m_L/m_S is from edges {} and {}; --edges picks others, among ".format(*pairs[0]) + listed
    return pairs[0], [note] * (len(pairs) > 1)


def _up_down(values: Floats, rows: Integers) -> Floats:
    return np.where(rows[:, None] < 0, np.nan, values[..., rows, :])


def _differences(intensity: Floats, magnetic: Floats, rows: Integers, columns: Integers) -> dict[str, Floats]:
    def combined(values: Floats, sign: int) -> list[Floats]:
        index = columns[None, None, None, :, None, :]
        left_right = np.where(index < 0, np.nan, np.take_along_axis(values, index, axis=-1))
        both = values + sign * left_right
        return [values + sign * _up_down(values, rows), both, both + sign * _up_down(both, rows)]

    found = {}
    parts = combined(intensity, 1), combined(intensity, -1), combined(magnetic, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, total, whole, true in zip(("updown", "leftright", "double"), *parts, strict=True):
            found[name], found[f"{name}_magnetic"] = whole / total, true / total
    return found | {"updown_nonmagnetic": found["updown"] - found["updown_magnetic"]}


def _sum_rule(values: Floats, intensity: Floats, rows: Integers, pair: tuple[int, ...]) -> Floats:
    if not pair:
        return np.full(values.shape[1:], np.nan)
    l3, l2 = (values[edge] - _up_down(values[edge], rows) for edge in pair)
    size = abs(intensity[pair[0]]) + 2 * abs(intensity[pair[1]])
    spin = l3 - 2 * l2
    return 2 / 3 * (l3 + l2) / np.where(abs(spin) > _ROUNDING * (size + _up_down(size, rows)), spin, np.nan)


def holds_maps(path: Path) -> bool:
    try:
        with path.open("rb") as stream, h5py.File(stream) as file:
            return str(file.attrs.get("kind")) == KIND
    except (OSError, KeyError, RuntimeError):
        return False


def check_output(path: Path) -> None:
    check_folder(path)
    if path.exists() and path.stat().st_size and not holds_maps(path):
        raise InputError(f"{path}: it exists and is not an earlier output of emcd; choose another name")


def _write(maps: EmcdMaps, path: Path) -> None:
    with drafted(path) as stream, new_hdf5(stream) as file:
        file.attrs.update(kind=KIND, format_version=FORMAT_VERSION, version=VERSION)
        file.attrs.update(complete=not maps.unfinished_note, note=maps.unfinished_note or "")
        for name in (*_COPIED, "mirror_x", *DIFFERENCES, *RATIOS):
            file[name] = np.array(maps.edges, h5py.string_dtype()) if "names" in name else maps[name]
        file["edge_pair"] = np.array(maps.edge_pair, np.int64)
        file["mirror_x"].attrs["units"] = maps.units("x")
        for name in AXES:
            file[f"axes/{name}"].make_scale(name)
            file[f"axes/{name}"].attrs["units"] = maps.units(name)
        for name in (*DIFFERENCES, *RATIOS):
            file[name].attrs["units"] = "1"
            for dimension, axis in zip(file[name].dims, AXES[name in RATIOS :], strict=True):
                dimension.label = axis
                dimension.attach_scale(file[f"axes/{axis}"])


def read_maps(path: Path) -> EmcdMaps:
    try:
        with path.open("rb") as stream, h5py.File(stream) as file:
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: format version {version} is from a newer mpibloch; upgrade to read it"
                )
            datasets = {
                name: (file[name].asstr() if h5py.check_string_dtype(file[name].dtype) else file[name])[()]
                for name in (*_COPIED, "mirror_x", *DIFFERENCES, *RATIOS)
            }
            units = {name: file[f"axes/{name}"].attrs["units"] for name in AXES}
            return EmcdMaps(
                datasets, units, tuple(file["edge_pair"][()].tolist()), file.attrs["note"] or None
            )
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from None
