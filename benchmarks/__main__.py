import argparse
from importlib import import_module

from mpibloch.parallel.threads import default_to_one_thread

TABLES = "speed", "methods", "accuracy", "convergent", "thresholds", "scaling"
parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints the tables of docs/.")
parser.add_argument("which", nargs="?", default="speed", choices=TABLES)
parser.add_argument("words", nargs="*", help="the jobs or cases to take; for methods, a picture to draw")
arguments = parser.parse_args()
default_to_one_thread()
import_module(f"benchmarks.{arguments.which}").main(arguments.words)
