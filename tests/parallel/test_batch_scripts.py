"""The batch scripts, against stand-ins for the scheduler's commands and for the run."""
# ruff: noqa: E501

import os
import signal
import subprocess
from pathlib import Path

import pytest
from launching import wait_for

JOBS = Path(__file__).parents[2] / "jobs"
COMMANDS = {
    # Like Intel's mpirun, it passes no signal on; like KillOnBadExit, it hides a rank's status.
    "launcher": '"$@" || exit 137',
    "python": 'touch started; until [ -e "${@: -2:1}" ]; do sleep 0.01; done; exit "$STATUS"',
    "scontrol": 'echo "$@" > asked',
    "mpiexec": "exit 75",
    "qstat": "printf '    Account_Name = my account\\n    Resource_List.select = 2:ncpus=4\\n'",
    "qsub": 'printf "%s\\n" "$@" > asked',
}


def submit(folder, script, *arguments, **variables):
    for name, text in COMMANDS.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    variables |= {"PATH": f"{folder}:{os.environ['PATH']}", "MPIBLOCH_LAUNCHER": "launcher"}
    return subprocess.Popen(["bash", script, *arguments], cwd=folder, env=variables)


@pytest.mark.parametrize(
    ("script", "variables", "status", "asked"),
    [
        ("run.slurm", {"STATUS": "75"}, 75, "requeue 7\n"),
        ("sweep.slurm", {"STATUS": "75", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1"}, 75, "requeue 7_1\n"),
        ("run.slurm", {"STATUS": "75", "SLURM_RESTART_COUNT": "50"}, 75, ""),
        ("run.slurm", {"STATUS": "0"}, 0, ""),
        ("run.slurm", {"STATUS": "1"}, 137, ""),
    ],
)  # fmt: skip
def test_slurm(tmp_path, script, variables, status, asked):
    (tmp_path / "asked").touch()
    process = submit(tmp_path, JOBS / script, "job.toml", "key", "1", "2", SLURM_JOB_ID="7", **variables)
    wait_for((tmp_path / "started").exists, process)
    process.send_signal(signal.SIGUSR1)
    assert process.wait(30) == status and (tmp_path / "asked").read_text() == asked
    assert not list(tmp_path.glob(".mpibloch-*"))


def test_a_cancelled_job_is_not_requeued(tmp_path):
    process = submit(tmp_path, JOBS / "run.slurm", SLURM_JOB_ID="7", STATUS="75")
    wait_for((tmp_path / "started").exists, process)
    process.terminate()
    assert process.wait(30) == 75 and not (tmp_path / "asked").exists()
    assert not list(tmp_path.glob(".mpibloch-*"))


def test_pbs_keeps_its_queue_and_account(tmp_path):
    (tmp_path / "run.pbs").write_text((JOBS / "run.pbs").read_text().replace("max_time=3300", "max_time=0"))
    variables = {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": "run.pbs", "PBS_O_QUEUE": "long"}
    assert submit(tmp_path, "run.pbs", PBS_JOBID="7.server", **variables).wait(30) == 75
    asked = (tmp_path / "asked").read_text().splitlines()
    assert asked[4:] == ["-q", "long", "-A", "my account", "-l", "select=2:ncpus=4", "run.pbs"]
