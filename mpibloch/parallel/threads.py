"""BLAS's threads: one, unless the user asks for more; and ranks times threads within the cores."""

import os
from collections import Counter
from contextlib import AbstractContextManager
from typing import Any

# Each library's own variable, by threadpoolctl's name for it. All of them also follow OMP_NUM_THREADS.
THREAD_VARIABLES = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}
APPLE_VARIABLE = "VECLIB_MAXIMUM_THREADS"  # Accelerate follows no other, and only as it loads
# The launched processes on this node: Open MPI's, Hydra's, Cray's PALS's and MVAPICH's.
LOCAL_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "PALS_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
)


def cores() -> set[int]:
    """Those that this process may use."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def default_to_one_thread() -> None:
    """Before NumPy loads, so that BLAS never starts a thread for each core in each rank."""
    for name in "OMP_NUM_THREADS", APPLE_VARIABLE:
        os.environ[name] = os.environ.get(name) or "1"
    hold_to(len(cores()))


def share_cores(comm: Any) -> None:
    """Holds each rank to its share of the cores that it may use. Every rank makes the call."""
    own, neighbours = cores(), [cores()]
    if comm is not None:
        from mpi4py import MPI

        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        neighbours = node.allgather(own)
        node.Free()
    users = Counter(core for theirs in neighbours for core in theirs)
    share = sum(1 / users[core] for core in own)
    # A communicator may hold only some of the node's ranks.
    launched = max(_number(name) or 1 for name in LOCAL_VARIABLES)
    hold_to(int(share * min(len(neighbours) / launched, 1) + 1e-6))


def hold_to(threads: int) -> None:
    """PBS and others set OMP_NUM_THREADS to the cores of a whole node, so it is only an upper bound."""
    if (_number("OMP_NUM_THREADS") or 1) > max(threads, 1):
        os.environ["OMP_NUM_THREADS"] = str(max(threads, 1))


def one_thread() -> AbstractContextManager[Any]:
    """Within the block, each loaded library without a number of its own has OMP_NUM_THREADS, or one."""
    from threadpoolctl import ThreadpoolController

    unchosen = [library for library, name in THREAD_VARIABLES.items() if not os.environ.get(name)]
    threads = min(_number("OMP_NUM_THREADS") or 1, len(cores()))
    limits: AbstractContextManager[Any] = (
        ThreadpoolController().select(internal_api=unchosen).limit(limits=threads)
    )
    return limits


def _number(name: str) -> int | None:
    """The first, since OpenMP allows a list."""
    first = os.environ.get(name, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else None
