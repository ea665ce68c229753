"""Refuses what cannot fit in memory or on the disk."""

import resource
import shutil
import socket
from dataclasses import replace
from pathlib import Path

import psutil

from mpibloch.errors import InputError
from mpibloch.methods.table import is_sliced
from mpibloch.parallel.team import Team
from mpibloch.simulation.simulation import Simulation


def size_text(count: float) -> str:
    for unit, size in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def node_memory() -> int:
    """The node's memory, or less where a control group (a container, a batch job) limits it."""
    limits = [psutil.virtual_memory().total]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            # Slurm may limit each task, and what is compared here is the whole node's need.
            for folder in (f for f in (Path(group), *Path(group).parents) if not f.name.startswith("task_")):
                file = Path("/sys/fs/cgroup", controllers, *folder.parts[1:], name)
                if file.exists() and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return int(min(limits))


def ranks_on_node(team: Team) -> int:
    host = socket.gethostname()
    return team.everyones(host).count(host)


def check_memory(team: Team, simulation: Simulation) -> None:
    ranks, per_rank = ranks_on_node(team), team.stoppably(lambda: simulation.memory_bytes)
    key = "crystal" if is_sliced(simulation.choice) else "reflections"

    def check() -> None:
        available = node_memory()
        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if ranks * per_rank > available:
            raise InputError(
                f"{key}: each of {ranks} ranks needs about {size_text(per_rank)} of memory, "
                f"and the node allows {size_text(available)}; {_memory_cure(simulation, available)}"
            )
        if address_space != resource.RLIM_INFINITY and per_rank > address_space:
            raise InputError(
                f"{key}: the job needs about {size_text(per_rank)} of memory a rank, "
                f"and ulimit -v allows {size_text(address_space)}"
            )

    team.together(check)


def _memory_cure(simulation: Simulation, available: int) -> str:
    if not is_sliced(simulation.choice):
        return "use fewer beams, or fewer ranks on a node"
    if ranks := available // simulation.memory_bytes:
        return f"use at most {ranks} on a node"
    for tolerance in (one for one in (0.02, 0.05, 0.1) if one > simulation.choice.tolerance):
        coarser = Simulation(simulation.experiment, replace(simulation.choice, tolerance=tolerance))
        if coarser.memory_bytes <= available:
            return f"one rank on a node would do with method.tolerance = {tolerance:g}"
    return "no tolerance would do; use a smaller cell, or a [probe], which needs only the atoms near it"


def check_room(output: Path | None, needed: int) -> None:
    """Without an output the result lives in memory, in several copies."""
    if output is None:
        if 4 * needed > node_memory():
            raise InputError(f"output: a result of {size_text(needed)} is too large for memory; name a file")
        return
    free = shutil.disk_usage(output.parent).free
    largest, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    cure = "use fewer positions or thicknesses, or output.channels = false"
    if needed > free:
        raise InputError(
            f"{output}: needs {size_text(needed)} of disk space, and {size_text(free)} is free; {cure}"
        )
    if largest != resource.RLIM_INFINITY and needed > largest:
        raise InputError(
            f"{output}: needs {size_text(needed)}, and ulimit -f allows {size_text(largest)}; {cure}"
        )
