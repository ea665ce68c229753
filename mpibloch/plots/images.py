"""What a probe's image and line scan show beside the values: atom columns, a scale bar, and more cells."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mpibloch.arrays import Floats, Integers
from mpibloch.axes import Axis
from mpibloch.job.model import Job

PROBE_AXES = "probe_x", "probe_y"
DEPTH, WIDEST_GAP = 40.0, 13.0  # Å: a column has no wider gap between its atoms, down to that depth
SAME_COLUMN, NEAR_SCAN = 0.15, 0.3  # Å
WIDEST_REPEATED = 12.0  # Å
MOST_MARKS, MOST_ATOMS = 300, 200_000
_MARKERS = "os^Dv<>p"


@dataclass(frozen=True, eq=False)
class Scan:
    """An axis as it is drawn, and the index of each of its values among the computed ones."""

    axis: Axis
    indices: Integers


def repeated(job: Job, axis: Axis) -> Scan:
    """Twice over, if the axis runs evenly through one period of every layer."""
    values, indices = np.unique(axis.values, return_index=True)
    steps, direction = np.diff(values), np.eye(3)[PROBE_AXES.index(axis.name)]
    for count in len(values) - 1, len(values):
        period = count * steps[0]
        if np.allclose(steps, steps[0]) and period < WIDEST_REPEATED and _is_period(job, period * direction):
            places = np.arange(2 * count + 1)
            return Scan(replace(axis, values=values[0] + steps[0] * places), indices[places % count])
    return Scan(replace(axis, values=values), indices)


def _is_period(job: Job, step: Floats) -> bool:
    media = [slab.medium for slab in job.stack.slabs]
    cells = np.array([step @ medium.geometry.axes @ medium.crystal.cell.inverse for medium in media])
    return bool(np.abs(cells - cells.round()).max() < 2e-3 and cells.round().any())


def _atoms(job: Job, low: Floats, high: Floats) -> tuple[Floats, list[str]]:
    """Places and elements of the main crystal's atoms in this rectangle, down to `DEPTH`."""
    structure = job.crystal.structure
    lattice = structure.lattice @ job.geometry.axes.T
    box = np.array([[*low, 0], [*high, DEPTH]])
    corners = np.array(list(itertools.product(*box.T))) @ np.linalg.inv(lattice)
    ranges = [range(math.floor(c.min()) - 1, math.ceil(c.max()) + 1) for c in corners.T]
    if math.prod(map(len, ranges)) * len(structure.sites) > MOST_ATOMS:
        return np.zeros((0, 3)), []
    cells = np.array(list(itertools.product(*ranges)))
    places = (np.array([site.position for site in structure.sites])[:, None] + cells) @ lattice
    sites, cells_in = np.nonzero(((places > box[0] - 1e-6) & (places < box[1] + 1e-6)).all(axis=2))
    return places[sites, cells_in], [structure.sites[site].element for site in sites]


def _by_contents(places: Floats, elements: list[str]) -> dict[str, Floats]:
    """The distinct places, by the elements at each."""
    found: dict[str, list[Floats]] = {}
    left = np.ones(len(places), bool)
    for _ in range(MOST_MARKS):
        if not left.any():
            return {name: np.array(members) for name, members in found.items()}
        place = places[left.argmax()]
        alike = np.abs(places - place).max(axis=1) < SAME_COLUMN
        names = sorted(set(itertools.compress(elements, alike)), key=elements.index)
        found.setdefault("+".join(names), []).append(place)
        left &= ~alike
    return {}


def atom_columns(job: Job, x: Floats, y: Floats) -> dict[str, Floats]:
    """[column, 2] within these axes, by their elements. Off a zone axis there are none."""
    places, elements = _atoms(job, np.array([x.min(), y.min()]), np.array([x.max(), y.max()]))
    if not elements or len(elements) > MOST_MARKS * DEPTH:
        return {}
    neighbours = KDTree(places[:, :2]).query_ball_point(places[:, :2], SAME_COLUMN)
    in_column = [np.diff([0, *np.sort(places[own, 2]), DEPTH]).max() <= WIDEST_GAP for own in neighbours]
    return _by_contents(places[in_column, :2], list(itertools.compress(elements, in_column)))


def atoms_on_line(job: Job, axis: Axis, other: float) -> dict[str, Floats]:
    """The columns or planes that a line scan crosses, where the probe's other coordinate has this value."""
    along = PROBE_AXES.index(axis.name)
    box = np.array([[axis.values.min(), other - NEAR_SCAN], [axis.values.max(), other + NEAR_SCAN]])
    places, elements = _atoms(job, *(box[:, ::-1] if along else box))
    found = _by_contents(places[:, [along]], elements)
    return found if sum(map(len, found.values())) <= 1 + min(20, 1.5 * np.ptp(axis.values)) else {}


def mark_image(axes: Any, columns: dict[str, Floats], labelled: bool) -> None:
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=2.2, foreground="#000000A0")]
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    for (name, places), marker in zip(columns.items(), itertools.cycle(_MARKERS)):
        axes.plot(*places.T, marker, ms=4.5, mfc="none", mec="white", mew=0.9, path_effects=halo)
        if labelled:
            inner = np.abs(places - np.mean(list(limits.values()), axis=1)).sum(axis=1).argmin()
            offset = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
            axes.annotate(name, places[inner], color="white", fontsize=8, path_effects=halo, **offset)
    axes.set(**limits)
    scale_bar(axes)


def scale_bar(axes: Any) -> None:
    from matplotlib.font_manager import FontProperties
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    longest = np.ptp(axes.get_xlim()) / 3
    decade = 10.0 ** math.floor(math.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    bar = AnchoredSizeBar(
        axes.transData, length, f"{length:g} Å", "lower right", pad=0.25, borderpad=0.3, color="white",
        size_vertical=np.ptp(axes.get_ylim()) / 70, label_top=True, fontproperties=FontProperties(size=8),
    )  # fmt: skip
    bar.patch.set(facecolor="black", alpha=0.55, linewidth=0)
    axes.add_artist(bar)


def mark_line(axes: Any, atoms: dict[str, Floats], labelled: bool) -> None:
    for name, places in atoms.items():
        for place in places.ravel():
            axes.axvline(place, color="#AAAAAA", lw=0.7, ls=":", zorder=0)
            if labelled:
                box = {"fc": "white", "ec": "none", "pad": 1, "alpha": 0.8}
                across = axes.get_xaxis_transform()
                axes.text(place, 0.03, name, transform=across, ha="center", fontsize=7.5, bbox=box)
