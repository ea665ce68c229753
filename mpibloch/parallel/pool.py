"""Worker processes on one machine, without MPI."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

from mpibloch.parallel.threads import cores, default_to_one_thread, hold_to, one_thread


def process_pool(processes: int) -> ProcessPoolExecutor:
    """They end with this process, however it ends. Spawned, since one that has started MPI must not fork."""
    return ProcessPoolExecutor(
        processes, multiprocessing.get_context("spawn"), _start, (len(cores()) // processes,)
    )


def _start(threads: int) -> None:
    default_to_one_thread()
    hold_to(threads)
    one_thread()  # for good, where the user's script has loaded NumPy already

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
