"""What `check` says of a job: the crystal as read and the geometry, with the unit in each key's name."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from fractions import Fraction
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.constants import wavenumber
from mpibloch.crystal.equivalence import find_symmetry
from mpibloch.crystal.metric import cell_of
from mpibloch.crystal.spacegroups import formula_of
from mpibloch.crystal.structure import Site, Structure
from mpibloch.inelastic.edges import Edge
from mpibloch.job.model import Job
from mpibloch.job.probe_profile import ProbeProfile
from mpibloch.job.specimen_description import describe_means, describe_stack, layer_texts
from mpibloch.job.spots import ElasticPattern, Spots
from mpibloch.setup.shapes import Annulus, Rectangle, Shape

_ROWS_SHOWN = 40


def describe(job: Job) -> dict[str, Any]:
    structure, pattern = job.crystal.structure, ElasticPattern(job)
    geometry = pattern.geometry
    k = geometry.wavenumber
    g_length = float(np.linalg.norm(job.beam.g @ geometry.reciprocal))
    zone, angle = pattern.nearest_zone()
    row = _reflections(pattern.spots(np.outer([1, 2, 3], job.beam.g)), k)
    return {
        "cell": cell_of(structure.lattice),
        "indices_refer_to": job.crystal.cell_note,
        "volume_A3": structure.volume,
        "contents": {element: _plain([count])[0] for element, count in structure.contents.items()},
        "space_group": _space_group(structure),
        "sites": _sites(job, geometry.axes),
        "energy_kev": job.beam.energy / 1e3,
        "wavelength_pm": 200 * math.pi / k,
        "direction": _plain(job.beam.direction),
        "zone_axis": _plain(zone),
        "zone_angle_deg": math.degrees(angle),
        "surface_angle_deg": math.degrees(math.acos(min(geometry.normal[2], 1))),
        "g": _plain(job.beam.g),
        "g_unit_mrad": 1e3 * geometry.g_length / k,
        "bragg_angle_mrad": _bragg_mrad(g_length, k),
        "tilt_mrad": _plain(1e3 * pattern.incident[:2] / k),
        "cone": _shape(job.beam.cone),
        "probe": _probe(job),
        "detector": job.detector.kind,
        "aperture": _shape(job.detector.shape),
        "row": row,
        "strongest_beams": _reflections(pattern.strongest(8), k)
        if len(structure.sites) <= limits.ATOMS
        else [],
        "edges": [_edge(edge, job.beam.energy) for edge in job.edges],
        "stack": describe_stack(job),
        "means": describe_means(job),
        "warnings": list(job.warnings),
    }


def _plain(values: Iterable[float]) -> list[float]:
    rounded = [round(float(value), 9) for value in values]
    return [int(value) if value.is_integer() else value for value in rounded]


def _bragg_mrad(g_length: float, k: float) -> float:
    return 1e3 * math.asin(min(g_length / (2 * k), 1))


def shape_text(shape: Shape) -> str:
    width, height = (2e3 * half for half in shape.half_widths)
    if not isinstance(shape, Annulus):
        return f"{'rectangle' if isinstance(shape, Rectangle) else 'mask'}, {width:.4g} × {height:.4g} mrad"
    if shape.inner:
        return f"ring, {1e3 * shape.inner:g} to {1e3 * shape.outer:g} mrad"
    return f"disc, semi-angle {1e3 * shape.outer:g} mrad"


def _shape(shape: Shape | None) -> dict[str, Any] | None:
    return {"shape": shape_text(shape), "solid_angle_msr": 1e3 * shape.area} if shape else None


def _probe(job: Job) -> dict[str, Any] | None:
    probe, cone, k = job.probe, job.beam.cone, job.geometry.wavenumber
    if probe is None or cone is None:
        return None
    return {
        "positions": [probe.x.size, probe.y.size],
        "defocus_nm": probe.defocus / 10,
        "aberrations_nm": {f"C{term.order}{term.symmetry}": term.size / 10 for term in probe.aberrations},
        "vortex": probe.vortex,
        "source_fwhm_A": probe.source_fwhm,
        "half_current_diameter_A": ProbeProfile.of(probe, cone, k).diameter(0.5),
        "finest_spacing_A": math.pi / (k * cone.outer),
    }


def _space_group(structure: Structure) -> dict[str, Any] | None:
    dataset, _ = find_symmetry(structure, [(site.element, site.occupancy) for site in structure.sites])
    if dataset is None:
        return None
    found = {"symbol": str(dataset.international), "number": int(dataset.number)}
    if abs(abs(np.linalg.det(dataset.transformation_matrix)) - 1) < 1e-3:
        return found
    # (a b c) = (a b c)_conventional P, so (hkl) = (hkl)_conventional P.
    rows = dataset.transformation_matrix.T
    conventional = cell_of(np.linalg.solve(rows, structure.lattice))
    return found | {"conventional_cell": conventional, "axes_in_conventional": [_plain(row) for row in rows]}


def _sites(job: Job, axes: Floats) -> list[dict[str, Any]]:
    """Atoms alike in all but their position share an entry."""
    groups: dict[tuple[Any, ...], list[Site]] = {}
    for site in job.crystal.structure.sites:
        b = None if site.displacement is None else round(site.b_iso, 6)
        own = site.moment_direction
        direction = tuple(_plain((job.magnetism.direction if own is None else axes @ own).round(6)))
        groups.setdefault((site.label, site.element, site.occupancy, b, direction), []).append(site)
    entries = []
    for (label, element, occupancy, b, direction), sites in groups.items():
        moment = job.magnetism.moment(label, element)
        entries.append(
            {
                "label": label,
                "element": element,
                "count": len(sites),
                "occupancy": float(occupancy),
                "position": _plain(sites[0].position),
                "b_equivalent_A2": b,
                "b_source": sites[0].displacement_source,
                "moment_muB": asdict(moment) if moment else None,
                "moment_direction": list(direction)
                if moment or sites[0].moment_direction is not None
                else None,
            }
        )
    return entries


def _reflections(spots: Spots, k: float) -> list[dict[str, Any]]:
    lengths = np.linalg.norm(spots.g, axis=1)
    return [
        {
            "hkl": _plain(hkl),
            "d_A": 2 * math.pi / float(length),
            "bragg_angle_mrad": _bragg_mrad(length, k),
            "extinction_distance_nm": float(xi) / 10 if np.isfinite(xi) else None,
            "excitation_error_per_nm": round(10 * float(s) / (2 * math.pi), 12) + 0.0,
        }
        for hkl, length, xi, s in zip(spots.hkl, lengths, spots.extinction, spots.excitation, strict=True)
    ]


def _edge(edge: Edge, energy: float) -> dict[str, Any]:
    return {
        "element": edge.element,
        "shell": edge.shell,
        "energy_ev": edge.energy,
        "theta_e_mrad": 1e3 * (1 - wavenumber(energy - edge.energy) / wavenumber(energy)),
        "model": edge.model,
        "sites": list(edge.sites) if edge.sites else None,
    }


def format_description(description: dict[str, Any]) -> str:
    """For the terminal. The warnings are left to the caller, which prints them for `run` as well."""
    blocks = [lines(description) for lines in (_crystal_lines, _specimen_lines, _geometry_lines, _edge_lines)]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def indices_text(values: Sequence[float] | Floats, brackets: str = "()", digits: int = 4) -> str:
    return brackets[:1] + " ".join(f"{round(value, digits) + 0.0:g}" for value in values) + brackets[1:]


def _cell_text(cell: Sequence[float]) -> str:
    lengths = ", ".join(f"{value:.6g}" for value in cell[:3])
    return f"a, b, c = {lengths} Å; α, β, γ = " + ", ".join(f"{value:.5g}°" for value in cell[3:])


def _table(rows: list[list[str]]) -> list[str]:
    shown = rows[: _ROWS_SHOWN + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
    return lines + [f"  and {len(rows) - len(shown)} more, which --json lists"] * (len(rows) > len(shown))


def _crystal_lines(description: dict[str, Any]) -> list[str]:
    group = description["space_group"]
    facts = [
        ["contents", formula_of(description["contents"])],
        ["cell", f"{_cell_text(description['cell'])}; volume {description['volume_A3']:.3f} Å³"],
        ["Miller indices refer to", description["indices_refer_to"]],
        ["space group found", f"{group['symbol']} (no. {group['number']})" if group else "not determined"],
    ]
    if group and "conventional_cell" in group:
        rows = [
            [str(Fraction(x).limit_denominator(1000)) for x in row] for row in group["axes_in_conventional"]
        ]
        axes = ", ".join(f"{name} = [{' '.join(row)}]" for name, row in zip("abc", rows, strict=True))
        facts += [["its conventional cell", _cell_text(group["conventional_cell"])], ["in which", axes]]
    sites = [["site", "element", "atoms", "occupancy", "first at", "B (Å²)", "moment"]]
    for site in description["sites"]:
        b, moment, direction = site["b_equivalent_A2"], site["moment_muB"], site["moment_direction"]
        size = (
            "spin {spin:g} μB, orbital {orbital:g} μB, {holes:g} holes".format(**moment) if moment else "none"
        )
        if direction:
            size = f"{size if moment else 'no size given'}, along x y z = {indices_text(direction, digits=3)}"
        counts = [str(site["count"]), f"{site['occupancy']:g}", indices_text(site["position"])]
        source = "" if site["b_source"] == "given" else f" ({site['b_source']})"
        sites.append([site["label"], site["element"], *counts, f"{b:.3g}{source}", size])
    return ["Crystal", *_table(facts), "", *_table(sites)]


def _specimen_lines(description: dict[str, Any]) -> list[str]:
    stack, means = description["stack"], description["means"]
    lines = ["Layers, as the beam meets them", *_table([*map(layer_texts, stack)])] if stack else []
    return lines + (["Averaged over", *_table([[mean] for mean in means])] if means else [])


def _geometry_lines(description: dict[str, Any]) -> list[str]:
    direction, zone = (indices_text(description[key], "[]") for key in ("direction", "zone_axis"))
    g, bragg, unit = description["g"], description["bragg_angle_mrad"], description["g_unit_mrad"]
    facts = [
        ["energy", f"{description['energy_kev']:g} keV; wavelength {description['wavelength_pm']:.4f} pm"],
        ["direction (z)", f"{direction}, {description['zone_angle_deg']:.2f}° from the zone axis {zone}"],
        ["g (x)", f"{indices_text(g)}; Bragg angle {bragg:.3f} mrad; the unit g is {unit:.3f} mrad"],
        ["middle tilt", "x = {:.3f} mrad, y = {:.3f} mrad".format(*description["tilt_mrad"])],
        ["surface normal", f"{description['surface_angle_deg']:.2f}° from the direction"],
    ]
    facts += _optics_facts(description)
    beams = [["", "reflection", "d (Å)", "Bragg angle (mrad)", "extinction distance (nm)", "s (1/nm)"]]
    for title, key in (("row of g", "row"), ("strongest", "strongest_beams")):
        for i, beam in enumerate(description[key]):
            xi = beam["extinction_distance_nm"]
            numbers = [
                f"{beam['d_A']:.4f}",
                f"{beam['bragg_angle_mrad']:.2f}",
                f"{xi:.1f}" if xi else "forbidden",
            ]
            error = f"{round(beam['excitation_error_per_nm'], 4) + 0.0:+.4f}"
            beams.append([title * (i == 0), indices_text(beam["hkl"]), *numbers, error])
    return ["Beam", *_table(facts), "", *_table(beams)]


def _optics_facts(description: dict[str, Any]) -> list[list[str]]:
    cone, probe, aperture = (description[key] for key in ("cone", "probe", "aperture"))
    facts = [["cone", f"{cone['shape']}; {'coherent' if probe else 'incoherent'}" if cone else "none"]]
    if probe:
        terms = [f"{name} {size:g} nm" for name, size in probe["aberrations_nm"].items()]
        terms += [f"vortex {probe['vortex']:+d}"] if probe["vortex"] else []
        terms += [f"source {probe['source_fwhm_A']:g} Å"] if probe["source_fwhm_A"] else []
        positions = "{} × {} positions".format(*probe["positions"])
        size = (
            "half of the current within a diameter of {half_current_diameter_A:.2f} Å; "
            "no contrast from planes closer than {finest_spacing_A:.2f} Å"
        )
        facts += [
            ["probe", "; ".join([positions, f"defocus {probe['defocus_nm']:g} nm", *terms])],
            ["its size", size.format(**probe)],
        ]
    if aperture:
        facts.append(["aperture", "{shape}; {solid_angle_msr:.3g} msr".format(**aperture)])
    return facts


def _edge_lines(description: dict[str, Any]) -> list[str]:
    rows = [
        [
            f"{edge['element']} {edge['shell']}",
            f"{edge['energy_ev']:g} eV",
            f"θ_E = {edge['theta_e_mrad']:.3f} mrad",
            edge["model"],
            "sites " + ", ".join(edge["sites"]) if edge["sites"] else "all sites",
        ]
        for edge in description["edges"]
    ]
    return ["Edges", *_table(rows)]
