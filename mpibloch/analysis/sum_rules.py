"""m_L/m_S from the spectra of two apertures, at (x, y) and (x, −y).

Each spectrum is T(E) N(E) + V(E) M(E), with the responses T and V of its aperture computed for the job.
Solving the pair for N and M removes the non-magnetic asymmetry and the change of q across the edge. A tenth
of a percent of asymmetry matters, so what is left of it is taken from the continuum after the edge. Then

    m_L/m_S = (2/3) (M₃ + M₂) / (M₃ − 2M₂),   with M₃ and M₂ the integrals of M over L3 and L2

(Calmels et al., Phys. Rev. B 76, 060409, and Rusz et al., Phys. Rev. B 76, 060408, both 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mpibloch.analysis.losses import channels_over
from mpibloch.analysis.merit import edge_holds
from mpibloch.analysis.response import Parts, unit_moment
from mpibloch.arrays import Floats
from mpibloch.axes import Place, slices
from mpibloch.crystal.structure import Site
from mpibloch.errors import InputError
from mpibloch.formats.spectra import Curve
from mpibloch.inelastic.dipole import edge_vectors, moment_direction
from mpibloch.inelastic.transitions import site_groups
from mpibloch.studies.fitting.report import with_error
from mpibloch.studies.source import Study, positive

DRAWS = 200  # of noise, for the uncertainty
BEFORE, AFTER = 8.0, 9.0  # eV that the windows reach below L3 and above L2


@dataclass(frozen=True, eq=False)
class SumRules:
    ml_ms: float  # the spin moment holds the magnetic dipole term, 7⟨T_z⟩
    error: float  # one standard deviation, from the spectra's noise alone
    uncorrected: float  # from their plain difference
    asymmetry: float  # (T₊ − T₋)/(T₊ + T₋) at L3, as computed
    windows: tuple[float, float, float]  # in eV: L3 between the first two, and L2 between the last two
    energy: Floats = field(repr=False)
    n: Floats = field(repr=False)  # N(E) and M(E), on the spectra's own scale
    m: Floats = field(repr=False)
    notes: tuple[str, ...]
    _spectra: Floats = field(repr=False)  # [aperture, E], without their background

    def __str__(self) -> str:
        return "\n".join([
            f"m_L/m_S      {with_error(self.ml_ms, self.error)}",
            f"uncorrected  {self.uncorrected:.4f}, with a computed asymmetry of {self.asymmetry:.2%}",
            "windows      L3 {0:.1f} to {1:.1f} eV, L2 {1:.1f} to {2:.1f} eV".format(*self.windows),
            *self.notes,
        ])  # fmt: skip


@dataclass(frozen=True, eq=False)
class _Reduction:
    """From a pair of spectra [..., aperture, E] to the ratio."""

    energy: Floats
    windows: Floats
    t: Floats  # [aperture, E]
    v: Floats
    has_background: bool

    @property
    def pre_edge(self) -> np.ndarray:
        return (self.energy < self.windows[0]) & (self.energy > self.windows[0] - 40)

    @property
    def post_edge(self) -> np.ndarray:
        return (self.energy > self.windows[2]) & (self.energy < self.windows[2] + 30)

    def edges(self, spectra: Floats) -> Floats:
        """Without a power law fitted before the edge."""
        if not self.has_background:
            return spectra
        logs = np.log(np.maximum(spectra[..., self.pre_edge], 1e-300))
        design = np.column_stack(
            [np.ones(len(self.energy)), np.log(np.maximum(self.energy, 1) / self.windows[0])]
        )
        return np.asarray(spectra - np.exp(logs @ np.linalg.pinv(design[self.pre_edge]).T @ design.T))

    def exposure(self, edges: Floats) -> Floats:
        """Of the upper spectrum over the lower, if nothing is magnetic after the edge."""
        levels = (edges / self.t)[..., self.post_edge].sum(axis=-1)
        return np.asarray(levels[..., 0] / levels[..., 1])

    def solved(self, edges: Floats, by_post_edge: bool) -> tuple[Floats, Floats]:
        upper, lower = edges[..., 0, :], edges[..., 1, :]
        if by_post_edge:
            lower = lower * self.exposure(edges)[..., None]
        determinant = self.t[0] * self.v[1] - self.t[1] * self.v[0]
        return (upper * self.v[1] - lower * self.v[0]) / determinant, (
            lower * self.t[0] - upper * self.t[1]
        ) / determinant

    def integrals(self, m: Floats) -> Floats:
        """Over L3 and L2, as [..., 2]."""
        within = np.digitize(self.energy, self.windows)[:, None] == [1, 2]
        return np.asarray(m * np.gradient(self.energy) @ within)

    def ratio(self, m: Floats) -> Floats:
        integrals = self.integrals(m)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(2 / 3 * integrals.sum(axis=-1) / (integrals @ [1, -2]))


def sum_rules(
    study: Study,
    pair: tuple[Curve, Curve],
    edge: int,
    at: Place | None,
    windows: Sequence[float] | None,
    equal_exposure: bool,
) -> SumRules:
    lines = _l3_edges(study, edge)
    energy, spectra = _common(pair)
    bounds = _windows(study, lines[0], energy, spectra.sum(axis=0), windows)
    kept = (energy > max(bounds[0] - 40, 0)) & (energy < bounds[2] + 30)
    energy, spectra = energy[kept], spectra[:, kept]
    t, v = _responses(study, lines, _apertures(study, at), energy, bounds)
    if np.abs(v[0] / t[0] - v[1] / t[1]).min() < 1e-4:
        raise InputError("at: by this job, the two apertures have no magnetic difference; check their place")
    before = energy < bounds[0]
    level, height = spectra[:, before][:, -10:].sum(axis=0), np.ptp(spectra.sum(axis=0))
    has_background = (
        before.sum() >= 5 and level.mean() > 0.05 * height and bool((spectra[:, before] > 0).all())
    )
    reduction, notes = _Reduction(energy, bounds, t, v, bool(has_background)), []
    if has_background:
        notes.append(
            f"A power law, fitted from {energy[0]:.0f} to {bounds[0]:.0f} eV, was taken off each spectrum."
        )
    edges = reduction.edges(spectra)
    noisy = reduction.edges(
        spectra + _noise(spectra) * np.random.default_rng(0).normal(size=(DRAWS, *spectra.shape))
    )
    has_step = reduction.post_edge.sum() >= 5 and edges[:, reduction.post_edge].mean() > 0.005 * edges.max()
    matched = bool(has_step) and not equal_exposure
    if has_step:
        excess, doubt = float(reduction.exposure(edges)) - 1, float(reduction.exposure(noisy).std())
        if abs(excess) > max(3 * doubt, 2e-4):
            other = reduction.ratio(reduction.solved(edges, not matched)[1])
            notes.append(
                f"After the edge the spectra's ratio is {excess:+.2%} off the computed one. "
                f"{'With' if matched else 'Without'} --equal-exposure, m_L/m_S = {other:.4f}."
            )
    elif not equal_exposure:
        notes.append("The spectra hold no continuum to match them by, so their exposures are taken as equal.")
    n, m = reduction.solved(edges, matched)
    drawn = reduction.solved(noisy, matched)[1]
    spin, spin_error = reduction.integrals(m) @ [1, -2], (reduction.integrals(drawn) @ [1, -2]).std()
    if not abs(spin) > 3 * spin_error:
        notes.append("The magnetic signal is within the noise, so the ratio means nothing.")
    elif spin < 0:
        notes.append("The magnetisation is opposite to the job's, or the two spectra are swapped.")
    at_l3 = np.abs(energy - (bounds[0] + bounds[1]) / 2).argmin()
    return SumRules(
        ml_ms=float(reduction.ratio(m)),
        error=float(np.diff(np.quantile(reduction.ratio(drawn), [0.1587, 0.8413]))[0] / 2),
        uncorrected=float(reduction.ratio(edges[0] - edges[1])),
        asymmetry=float((t[0] - t[1])[at_l3] / t[:, at_l3].sum()),
        windows=tuple(bounds.tolist()),
        energy=energy,
        n=n,
        m=m,
        notes=tuple(notes),
        _spectra=edges,
    )


def _l3_edges(study: Study, edge: int) -> list[int]:
    """Those of the chosen edge's element: each site may have its own."""
    element = study.job.edges[edge].element
    lines = [i for i, e in enumerate(study.job.edges) if (e.element, e.shell) == (element, "L3")]
    if not lines:
        raise InputError(f"edges: the sum rules are for L3 and L2, and the job has no {element} L3 edge")
    return lines


