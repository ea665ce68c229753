"""How far each sampling that no self-check refines moves a result: `python -m benchmarks samplings [NAME …]`.

Each is changed in the source of a copy of the package, since other constants follow from some. The jobs are
10 nm of FeAl near [001], which none of them was set on.
"""

import ast
import json
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mpibloch
from mpibloch.arrays import Floats

SITES = [{"element": "Fe", "position": [0, 0, 0]}, {"element": "Al", "position": [0.5, 0.5, 0.5]}]
CRYSTAL = {
    "cell": [2.91] * 3 + [90] * 3,
    "sites": SITES,
    "b_iso": {"Fe": 0.4, "Al": 0.5},
    "absorption": "tds",
}
BEAM = {"energy_kev": 200, "direction": [0, 0, 1], "g": [1, 0, 0], "tilt": {"x": 0.3}}
PLAIN: dict = {
    "crystal": CRYSTAL,
    "sample": {"thickness_nm": 10},
    "beam": BEAM,
    "reflections": {"count": 150, "zone": [0, 0, 1]},
}
THERMAL = {"model": {"thermal": "rechannelled"}}
X_RAYS = {"detector": {"kind": "edx"}, "edges": [{"element": "Fe", "shell": "K", "model": "atomic"}]}
LOSS = {"detector": {"x": 0.5, "y": 1}, "edges": [{"element": "Fe", "shell": "L3"}]}
DARK_FIELD = {"detector": {"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": [60, 150]}}
PROBE = {"beam": BEAM | {"convergence_mrad": 14}, "probe": {"x": [0, 0.7, 1.455], "y": 0}}
OFF_AXIS = {"beam": PROBE["beam"] | {"direction": [0, 1, 6]}, "reflections": {"count": 100}}
SLIT = {"detector": {"x": 0.5, "y": 1, "rectangle_mrad": [4, 9]}}
SKIN = {"side": "entrance", "thickness_nm": 5, "amorphous": {"formula": "Fe2O3", "density": 5.2}}
SUBSTRATE = {"side": "entrance", "thickness_nm": 5, "crystal": CRYSTAL | {"cell": [3.1] * 3 + [90] * 3}}
SUBSTRATE |= {"direction": [0, 0, 1], "g": [1, 0, 0]}
JOBS: dict[str, dict] = {
    "X-rays": X_RAYS | THERMAL,
    "dark field": DARK_FIELD | THERMAL,
    "loss": LOSS | THERMAL,
    "probe's dark field": DARK_FIELD | THERMAL | PROBE,
    "Kikuchi band": {"detector": {"kind": "elastic", "x": [2.5, 4.5], "y": 0.5, "aperture_mrad": 3}}
    | THERMAL,
    "plain X-rays": X_RAYS,
    "atomic loss": LOSS | {"edges": [{"element": "Fe", "shell": "L3", "model": "atomic", "window_ev": 30}]},
    "probe off the axis": X_RAYS | PROBE | OFF_AXIS,
    "slit": LOSS | SLIT,
    "slit under an oxide": LOSS | SLIT | {"layers": [SKIN]},
    "aperture under an oxide": LOSS | {"detector": {"x": 0.5, "y": 1, "aperture_mrad": 4}, "layers": [SKIN]},
    # The beams of the higher Laue zones are the faint ones.
    "mismatched layer": LOSS | {"layers": [SUBSTRATE], "reflections": {"count": 630}},
    "fibre": LOSS
    | {
        "sample": {"thickness_nm": 10, "grains": "fibre"},
        "beam": BEAM | {"tilt": {}},
        "detector": {"x": {"start": 0, "stop": 1, "count": 41}},
    },
}
EVERY = "X-rays", "dark field"
# What is sampled; the module; other values, which are finer or as defensible; and the jobs that they reach.
CHANGES: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "random numbers": ("phonons.arrangement", "SEED = 7", EVERY),
    "width of the supercell": ("phonons.supercell", "WIDTH = 14.0", EVERY),
    "pixel": ("phonons.supercell", "PIXEL = 0.06", EVERY),
    "thickest slice": ("phonons.supercell", "THICKEST_SLICE = 1.5", EVERY),
    "functions about a nucleus": ("phonons.sources", "MODES = 10", EVERY),
    "atoms that scatter at once": ("phonons.scattered", "LAUNCH_SLICES = 1; LAUNCH_GAP = 4.0", EVERY),
    "square of tilts": ("phonons.response", "PATCH = 1.0", EVERY),
    "step in depth": ("phonons.response", "DEPTH_STEP = 2.0", EVERY),
    "rings of angles": ("phonons.rings", "RINGS = 33", EVERY[1:]),
    "screening of Rutherford's law": ("phonons.rings", "SCREENING = 5.0", EVERY[1:]),
    "slices between looks at the angles": ("phonons.angles", "SLICES_APART = 2", ("dark field",)),
    "cone of the diffuse sources": (
        "means.density",
        "SMOOTH_SPACING = 0.3; STEEPEST_TERM = 1.0",
        ("probe's dark field",),
    ),
    "directions of the bands": (
        "phonons.kikuchi",
        "ACCURACY = 2e-5; MEAN_DIRECTIONS = 1600; BAND_CELL = 0.075; BAND_LATTICE = 0.125",
        ("Kikuchi band",),
    ),
    "background of a loss": (
        "signals.background",
        "ACCURACY = 2e-5; DEPTHS = 96; FAINTEST = 1e-8; FAINTEST_SOURCE = 1e-4; "
        "BANDS = Plan(2e-5, beams=BeamSet(630))",
        ("loss",),
    ),
    "localisation of a loss": (
        "waves.lone_atom",
        "SEPARATIONS = 48; RADIAL_NODES = 80; ANGULAR_NODES = 16",
        ("loss",),
    ),
    "angles and losses of an X-ray edge": (
        "inelastic.ionisation",
        "_PARTIAL_WAVES_END = 20; _SEPARATIONS = 72; _POLAR_NODES = 144; _AZIMUTHS = 28",
        ("plain X-rays",),
    ),
    "channels of an atomic edge": ("inelastic.axial", "LOST_SHARE = 0.001; _FAINT = 5e-4", ("atomic loss",)),
    "oblique terms of an image": (
        "quadrature.families",
        "ZOLZ_SLOPE = 0.01; DROPPED_TERMS = 0.1; FAINT_WEIGHT = 3e-4; BLOCH_BEATS = 0.6",
        ("probe off the axis",),
    ),
    "beams whose discs overlap": (
        "bloch.dressing",
        "OVERLAPPING = 1e5; NEIGHBOURS = 6",
        ("probe off the axis",),
    ),
    "weights of an aperture": (
        "quadrature.lattices",
        "NEGLIGIBLE = 1e-7; GRID_POINTS = 640, 2400",
        ("slit",),
    ),
    "radial grid of a halo": (
        "waves.radial",
        "RIM_POINTS = 192, 800; HALF_CIRCLE = 800",
        ("slit under an oxide", "aperture under an oxide"),
    ),
    "beams that cross an interface": (
        "waves.bloch",
        "STEEPEST = 0.01; FAINTEST = 1e-6",
        ("mismatched layer",),
    ),
    "circles of round grains": ("simulation.grains", "RADIAL_STEP = 0.2; AZIMUTHS = 32", ("fibre",)),
}
RUN = """
import json, sys, warnings, mpibloch
warnings.simplefilter("ignore")
print(*mpibloch.run(json.loads(sys.argv[1])).intensity.ravel())
"""


