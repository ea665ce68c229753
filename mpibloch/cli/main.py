"""The command line. A command is a module here with `add_arguments(parser)` and `execute(arguments)`."""

import argparse
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from mpibloch.errors import InputError, RunError, Stopped
from mpibloch.formats.inputs import guarding_inputs
from mpibloch.parallel.launch import launched_rank
from mpibloch.parallel.stopping import leave
from mpibloch.parallel.threads import default_to_one_thread
from mpibloch.version import VERSION

COMMANDS = {
    "run": "compute a job, alone or under mpirun",
    "check": "validate a job, and show the crystal, the geometry and the cost",
    "example": "list the bundled jobs and batch scripts, or copy one here",
    "plot": "draw the pictures that suit a result's axes",
    "emcd": "make the difference maps and the apparent m_L/m_S",
    "sites": "show the response of each site, and to M along x, y and z",
    "spectrum": "make the spectrum at every detector position",
    "optimize": "rank thickness, tilt and aperture by signal-to-noise",
    "converge": "find the beam count and method settings that meet a target",
    "fit": "fit a measured pattern, or get m_L/m_S from a pair of spectra",
    "alchemi": "find a dopant's site fractions from X-ray yields",
    "export": "write a result as .hspy, .tif, .msa or .csv",
    "paper": "compute and draw the figures of Rusz, Muto and Tatsumi",
}
STATUS = {InputError: 2, Stopped: 75, RunError: 1}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def program() -> NoReturn:
    leave(main())


def main(argv: Sequence[str] | None = None) -> int:
    default_to_one_thread()
    words = list(sys.argv[1:] if argv is None else argv)
    parser = Parser(
        prog="mpibloch",
        description="Core-loss scattering (EMCD, ALCHEMI) under dynamical diffraction, by Bloch waves.",
        epilog="Exit status: 0 done, 2 bad input, 75 stopped early and resumable, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"mpibloch {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:  # the others' libraries stay unloaded
            module = import_module(f"mpibloch.cli.{name}")
            module.add_arguments(command)
            command.add_argument(
                "--traceback", action="store_true", help="show where an internal error arose"
            )
    traced = False
    try:
        arguments = parser.parse_args(words)
        traced = vars(arguments).pop("traceback")
        with guarding_inputs():
            return int(module.execute(arguments))
    except (InputError, RunError, Stopped) as error:
        _complain(str(error), "\n".join(getattr(error, "__notes__", ())), traced)
        return next(status for kind, status in STATUS.items() if isinstance(error, kind))
    except OSError as error:
        _complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    except KeyboardInterrupt:
        _complain("interrupted")
        return 1
    except Exception as error:
        _complain(f"internal error: {type(error).__name__}: {error}", traceback.format_exc().rstrip(), traced)
        return 1


def _complain(message: str, trace: str = "", traced: bool = False) -> None:
    """From one process, however many were launched."""
    if trace:
        message += f"\n{trace}" if traced else "; --traceback shows more"
    mpi = sys.modules.get("mpi4py.MPI")
    joined = mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
    if (mpi.COMM_WORLD.rank if mpi and joined else launched_rank()) == 0:
        print(f"mpibloch: {message}", file=sys.stderr, flush=True)
    elif not joined:
        time.sleep(2)  # a launcher kills the rest when one fails, perhaps before the first has spoken
