"""ALCHEMI: where a dopant sits, from its X-ray counts and the host's at several tilts.

The dopant's yield is computed for each candidate site with its own line's form factor, so no correction for
delocalisation is needed. It is taken to be too dilute to change the Bloch waves, unless the job holds it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np
from tqdm import tqdm

from mpibloch.arrays import Floats
from mpibloch.crystal.xray_tables import edge_energies
from mpibloch.errors import InputError, listing
from mpibloch.formats.measured.files import is_binary
from mpibloch.inelastic.edges import Edge
from mpibloch.inelastic.ionisation import ionisation
from mpibloch.job.model import Job
from mpibloch.plan import Reuse
from mpibloch.simulation.settling import settled_plan
from mpibloch.simulation.simulation import Simulation
from mpibloch.studies.image_fit import TiltGrid, fit_images
from mpibloch.studies.site_fit import degrees_of_freedom, fit_sites, over_thicknesses
from mpibloch.studies.site_report import Patterns, SiteFits, SiteFractions
from mpibloch.studies.source import positive
from mpibloch.studies.yield_images import Images, read_yield_images
from mpibloch.studies.yield_table import Line, parse_line, read_yields

MAX_THICKNESSES = 200
TRACE = 1e-12  # the occupancy of a dopant that is too dilute to change the Bloch waves
_LEAST_FREEDOM = 3
_MISMATCH = "the host lines do not follow the computed pattern; check {}, the thickness and the absorption"


def site_fractions(
    job: Job,
    given: Images,
    dopant: str,
    sites: Sequence[str] | None,
    pixel_mrad: float | None = None,
    k_factor: Mapping[str, float] | None = None,
) -> tuple[SiteFractions, Patterns]:
    """`given` is a table, or images."""
    if job.detector.signal.has_directions:
        raise InputError('detector.kind: ALCHEMI needs a job with kind = "edx"')
    if job.sample.thickness.size > MAX_THICKNESSES:
        raise InputError(f"sample.thickness_nm: ALCHEMI tries at most {MAX_THICKNESSES} thicknesses")
    line = _dopant_edge(job, dopant)
    hosts = _host_edges(job, line)
    labels = _candidates(job, hosts, sites)
    reference = None if k_factor is None else _reference(job, hosts, line, k_factor)
    lines = [(edge.element, edge.shell) for edge in (*hosts, line)]
    name = given if isinstance(given, Path) else "yields"

    def compute(tilts: Floats) -> Floats:
        return _yields(job, hosts, line, labels, tilts)

    if isinstance(given, Path) and not given.is_dir():
        if is_binary(given):
            raise InputError(f'{given}: for images, name a folder with one for each line, such as "Fe K.tif"')
        if pixel_mrad is not None:
            raise InputError(f"pixel_mrad is for images, and {given} is a table")
        found = _fit_table(given, job, lines, len(labels), compute)
    else:
        if len(hosts) < 2:
            raise InputError(
                "edges: images need two host lines or more, whose ratio shows where the tilts lie"
            )
        grid, images = TiltGrid(job), read_yield_images(given, job, lines, pixel_mrad)
        found = fit_images(images, grid, compute(grid.tilts))
    fits, thickness = found.fits, job.sample.thickness
    best = int(np.argmin([fit.chi_square for fit in fits]))
    fit = fits[best]
    fractions, uncertainties = over_thicknesses(
        fits, np.array([one.fractions for one in fits]), np.array([one.uncertainties for one in fits])
    )
    doubtful = not -0.2 < fit.unchannelled < 0.5 or fit.misfit > 0.5
    mismatch = _MISMATCH.format(
        "--pixel-mrad, the orientation" if found.frame else "the tilts' unit, sign and zero"
    )
    if not uncertainties.max() < 1 and doubtful:
        raise InputError(f"{name}: {mismatch}")
    if not uncertainties.max() < 1:
        raise InputError(
            f"{name}: these counts cannot tell the sites {listing(labels)} apart; that needs enough dopant "
            "counts, and tilts across planes on which the sites lie differently"
        )
    warnings = [*job.warnings, *found.warnings]
    if np.unique(thickness).size > 2 and thickness[best] in (thickness.min(), thickness.max()):
        warnings.append("sample.thickness_nm: the best fit is at an end of the range; widen it")
    if doubtful:
        warnings.append(f"the fractions are in doubt, as {mismatch}")
    concentration = error = None
    if reference:
        host, factor = reference
        ratios = factor * np.array([one.ratios[host] for one in fits])
        concentration, error = map(float, over_thicknesses(fits, *ratios.T))
        concentration /= 1 + concentration * _replaced(job, hosts[host], line, labels, fractions)
    report = SiteFractions(
        dict(zip(labels, fractions.tolist(), strict=True)),
        dict(zip(labels, uncertainties.tolist(), strict=True)),
        float(thickness[best]) / 10,
        fit.unchannelled,
        fit.chi_square / fit.freedom,
        tuple(warnings),
        dopant,
        concentration,
        error,
        found.frame,
    )
    return report, found.patterns(tuple(map(" ".join, lines)), fit)


def _fit_table(
    table: Path, job: Job, lines: list[Line], sites: int, compute: Callable[[Floats], Floats]
) -> SiteFits:
    measured, hosts = read_yields(table, job, lines), len(lines) - 1
    if not np.ptp(measured.tilts, axis=0).any():
        raise InputError(f"{table}: every row has the same tilt, which cannot tell sites apart")
    if degrees_of_freedom(len(measured.tilts), hosts, sites) < _LEAST_FREEDOM:
        needed = 1 - (sites + _LEAST_FREEDOM) // -hosts
        raise InputError(
            f"{table}: {len(measured.tilts)} tilts are too few; this fit needs at least {needed}"
        )
    fits = [fit_sites(measured.counts, *np.split(y, [hosts])) for y in compute(measured.tilts).swapaxes(0, 1)]
    unused = ", ".join(map(repr, measured.unused[:20]))
    warnings = [f"{table}: columns not used: {unused}"] if unused else []
    tilts = measured.tilts / job.geometry.scale("mrad")
    return SiteFits(fits, None, tilts, np.ones(len(tilts), bool), measured.counts, warnings)


def _reference(job: Job, hosts: list[Edge], dopant: Edge, k_factor: Mapping[str, float]) -> tuple[int, float]:
    """A host line's number, and the dopant's share of all atoms for each count of its own per count of that.

    A k-factor is by weight: C_dopant / C_host = k I_dopant / I_host, without channelling.
    """
    if not isinstance(k_factor, Mapping) or len(k_factor) != 1:
        raise InputError('k_factor: give that against one host line, such as {"Al K": 1.3}')
    ((name, value),) = k_factor.items()
    found = [
        i for i, e in enumerate(hosts) if parse_line(str(name)) in ((e.element, e.shell), (e.element, None))
    ]
    if len(found) != 1:
        names = listing([f"{edge.element} {edge.shell}" for edge in hosts])
        raise InputError(f"k_factor: {str(name)[:40]!r} is not one of the host lines, {names}")
    element, contents = hosts[found[0]].element, job.crystal.structure.contents
    if job.layers:
        raise InputError("k_factor: a concentration is for a single crystal, and the job has layers")
    weights = gemmi.Element(element).weight / gemmi.Element(dopant.element).weight
    return found[0], positive("k_factor", value, 1e4) * weights * contents[element] / sum(contents.values())


def _replaced(job: Job, host: Edge, dopant: Edge, labels: list[str], fractions: Floats) -> float:
    """The share of the host element's atoms that a unit concentration replaces, unless the job says so."""
    structure = job.crystal.structure
    if dopant.element in structure.contents:
        return 0.0
    own = {site.label for site in structure.sites if site.element == host.element}
    share = np.clip(fractions[[label in own for label in labels]].sum(), 0, 1)
    return float(share * sum(structure.contents.values()) / structure.contents[host.element])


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
    # A layer that names no crystal is more of the doped one.
    layers = tuple(
        replace(layer, crystal=crystal) if layer.crystal.structure.lattice is structure.lattice else layer
        for layer in job.layers
    )
    job = replace(job, crystal=crystal, layers=layers, edges=edges, probe=None, store_channels=False)
    simulation = Simulation(job, job.method, Reuse(tilts, np.zeros((1, 2)), len(tilts), 1))
    plan = settled_plan(simulation)
    pieces = np.array_split(np.tile(tilts, 2), len(tilts) // 16 + 1)
    values = [simulation.evaluate(piece, plan) for piece in tqdm(pieces, delay=3, leave=False, disable=None)]
    yields = simulation.layout.split(np.hstack(values)[..., 0])["intensity"]
    free = [
        ionisation(e.element, e.shell, e.energy, job.beam.energy, job.model.retardation).values[0]
        for e in edges
    ]
    return np.asarray(yields / np.array(free)[:, None, None])
