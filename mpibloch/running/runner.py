"""One run, from the job to the finished file. Every rank goes through it, and all raise the same errors."""

import io
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpibloch.errors import InputError, RunError, Stopped
from mpibloch.formats.inputs import guarding_inputs
from mpibloch.formats.outputs import check_folder, remove_drafts
from mpibloch.job.model import Job, announce
from mpibloch.methods.table import is_sliced
from mpibloch.parallel.dispatch import Dispatcher
from mpibloch.parallel.team import Team
from mpibloch.parallel.threads import one_thread
from mpibloch.running.journal import Journal
from mpibloch.running.lifecycle import Earlier, complete, create, reopen, take_up
from mpibloch.running.lock import Lock
from mpibloch.running.loop import HELD_BYTES, Leader, Loop, Outcome, Timing
from mpibloch.running.progress import Progress, duration_text
from mpibloch.running.resources import check_memory, check_room
from mpibloch.running.schema import Schedule, file_bytes
from mpibloch.running.store import ResultStore
from mpibloch.running.tiles import Tiling, choose_shape
from mpibloch.running.worker import Worker
from mpibloch.simulation.budget import doubts_on, notes_on, total_text
from mpibloch.simulation.self_check import Settled
from mpibloch.simulation.settling import settle
from mpibloch.simulation.simulation import Mapper, Simulation

WRITERS = ("collective", "rank0")
LAST_SECONDS = 0.7


@dataclass(frozen=True)
class Options:
    overwrite: bool = False
    timing: Timing = Timing(30.0, math.inf)
    verbose: bool = False
    settle: Callable[[Simulation, Mapper], Settled] = settle
    writer: str | None = None  # one of WRITERS; by default that of the environment, else the first
    remedy: str = "choose another output, or replace it with overwrite=True"  # for a file in the way
    bar: str | None = None  # the title of a bar that is shown in the place of all messages
    warn: Callable[[str], None] = announce  # of errors that are well past the tolerance


def run_job(team: Team, read: Callable[[], Job], output: Path | None, options: Options) -> bytes | None:
    """`read` is called on rank 0 alone. Without an output, returns the bytes of the file."""
    with one_thread(), guarding_inputs(), ExitStack() as cleanup:
        return Run(team, read, output, options, cleanup).finish()


