"""Multislice as users meet it: its choice, its refusals, and the commands that follow a run."""

import shutil

import h5py
import numpy as np
import pytest
from ase.build import bulk
from launching import command, numbers, write_job
from supercells import CONE, FROZEN, MOMENT, PATTERN, X_RAYS, A, iron, job_with

import mpibloch
from mpibloch.errors import InputError
from mpibloch.job.reader import read_job
from mpibloch.plots.images import atom_columns
from mpibloch.running import resources

LONG = iron((8, 1, 1), at_0_0_0={"element": "Co"})
SCAN = {"beam": CONE, "probe": {"x": [0, 0.5, 1]}}
AMORPHOUS = {"side": "exit", "thickness_nm": 2, "amorphous": {"formula": "Fe2O3", "density": 5}}


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({}, "fast"),
        (SCAN, "fast"),
        (SCAN | {"beam": CONE | {"direction": [0, 1, 6]}}, "multislice"),
        (SCAN | {"beam": CONE | {"direction": [-1, 1, 8], "g": [1, 1, 0]}}, "multislice"),
        (SCAN | {"beam": CONE | {"direction": [1, 1, 1], "g": [1, -1, 0]}}, "fast"),
        ({"beam": CONE | {"direction": [0, 1, 6]}}, "fast"),
        ({"crystal": iron((8, 1, 1))}, "fast"),  # a perfect crystal, in any cell
        ({"crystal": LONG}, "multislice"),
        ({"crystal": LONG, "reflections": {"count": 50}}, "fast"),
        ({"crystal": LONG, "model": {"momentum_transfer": "paper"}}, "fast"),
        ({"crystal": iron((3, 3, 1), at_0_0_0={"element": "Co"})}, "fast"),
        ({"crystal": iron((3, 3, 1), at_0_0_0={"element": "Co"})} | SCAN, "multislice"),
        (PATTERN | {"beam": {"convergence_mrad": 20}}, "multislice"),
        (PATTERN | {"beam": {"convergence_mrad": 3}}, "fast"),
        (PATTERN | {"beam": {"convergence_mrad": 20, "direction": [0, 1, 6]}}, "fast"),
    ],
)
def test_a_job_that_names_no_method_gets_the_one_that_suits_it(keys, name):
    job = read_job(job_with(method=None, **keys))
    assert job.method.name == name and f'name = "{name}"' in job.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sample": {"thickness_nm": 2, "grains": "random"}}, "sample.grains: multislice takes one"),
        ({"sample": {"thickness_nm": 2000}}, "sample.thickness_nm: 2000 nm is past the limit"),
        ({"sample": {"thickness_nm": 2, "normal": [0, 2, 1]}}, "sample.normal: the beam is 63°"),
        ({"model": {"momentum_transfer": "paper"}}, "model.momentum_transfer: multislice"),
        ({"beam": CONE, "probe": {"defocus_nm": 1e5}}, "probe: its defocus"),
        ({"detector": {"aperture_mrad": [400, 400.1]}}, "detector.aperture_mrad: it needs more"),
        ({"layers": [AMORPHOUS]}, "cannot ionise the Fe of an amorphous layer"),
        ({"sample": {"thickness_nm": 0.01}}, "no Fe atom of this edge lies within the foil"),
    ],
)
def test_what_it_cannot_do_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        mpibloch.run(job_with(**keys))


def test_more_atoms_than_bloch_waves_take():
    atoms = bulk("Fe", cubic=True, a=A) * (36, 36, 4)
    atoms.symbols[0] = "Co"
    job = job_with(crystal={"file": atoms}, method=None, sample={"thickness_nm": 0.3}, **SCAN)
    assert read_job(job).method.name == "multislice"
    with pytest.raises(InputError, match="10368 atoms are outside the limits, 1 to 10000"):
        read_job(job | {"method": {"name": "fast"}})


def test_a_cell_too_large_for_the_memory_is_refused_with_what_would_do(monkeypatch):
    job = job_with(crystal={"cell": [300, 300, 3, 90, 90, 90], "sites": iron()["sites"][:1]})
    need = read_job(job).simulation().memory_bytes
    for available, ranks, cure in (
        (0.8, 1, "method.tolerance = 0.0"),
        (2.5, 4, "at most 2 on a node"),
        (0.1, 1, "smaller cell"),
    ):
        monkeypatch.setattr(resources, "node_memory", lambda available=available: int(available * need))
        monkeypatch.setattr(resources, "ranks_on_node", lambda team, ranks=ranks: ranks)
        with pytest.raises(InputError, match=f"crystal: .*{cure}"):
            mpibloch.run(job)


