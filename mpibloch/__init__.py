"""Core-loss scattering under dynamical diffraction, by Bloch waves.

The names in `__all__` are the public interface; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpibloch.errors import InputError, RunError
from mpibloch.version import VERSION as __version__

if TYPE_CHECKING:
    from mpibloch.analysis.emcd import emcd
    from mpibloch.api.alchemi import alchemi
    from mpibloch.api.checking import check
    from mpibloch.api.experiment import converge, export, fit, optimize, sites, spectrum
    from mpibloch.api.running import run
    from mpibloch.api.sweeping import sweep
    from mpibloch.plots import plot
    from mpibloch.results.result import Result, load

__all__ = [
    "InputError",
    "Result",
    "RunError",
    "__version__",
    "alchemi",
    "check",
    "converge",
    "emcd",
    "export",
    "fit",
    "load",
    "optimize",
    "plot",
    "run",
    "sites",
    "spectrum",
    "sweep",
]

# Loaded on first use, so that the command line can limit BLAS's threads before NumPy starts them.
_HOMES = {
    "run": "mpibloch.api.running",
    "check": "mpibloch.api.checking",
    "sweep": "mpibloch.api.sweeping",
    "load": "mpibloch.results.result",
    "alchemi": "mpibloch.api.alchemi",
    "emcd": "mpibloch.analysis.emcd",
    "plot": "mpibloch.plots",
    "Result": "mpibloch.results.result",
    **dict.fromkeys(
        ("converge", "export", "fit", "optimize", "sites", "spectrum"), "mpibloch.api.experiment"
    ),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpibloch' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
