"""[method] and [model]"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpibloch import limits
from mpibloch.inelastic.edges import Model
from mpibloch.job import values
from mpibloch.job.model import Job
from mpibloch.job.section import Table
from mpibloch.methods.base import Choice
from mpibloch.methods.table import DEFAULT, KEYS, SLICED, is_sliced
from mpibloch.simulation.engine import multislice_obstacle, suits_multislice

_PARSERS: dict[str, values.Parser] = {
    "tolerance": values.between(limits.TOLERANCE, 0.5),
    "p_min": values.between(limits.P_MIN, 0.5),
    "sum_count": values.whole(1, limits.BEAMS),
    "sum_w_max": values.positive(),
    "norm_min": values.between(0, 0.99),
}


def read_method(table: Table) -> Choice | None:
    name = table.take("name", values.choice(*KEYS), DEFAULT)
    used, settings = KEYS[name] if name else (), {}
    for key, parse in _PARSERS.items():
        default = getattr(Choice, key)
        settings[key] = table.take(key, parse, default) if key in used else default
        if key in used or table.read(key, parse) is None:
            continue
        owners = " or ".join(f'"{user}"' for user, keys in KEYS.items() if key in keys)
        if "name" not in table:
            table.refuse(
                key, f'belongs to {owners}, but method.name is not given and defaults to "{DEFAULT}"'
            )
        elif used:  # a method without settings meets any
            table.warn(key, f'not used by "{name}"; it belongs to {owners}')
    if "sum_count" in used and "sum_count" in table:
        table.exclude(["sum_w_max"], "give either sum_count or sum_w_max")
    elif "sum_count" in used and "sum_w_max" not in table:
        table.refuse("sum_count", f'missing: "{name}" needs sum_count or sum_w_max')
    return Choice(name, **settings) if table.close() else None


def most_atoms(content: Mapping[str, Any]) -> int:
    """The limit for a job's crystal, which is read before its method."""
    method = content.get("method")
    is_named = isinstance(method, Mapping) and "name" in method
    may_be_sliced = (
        str(method["name"]).strip().lower() == SLICED
        if method and is_named
        else not content.get("reflections")
    )
    return limits.SLICED_ATOMS if may_be_sliced else limits.ATOMS


def chosen_method(job: Table, table: Table, found: Job) -> Choice:
    """The method that the job names, or else the engine that suits it."""
    if "name" not in table and suits_multislice(found):
        table.canonical["name"] = SLICED
        return replace(found.method, name=SLICED)
    if is_sliced(found.method):
        if obstacle := multislice_obstacle(found):
            job.refuse(*obstacle)
        if not found.reflections.is_chosen:
            job.warn("reflections", f'not used by "{SLICED}", whose grid follows from method.tolerance')
    elif (
        count := max(len(slab.medium.crystal.structure.sites) for slab in found.stack.slabs)
    ) > limits.ATOMS:
        cause = (
            multislice_obstacle(found) or ("", f'leave out [reflections], and use method.name = "{SLICED}"')
        )[1]
        job.refuse(
            "crystal", f"{count:,} atoms are past the limit of {limits.ATOMS:,} for Bloch waves; {cause}"
        )
    return found.method


def read_model(table: Table) -> Model | None:
    transfer = table.take("momentum_transfer", values.choice("on-shell", "paper"), "on-shell")
    retardation = table.take("retardation", values.boolean, transfer != "paper")
    channelling = table.take("channelling", values.choice("double", "single"), "double")
    thermal: Any = table.take(
        "thermal", values.choice("absorbed", "rechannelled")
    )  # its default needs the rest
    if retardation and transfer == "paper":
        table.refuse("retardation", 'has poles off the Ewald sphere, so not with momentum_transfer = "paper"')
    if not table.close():
        return None
    return Model(transfer, retardation, channelling, thermal or "absorbed", is_thermal_chosen=not thermal)
