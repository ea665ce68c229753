"""Computing a case's runs into a folder. Finished ones are kept, and an unfinished one is resumed."""

from dataclasses import replace
from pathlib import Path

from mpibloch.errors import InputError
from mpibloch.job.model import Job
from mpibloch.paper.cases import Variant, case_job
from mpibloch.parallel.team import Team
from mpibloch.plan import Plan
from mpibloch.quadrature.levels import Lattices
from mpibloch.results import checksums
from mpibloch.results.result import held_jobs, opened
from mpibloch.running.runner import Options, run_job
from mpibloch.simulation.self_check import Settled
from mpibloch.simulation.simulation import Simulation


def is_finished(path: Path, job: Job) -> bool:
    """Refuses a file that holds anything but this job."""
    if not path.exists():
        return False
    with opened(path, is_input=False) as file:
        if job.text not in held_jobs(file):
            raise InputError(f"{path}: it holds a different job; remove it, or choose another folder with -o")
        return checksums.is_finished(file)


def compute(team: Team, case: str, variant: Variant, path: Path, options: Options) -> None:
    if (step := variant.aperture_step_mrad) is not None:
        options = replace(options, settle=lambda simulation, _: _coarse(simulation, step))
    run_job(team, lambda: case_job(case, *variant.changes), path, options)


def _coarse(simulation: Simulation, step_mrad: float) -> Settled:
    spacing = step_mrad * simulation.experiment.geometry.scale("mrad")
    return Settled(Plan(directions=Lattices(aperture_spacing=spacing)))
