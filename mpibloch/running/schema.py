"""The result file's layout (docs/results.md), and the making of an empty one."""

import json
import math
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from mpibloch.bloch.medium import USUAL_S_MAX
from mpibloch.formats.hdf5 import attach_axes, calibrate, write_axes
from mpibloch.job.canonical import to_toml
from mpibloch.plan import Plan
from mpibloch.results.checksums import DONE, HIGHEST, SHARES, SUMS, seal
from mpibloch.results.result import ASKED, FORMAT_VERSION
from mpibloch.results.units import elastic_units, joint_units, signal_units
from mpibloch.running.tiles import TileShape, Tiling
from mpibloch.signals.norms import Errors
from mpibloch.simulation.budget import stored_errors
from mpibloch.simulation.self_check import Settled
from mpibloch.simulation.simulation import Simulation
from mpibloch.version import VERSION

_CONSTANT_AXES = {
    "site_labels": ["site"],
    "site_shares": ["site"],
    "losses": ["line"],
    "weights": ["line", "part", "site", "row", "column"],
}


@dataclass(frozen=True)
class Schedule:
    """All that a resumed run takes over from the first."""

    settled: Settled
    tiles: TileShape

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Schedule":
        data = json.loads(text)
        budget = {name: Errors(*errors) for name, errors in data["settled"]["budget"].items()}
        return cls(Settled(Plan.of_fields(data["settled"]["plan"]), budget), TileShape(**data["tiles"]))


def file_bytes(simulation: Simulation) -> int:
    """Without the shares of apertures and cones, which stay within about 32 MB."""
    return (
        8 * simulation.layout.rows * math.prod(simulation.grid) + 2 * len(simulation.experiment.text) + 50_000
    )


def lay_out(file: h5py.File, simulation: Simulation, schedule: Schedule) -> None:
    """Makes every object and claims all the space, so that a run only replaces numbers in place.

    A kill at any moment therefore leaves a file that opens.
    """
    job, layout = simulation.experiment, simulation.layout
    tiling = Tiling(simulation, schedule.tiles)
    file.attrs.update(
        format_version=FORMAT_VERSION,
        version=VERSION,
        complete=False,
        ranks=0,
        compute_seconds=0.0,
        startup_seconds=0.0,
    )
    file["job"] = _with_chosen_beams(job.text, schedule.settled.plan)
    if schedule.settled.plan.beams:
        file[ASKED] = job.text
    if not job.edges:
        file[HIGHEST] = math.inf if job.detector.is_per_steradian else 1.0
    axes = simulation.axes
    write_axes(file, axes)
    file["axes/mrad_per_g"] = 1e3 * job.geometry.g_length / job.geometry.wavenumber
    per_angle = job.detector.is_per_steradian
    edge_units = [signal_units(edge, per_angle) for edge in job.edges] or [elastic_units(per_angle)]
    file["axes/edge_units"] = np.array(edge_units, h5py.string_dtype())
    attach_axes(file["axes/edge_units"], ["edge"])
    positions = [axis.name for axis in simulation.position_axes]
    for name, shape in layout.shapes.items():
        fill: np.generic = np.float64("nan")
        match name.split("/"):
            case "counts", _:
                units, fill = "1", np.int64(-1)
            case "edges", _, "channels":
                units = "1/sr" if per_angle else "1"
            case "edges", number, _:
                units = edge_units[int(number)]
            case _:
                units = joint_units(edge_units)
        leading = [axis for axis, _ in layout.axes[name]]
        calibrate(_claim(file, name, shape + simulation.grid, fill), leading + positions, units)
    for name, values in simulation.signal.datasets.constants.items():
        file[name] = np.array(values, h5py.string_dtype() if isinstance(values[0], str) else None)
        attach_axes(file[name], _CONSTANT_AXES[name.rpartition("/")[2]])
        if name.endswith("/losses"):
            file[name].attrs["units"] = "eV"
    for name, error in stored_errors(schedule.settled, simulation.choice).items():
        file[f"errors/{name}"] = error
    file["restart/plan"] = schedule.to_json()
    _claim(file, DONE, (tiling.count,), np.uint8(0))
    _claim(file, SUMS, (tiling.count,), np.uint64(0))
    if tiling.shares > 1:
        _claim(file, SHARES, (layout.rows, tiling.shares * math.prod(simulation.grid)), np.float64(0))
    seal(file)


def _with_chosen_beams(text: str, plan: Plan) -> str:
    if not plan.beams:
        return text
    keys = {
        "count": plan.beams.count,
        "s_max": USUAL_S_MAX,
        "zone": plan.beams.zone,
        "shared": plan.is_reduced,
    }
    table = to_toml({"reflections": {key: value for key, value in keys.items() if value}})
    return text.replace("\n[reflections]\n", f"\n{table}", 1)


def _claim(file: h5py.File, name: str, shape: tuple[int, ...], fill: np.generic) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, fill.dtype, fillvalue=fill, dcpl=creation)
