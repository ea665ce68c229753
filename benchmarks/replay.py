"""A simulation: measured tile times, replayed through the real dispatcher at many ranks."""

import heapq

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.parallel.dispatch import Dispatcher
from mpibloch.running.loop import IDLE_POLL, LEADER_POLL

# What it assumes of the machine, in seconds.
LATENCY = 50e-6  # of a message, each way
HANDLING = 100e-6  # of one request on rank 0, which handles one at a time
WRITE = 0.5  # of one collective write, during which no rank computes
WRITE_EVERY = 30.0


def replay(tile_seconds: Floats, ranks: int, write: float = WRITE) -> float:
    """The efficiency: all tiles' time over ranks × wall time, start-up apart."""
    dispatcher = Dispatcher(np.zeros(len(tile_seconds), bool), ranks, 10**6)
    requests = [(0.0, rank, 0, 0.0) for rank in range(ranks)]
    leader_free = 0.0
    while requests:
        sent, rank, tiles, seconds = heapq.heappop(requests)
        seen = np.ceil((sent + LATENCY) / LEADER_POLL) * LEADER_POLL
        leader_free = max(leader_free, seen) + HANDLING
        dispatcher.report(tiles, seconds)
        if batch := dispatcher.next_batch():
            seconds = float(tile_seconds[batch].sum()) * (1.25 if rank == 0 else 1)  # rank 0 also serves
            heapq.heappush(requests, (leader_free + LATENCY + IDLE_POLL + seconds, rank, len(batch), seconds))
    wall = leader_free + write * (1 + leader_free // WRITE_EVERY)
    return float(tile_seconds.sum() / (ranks * wall))
