"""[[layers]]"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.bloch.geometry import Geometry
from mpibloch.crystal.amorphous import Amorphous
from mpibloch.crystal.crystal import Crystal
from mpibloch.crystal.elements import formula_counts
from mpibloch.crystal.structure import Structure
from mpibloch.errors import InputError, listing
from mpibloch.job import values
from mpibloch.job.axis_keys import direction_indices, plane_indices
from mpibloch.job.crystal_keys import read_crystal, turned_by_symmetry
from mpibloch.job.geometry_keys import read_reflections
from mpibloch.job.section import REQUIRED, Findings, Table, shown
from mpibloch.job.structure_keys import is_atoms
from mpibloch.setup.illumination import Beam
from mpibloch.setup.specimen import Layer


def read_layers(
    job: Table, crystal: Crystal | None, beam: Beam | None, folder: Path
) -> list[tuple[Table, Layer]] | None:
    """Each with its table. None after a mistake."""
    given = job.raw("layers")
    if given is None or (isinstance(given, list | tuple) and not given):
        return []
    tables = job.tables("layers", limits.LAYERS)
    job.canonical["layers"] = [table.canonical for table in tables]
    layers = [_layer(table, job.canonical["reflections"], crystal, beam, folder) for table in tables]
    found = [(table, layer) for table, layer in zip(tables, layers, strict=True) if layer]
    return found if found and len(found) == len(tables) else None


def all_sites(job: Table, structure: Structure, beam: Beam, layers: Sequence[Layer]) -> Structure:
    """For labels, edges and moments: the sites of every layer, with moments in the main crystal's frame."""
    axes = Geometry.of(structure, beam.direction, beam.g, None, beam.energy).axes
    sites = [*structure.sites]
    for layer in layers:
        turn = axes.T @ Geometry.of(layer.crystal.structure, layer.direction, layer.g, None, beam.energy).axes
        sites += [
            s if s.moment_direction is None else replace(s, moment_direction=turn @ s.moment_direction)
            for s in layer.crystal.structure.sites
        ]
    signs = {site.label: site.moment_sign for site in sites}
    if clashes := listing(site.label for site in sites if site.moment_sign != signs[site.label]):
        job.refuse("layers", f"moments go by label, and the structures give {clashes} different signs")
    return replace(structure, sites=tuple(sites))


def with_turned_sites(table: Table, layer: Layer, main: Crystal) -> Layer:
    """As `turned_by_symmetry`, which the main crystal has been through."""
    if layer.amorphous:
        return layer
    if "crystal" not in table:
        return replace(layer, crystal=_without_moments(main) if layer.dead else main)
    keys = Table({}, table.name("crystal"), table.findings)
    keys.canonical = table.canonical["crystal"]
    crystal = turned_by_symmetry(keys, layer.crystal)
    return replace(layer, crystal=crystal)


def _layer(
    table: Table, rules: dict[str, Any], main: Crystal | None, beam: Beam | None, folder: Path
) -> Layer | None:
    side = table.take("side", values.choice("entrance", "exit"), REQUIRED)
    thickness = table.take("thickness_nm", values.between(*limits.THICKNESS_NM, "nm"), REQUIRED)
    if table.raw("amorphous") is not None:
        table.exclude(
            ["crystal", "direction", "g", "reflections", "dead", "match"], "is not for an amorphous layer"
        )
        solid = _amorphous(table.table("amorphous"))
        if not (table.close() and solid and beam):
            return None
        if (events := 10 * thickness / solid.free_path(beam.energy)) > limits.FREE_PATHS:
            cause = f"{events:.0f} elastic free paths are past the limit of {limits.FREE_PATHS}"
            table.refuse("thickness_nm", cause)
        return Layer.of_amorphous(side, 10 * thickness, solid, beam.energy)

    crystal, is_own = main, table.raw("crystal") is not None
    if is_own:
        crystal = read_crystal(table.table("crystal", is_atoms), folder)
    dead = bool(table.take("dead", values.boolean))
    may_match = table.take("match", values.boolean) is not False
    lattice = crystal.structure.lattice if crystal else None
    needed = REQUIRED if is_own or "direction" in table or "g" in table else None
    direction = table.take("direction", direction_indices(lattice), needed)
    g = table.take("g", plane_indices(lattice), needed)
    if beam and direction and g:
        beam = replace(beam, direction=np.array(direction, float), g=np.array(g, float))
        if crystal and _are_parallel(crystal.structure, beam):
            table.refuse("g", f"{g} lies along the beam, {direction}, so it sets no x axis")
    if table.raw("reflections") is not None:
        reflections = read_reflections(table.table("reflections"), lattice, beam, may_choose=False)
    else:
        findings = Findings()
        reflections = read_reflections(Table(rules, "reflections", findings), lattice, beam, may_choose=True)
        if findings.mistakes and g:
            table.refuse("", findings.mistakes[0].replace("beam.g", "this layer's g"))
    if not (table.close() and crystal and beam and reflections):
        return None
    crystal = _without_moments(crystal) if dead else crystal
    has_own = "reflections" in table
    return Layer(side, 10 * thickness, crystal, beam.direction, beam.g, reflections, has_own, dead, may_match)


def _are_parallel(structure: Structure, beam: Beam) -> bool:
    z, g = beam.direction @ structure.lattice, beam.g @ structure.reciprocal
    return bool(np.linalg.norm(np.cross(z, g)) < 1e-3 * np.linalg.norm(z) * np.linalg.norm(g))


def _without_moments(crystal: Crystal) -> Crystal:
    sites = tuple(replace(site, moment_direction=np.zeros(3)) for site in crystal.structure.sites)
    return replace(crystal, structure=replace(crystal.structure, sites=sites))


def _amorphous(table: Table) -> Amorphous | None:
    formula = table.take("formula", _formula, REQUIRED)
    density = table.take("density", values.between(*limits.DENSITY, "g/cm³"), REQUIRED)
    return Amorphous(formula_counts(formula), density) if table.close() else None


def _formula(value: Any) -> str:
    formula = unicodedata.normalize("NFKC", values.text(value))
    if not formula_counts(formula):
        raise InputError(f'expected a formula with its capitals, as "Fe2O3" or "SiN1.3", not {shown(value)}')
    if re.search(r"[A-Za-z]\s*[1-9]?0[1-9](?![\d.])", formula):  # "Fe203", "Si02"
        raise InputError(
            f"{shown(formula)} has a zero where the letter O is likely; end a true count with .0"
        )
    return formula
