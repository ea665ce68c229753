"""The job of a result file of format 1, with the keys that give its numbers under today's defaults."""

import math
import tomllib
from typing import Any

from mpibloch.inelastic.edges import sum_rule_of
from mpibloch.job.canonical import to_toml


def current_job(text: str, format_version: int) -> str:
    if format_version > 1:
        return text
    job = tomllib.loads(text)
    job.setdefault("model", {}).setdefault("thermal", "absorbed")
    crystals = [layer for layer in job.get("layers", ()) if "amorphous" not in layer]
    for owner in job, *crystals:
        for site in owner.get("crystal", {}).get("sites", ()):
            if "b_aniso" not in site:
                site.setdefault("b_iso", 0.0)
    for layer in crystals:
        if "g" in layer:
            layer["match"] = False
        if "row" in (rules := layer.get("reflections", job["reflections"])) and (
            "g" in layer or "reflections" in layer
        ):
            layer["reflections"] = _multiples(rules, layer.get("g", job["beam"]["g"]))
    if "row" in job["reflections"]:
        job["reflections"] = _multiples(job["reflections"], job["beam"]["g"])
    for edge in job.get("edges", ()):
        has_new_rule = edge["shell"][0] == "M" and sum_rule_of(edge["element"], edge["shell"])
        if has_new_rule and edge["model"] == "dipole" and "spectrum" not in edge:
            edge.setdefault("n", 1.0)
    return to_toml(job)


def _multiples(rules: dict[str, Any], g: list[int]) -> dict[str, Any]:
    """A row held only the multiples of g."""
    if math.gcd(*map(int, g)) == 1:
        return rules
    return {"list": [[order * int(index) for index in g] for order in range(-rules["row"], rules["row"] + 1)]}
