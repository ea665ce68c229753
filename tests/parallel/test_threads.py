"""Ranks times threads stay within the cores."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from launching import ENVIRONMENT, MPIEXEC
from threadpoolctl import ThreadpoolController

from mpibloch.parallel import threads

ROOT = Path(__file__).parents[2]
CORES = len(threads.cores())
PBS = {"OMP_NUM_THREADS": "64", "NCPUS": "64"}  # as it sets them without ompthreads
COUNTS = "print(*{library['num_threads'] for library in threadpoolctl.threadpool_info()})"


@pytest.mark.parametrize(
    ("chosen", "count"),
    [
        ({}, 1),
        ({"MKL_NUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": ""}, 1),
        ({"OMP_NUM_THREADS": "2,1"}, 2),
        ({"OMP_NUM_THREADS": "64"}, 4),
        ({"OPENBLAS_NUM_THREADS": "3"}, 3),
    ],
)
def test_a_number_of_threads_counts_only_for_its_own_library(monkeypatch, chosen, count):
    monkeypatch.setattr(os, "environ", dict(chosen))
    monkeypatch.setattr(threads, "cores", lambda: {0, 1, 2, 3})
    openblas = ThreadpoolController().select(internal_api="openblas")
    with openblas.limit(limits=3), threads.one_thread():
        assert {library["num_threads"] for library in openblas.info()} <= {count}
    threads.default_to_one_thread()
    assert int((os.environ.get("OPENBLAS_NUM_THREADS") or os.environ["OMP_NUM_THREADS"])[0]) == count
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"


class Node:
    """Stands in for the ranks of one node, with these cores each."""

    def __init__(self, *cores):
        self.cores = cores

    def Split_type(self, kind):
        return self

    def allgather(self, own):
        return [set(cores) for cores in self.cores]

    def Free(self):
        pass


@pytest.mark.parametrize(
    ("node", "launched", "count"),
    [
        (Node(*[range(64)] * 64), 64, 1),
        (Node(*[range(16)] * 4), 4, 4),  # a job's part of a node
        (Node(*[range(first, first + 8) for first in range(0, 64, 8)]), 8, 8),  # bound to cores of their own
        (Node(range(4), range(4), range(4, 8), range(4, 8)), 4, 2),  # bound to sockets
        (Node(range(64)), 32, 2),  # each rank has a communicator to itself
    ],
)
def test_a_rank_gets_its_share_of_the_cores(monkeypatch, node, launched, count):
    pytest.importorskip("mpi4py.MPI")
    monkeypatch.setattr(os, "environ", PBS | {"MPI_LOCALNRANKS": str(launched)})
    monkeypatch.setattr(threads, "cores", lambda: set(node.cores[0]))
    threads.share_cores(node)
    assert os.environ["OMP_NUM_THREADS"] == str(count)


@pytest.mark.parametrize("call", ["main(['run', job, '-o', 'a.h5', '--quiet'])", "mpibloch.run(job)"])
def test_real_ranks_under_the_variables_of_pbs(tmp_path, call):
    if not MPIEXEC or CORES > 8:
        pytest.skip("needs mpiexec, and few enough cores for a rank on each")
    script = f"""
import mpibloch, threadpoolctl
from mpibloch.cli.main import main
from mpibloch.simulation.simulation import Simulation
job, compute = {str(ROOT / "tests/faults/pbs-threads/job.toml")!r}, Simulation.compute
Simulation.compute = lambda *arguments: ({COUNTS}, compute(*arguments))[1]
{call}"""
    words = MPIEXEC, "-n", str(CORES), sys.executable, "-c", script
    finished = subprocess.run(words, cwd=tmp_path, env=ENVIRONMENT | PBS, capture_output=True, text=True)
    assert set(finished.stdout.split()) == {"1"}, finished.stderr


@pytest.mark.parametrize("script", ["run.pbs", "run.slurm", "sweep.slurm"])
def test_the_batch_scripts_give_each_rank_one_thread(tmp_path, script):
    (tmp_path / "mpiexec").write_text('#!/bin/sh\necho "$OMP_NUM_THREADS"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    variables = PBS | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "PBS_O_WORKDIR": str(tmp_path),
        "PBS_NODEFILE": str(ROOT / "tests/faults/pbs-threads/nodes"),
        "MPIBLOCH_LAUNCHER": "mpiexec",
        "SLURM_ARRAY_TASK_ID": "0",
    }
    words = "bash", ROOT / "jobs" / script, "job.toml", "key", "1"
    assert subprocess.run(words, cwd=tmp_path, env=variables, capture_output=True).stdout == b"1\n"
    assert ":ompthreads=1" in (ROOT / "jobs" / "run.pbs").read_text()
