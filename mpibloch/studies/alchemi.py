"""ALCHEMI: where a dopant sits, from its X-ray counts and the host's at several tilts.

The dopant's yield is computed for each candidate site with its own line's form factor, so no correction for
delocalisation is needed. It is taken to be too dilute to change the Bloch waves, unless the job holds it.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from mpibloch.arrays import Floats
from mpibloch.crystal.xray_tables import edge_energies
from mpibloch.errors import InputError, listing
from mpibloch.inelastic.edges import Edge
from mpibloch.inelastic.ionisation import ionisation
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.setup.illumination import Plane
from mpibloch.simulation.calibration import calibrate
from mpibloch.studies.site_fit import degrees_of_freedom, fit_sites, over_thicknesses
from mpibloch.studies.yield_table import parse_line, read_yields

MAX_THICKNESSES = 200
TRACE = 1e-12  # the occupancy of a dopant that is too dilute to change the Bloch waves
_LEAST_FREEDOM = 3
_MISMATCH = (
    "the host lines do not follow the computed pattern; "
    "check the tilts' unit, sign and zero, the thickness and the absorption"
)


@dataclass(frozen=True)
class SiteFractions:
    """Shares of the dopant's atoms by the host's site label, with one standard deviation."""

    fractions: dict[str, float]
    uncertainties: dict[str, float]
    thickness_nm: float  # the best of the job's
    unchannelled: float  # the share of the signal that shows no channelling
    reduced_chi_square: float  # near 1 for counts that the model fits
    warnings: tuple[str, ...]


def alchemi(
    job: str | os.PathLike[str] | Mapping[str, Any],
    yields: str | os.PathLike[str],
    dopant: str,
    sites: Sequence[str] | None = None,
) -> SiteFractions:
    """The job's edges are the host's lines. `sites` are the candidates; by default, those of these edges."""
    return site_fractions(read_job(job), Path(yields), dopant, [sites] if isinstance(sites, str) else sites)


def site_fractions(job: Job, table: Path, dopant: str, sites: Sequence[str] | None) -> SiteFractions:
    if job.detector.kind != "edx":
        raise InputError('detector.kind: ALCHEMI needs a job with kind = "edx"')
    if job.sample.thickness.size > MAX_THICKNESSES:
        raise InputError(f"sample.thickness_nm: ALCHEMI tries at most {MAX_THICKNESSES} thicknesses")
    line = _dopant_edge(job, dopant)
    hosts = _host_edges(job, line)
    labels = _candidates(job, hosts, sites)
    measured = read_yields(table, job, [(edge.element, edge.shell) for edge in (*hosts, line)])
    if not np.ptp(measured.tilts, axis=0).any():
        raise InputError(f"{table}: every row has the same tilt, which cannot tell sites apart")
    if degrees_of_freedom(len(measured.tilts), len(hosts), len(labels)) < _LEAST_FREEDOM:
        needed = 1 - (len(labels) + _LEAST_FREEDOM) // -len(hosts)
        raise InputError(
            f"{table}: {len(measured.tilts)} tilts are too few; this fit needs at least {needed}"
        )

    yields_eti = _yields(job, hosts, line, labels, measured.tilts)
    fits = [fit_sites(measured.counts, *np.split(y, [len(hosts)])) for y in yields_eti.swapaxes(0, 1)]
    best, fractions, uncertainties = over_thicknesses(fits)
    fit, thickness = fits[best], job.sample.thickness
    doubtful = not -0.2 < fit.unchannelled < 0.5 or fit.misfit > 0.5
    if not uncertainties.max() < 1 and doubtful:
        raise InputError(f"{table}: {_MISMATCH}")
    if not uncertainties.max() < 1:
        raise InputError(
            f"{table}: these counts cannot tell the sites {listing(labels)} apart; that needs enough dopant "
            "counts, and tilts across planes on which the sites lie differently"
        )
    warnings = list(job.warnings)
    if measured.unused:
        warnings.append(f"{table}: columns not used: {', '.join(map(repr, measured.unused[:20]))}")
    if np.unique(thickness).size > 2 and thickness[best] in (thickness.min(), thickness.max()):
        warnings.append("sample.thickness_nm: the best fit is at an end of the range; widen it")
    if doubtful:
        warnings.append(f"the fractions are in doubt, as {_MISMATCH}")
    return SiteFractions(
        dict(zip(labels, fractions.tolist(), strict=True)),
        dict(zip(labels, uncertainties.tolist(), strict=True)),
        float(thickness[best]) / 10,
        fit.unchannelled,
        fit.chi_square / fit.freedom,
        tuple(warnings),
    )


def _dopant_edge(job: Job, name: str) -> Edge:
    if (line := parse_line(name)) is None:
        raise InputError(f'dopant: {name!r} is no X-ray line; write it as "Fe K" or "Ce L"')
    element, shell = line[0], line[1] or "K"
    energy = edge_energies(element).get(shell)
    if energy is None or energy >= job.beam.energy:
        raise InputError(f"dopant: {element} has no {shell} edge below {job.beam.energy / 1e3:g} keV")
    return replace(job.edges[0], element=element, shell=shell, energy=energy, sites=None)


def _host_edges(job: Job, dopant: Edge) -> list[Edge]:
    hosts = [edge for edge in job.edges if edge.element != dopant.element]
    if not hosts:
        raise InputError(f"edges: ALCHEMI needs a host line, of another element than {dopant.element}")
    if len({(edge.element, edge.shell) for edge in hosts}) < len(hosts) or any(edge.sites for edge in hosts):
        raise InputError(
            "edges: an X-ray line comes from all atoms of its element; list each once, without sites"
        )
    return hosts


def _candidates(job: Job, hosts: list[Edge], sites: Sequence[str] | None) -> list[str]:
    known = {site.label for site in job.crystal.structure.sites}
    default = [group.label for edge in hosts for group in job.groups(edge) if group.target is job.target]
    labels = list(dict.fromkeys(sites or default))
    for label in labels:
        if label not in known:
            raise InputError(f"sites: no site has the label {label!r}; there are {listing(sorted(known))}")
    if len(labels) < 2:
        raise InputError(f"sites: name at least two candidates among {listing(sorted(known))}")
    return labels


def _yields(job: Job, hosts: list[Edge], dopant: Edge, labels: list[str], tilts: Floats) -> Floats:
    """[line, thickness, tilt] over the value without channelling: the hosts, then the dopant on each site."""
    structure = job.crystal.structure
    traces = [
        replace(site, element=dopant.element, label=f"{site.label} trace", occupancy=TRACE)
        for site in structure.sites
    ]
    crystal = replace(job.crystal, structure=replace(structure, sites=(*structure.sites, *traces)))
    edges = (*hosts, *(replace(dopant, sites=(f"{label} trace",)) for label in labels))
    x, y = (np.unique(along) / job.geometry.scale("mrad") for along in tilts.T)
    beam = replace(job.beam, tilt=Plane(x, y, "mrad"))
    simulation = replace(
        job, crystal=crystal, edges=edges, beam=beam, probe=None, store_channels=False
    ).simulation()
    settings, pieces = calibrate(simulation).settings, np.array_split(np.tile(tilts, 2), len(tilts) // 16 + 1)
    values = [
        simulation.evaluate(piece, settings) for piece in tqdm(pieces, delay=3, leave=False, disable=None)
    ]
    yields = simulation.layout.split(np.hstack(values)[..., 0])["intensity"]
    free = [
        ionisation(e.element, e.shell, e.energy, job.beam.energy, job.model.retardation).values[0]
        for e in edges
    ]
    return np.asarray(yields / np.array(free)[:, None, None])
