"""The result file's layout (docs/results.md), and the making of an empty one."""

import json
import math
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from mpibloch.engine.layout import Layout
from mpibloch.engine.problem import Problem
from mpibloch.engine.settings import Settings
from mpibloch.engine.tiles import TileShape, Tiling
from mpibloch.engine.tuning import Tuning
from mpibloch.results.result import AXES, FORMAT_VERSION
from mpibloch.version import VERSION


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
    scales = _write_axes(file, problem)
    per_angle = job.detector.kind == "eels" and not job.detector.aperture
    for name, shape in layout.shapes.items():
        is_count = name.startswith("counts/")
        dataset = _claim(file, name, shape + problem.grid, np.int64(-1) if is_count else np.float64("nan"))
        dataset.attrs["units"] = "1" if is_count else "Å²/sr per atom" if per_angle else "Å² per atom"
        if is_count:
            leading = ["edge"]
        elif name.startswith("edges/"):
            leading = (
                ["line", "site", "channel", "channel", "thickness"]
                if len(shape) > 2
                else ["site", "thickness"]
            )
        else:
            leading = ["edge", "thickness"]
        for dimension, label in zip(dataset.dims, [*leading, *AXES[2:]], strict=True):
            dimension.label = label
            if label in scales:
                dimension.attach_scale(scales[label])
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
    _claim(file, "restart/done", (tiling.count,), np.uint8(0))
    if tiling.shares > 1:
        _claim(file, "restart/shares", (layout.rows, tiling.shares * math.prod(problem.grid)), np.float64(0))


def _write_axes(file: h5py.File, problem: Problem) -> dict[str, h5py.Dataset]:
    job = problem.job
    tilt, detector = job.beam.tilt, job.detector.positions
    values = [edge.energy for edge in job.edges], (job.sample.thickness / 10).round(12), tilt.y, tilt.x
    units = "eV", "nm", tilt.unit, tilt.unit, detector.unit, detector.unit
    scales = {}
    for name, axis, unit in zip(AXES, (*values, detector.y, detector.x), units, strict=True):
        scales[name] = file.create_dataset(f"axes/{name}", data=axis, dtype=float)
        scales[name].make_scale(name)
        scales[name].attrs["units"] = unit
    file["axes/edge_names"] = np.array(
        [f"{edge.element} {edge.shell}" for edge in job.edges], h5py.string_dtype()
    )
    file["axes/mrad_per_g"] = 1e3 * problem.geometry.g_length / problem.geometry.wavenumber
    return scales


def _claim(file: h5py.File, name: str, shape: tuple[int, ...], fill: np.generic) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, fill.dtype, fillvalue=fill, dcpl=creation)
