"""The methods by their names. No other module asks for a method's name."""

from mpibloch.methods.base import Choice, Method
from mpibloch.methods.exact import Exact
from mpibloch.methods.fast.method import Fast
from mpibloch.methods.mats import Ats, Mats
from mpibloch.methods.wgbs import Wgbs

METHODS: dict[str, type[Method]] = {"fast": Fast, "exact": Exact, "mats": Mats, "ats": Ats, "wgbs": Wgbs}
DEFAULT, WHOLE, SLICED = "fast", "exact", "multislice"
KEYS = {name: method.keys for name, method in METHODS.items()} | {SLICED: ("tolerance",)}  # of `Choice`


def has_tolerance(choice: Choice) -> bool:
    return "tolerance" in KEYS[choice.name]


def is_sliced(choice: Choice) -> bool:
    """Multislice has a solver of its own. The others are ways to sum Bloch waves."""
    return choice.name == SLICED


def method_at(choice: Choice, accuracy: float, thickness: float) -> Method:
    """`fast` at this accuracy, which also stands in for the other methods in their checks.

    Without one, `fast` takes every term.
    """
    if accuracy:
        return Fast(choice, accuracy, thickness)
    return METHODS[WHOLE if has_tolerance(choice) else choice.name](choice)