def _common(pair: tuple[Curve, Curve]) -> tuple[Floats, Floats]:
    (energy, upper), (other, lower) = pair
    shared = (energy >= other[0] - 1e-6) & (energy <= other[-1] + 1e-6)
    if shared.sum() < 20:
        raise InputError("the two spectra do not cover the same energies")
    if abs(np.diff(energy).mean() / np.diff(other).mean() - 1) > 0.01:
        raise InputError("the two spectra have channels of different widths")
    return energy[shared], np.array([upper[shared], np.interp(energy[shared], other, lower)])


def _windows(study: Study, l3: int, energy: Floats, total: Floats, given: Sequence[float] | None) -> Floats:
    if given is not None:
        bounds = np.array([positive("windows", value) for value in np.ravel(given)])
        if (
            len(bounds) != 3
            or np.diff(np.searchsorted(energy, bounds)).min() < 2
            or bounds[0] < energy[0] - 1
            or bounds[2] > energy[-1] + 1
        ):
            raise InputError(f"windows: give three rising energies within {energy[0]:g} to {energy[-1]:g} eV")
        return bounds
    edge = study.job.edges[l3]
    gap = _splitting(study, l3)
    near = np.flatnonzero(np.abs(energy - edge.energy) < 30 + gap)
    if len(near) < 20:
        raise InputError(
            f"the spectra run from {energy[0]:g} to {energy[-1]:g} eV, and L3 is at {edge.energy:g} eV"
        )
    width = 1 / np.diff(energy[near]).mean()
    smooth = gaussian_filter1d(total, 0.5 * width)
    lines = smooth - gaussian_filter1d(total, 8 * width, mode="nearest")  # without the background's slope
    peak = energy[near][(lines + np.interp(energy + gap, energy, lines, right=0))[near].argmax()]
    if energy[0] > peak - 3 or energy[-1] < peak + gap + 3:
        raise InputError(
            f"the spectra must hold both lines, near {peak:.0f} and {peak + gap:.0f} eV; or give --windows"
        )
    return np.array([max(peak - BEFORE, energy[0]), peak + 0.6 * gap, min(peak + gap + AFTER, energy[-1])])


