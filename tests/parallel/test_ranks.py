"""Real ranks give the one-rank numbers, bit for bit."""

import subprocess
import sys

import h5py
import pytest
from launching import ENVIRONMENT, MPIEXEC, assert_same_numbers, command, the_message, write_job
from small_jobs import IRON, SKEWED, axis, changed

import mpibloch

MAP = changed(IRON, detector={"x": axis(-1, 2, 7), "y": axis(-1, 1, 5)})
JOBS = {
    "mats": changed(MAP, method={"name": "mats"}, sample={"thickness_nm": [10, 20]}),
    "fast": changed(MAP, method={"name": "fast"}, reflections={"count": 150}),
    "two tiles": changed(SKEWED, detector={"x": 0.5}, beam={"tilt": {"x": [0, 0.4]}}),
    "rocking and map": changed(
        MAP, beam={"tilt": {"x": axis(-1, 1, 3), "y": [0, 0.2]}}, reflections={"count": 9}
    ),
    "one aperture": changed(
        IRON, detector={"x": 0.5, "y": 0.5, "aperture_mrad": 12}, reflections={"count": 9}
    ),
    "real specimen": changed(
        IRON,
        crystal={"absorption": "tds"},
        sample={"thickness_nm": 2, "bend_mrad": [3, 1], "wedge_nm": 1},
        reflections={"count": 9},
        detector={"kind": "elastic", "x": [0, 0.5, 1], "y": 0, "aperture_mrad": 0.5},
        edges=None,
        layers=[{"side": "entrance", "thickness_nm": 2, "amorphous": {"formula": "C", "density": 2}}],
        model={"thermal": "rechannelled"},
    ),
    "grains": changed(
        MAP,
        sample={"thickness_nm": 2, "grains": "random"},
        beam={"tilt": {"x": 0}},
        reflections={"count": 5, "s_max": 0.5},
        detector={"x": [0.2, 0.3], "y": 0},
        method={"name": "fast", "tolerance": 0.05},
    ),
}
SERIAL_H5PY = (
    "import h5py, types; real = h5py.get_config(); h5py.get_config = lambda: types.SimpleNamespace(mpi=False)"
)
NO_MPI = "import sys; sys.modules['mpi4py.MPI'] = None"
FAILS_ON_ONE = """
from mpi4py import MPI
from mpibloch.{module} import {owner} as Owner
def fail(*arguments): raise {error}
if MPI.COMM_WORLD.rank == {rank}: Owner.{method} = fail
import mpibloch.parallel.team; mpibloch.parallel.team.GRACE_SECONDS = 1
"""


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("mats", 1),
        ("mats", 3),
        ("mats", 5),
        ("fast", 3),
        ("two tiles", 5),
        ("rocking and map", 2),
        ("one aperture", 3),
        ("real specimen", 2),
        ("grains", 2),
    ],
)
def test_any_rank_count_gives_the_same_numbers(tmp_path, name, ranks):
    mpibloch.run(write_job(tmp_path, JOBS[name]), tmp_path / "alone.h5")
    other_tiles = (
        ""
        if name in ("one aperture", "real specimen", "grains")
        else "import mpibloch.running.tiles as tiles; tiles.TILE_SECONDS = 0.003"
    )
    finished = command(tmp_path, "run", ranks=ranks, before=other_tiles)
    assert finished.returncode == 0, finished.stderr
    assert_same_numbers(tmp_path / "alone.h5", tmp_path / "job.h5")
    result = mpibloch.load(tmp_path / "job.h5")
    assert (
        result.complete and result.attributes["ranks"] == ranks and result.attributes["compute_seconds"] > 0
    )
    assert ("collective parallel HDF5" in finished.stdout) == (ranks > 1 and h5py.get_config().mpi)
    assert finished.stdout.count("Took") == 1
    if name == "one aperture":
        assert len(result["restart/done"]) >= 2  # so that ranks can share it
    assert sorted(path.name for path in tmp_path.iterdir()) == ["alone.h5", "job.h5", "job.toml"]


@pytest.mark.parametrize(
    ("before", "ranks", "said"), [(SERIAL_H5PY, 3, "rank 0 writes"), (NO_MPI, None, "no MPI")]
)
def test_fallbacks_say_so(tmp_path, before, ranks, said):
    mpibloch.run(write_job(tmp_path, JOBS["mats"]), tmp_path / "alone.h5")
    finished = command(tmp_path, "run", ranks=ranks, before=before)
    assert finished.returncode == 0, finished.stderr
    assert said in finished.stdout + finished.stderr
    assert_same_numbers(tmp_path / "alone.h5", tmp_path / "job.h5")


@pytest.mark.parametrize("rank", [0, 2])
def test_an_exception_on_one_rank_ends_all(tmp_path, rank):
    write_job(tmp_path, changed(MAP, detector={"x": axis(-1, 2, 400)}))
    before = FAILS_ON_ONE.format(
        module="simulation.simulation",
        owner="Simulation",
        method="compute",
        error="ZeroDivisionError('planted')",
        rank=rank,
    )
    message = the_message(command(tmp_path, "run", ranks=3, before=before), 1)
    assert f"rank {rank} failed: ZeroDivisionError: planted" in message
    with pytest.warns(UserWarning, match="unfinished"):
        mpibloch.load(tmp_path / "job.h5")


def test_a_failed_write_on_one_rank_ends_all(tmp_path):
    write_job(tmp_path, MAP)
    error = "OSError(28, 'No space left on device')"
    before = FAILS_ON_ONE.format(module="running.writer", owner="Writer", method="write", error=error, rank=0)
    assert "No space left" in the_message(command(tmp_path, "run", ranks=2, before=before), 1)
    assert command(tmp_path, "run").returncode == 0


def test_bad_input_is_told_once(tmp_path):
    write_job(tmp_path, changed(MAP, sample={"thicknes_nm": 5}))
    assert "thicknes_nm" in the_message(command(tmp_path, "run", ranks=3), 2)
    assert "--max-time" in the_message(command(tmp_path, "run", "--max-time", "soon", ranks=2), 2)


@pytest.mark.parametrize("variable", ["SLURM_NTASKS", "SLURM_STEP_NUM_TASKS"])
def test_separate_worlds_are_refused(tmp_path, variable):
    message = the_message(command(tmp_path, "run", environment={variable: "4"}), 2)
    assert variable in message and "srun --mpi=pmi2" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not MPIEXEC, reason="no mpiexec")
def test_python_on_split_communicators(tmp_path):
    script = """
import mpibloch, numpy as np
from mpi4py import MPI
world = MPI.COMM_WORLD
part = mpibloch.run("job.toml", comm=world.Split(world.rank // 2))
whole = mpibloch.run("job.toml", "whole.h5")
assert (part.attributes["ranks"], whole.attributes["ranks"]) == (1 if world.rank == 2 else 2, 3)
assert np.array_equal(part.intensity, whole.intensity)
"""
    write_job(tmp_path, MAP)
    launch = [MPIEXEC, "-n", "3", sys.executable, "-m", "mpi4py", "-c", script]
    subprocess.run(launch, cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=120, stdin=subprocess.DEVNULL)
