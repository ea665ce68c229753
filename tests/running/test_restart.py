"""Stopping, killing and resuming; and the files that must not be replaced."""

import errno
import os
import random
import re
import signal
import time

import numpy as np
import pytest
from launching import (
    assert_same_numbers,
    command,
    finish,
    kill,
    start,
    the_message,
    tiles_done,
    wait_for,
    write_job,
)
from small_jobs import IRON, axis, changed

import mpibloch

LONG = changed(
    IRON, method={"name": "mats", "p_min": 1e-3}, detector={"x": axis(-1, 2, 31), "y": axis(-1, 1, 21)}
)
APERTURES = changed(IRON, reflections={"count": 9}, detector={"x": [0, 3], "y": 0.5, "aperture_mrad": 14})
# Each tile also sleeps, so that a run lasts long enough to be stopped on any machine.
SLOWED = """
import time
from mpibloch.simulation.simulation import Simulation
compute = Simulation.compute
Simulation.compute = lambda *arguments: (time.sleep({}), compute(*arguments))[1]
"""
SMALL_TILES = "import mpibloch.running.tiles as tiles; tiles.TILE_SECONDS = 0"
KILLS = int(os.environ.get("MPIBLOCH_TEST_KILLS", "6"))


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "whole.h5"
    mpibloch.run(LONG, path)
    return path


def test_kills_at_random_moments(tmp_path, uninterrupted):
    """It writes without a pause, so that most kills fall within a write."""
    write_job(tmp_path, LONG)
    output, generator, whole = tmp_path / "job.h5", random.Random(5), mpibloch.load(uninterrupted).intensity
    for _ in range(KILLS):
        before = tiles_done(output)
        ranks = generator.choice([None, 2, 3])
        process = start(
            tmp_path,
            "run",
            "--write-every",
            0.001,
            ranks=ranks,
            before=SMALL_TILES + SLOWED.format(0.008 * KILLS),
        )
        wait_for(lambda before=before: tiles_done(output) > before, process)
        time.sleep(generator.uniform(0, 0.25))
        kill(process)
        with pytest.warns(UserWarning, match="unfinished"):
            partial = mpibloch.load(output).intensity
        known = np.isfinite(partial)
        assert known.any() and not known.all()
        np.testing.assert_array_equal(partial[known], whole[known])
    assert "Resuming" in command(tmp_path, "run", ranks=2).stdout
    assert_same_numbers(uninterrupted, output)


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, None), (signal.SIGINT, None)]
)
def test_a_signal_stops_cleanly(tmp_path, uninterrupted, number, ranks):
    write_job(tmp_path, LONG)
    process = start(
        tmp_path, "run", "--write-every", 0.2, ranks=ranks, before=SMALL_TILES + SLOWED.format(0.1)
    )
    wait_for(lambda: tiles_done(tmp_path / "job.h5"), process)
    assert "another run" in the_message(command(tmp_path, "run", "--overwrite"), 2)
    process.send_signal(number)
    assert f"stopped by {number.name}" in the_message(finish(process), 75)
    mpibloch.run(LONG, tmp_path / "job.h5")
    assert_same_numbers(uninterrupted, tmp_path / "job.h5")


def test_max_time_always_gains_something(tmp_path):
    mpibloch.run(write_job(tmp_path, APERTURES), tmp_path / "whole.h5")
    done, patient = 0, "import mpibloch.running.journal as journal; journal.PATIENCE_SECONDS = 1e3"
    for ranks in None, 2:
        stopped = command(
            tmp_path, "run", "--max-time", 0.01, ranks=ranks, before=patient + SLOWED.format(0.02)
        )
        assert "--max-time" in the_message(stopped, 75)
        done, before = tiles_done(tmp_path / "job.h5"), done
        assert done > before
    assert command(tmp_path, "run").returncode == 0
    assert_same_numbers(tmp_path / "whole.h5", tmp_path / "job.h5")


# A clock that jumps a second at each call of the self-checks, so that no real time need pass.
SLOW_CHECKS = """
import time
from mpibloch.simulation.simulation import Simulation
evaluate, clock, calls = Simulation.evaluate, time.monotonic(), []
def counted(*arguments):
    values = evaluate(*arguments)
    calls.append(1)
    print("called")
    return values
Simulation.evaluate, time.monotonic = counted, lambda: clock + len(calls)
"""