def _splitting(study: Study, l3: int) -> float:
    edge = study.job.edges[l3]
    above = [e.energy - edge.energy for e in study.job.edges if (e.element, e.shell) == (edge.element, "L2")]
    if above and above[0] > 1:
        return above[0]
    import xraydb

    return float(xraydb.xray_edge(edge.element, "L2").energy - xraydb.xray_edge(edge.element, "L3").energy)


def _apertures(study: Study, at: Place | None) -> Parts:
    """The one place of the upper aperture, with its mirror image after it along y."""
    parts, y = list(slices(study.axes, at)), study.axes[3].values
    if parts[3] == slice(None) and len(y) == 2:
        parts[3] = slice(int(y.argmax()), int(y.argmax()) + 1)
    if free := [
        axis.name for axis, part in zip(study.axes, parts, strict=True) if axis.values[part].size > 1
    ]:
        raise InputError(
            f"at: the job has several values of {', '.join(free)}; name the measured ones with --at"
        )
    first = parts[3].start or 0
    second = int(np.abs(y + y[first]).argmin())
    if second == first or abs(y[second] + y[first]) > 1e-6 * abs(y[first]):
        raise InputError(
            f"detector.y: the apertures are at ±y, and the job lacks the mirror image of {y[first]:g}"
        )
    end = second + (1 if second > first else -1)
    parts[3] = slice(first, end if end >= 0 else None, second - first)
    return tuple(parts)


def _responses(
    study: Study, lines: list[int], parts: Parts, energy: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """T and V as [aperture, E]. Each site enters V by its share of M, as the job has it."""
    job, span = study.job, (float(bounds[0]), float(bounds[2]))
    t, v = np.zeros((2, 2, len(energy)))
    found = channels_over(study, dict.fromkeys(lines, span), parts)
    groups = [(i, n, group) for i in lines for n, group in enumerate(site_groups(job, job.edges[i]))]
    vectors = [_integrated_m(study, i, group.sites[0]) for i, _, group in groups]
    if not np.any(vectors):
        vectors = [moment_direction(job, group.sites[0]) for _, _, group in groups]
    size = np.linalg.norm(vectors, axis=1).max()
    for (index, number, _), vector in zip(groups, vectors, strict=True):
        atoms = sum(
            s.occupancy
            for s in job.crystal.structure.sites
            if edge_holds(job.edges[index], s.element, s.label)
        )
        for total, weights in (t, np.eye(3)), (v, unit_moment(vector / size)):
            total += atoms * found[index].signal(
                number, energy, np.tile(weights, (len(energy), 1, 1))
            ).reshape(2, -1)
    return t / t.mean(), v / t.mean()


def _integrated_m(study: Study, index: int, site: Site) -> Floats:
    from scipy.integrate import trapezoid

    edge = study.job.edges[index]
    vectors = edge_vectors(study.job, edge, site)
    return np.asarray(trapezoid(vectors, edge.spectrum.energy, axis=0)) if edge.spectrum else vectors


def _noise(spectra: Floats) -> Floats:
    """Standard deviations, if the variance is a + b × value. Fourth differences leave little of the lines."""
    from scipy.optimize import nnls

    squares = np.diff(spectra, 4) ** 2 / 70
    level = np.maximum(gaussian_filter1d(spectra, 2), 0)
    scale = level.max() or 1.0
    design, weights = (
        np.column_stack([np.ones(squares.size), level[:, 2:-2].ravel() / scale]),
        np.ones(squares.size),
    )
    for _ in range(3):
        terms = nnls(design * weights[:, None], squares.ravel() / scale**2 * weights)[0]
        weights = 1 / (design @ terms + 0.01 * terms.sum() + 1e-300)
        weights /= weights.max()
    return np.asarray(scale * np.sqrt(terms[0] + terms[1] * level / scale))
