"""From a job file or a mapping to a validated Job."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpibloch.errors import InputError
from mpibloch.job import consistency, values
from mpibloch.job.canonical import to_toml
from mpibloch.job.crystal_keys import read_crystal, turned_by_symmetry
from mpibloch.job.edge_keys import read_edges
from mpibloch.job.geometry_keys import read_beam, read_detector, read_reflections, read_sample
from mpibloch.job.layer_keys import all_sites, read_layers, with_turned_sites
from mpibloch.job.loading import Overrides, load, overridden
from mpibloch.job.magnetic_order import warn_of_idle_keys
from mpibloch.job.magnetism_keys import read_magnetism
from mpibloch.job.method_keys import chosen_method, most_atoms, read_method, read_model
from mpibloch.job.model import Job
from mpibloch.job.probe_keys import read_probe
from mpibloch.job.section import Findings, Table, shown
from mpibloch.job.spread_keys import check_spreads, idle_tilt
from mpibloch.job.structure_keys import is_atoms
from mpibloch.methods.table import has_tolerance
from mpibloch.setup.experiment import kind_of
from mpibloch.simulation.thermal_need import follows_phonons


def read_job(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = ()) -> Job:
    """Raises one InputError that lists every mistake. `overrides` are those of `--set`."""
    if isinstance(source, Mapping):
        return _job(overridden(source, overrides), Path(), "the job")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a job is a path or a mapping, not {shown(source)}")
    path = Path(os.path.expanduser(source))
    return _job(overridden(load(path), overrides), path.parent, str(path))


def _job(content: Mapping[str, Any], folder: Path, name: str) -> Job:
    # A section with a mistake reads as None, and the checks that need it are passed over.
    findings = Findings()
    job = Table(content, "", findings)
    crystal_table = job.table("crystal", is_atoms)
    crystal = read_crystal(crystal_table, folder, most_atoms(content))
    structure = crystal.structure if crystal else None
    lattice = structure.lattice if structure else None
    sample = read_sample(job.table("sample"), lattice)
    beam = read_beam(job.table("beam"), lattice)
    method_table = job.table("method")
    method = read_method(method_table)
    may_choose = method is not None and has_tolerance(method)
    reflections = read_reflections(job.table("reflections"), lattice, beam, may_choose)
    detector = read_detector(job.table("detector"), folder)
    kind = kind_of(job.canonical)
    edx, elastic = not kind.has_directions, not kind.has_edges
    layers = read_layers(job, crystal, beam, folder)
    if structure and beam and layers:
        structure = all_sites(job, structure, beam, [layer for _, layer in layers])
    elif layers is None:  # the sites are not all known
        structure = None
    magnetism_table = job.table("magnetism")
    magnetism = read_magnetism(magnetism_table, structure, beam)
    edges = [] if elastic else read_edges(job, structure, magnetism, edx, folder)
    if elastic:
        consistency.check_elastic(job, beam, detector)
    model = read_model(job.table("model"))
    probe = read_probe(job.table("probe")) if job.raw("probe") is not None else None
    output = job.table("output")
    store_channels = output.take("channels", values.boolean, True)
    output.close()
    job.close()

    if crystal and any(edge.frame == "crystal" for _, edge in edges):
        crystal = turned_by_symmetry(crystal_table, crystal)
        layers = [(table, with_turned_sites(table, layer, crystal)) for table, layer in layers or ()]
    if structure and magnetism and not elastic:
        warn_of_idle_keys(magnetism_table, structure, magnetism, edges)
        for table, edge in edges:
            consistency.check_moments(table, edge, structure, magnetism)
    if beam:
        losses = [edge.energy for table, edge in edges if consistency.check_loss(table, edge, beam, edx)]
        if structure:
            consistency.check_angles(
                job, structure, beam, max(losses, default=0), sample, detector, reflections
            )
        if sample and detector:
            consistency.check_size(job, max(1, len(edges)), sample, beam, detector, probe)
        if probe and structure and sample and method and model:
            consistency.check_probe(job, structure, sample, beam, method, model)
    findings.raise_mistakes(name)

    assert crystal and sample and beam and reflections and detector and magnetism and method and model
    found = Job(
        crystal=crystal,
        sample=sample,
        beam=beam,
        reflections=reflections,
        detector=detector,
        edges=tuple(edge for _, edge in edges),
        magnetism=magnetism,
        method=method,
        model=model,
        probe=probe,
        layers=tuple(layer for _, layer in layers or ()),
        store_channels=store_channels,
        warnings=tuple(dict.fromkeys(findings.warnings)),
    )
    check_spreads(job, found)
    findings.raise_mistakes(name)
    method = chosen_method(job, method_table, found)
    findings.raise_mistakes(name)
    if model.is_thermal_chosen and follows_phonons(found, method):
        model = replace(model, thermal="rechannelled")
    job.canonical["model"]["thermal"] = model.thermal
    warnings = (*dict.fromkeys(findings.warnings), *idle_tilt(found))
    return replace(found, method=method, model=model, text=to_toml(job.canonical), warnings=warnings)
