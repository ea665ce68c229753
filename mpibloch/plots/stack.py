"""The specimen's layers in section, with the beam from above."""

from typing import Any

import numpy as np

from mpibloch.job.specimen_description import layer_texts

_CRYSTAL, _LAYER, _AMORPHOUS = "#9ECAE1", "#F0E1B9", "#DDDDDD"


def stack_height(stack: list[dict[str, Any]]) -> float:
    """In inches."""
    return 0.6 + 0.5 * len(stack) if stack else 0.0


def draw_stack(axes: Any, stack: list[dict[str, Any]]) -> None:
    """To scale, with the thickest of a series. The texts are evenly spaced, so a thin layer keeps its own."""
    depths = np.cumsum([0, *(max(entry["thickness_nm"]) for entry in stack)])
    for number, entry in enumerate(stack):
        top, bottom = depths[number : number + 2]
        is_amorphous = "density_g_cm3" in entry
        colour = _AMORPHOUS if is_amorphous else _CRYSTAL if entry["name"] == "crystal" else _LAYER
        axes.axhspan(
            top, bottom, xmax=0.2, fc=colour, ec="#555555", lw=0.6, hatch="..." if is_amorphous else ""
        )
        name, thickness, what, facts = layer_texts(entry)
        axes.annotate(
            f"{name}: {thickness} of {what}\n{facts}",
            (0.2, (top + bottom) / 2),
            (0.26, depths[-1] * (number + 0.5) / len(stack)),
            va="center",
            fontsize=8.5,
            arrowprops={"arrowstyle": "-", "lw": 0.6, "relpos": (0, 0.5)},
        )
    axes.set(xlim=(0, 1), ylim=(depths[-1], 0), xticks=[], ylabel="depth (nm)")
    axes.set_title("The beam enters from above", loc="left", fontsize=9)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
