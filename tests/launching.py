"""Starting mpibloch as users do: as processes, alone or under a real mpiexec."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

# From before MPI starts in this process, which under Open MPI would spoil a child launcher.
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


def write_job(folder, job, name="job.toml"):
    (folder / name).write_text("".join(f"{key} = {_toml(value)}\n" for key, value in job.items()))
    return folder / name


def start(folder, *arguments, ranks=None, before="", environment=None):
    """`before` is Python that each rank runs first."""
    if ranks and not MPIEXEC:
        pytest.skip("no mpiexec")
    program = ["-c", f"{before}\nimport mpibloch.__main__"] if before else ["-m", "mpibloch"]
    command = [MPIEXEC, "-n", str(ranks)] * bool(ranks) + [sys.executable, *program, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, env=ENVIRONMENT | (environment or {}), text=True, **pipes)


def finish(process, timeout=120):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def command(folder, *arguments, **options):
    return finish(start(folder, *arguments, **options))


def kill(process):
    """kill -9 of the launcher and of every rank."""
    family = []
    with contextlib.suppress(psutil.Error):
        family = psutil.Process(process.pid).children(recursive=True)
    for member in [*family, process]:
        with contextlib.suppress(psutil.Error, ProcessLookupError):
            member.kill()
    process.communicate()


def wait_for(condition, process, timeout=60):
    deadline = time.monotonic() + timeout
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            kill(process)
            raise AssertionError("the run ended, or took too long, before the moment came")
        time.sleep(0.005)


def tiles_done(path):
    if not path.exists():
        return 0
    with path.open("rb") as stream, h5py.File(stream) as file:
        return int(file["restart/done"][...].sum())


def numbers(path):
    """Every computed dataset of a result file."""
    found = {}

    def keep(name, item):
        if isinstance(item, h5py.Dataset) and item.ndim >= 5:
            found[name] = item[...]

    with h5py.File(path) as file:
        file.visititems(keep)
    return found


def assert_same_numbers(first, second):
    first, second = numbers(first), numbers(second)
    assert first.keys() == second.keys() >= {"intensity", "magnetic"}
    for name, values in first.items():
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(values, second[name], err_msg=name)


def the_message(finished, status):
    """The one line that a refusal or a failure prints."""
    assert finished.returncode == status, finished.stderr
    assert "Traceback" not in finished.stderr
    (line,) = [line for line in finished.stderr.splitlines() if line.startswith("mpibloch: ")]
    return line


def lock_mock(folder, error):
    """The environment in which every file lock fails with this errno or, with 0, is granted."""
    compiler = shutil.which("cc") or shutil.which("gcc")
    if not compiler or sys.platform != "linux":
        pytest.skip("the mock of file locks needs Linux and a C compiler")
    source = Path(__file__).parent / "faults" / "node-local-locks" / "mock.c"
    subprocess.run([compiler, "-shared", "-fPIC", source, "-o", folder / "mock.so", "-ldl"], check=True)
    return {"LD_PRELOAD": str(folder / "mock.so"), "MOCK": str(error)}
