"""The result file's layout (docs/results.md), and the making of an empty one."""

import json
import math
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from mpibloch.axes import Axis
from mpibloch.engine.layout import Layout
from mpibloch.engine.problem import Problem
from mpibloch.engine.settings import Settings
from mpibloch.engine.tiles import TileShape, Tiling
from mpibloch.engine.tuning import Tuning
from mpibloch.formats.hdf5 import calibrate, write_axes
from mpibloch.results.result import FORMAT_VERSION
from mpibloch.results.units import joint_units, signal_units
from mpibloch.running.checksums import seal
from mpibloch.version import VERSION

DONE, SUMS, SHARES = "restart/done", "restart/checksums", "restart/shares"


@dataclass(frozen=True)
class Plan:
    """All that a resumed run takes over from the first."""

    tuning: Tuning
    tiles: TileShape

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Plan":
        data = json.loads(text)
        tuning = Tuning(Settings(**data["tuning"]["settings"]), data["tuning"]["errors"])
        tiles = data["tiles"]
        return cls(tuning, TileShape(tuple(tiles["sides"]), tuple(tiles["folded"]), tiles["shares"]))


def file_bytes(problem: Problem) -> int:
    """Without the shares of apertures and cones, which stay within about 8 MB."""
    return 8 * Layout(problem).rows * math.prod(problem.grid) + len(problem.job.text) + 50_000


def lay_out(file: h5py.File, problem: Problem, plan: Plan) -> None:
    """Makes every object and claims all the space, so that a run only replaces numbers in place.

    A kill at any moment therefore leaves a file that opens.
    """
    job, layout, tiling = problem.job, Layout(problem), Tiling(problem, plan.tiles)
    file.attrs.update(
        format_version=FORMAT_VERSION,
        version=VERSION,
        complete=False,
        ranks=0,
        compute_seconds=0.0,
        startup_seconds=0.0,
    )
    file["job"] = job.text
    axes = _axes(problem)
    write_axes(file, axes)
    file["axes/mrad_per_g"] = 1e3 * problem.geometry.g_length / problem.geometry.wavenumber
    per_angle = job.detector.kind == "eels" and not job.detector.aperture
    edge_units = [signal_units(edge, per_angle) for edge in job.edges]
    file["axes/edge_units"] = np.array(edge_units, h5py.string_dtype())
    for name, shape in layout.shapes.items():
        fill: np.generic = np.float64("nan")
        match name.split("/"):
            case "counts", _:
                leading, units, fill = ["edge"], "1", np.int64(-1)
            case "edges", _, "channels":
                leading = ["line", "site", "channel", "channel", "thickness"]
                units = "1/sr" if per_angle else "1"
            case "edges", number, _:
                leading, units = ["site", "thickness"], edge_units[int(number)]
            case _:
                leading, units = ["edge", "thickness"], joint_units(edge_units)
        positions = [axis.name for axis in axes[-len(problem.grid) :]]
        calibrate(_claim(file, name, shape + problem.grid, fill), leading + positions, units)
    for index, groups in enumerate(problem.groups):
        edge = file.require_group(f"edges/{index}")
        edge["site_labels"] = np.array([group.label for group in groups], h5py.string_dtype())
        edge["site_shares"] = [group.share for group in groups]
        if "channels" in edge:
            lines = [transition for transition in problem.transitions if transition.edge == index]
            edge["losses"], edge["weights"] = [t.loss for t in lines], [t.weights for t in lines]
            edge["losses"].attrs["units"] = "eV"
    for name, error in plan.tuning.errors.items():
        file[f"errors/{name}"] = error
    file["restart/plan"] = plan.to_json()
    _claim(file, DONE, (tiling.count,), np.uint8(0))
    _claim(file, SUMS, (tiling.count,), np.uint64(0))
    if tiling.shares > 1:
        _claim(file, SHARES, (layout.rows, tiling.shares * math.prod(problem.grid)), np.float64(0))
    seal(file, changing(problem))


def changing(problem: Problem) -> list[str]:
    """The datasets that a run writes to."""
    return [*Layout(problem).shapes, DONE, SUMS, SHARES]


def _axes(problem: Problem) -> list[Axis]:
    job = problem.job
    tilt, detector = job.beam.tilt, job.detector.positions
    names = tuple(f"{edge.element} {edge.shell}" for edge in job.edges)
    return [
        Axis("edge", np.array([edge.energy for edge in job.edges]), "eV", names),
        Axis("thickness", (job.sample.thickness / 10).round(12), "nm"),
        Axis("tilt_y", tilt.y, tilt.unit),
        Axis("tilt_x", tilt.x, tilt.unit),
        Axis("y", detector.y, detector.unit),
        Axis("x", detector.x, detector.unit),
    ]


def _claim(file: h5py.File, name: str, shape: tuple[int, ...], fill: np.generic) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, fill.dtype, fillvalue=fill, dcpl=creation)