def changed(source: str, assignments: str) -> str:
    """Each follows the statement that sets its name."""
    for assignment in assignments.split("; "):
        name, lines = assignment.split()[0], source.split("\n")
        (end,) = (
            node.end_lineno
            for node in ast.parse(source).body
            if isinstance(node, ast.Assign) and name in ast.unparse(node.targets[0]).strip("()").split(", ")
        )
        source = "\n".join([*lines[:end], assignment, *lines[end:]])
    return source


@cache
def intensity(job: str, module: str = "", assignments: str = "") -> Floats:
    with TemporaryDirectory() as folder:
        package = shutil.copytree(Path(mpibloch.__file__).parent, Path(folder) / "mpibloch")
        if module:
            path = package / f"{module.replace('.', '/')}.py"
            path.write_text(changed(path.read_text("utf-8"), assignments), "utf-8")
        command = [sys.executable, "-c", RUN, json.dumps(PLAIN | JOBS[job])]
        return np.array(
            subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout.split(), float
        )


def main() -> None:
    print("| sampling | in | largest change |\n|---|---|---|")
    for name, (module, assignments, jobs) in CHANGES.items():
        if not sys.argv[1:] or any(word in f"{name} {module}" for word in sys.argv[1:]):
            changes = [intensity(job, module, assignments) / intensity(job) - 1 for job in jobs]
            cells = (f"{job} {np.abs(change).max():.2%}" for job, change in zip(jobs, changes, strict=True))
            print(f"| {name} | `{module}` | {'; '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
