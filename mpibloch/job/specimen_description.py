"""What `check` says of the layers, and of what the signal is averaged over."""

import math
from typing import Any

import numpy as np

from mpibloch.crystal.spacegroups import formula_of
from mpibloch.job.model import Job
from mpibloch.setup.matching import misfit

NEAR_MATCH = 0.01  # of a reflection's length: a misfit below it is worth the user's knowing


def describe_stack(job: Job) -> list[dict[str, Any]]:
    """In the order that the beam meets them. Empty without layers."""
    entries = []
    for slab, number in zip(job.stack.slabs, job.layer_numbers, strict=True) if job.layers else ():
        layer = None if number is None else job.layers[number]
        entry: dict[str, Any] = {
            "name": "crystal" if layer is None else f"layers.{number}",
            "thickness_nm": [layer.thickness / 10] if layer else job.thickness_axis.values.tolist(),
        }
        if solid := slab.amorphous:
            entry |= {"contents": solid.counts, "density_g_cm3": solid.density}
            entry["elastic_free_path_nm"] = solid.free_path(job.beam.energy) / 10
        else:
            placed, structure = layer or job.beam, slab.medium.crystal.structure
            entry |= {"contents": structure.contents, "dead": bool(layer and layer.dead)}
            entry |= {"direction": placed.direction.tolist(), "g": placed.g.tolist()}
            entry["labels"] = list(dict.fromkeys(site.label for site in structure.sites))
            if layer:
                entry["misfit"] = misfit(slab.medium, job.stack.slabs[job.stack.main].medium)
        entries.append(entry)
    return entries


def describe_means(job: Job) -> list[str]:
    spreads = job.sample.spreads
    stated = {
        f"precession at {1e3 * job.beam.precession:g} mrad": job.beam.precession,
        f"thickness, Gaussian with σ = {spreads.thickness / 10:g} nm": spreads.thickness,
        f"thickness, even over {spreads.wedge / 10:g} nm": spreads.wedge,
        "tilt, Gaussian with σ = ({:g}, {:g}) mrad".format(*1e3 * np.array(spreads.mosaic)): any(
            spreads.mosaic
        ),
        "tilt, even over ({:g}, {:g}) mrad".format(*1e3 * np.array(spreads.bend)): any(spreads.bend),
        "grains of every orientation": spreads.grains == "random",
        f"grains turned about the direction, with σ = {math.degrees(spreads.texture):g}° from it": (
            spreads.grains == "fibre"
        ),
    }
    return [text for text, applies in stated.items() if applies]


def layer_texts(entry: dict[str, Any]) -> list[str]:
    """Its name, its thickness, what it is, and how it lies."""
    low, high = min(entry["thickness_nm"]), max(entry["thickness_nm"])
    thickness = f"{low:g} nm" if low == high else f"{low:g} to {high:g} nm"
    formula = formula_of(entry["contents"])
    if "density_g_cm3" in entry:
        facts = f"{entry['density_g_cm3']:g} g/cm³; elastic free path {entry['elastic_free_path_nm']:.3g} nm"
        return [entry["name"], thickness, f"amorphous {formula}", facts]
    direction, g = (
        " ".join(f"{round(index, 3) + 0.0:g}" for index in entry[key]) for key in ("direction", "g")
    )
    facts = f"z = [{direction}], x = ({g})"
    if (gap := entry.get("misfit")) == 0:
        facts += "; shares reflections, so amplitudes add"
    elif gap is not None:
        near = f" by only {100 * gap:.2g}%" if gap < NEAR_MATCH else ""
        facts += f"; mismatched{near}, so intensities add"
    return [entry["name"], thickness, f"{formula}, without moments" if entry["dead"] else formula, facts]
