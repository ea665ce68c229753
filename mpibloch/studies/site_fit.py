"""The statistics of ALCHEMI. At tilt i, the expected counts of a host line l and of the dopant are

    n_li = D_i k_l Y_li            n_i = D_i Σ_s c_s Y_si            fraction_s = c_s / Σ c

Y are computed yields, each over its value without channelling. The doses D and the sensitivities k are
fitted, so neither k-factors nor a steady beam are needed. So is a share b of every yield that does not
channel, as from an amorphous surface: Y → (1 − b) Y + b.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from mpibloch.arrays import Floats

_UNCHANNELLED_PRIOR = 0.3  # b is 0 give or take this, which matters only where the host lines cannot tell


@dataclass(frozen=True, eq=False)
class SiteFit:
    fractions: Floats
    uncertainties: Floats
    unchannelled: float
    chi_square: float  # by counting statistics
    freedom: int
    misfit: float  # the share of the contrast between lines that neither the fit nor the noise explains


def degrees_of_freedom(tilts: int, hosts: int, sites: int) -> int:
    return tilts * hosts - hosts - sites


def _expected(parameters: Floats, counts_li: Floats, hosts_li: Floats, sites_si: Floats) -> Floats:
    """With each tilt's dose at its most likely value."""
    unchannelled, logarithms, amounts = np.split(parameters, [1, len(hosts_li)])
    hosts, sites = ((1 - unchannelled) * yields + unchannelled for yields in (hosts_li, sites_si))
    # The parameters are of order one, whatever the lines' strengths.
    rates = np.vstack([np.exp(np.append(0, logarithms))[:, None] * hosts, amounts @ sites])
    rates *= counts_li.sum(axis=1, keepdims=True)
    return np.asarray(rates * counts_li.sum(axis=0) / rates.sum(axis=0))


def fit_sites(counts_li: Floats, hosts_li: Floats, sites_si: Floats) -> SiteFit:
    """The dopant's counts come last. Fractions are not held within 0 and 1, which would bias them."""
    (hosts, tilts), sites = hosts_li.shape, len(sites_si)
    freedom = degrees_of_freedom(tilts, hosts, sites)

    def residuals(parameters: Floats, sigma: Floats) -> Floats:
        misfit = (counts_li - _expected(parameters, counts_li, hosts_li, sites_si)) / sigma
        return np.append(misfit, parameters[0] / _UNCHANNELLED_PRIOR)

    parameters = np.concatenate([np.zeros(hosts), np.full(sites, 1 / sites)])
    # Whole numbers are counts, which cannot scatter less than Poisson's law says.
    least = 1.0 if np.array_equal(counts_li, counts_li.round()) else 1e-12 * counts_li.mean()
    for _ in range(6):
        expected = _expected(parameters, counts_li, hosts_li, sites_si)
        variance = np.maximum(expected, 0.05 * counts_li.mean(axis=1, keepdims=True))
        squares = np.sum((counts_li - expected) ** 2 / variance, axis=1)
        # The dopant's line, often on a high background, may scatter more than the others.
        excess = np.full(hosts + 1, max(least, squares.sum() / freedom))
        excess[-1] = max(excess[-1], squares[-1] / max(tilts - sites, 1))
        solution = least_squares(
            residuals, parameters, jac="3-point", args=(np.sqrt(variance * excess[:, None]),)
        )
        parameters = solution.x

    amounts = parameters[hosts:]
    fractions = amounts / amounts.sum()
    gradient = np.hstack([np.zeros((sites, hosts)), (np.eye(sites) - fractions[:, None]) / amounts.sum()])
    _, singular, right = np.linalg.svd(solution.jac, full_matrices=False)
    uncertainties = np.linalg.norm(gradient @ right.T / np.maximum(singular, 1e-30), axis=1)
    flat = _expected(parameters, counts_li, np.ones_like(hosts_li), np.ones_like(sites_si))
    contrast = np.sum((counts_li - flat) ** 2 / variance)
    misfit = (squares.sum() - least * (freedom + 4 * freedom**0.5)) / max(contrast, 1e-300)
    return SiteFit(
        fractions, uncertainties, float(parameters[0]), float(squares.sum()), freedom, float(misfit)
    )


def over_thicknesses(fits: list[SiteFit]) -> tuple[int, Floats, Floats]:
    """The best fit's index, and fractions and uncertainties that weigh every thickness by its likelihood."""
    chi_squares = np.array([fit.chi_square for fit in fits]) + 1e-300
    best = int(chi_squares.argmin())
    weights = (chi_squares[best] / chi_squares) ** (fits[best].freedom / 2)
    fractions = np.array([fit.fractions for fit in fits])
    mean = np.average(fractions, axis=0, weights=weights)
    variances = np.array([fit.uncertainties for fit in fits]) ** 2 + (fractions - mean) ** 2
    return best, mean, np.sqrt(np.average(variances, axis=0, weights=weights))