def test_three_ranks_and_a_resumed_run_give_the_numbers_of_one(tmp_path):
    job = job_with(
        model=FROZEN, sample={"thickness_nm": 3}, method={"name": "multislice", "tolerance": 0.1}, **SCAN
    )
    path = write_job(tmp_path, job)
    assert command(tmp_path, "run", path, "-o", "one.h5").returncode == 0
    shutil.copy(tmp_path / "one.h5", tmp_path / "resumed.h5")
    with h5py.File(tmp_path / "resumed.h5", "r+") as file:
        assert len(file["restart/done"]) > 1
        file["restart/done"][0], file["intensity"][...], file.attrs["complete"] = 0, np.nan, False
    assert command(tmp_path, "run", path, "-o", "resumed.h5", ranks=2).returncode == 0
    done = command(tmp_path, "run", path, "-o", "three.h5", ranks=3)
    assert done.returncode == 0 and "method multislice" in done.stderr + done.stdout
    one, *others = (numbers(tmp_path / f"{name}.h5") for name in ("one", "three", "resumed"))
    assert all(np.array_equal(one[name], other[name]) for name in one for other in others)


def test_sites_plots_exports_and_studies_take_its_result(tmp_path):
    near, far = ({"element": "Co", "label": label} for label in ("near", "far"))
    job = job_with(
        crystal=iron((1, 1, 8), at_0_0_1=near, at_0_0_6=far),
        sample={"thickness_nm": [0.4 * A, 0.8 * A]},
        detector={"unit": "mrad", "x": [-9, -3, 3, 9], "y": [-9, -3, 3, 9]},
        edges=[{"element": "Co", "shell": "L23", "model": "dipole"}],
        magnetism={"moments": {"Co": MOMENT}},
        method=None,
    )
    result = mpibloch.run(job, tmp_path / "result.h5")
    assert result.job["method"]["name"] == "multislice" and result["errors/total"] < 0.015
    sites = mpibloch.sites(result)
    np.testing.assert_allclose(sites.shares_by_thickness, [[1, 0.5], [0, 0.5]])
    np.testing.assert_allclose(sites.intensity.sum(axis=0), result.intensity[0])
    for words in (
        ("plot", "-o", "a.png"),
        ("export", "-o", "a.csv"),
        ("emcd", "-o", "e.h5"),
        ("sites",),
        ("converge",),
    ):
        done = command(tmp_path, words[0], "result.h5", *words[1:])
        assert done.returncode == 0, done.stderr
    assert mpibloch.check(job)["cost"]["method"] == "multislice"


def test_plots_mark_columns_only_where_atoms_line_up():
    axis = np.array([-0.1, A / 2 + 0.1])
    deep = iron((1, 1, 14), at_0_0_3={"element": "Co"})
    assert atom_columns(read_job(job_with(crystal=deep, **SCAN)), axis, axis).keys() == {"Fe+Co", "Fe"}
    for direction in [0, 1, 6], [0, 1, 20]:
        assert not atom_columns(read_job(job_with(beam=CONE | {"direction": direction})), axis, axis)


def test_a_wedge_takes_the_mean_over_the_parts_that_hold_the_dopant():
    """Its X-rays do not depend on what lies below it, and the thin half of the wedge has none."""
    job = job_with(
        X_RAYS, crystal=iron((1, 1, 12), at_0_0_5={"element": "Co"}), edges=[{"element": "Co", "shell": "K"}]
    )
    flat, wedge = (
        mpibloch.run(job | {"sample": {"thickness_nm": 0.54 * A} | spread}).intensity
        for spread in ({}, {"wedge_nm": 1.5})
    )
    np.testing.assert_allclose(wedge, flat, rtol=2e-3)


def test_the_counts_of_a_dopant_do_not_depend_on_the_cell_below_the_foil():
    def counts(cells):
        job = job_with(
            crystal=iron((1, 1, cells), at_0_0_3={"element": "Co"}),
            sample={"thickness_nm": [0.2 * A, 0.6 * A]},  # the first foil ends above it
            detector={"unit": "mrad", "x": 6, "y": [-7, 7], "aperture_mrad": 2},
            edges=[{"element": "Co", "shell": "L23", "model": "dipole"}],
            magnetism={"moments": {"Co": MOMENT}},
        )
        result = mpibloch.run(job)
        spectra, best = mpibloch.spectrum(result, dose=1e9), mpibloch.optimize(result, dose=1e9).conditions[0]
        assert not spectra.counts[0].any() and not spectra.intensity[0].any()
        assert best.thickness_nm == pytest.approx(0.6 * A)
        return spectra.counts.sum(), best.counts

    np.testing.assert_allclose(counts(8), counts(16), rtol=1e-3)
