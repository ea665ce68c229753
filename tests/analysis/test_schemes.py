"""The differences of `emcd` and `optimize`, against plain runs."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, changed

import mpibloch
from benchmarks.cases import bare
from mpibloch.analysis.emcd_maps import read_maps
from mpibloch.cli.main import main

FAULTS = Path(__file__).parents[1] / "faults"
ROW = bare(tomllib.loads((FAULTS / "moment-in-plane" / "fe-row.toml").read_text()))
EDGE = {"element": "Fe", "shell": "L3", "energy_ev": 708, "n": 1e-3, "m": [1e-4, -2e-4, 2e-4]}
POINTS = changed(
    SKEWED, beam={"tilt": {"x": -0.5}}, detector={"x": [0.2, 0.8, 1.5], "y": [-0.5, 0.5]}, edges=[EDGE]
)


def test_a_moment_in_the_plane_gets_a_scheme_that_sees_it(tmp_path):
    result = mpibloch.run(changed(ROW, sample={"thickness_nm": 12}, magnetism={"direction": [0, 1, 0]}))
    ranking = mpibloch.optimize(result, count=1, plot=tmp_path / "a.png")
    assert ranking.scheme == "reversed" and "sees only 0%" in str(ranking)
    assert abs(ranking.conditions[0].signal) > 0.03 and ranking.conditions[0].snr > 10
    maps = mpibloch.emcd(result, tmp_path / "maps.h5")
    assert abs(maps.updown).max() < 0.005 and abs(maps["reversed"][0]).max() > 0.07
    assert np.nanmedian(maps.ml_ms) == pytest.approx(0.0429, abs=0.01)
    assert read_maps(tmp_path / "maps.h5").scheme == "reversed"
    mpibloch.plot(maps, tmp_path / "maps.png")


def test_the_usual_moment_keeps_up_down_and_a_true_mirror_is_used():
    assert mpibloch.emcd(mpibloch.run(ROW)).scheme == "updown"
    three_beam = changed(
        ROW, beam={"condition": "three-beam"}, detector={"x": [-0.5, 0.5]}, magnetism={"direction": [0, 1, 0]}
    )
    maps = mpibloch.emcd(mpibloch.run(three_beam))
    assert maps.scheme == "leftright" and abs(maps["leftright_nonmagnetic"]).max() < 1e-9


def test_reversal_is_a_run_with_the_opposite_moment():
    forth, back = (
        mpibloch.run(changed(POINTS, edges=[EDGE | {"m": sign * np.array(EDGE["m"])}])) for sign in (1, -1)
    )
    expected = (forth.intensity - back.intensity) / (forth.intensity + back.intensity)
    assert mpibloch.emcd(forth, scheme="reversed")["reversed"] == pytest.approx(expected)
    first, second = forth.intensity[..., 1, 2], forth.intensity[..., 0, 0]
    maps = mpibloch.emcd(forth, apertures=[(1.5, 0.5), (0.2, -0.5)])
    assert maps["apertures"][..., 1, 2] == pytest.approx((first - second) / (first + second))


@pytest.mark.parametrize(
    ("options", "signs", "moments"),
    [
        ({"scheme": "leftright"}, [1, -1], [1, 1]),
        ({"scheme": "double"}, [1, -1, -1, 1], [1] * 4),
        ({"scheme": "reversed"}, [1, -1], [1, -1]),
        ({"apertures": [(1.5, 0.5), (0.2, -0.5)]}, [1, -1], [1, 1]),
    ],
)
def test_the_snr_of_each_scheme_is_that_of_runs_at_its_apertures(options, signs, moments):
    best = mpibloch.optimize(POINTS, dose=1e9, asymmetry=0.1, count=1, **options).conditions[0]
    runs = [
        mpibloch.run(
            changed(
                POINTS,
                sample={"thickness_nm": best.thickness_nm},
                detector={"x": x, "y": y},
                edges=[EDGE | {"m": moment * np.array(EDGE["m"])}],
            )
        )
        for (x, y), moment in zip(best.apertures, moments, strict=True)
    ]
    total, magnetic = np.array([[run.intensity.item(), run.magnetic.item()] for run in runs]).T
    total, magnetic = (best.counts * values / total.sum() for values in (total, magnetic))
    noise = np.sqrt(2 * total.sum() + (0.1 * (total - magnetic) @ signs) ** 2)
    assert best.snr == pytest.approx(abs(magnetic @ signs) / noise, rel=1e-6)


def test_the_dose_for_a_target_gives_it_and_a_robust_ranking_is_no_worse():
    result = mpibloch.run(
        changed(
            ROW,
            reflections={"row": None, "count": 12},
            detector={"x": [0.25, 0.5], "y": [-0.75, -0.5, 0.5, 0.75]},
            method={"name": "exact"},
        )
    )
    with pytest.raises(mpibloch.InputError, match="no dose gives 8"):  # the asymmetry holds it to 2.5
        mpibloch.optimize(result, snr=8, radii=[2])
    first, second = mpibloch.optimize(result, snr=1.5, count=2, radii=[2]).conditions
    assert first.dose <= second.dose
    (best,) = mpibloch.optimize(result, dose=first.dose, count=1, radii=[2]).conditions
    assert best.snr == pytest.approx(1.5)
    plain, robust = (
        mpibloch.optimize(result, dose=1e14, count=2, radii=[2], robust=r).conditions for r in (False, True)
    )
    assert (
        robust[0].worst_snr >= max(plain[0].worst_snr, robust[1].worst_snr) and robust[0].snr <= plain[0].snr
    )


def test_a_series_from_thin_to_thick_is_ranked(capsys):
    job = FAULTS / "optimize-crash" / "optimize-crash.toml"
    assert (
        main(
            [
                "optimize",
                str(job),
                *["--count", "1", "--dose", "1e9", "--background", "3", "--asymmetry", "0.1"],
                *["--set", "edges.0.model=dipole", "--set", "model={retardation=false, thermal='absorbed'}"],
            ]
        )
        == 0
    )
    assert capsys.readouterr().out.splitlines()[2].split()[1] == "12"


def test_every_command_carries_a_probe_along(tmp_path):
    """An image's mean over the cell is the incoherent cone, so each command's mean must be the cone's."""
    beams = {"count": None, "list": [[1, 1, 0], [-1, -1, 0]]}
    edges = [{"element": "Fe", "shell": "L23", "energy_ev": [708, 721]}]
    beam = {"direction": [0, 0, 1], "g": [1, 1, 0], "tilt": None, "convergence_mrad": 6}
    cone = changed(
        IRON, beam=beam, reflections=beams, detector={"x": 0.5}, sample={"thickness_nm": 5}, edges=edges
    )
    image = mpibloch.run(changed(cone, probe={"x": [0, 2.8665 / 8**0.5]}))
    cone = mpibloch.run(cone)
    for command, axis in (mpibloch.sites, -1), (mpibloch.spectrum, -2):
        found, expected = command(image).intensity.mean(axis=axis), command(cone).intensity
        assert found.ravel() == pytest.approx(expected.ravel(), rel=0.02)
    pair = mpibloch.spectrum(image, at={"probe_x": 0}, energies=(670, 770, 0.5))
    found = mpibloch.fit(image, [pair.energy, *pair.intensity.squeeze()[::-1]], at={"probe_x": 0})
    assert found.ml_ms == pytest.approx(0.0429, abs=1e-3)
    upper, lower = image.intensity[:, :, :, :, 1], image.intensity[:, :, :, :, 0]
    assert mpibloch.emcd(image, tmp_path / "a.h5").updown[:, :, :, :, 1] == pytest.approx(
        (upper - lower) / (upper + lower)
    )
    assert read_maps(tmp_path / "a.h5").axis_names == image.axis_names
    best = mpibloch.optimize(image, asymmetry=0, count=1).conditions[0]
    snr = np.abs(np.diff(image.magnetic[0], axis=3)) / np.sqrt(image.intensity[0].sum(axis=3, keepdims=True))
    assert best.at["probe_x"] == image.probe_x[snr.argmax()]
