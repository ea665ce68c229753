import argparse
import runpy
import sys
from importlib import import_module

from mpibloch.parallel.threads import default_to_one_thread

TABLES = "speed", "defaults", "methods", "accuracy", "convergent", "thresholds", "scaling", "supercells"
VALIDATIONS = (
    "camera_spectra",
    "cbed",
    "disc_recovery",
    "fit_recovery",
    "kikuchi",
    "layers",
    "measured_patterns",
    "multislice",
    "phonon_losses",
    "phonons",
    "race",
    "samplings",
    "site_moments",
    "stem_peer",
    "stopping",
    "sum_rules",
)
parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints the tables of docs/.")
parser.add_argument("which", nargs="?", default="speed", choices=TABLES + VALIDATIONS)
parser.add_argument(
    "words",
    nargs=argparse.REMAINDER,
    help="the jobs or cases to take; for methods, a picture to draw; for a validation, its own options",
)
arguments = parser.parse_args()
default_to_one_thread()
if arguments.which in TABLES:
    import_module(f"benchmarks.{arguments.which}").main(arguments.words)
else:
    sys.argv = [f"{parser.prog} {arguments.which}", *arguments.words]
    runpy.run_module(f"benchmarks.validation.{arguments.which}", run_name="__main__")
