"""How far beams from several Laue zones fall short of the current at an atom's centre.

An atom shifts the phase of the wave by φ(ρ) and leaves its density as it was. But any practical set of beams
lies so near the Ewald sphere that the atom is a step along z. On a step the truncated wave is the mean of its
two sides, and its density is 1/(1 + φ²/4). More beams hardly change that, so comparing counts hides it.
The beams of one Laue zone see the projected potential, which has no steps.
"""

import numpy as np

from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.inelastic.ionisation import Ionisation
from mpibloch.inelastic.transitions import SiteGroup
from mpibloch.waves import radial

# The beams blur φ too. A yield's mean over all directions must be that of plane waves, and with 160 beams it
# lacks 0.70 to 0.98 of the formula's share, for K, L and M edges of Ti, Fe, Sr and Au at 80 and 200 kV.
BLURRED = 0.75


def core_deficit(mu: Ionisation, group: SiteGroup, energy: float) -> float:
    """The share of the group's X-ray yield that is missed: the mean of φ²/(4 + φ²) over its μ(ρ)."""
    site, s_squared = group.sites[0], (radial.Q / (4 * np.pi)) ** 2
    damping = np.exp(-max(site.b_iso, 0.01) * s_squared)
    f = elastic_factor(site.element, group.target.crystal.scattering_factors, s_squared)
    phi = lorentz_factor(energy) / (2 * np.pi * wavenumber(energy)) * radial.transform(f * damping)
    return BLURRED * radial.weighted_mean(phi**2 / (4 + phi**2), radial.transform(mu(radial.Q) * damping))
