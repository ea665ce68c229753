"""Makes paper-*.png and iron-emcd.png in this folder:

mpibloch paper
mpibloch run jobs/iron.toml --set detector.x.count=101 --set detector.y.count=101
python docs/figures/paper.py paper-quick iron.h5
"""

import sys
from pathlib import Path

from PIL import Image

from mpibloch.analysis.emcd import emcd
from mpibloch.arrays import Floats
from mpibloch.axes import named
from mpibloch.paper.figures import TRUE_RATIO
from mpibloch.plots.panels import bragg_spots, draw_map, label_spots, other_unit
from mpibloch.plots.style import Scale, colour_bar, colour_scale, picture
from mpibloch.results.result import Result, axes_of, job_of, load

HERE = Path(__file__).parent


def draw_iron(result: Result, path: Path) -> None:
    maps, ratios = emcd(result), (TRUE_RATIO - 0.3, TRUE_RATIO + 0.3)
    panels: list[tuple[str, str, Scale, Floats, tuple[float, float] | None]] = [
        ("Energy-filtered pattern", "L3 intensity (Å²/sr)", "log", result.intensity[0], None),
        ("What is measured", "L3 up-down difference (%)", "signed", 100 * maps.updown[0], (-25, 25)),
        ("What is magnetic", "its magnetic part (%)", "signed", 100 * maps["updown_magnetic"][0], (-25, 25)),
        (
            "What the sum rule gives",
            f"apparent $m_L/m_S$ (true: {TRUE_RATIO:.3f})",
            "ratio",
            maps.ml_ms,
            ratios,
        ),
    ]
    x, y = (named(axes_of(result), name) for name in "xy")
    with picture(path, 11.5, 4.4, dpi=135) as figure:
        figure.suptitle("20 nm of bcc iron at 300 keV, along [0 1 6], two-beam for g = (200)", y=1.02)
        row = figure.subplots(1, 4, sharey=True)
        for axes, (title, label, scale, values, limits) in zip(row, panels, strict=True):
            image = draw_map(axes, x, y, values[0, 0, 0], colour_scale(scale, [values], limits))
            axes.set(title=title, ylabel=y.title if axes is row[0] else "")
            other_unit(axes, x, result["axes/mrad_per_g"], "top")
            colour_bar(figure, image, axes, label, location="bottom", pad=0.03, shrink=0.9)
        label_spots(row[0], bragg_spots(job_of(result)))
        other_unit(row[-1], y, result["axes/mrad_per_g"], "right")


if __name__ == "__main__":
    for drawn in Path(sys.argv[1]).glob("*.png"):
        Image.open(drawn).convert("RGB").save(HERE / f"paper-{drawn.name}", optimize=True)
    draw_iron(load(sys.argv[2]), HERE / "iron-emcd.png")
