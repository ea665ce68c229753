"""Two-beam nickel against EMCD-Sim (dingpengem/EMCD-Sim, docs/DOUBLE_CHANNELING_FINAL_200KV.md)."""

import numpy as np
import pytest

import mpibloch
from benchmarks.cases import bare


@pytest.mark.parametrize(("nm", "channelling", "percent"), [(8, "double", 13.228), (12, "single", 11.857)])
def test_the_difference_of_two_apertures(nm, channelling, percent):
    nickel = {"element": "Ni", "position": [0, 0, 0], "b_iso": 0}
    result = mpibloch.run(
        bare(
            {
                "crystal": {
                    "cell": [3.524] * 3 + [90] * 3,
                    "space_group": 225,
                    "sites": [nickel],
                    "absorption": 0,
                },
                "sample": {"thickness_nm": nm},
                "beam": {"energy_kev": 200, "direction": [0, 1, 6], "g": [2, 0, 0], "condition": "two-beam"},
                "reflections": {"row": 6},
                "detector": {"x": 0.5, "y": [-0.5, 0.5], "aperture_mrad": 2.277},
                "edges": [{"element": "Ni", "shell": "L3", "energy_ev": 831.478, "n": 1, "m": [0, 0, 0.181]}],
                "model": {"channelling": channelling},
                "method": {"name": "exact"},
            }
        )
    )
    assert 100 * np.ptp(result.intensity) / result.intensity.sum() == pytest.approx(percent, rel=0.005)
