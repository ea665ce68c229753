"""[method] and [model]"""

from typing import Any

from mpibloch import limits
from mpibloch.job import values
from mpibloch.job.model import Method, Model
from mpibloch.job.section import Table

# key: parser, default, the methods that use it
_SETTINGS: dict[str, tuple[values.Parser, Any, tuple[str, ...]]] = {
    "tolerance": (values.between(limits.TOLERANCE, 0.5), 0.01, ("fast",)),
    "p_min": (values.between(limits.P_MIN, 0.5), 1e-4, ("mats", "ats")),
    "sum_count": (values.whole(1, limits.BEAMS), None, ("wgbs",)),
    "sum_w_max": (values.positive(), None, ("wgbs",)),
    "norm_min": (values.between(0, 0.99), 0.01, ("wgbs",)),
}


def read_method(table: Table) -> Method | None:
    name = table.take("name", values.choice("fast", "exact", "mats", "ats", "wgbs"), "fast")
    settings = {}
    for key, (parse, default, users) in _SETTINGS.items():
        settings[key] = table.take(key, parse, default) if name in users else default
        if name in users or table.read(key, parse) is None:
            continue
        owners = " or ".join(f'"{user}"' for user in users)
        if "name" not in table:
            table.refuse(key, f'belongs to {owners}, but method.name is not given and defaults to "fast"')
        elif name != "exact":  # which meets any setting of accuracy
            table.warn(key, f'not used by "{name}"; it belongs to {owners}')
    if name == "wgbs" and "sum_count" not in table and "sum_w_max" not in table:
        table.refuse("sum_count", 'missing: "wgbs" needs sum_count or sum_w_max')
    if name == "wgbs" and "sum_count" in table:
        table.exclude(["sum_w_max"], "give either sum_count or sum_w_max")
    return Method(name, **settings) if table.close() else None


def read_model(table: Table) -> Model | None:
    transfer = table.take("momentum_transfer", values.choice("on-shell", "paper"), "on-shell")
    retardation = table.take("retardation", values.boolean, False)
    channelling = table.take("channelling", values.choice("double", "single"), "double")
    if retardation and transfer == "paper":
        table.refuse("retardation", 'has poles off the Ewald sphere, so not with momentum_transfer = "paper"')
    return Model(transfer, retardation, channelling) if table.close() else None