class Run:
    def __init__(
        self, team: Team, read: Callable[[], Job], output: Path | None, options: Options, cleanup: ExitStack
    ) -> None:
        self._team, self._options, self._output = team, options, output
        self._began = time.perf_counter()
        self._progress = Progress(options.verbose, options.bar) if team.rank == 0 else Progress(False)
        cleanup.callback(self._progress.close)
        self._collective = team.from_first(lambda: _writer(options) == "collective")
        self._simulation = team.stoppably(team.from_first(read, is_long=True).simulation)
        self._rows = self._simulation.layout.rows
        # Through a link, two names would have two locks, and the new file would replace the link.
        path = team.from_first(
            lambda: Path(os.path.realpath(output)) if output and os.path.islink(output) else output
        )
        self._target = io.BytesIO() if path is None else path
        earlier = team.from_first(lambda: self._claim(path, cleanup))
        check_memory(team, self._simulation)
        self._introduce()
        self._earlier = earlier or Earlier(self._begin())
        self._tiling = team.stoppably(lambda: Tiling(self._simulation, self._earlier.schedule.tiles))
        self._damaged_tiles = team.from_first(lambda: self._reopen(path)) if earlier and path else 0
        settled, experiment = self._earlier.schedule.settled, self._simulation.experiment
        for note in notes_on(settled, experiment):
            self._progress.say(note)
        for doubt in doubts_on(settled, experiment, self._simulation.choice) if team.rank == 0 else ():
            options.warn(doubt)

    def finish(self) -> bytes | None:
        team = self._team
        store = ResultStore(team, self._target, self._simulation, self._tiling, self._collective)
        if team.size > 1 and self._output:
            cause = "This h5py has no MPI support, so" if self._collective else "As asked,"
            fallback = f"{cause} rank 0 writes for all."
            self._progress.say("Writing with collective parallel HDF5." if store.collective else fallback)
        try:
            outcome, fraction = self._compute(store)
        except RunError:
            with suppress(RunError):  # the first failure is the one to tell
                store.close()
            raise
        store.close()
        if isinstance(outcome, Exception):
            raise outcome
        if fraction < 1:
            kept = f"{self._output} holds {math.floor(100 * fraction)}%, and the same command resumes it"
            raise Stopped(f"stopped by {outcome}" + (f"; {kept}" if self._output else ""))
        target = self._target
        team.from_first(lambda: complete(target, self._simulation, self._tiling, self._last_poll()))
        self._progress.say(total_text(self._earlier.schedule.settled, self._simulation.choice))
        return team.from_first(target.getvalue) if isinstance(target, io.BytesIO) else None

    def _claim(self, path: Path | None, cleanup: ExitStack) -> Earlier | None:
        earlier = None
        if path is not None:
            check_folder(path)
            cleanup.callback(Lock(path, self._team.stop.poll).release)
            remove_drafts(path)
            if path.exists() and not self._options.overwrite:
                with self._with_remedy():
                    earlier = take_up(path, self._simulation, self._team.stop.poll)
        if earlier is None:
            check_room(path, file_bytes(self._simulation))
        return earlier

    def _reopen(self, path: Path) -> int:
        with self._with_remedy():
            return reopen(path, self._simulation, self._tiling, self._team.stop.poll)

    @contextmanager
    def _with_remedy(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{error}; {self._options.remedy}") from None

    def _last_poll(self) -> Callable[[], None]:
        """A stop waits a little for a run that is all but complete."""
        until = time.monotonic() + LAST_SECONDS
        return lambda: self._team.stop.poll() if time.monotonic() > until else None

    def _introduce(self) -> None:
        simulation, ranks = self._simulation, self._team.size
        count = self._team.stoppably(lambda: simulation.beam_count)
        beams = (
            ""
            if simulation.experiment.reflections.is_chosen or is_sliced(simulation.choice)
            else f"{count} beams, "
        )
        foils = simulation.experiment.sample.thickness.size
        self._progress.say(
            f"{', '.join(simulation.axes[0].labels)}: {math.prod(simulation.grid):,} positions, {foils} "
            f"{'thickness' if foils == 1 else 'thicknesses'}, {beams}"
            f"method {simulation.choice.name}, on {ranks} {'rank' if ranks == 1 else 'ranks'}."
        )

    def _begin(self) -> Schedule:
        simulation, options = self._simulation, self._options
        journal = Journal(self._team, self._output, simulation, options.timing, self._progress)
        simulation.meter.poll = journal.poll
        settled = journal.conduct(lambda mapper: options.settle(simulation, mapper))
        simulation.meter.poll = lambda: None
        schedule = self._team.from_first(
            lambda: Schedule(settled, choose_shape(simulation, settled.plan)), is_long=True
        )
        self._team.from_first(lambda: create(self._target, simulation, schedule, self._team.stop.poll))
        journal.discard()
        return schedule

    def _compute(self, store: ResultStore) -> tuple[Outcome, float]:
        """The outcome, and the fraction of the tiles that the file then holds."""
        team = self._team
        start = time.perf_counter()
        worker = Worker(self._simulation, self._earlier.schedule.settled.plan, self._tiling)
        store.record(ranks=team.size, startup_seconds=team.from_first(lambda: start - self._began))

        def write() -> None:
            store.write(worker.take_finished())
            store.record(compute_seconds=self._earlier.compute_seconds + sum(team.everyones(worker.seconds)))

        leader = team.together(lambda: self._leader(store) if team.rank == 0 else None)
        worker.start()
        try:
            outcome = Loop(team, worker, leader).run(write)
            write()
            fraction = team.from_first(lambda: float(store.done().mean()))
        finally:
            self._progress.close()
            worker.cancel()
            worker.join(0.1 if team.stop.is_heard else None)  # one solve may take minutes
        self._report_times(time.perf_counter() - start, worker.seconds, store.seconds)
        return outcome, fraction

    def _leader(self, store: ResultStore) -> Leader:
        done = store.done()
        if damaged := self._damaged_tiles:
            self._progress.say(f"Damaged tiles, to be computed again: {damaged}.")
        if done.any():
            self._progress.say(f"Resuming at {math.floor(100 * done.mean())}%.")
        self._progress.start(int(done.sum()), len(done))
        dispatcher = Dispatcher(done, self._team.size, HELD_BYTES // (8 * self._rows * self._tiling.largest))
        return Leader(self._team, dispatcher, self._options.timing, self._progress.update)

    def _report_times(self, wall: float, compute: float, writing: float) -> None:
        times = self._team.everyones((compute, writing))
        compute, writing = map(sum, zip(*times, strict=True))
        waiting = max(0.0, wall * self._team.size - compute - writing)
        self._progress.say(
            f"Took {duration_text(time.perf_counter() - self._began)}. Over all ranks, after start-up: "
            f"compute {duration_text(compute)}, waiting {duration_text(waiting)}, "
            f"I/O {duration_text(writing)}."
        )


def _writer(options: Options) -> str:
    writer = options.writer or os.environ.get("MPIBLOCH_WRITER") or WRITERS[0]
    if writer not in WRITERS:
        raise InputError(f"MPIBLOCH_WRITER: expected {' or '.join(WRITERS)}, not {writer[:40]!r}")
    return writer