def test_self_checks_show_progress_and_keep_to_max_time(tmp_path):
    write_job(tmp_path, changed(APERTURES, beam={"convergence_mrad": 3}, method={"name": "fast"}))
    stopped = command(tmp_path, "run", "--max-time", 8.5, before=SLOW_CHECKS)
    assert "--max-time during the self-checks" in the_message(stopped, 75)
    assert stopped.stdout.count("called") == 9
    assert (
        len(
            re.findall(
                r"^Self-check 1 of 3 \(sums\): [48].0 s gone, [\d.]+ s left of this try$",
                stopped.stdout,
                re.MULTILINE,
            )
        )
        == 2
    )


def test_long_self_checks_resume_too(tmp_path):
    mpibloch.run(write_job(tmp_path, APERTURES), tmp_path / "whole.h5")
    impatient = "import mpibloch.running.journal as journal; journal.PATIENCE_SECONDS = 0"
    sizes = []
    for ranks in 2, None:
        stopped = command(tmp_path, "run", "--max-time", 0.01, ranks=ranks, before=impatient)
        assert "self-checks" in the_message(stopped, 75)
        sizes.append((tmp_path / "job.h5.checks").stat().st_size)
    assert sizes[1] > sizes[0]
    mpibloch.run(tmp_path / "job.toml", tmp_path / "job.h5")
    assert_same_numbers(tmp_path / "whole.h5", tmp_path / "job.h5")
    assert not (tmp_path / "job.h5.checks").exists()


@pytest.mark.parametrize(
    ("spoil", "job", "cause"),
    [
        (lambda data: data, IRON, "finished result"),
        (lambda data: data, changed(IRON, sample={"thickness_nm": 21}), "different job"),
        (lambda data: data[: len(data) // 2], IRON, "truncated"),
        (lambda data: b"notes", IRON, "not an mpibloch result"),
    ],
)
def test_a_file_is_replaced_only_on_request(tmp_path, spoil, job, cause):
    output = tmp_path / "out.h5"
    mpibloch.run(IRON, output)
    output.write_bytes(content := spoil(output.read_bytes()))
    with pytest.raises(mpibloch.InputError, match=f"out.h5: .*{cause}.*overwrite=True"):
        mpibloch.run(job, output)
    assert output.read_bytes() == content
    assert mpibloch.run(job, output, overwrite=True).complete


def test_a_refused_job_leaves_the_old_file(tmp_path):
    output = tmp_path / "out.h5"
    mpibloch.run(IRON, output)
    content = output.read_bytes()
    endless = changed(
        IRON,
        reflections={"count": 400},
        beam={"direction": [0, 0, 1]},
        method={"name": "mats", "p_min": 1e-9},
    )
    with pytest.raises(mpibloch.InputError, match="method.p_min"):
        mpibloch.run(endless, output, overwrite=True)
    assert output.read_bytes() == content


def test_what_cannot_fit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(mpibloch.InputError, match="does not exist"):
        mpibloch.run(IRON, tmp_path / "absent" / "out.h5")
    with pytest.raises(mpibloch.InputError, match="folder"):
        mpibloch.run(IRON, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 1000}))
        with pytest.raises(mpibloch.InputError, match="1 kB is free"):
            mpibloch.run(IRON, tmp_path / "out.h5")
    monkeypatch.setattr("mpibloch.running.resources.node_memory", lambda: 10**9)
    with pytest.raises(mpibloch.InputError, match="GB of memory"):
        mpibloch.run(changed(IRON, reflections={"count": 6000}), tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())


def refuse(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


def test_an_unwritable_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "open", refuse(errno.EACCES))  # a mode would not stop root
    with pytest.raises(mpibloch.InputError, match="cannot write in its folder .Permission denied"):
        mpibloch.run(IRON, tmp_path / "out.h5")


def test_a_disk_that_fills_while_the_file_is_made(tmp_path):
    """The limit on file sizes stands in for a quota, which the free space does not show."""
    write_job(tmp_path, LONG)
    before = """
import resource, mpibloch.running.runner as runner
runner.check_room = lambda *arguments: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
"""
    assert "cannot be written" in the_message(command(tmp_path, "run", ranks=2, before=before), 1)
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]
