"""Magnetic order that both the structure and the job state, and magnetic keys that have no effect.

These are warnings and never mistakes, since the job of an older result must still be read.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.structure import Site, Structure
from mpibloch.errors import listing
from mpibloch.inelastic.edges import Edge, Magnetism, Moment
from mpibloch.job.section import Table, plain_key


def with_order_once(
    table: Table, structure: Structure, moments: dict[str, Moment], direction: Floats
) -> dict[str, Moment]:
    """The moments whose signs, times each site's direction, give the order that was meant.

    `direction` is `magnetism.direction` in the crystal's frame.
    """
    pairs = ((site, moments.get(site.label, moments.get(site.element))) for site in structure.sites)
    held = [(site, moment) for site, moment in pairs if moment and site.occupancy]
    changes = _by_signs(table, held, moments) | _by_directions(table, held, direction)
    # A label may have its element's name, and its new moment must not pass to the element's other labels.
    others = {site.label: moment for site, moment in held if site.element in changes}
    merged = moments | others | changes
    used = {site.label if site.label in merged else site.element for site, _ in held}
    return {name: moment for name, moment in merged.items() if name in used or not changes}


def _sign(moment: Moment) -> int:
    """Of the whole moment, which is what a file gives: in a light rare earth the spin opposes it."""
    return int(np.sign(moment.spin + moment.orbital))


def _times(moment: Moment, sign: int) -> Moment:
    return Moment(sign * moment.spin + 0.0, sign * moment.orbital + 0.0, moment.holes)


def _by_signs(table: Table, held: list[tuple[Site, Moment]], moments: dict[str, Moment]) -> dict[str, Moment]:
    """A job without negative moments gives sizes. One with them gives signs, as far as its keys reach."""
    if all(site.moment_sign == 1 for site, _ in held):
        return {}
    covered: dict[str, dict[str, int]] = {}
    for site, _ in held:
        key = site.label if site.label in moments else site.element
        covered.setdefault(key, {})[site.label] = site.moment_sign
    gives_signs = any(_sign(moment) < 0 for _, moment in held)
    changes = {
        label: _times(moments[key], sign)
        for key, signs in covered.items()
        for label, sign in signs.items()
        if sign != 1 and (not gives_signs or len(set(signs.values())) > 1)
    }
    for sign, effect in ((-1, "antiparallel"), (0, "without a moment")):
        if names := listing(s.label for s, _ in held if s.label in changes and s.moment_sign == sign):
            table.warn("moments", f"the structure's magnetic moments make {names} {effect}")
    pairs = [(site, _sign(changes.get(site.label, moment))) for site, moment in held]
    # Reversing every moment keeps the order.
    if not any(all(sign in (0, turn * site.moment_sign) for site, sign in pairs) for turn in (1, -1)):
        names = listing(site.label for site, sign in pairs if sign not in (0, site.moment_sign))
        table.warn(
            "moments", f"the signs of {names} conflict with the structure's moments; the job's are used"
        )
    return changes


def _by_directions(table: Table, held: list[tuple[Site, Moment]], direction: Floats) -> dict[str, Moment]:
    """A negative moment on a sublattice that already points backwards says the same thing again."""

    def own(site: Site) -> Floats:
        return direction if site.moment_direction is None else site.moment_direction

    moving = {id(moment) for site, moment in held if own(site).any()}
    if still := listing(site.label for site, moment in held if _sign(moment) and id(moment) not in moving):
        table.warn("moments", f"no effect on {still}, to which the structure gives no moment")
    negative = [(s, m) for s, m in held if _sign(m) < 0 and s.moment_direction is not None and own(s).any()]
    forward = sum((own(site) for site, moment in held if _sign(moment) > 0), np.zeros(3))
    across = {site.label for site, _ in negative if own(site) @ forward > -1e-3}
    if across:
        table.warn(
            "moments",
            f"the negative moments of {listing(sorted(across))} reverse the directions that the structure "
            "gives; to keep those, make the moments positive",
        )
    changes = {site.label: _times(moment, -1) for site, moment in negative if site.label not in across}
    if changes and forward @ direction < -1e-3:
        table.warn(
            "moments",
            "the structure's directions are used, in which the positive moments point against "
            "magnetism.direction; the job's signs alone would give the opposite magnetic signal",
        )
    return changes


def warn_of_idle_keys(
    table: Table, structure: Structure, magnetism: Magnetism, edges: Sequence[tuple[Table, Edge]]
) -> None:
    """Where an edge does not take the moments, the order or the direction that the user gave."""
    covered = [(keys, edge, [*filter(edge.ionises, structure.sites)]) for keys, edge in edges]
    served = {site.label for _, edge, sites in covered if _takes_moments(edge) for site in sites}
    directed: list[Site] = []  # the atoms whose M lies along a direction
    for keys, edge, sites in covered:
        moments = [(site, magnetism.moment(site.label, site.element)) for site in sites]
        magnetic = [(site, moment) for site, moment in moments if moment and (moment.spin or moment.orbital)]
        m = edge.spectrum.m if edge.spectrum else edge.m
        has_m = m is not None and bool(m.any())
        follows_sites = edge.spectrum is not None and edge.spectrum.m.ndim == 1
        is_bare = edge.sum_rule and m is None and not any(moment for _, moment in moments)
        if is_bare and any(site.moment_sign < 0 for site in sites):
            table.warn(
                "moments", f"none for {edge.element}, so the structure's magnetic order gives no signal"
            )
        if _takes_moments(edge):
            directed += [site for site, _ in magnetic]
        elif has_m and edge.spectrum:
            directed += sites if follows_sites else []
            if magnetic and all(_sign(moment) < 0 for _, moment in magnetic) and not _is_scaled(keys):
                keys.warn(
                    "spectrum", "the table alone sets M; for a negative moment, set dichroism_scale = -1"
                )
        elif idle := listing(site.label for site, _ in magnetic if site.label not in served):
            table.warn("moments", f"no effect on {idle}, since {_why_idle(edge)}")
        orders = {(site.moment_sign, *(() if follows_sites else _rounded(site))) for site in sites}
        if has_m and len(orders) > 1:
            keys.warn(
                "spectrum" if edge.spectrum else "m",
                "this M does not follow the structure's magnetic order; give each sublattice an edge of its "
                "own, with sites",
            )
    if any(site.moment_direction is None for site in directed):
        return
    if directed and "direction" not in table:
        del table.canonical["direction"]  # or `Job.text` would seem to give it
    elif directed:
        table.warn("direction", "no effect, since the structure gives each moment's direction")
    elif not np.array_equal(magnetism.direction, [0, 0, 1]):
        table.warn(
            "direction", "no effect, since no edge takes its M from moments or from a table's single M"
        )


def _rounded(site: Site) -> list[float]:
    return [] if site.moment_direction is None else list(site.moment_direction.round(3))


def _takes_moments(edge: Edge) -> bool:
    return bool(edge.sum_rule) and edge.model != "atomic" and edge.n is None and not edge.spectrum


def _is_scaled(edge: Table) -> bool:
    """A table in the job itself has had its sign applied."""
    given = edge.raw("spectrum")
    return isinstance(given, Mapping) and any(plain_key(key) in ("dichroism_scale", "m") for key in given)


def _why_idle(edge: Edge) -> str:
    if edge.spectrum:
        return "the edge's table alone sets M"
    if edge.n is not None:
        return "an edge with n takes M from its m"
    if edge.sum_rule:
        return 'model = "atomic" has no magnetic signal'
    return "only L2 and L3, and a lanthanide's M4 and M5, take moments"
