"""The displacement factor B of a site that has none."""

from dataclasses import replace

import numpy as np

from mpibloch.crystal.metric import neighbours
from mpibloch.crystal.structure import Site, Structure
from mpibloch.crystal.tables import table_rows

TYPICAL_B = 0.5  # Å², as ReciPro's manual advises for compounds; an element's own value does not carry over
GUESS_FACTOR = 1.6  # the budget gives the change for a B so many times the typical one
FIRST_SHELL = 1.12  # times the shortest distance. The second shell of bcc lies at 1.155, and zinc's at 1.093.


def with_displacements(structure: Structure) -> Structure:
    """The value at room temperature for a tabulated crystal, and else a typical one."""
    if all(site.displacement is not None for site in structure.sites):
        return structure
    known = _tabulated(structure)

    def filled(site: Site) -> Site:
        b_iso = known.get(site.element, TYPICAL_B)
        source = "tabulated" if site.element in known else "guessed"
        return replace(site, displacement=b_iso * np.eye(3), displacement_source=source)

    sites = tuple(filled(site) if site.displacement is None else site for site in structure.sites)
    return replace(structure, sites=sites)


def with_other_guess(structure: Structure) -> Structure:
    """The structure as it might just as well be."""

    def changed(site: Site) -> Site:
        return replace(site, displacement=GUESS_FACTOR * TYPICAL_B * np.eye(3))

    sites = tuple(
        changed(site) if site.displacement_source == "guessed" else site for site in structure.sites
    )
    return replace(structure, sites=sites)


def _tabulated(structure: Structure) -> dict[str, float]:
    contents = {element: count for element, count in structure.contents.items() if count}
    rows = [row for row in table_rows("debye-waller") if row["elements"].split() == sorted(contents)]
    if not rows or len(set(contents.values())) > 1:
        return {}
    positions = np.array([site.position for site in structure.sites if site.occupancy])
    distances = neighbours(structure.lattice, positions, 6.0, 14)[0]
    counts = (distances < FIRST_SHELL * distances.min(axis=1, keepdims=True)).sum(axis=1)
    fitting = ("", str(int(np.median(counts))))
    return {row["element"]: float(row["b_iso"]) for row in rows if row["neighbours"] in fitting}
