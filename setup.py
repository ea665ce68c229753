"""Builds the Cython kernels in ext/ as mpibloch.kernels.*, and installs jobs/ as mpibloch.jobs."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# No -march and no -ffast-math: vector code is picked at run time (ext/dispatch.pxd), and NaN must stay NaN.
# Cython's own complex product is four multiplications, where C's also tests for infinities.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-DCYTHON_CCOMPLEX=0"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
    "binding": False,
}
# One copy of Cython's own support for typed views, where each module would compile its own.
SHARED = "mpibloch.kernels._cython"
# For .ci/checked-kernels: Cython checks each index of a view, and AddressSanitizer each use of a pointer.
CHECKED = bool(os.environ.get("MPIBLOCH_CHECKED"))
if CHECKED:
    FLAGS += ["-O1", "-g1", "-fsanitize=address", "-DMPIBLOCH_CHECKED"]
    DIRECTIVES |= {"boundscheck": True, "initializedcheck": True}

extensions = [
    Extension(
        f"mpibloch.kernels.{source.stem}", [source.as_posix()], extra_compile_args=FLAGS, depends=["setup.py"]
    )
    for source in sorted(
        Path("ext").glob("*.pyx"), key=lambda source: source.stem != "sums"
    )  # the longest first
]
extensions.append(Extension(SHARED, ["_cython.c"], extra_compile_args=["-O2", "-g0"]))
job_folders = [f"mpibloch.jobs.{path.name}" for path in Path("jobs").iterdir() if any(path.glob("*.toml"))]

setup(
    packages=[*find_packages(include=["mpibloch*"]), "mpibloch.jobs", *job_folders],
    package_dir={"mpibloch": "mpibloch", "mpibloch.jobs": "jobs"},
    ext_modules=cythonize(
        extensions,
        include_path=["ext"],
        build_dir="build/checked" if CHECKED else "build",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
    ),
    options={"build_ext": {"parallel": min(4, os.cpu_count() or 1)}},
)
