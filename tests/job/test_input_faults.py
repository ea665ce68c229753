"""Inputs that were once misread in silence or refused, each with its right outcome."""

import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from job.sample_jobs import IRON

import mpibloch
from mpibloch import limits
from mpibloch.errors import InputError
from mpibloch.job.reader import read_job

FAULTS = Path(__file__).parents[1] / "faults"


def read(folder, *overrides):
    return read_job(FAULTS / folder / "job.toml", overrides)


def notices(job):
    """Without the one about a displacement factor that is not given."""
    return [warning for warning in job.warnings if "B = 0 is used" not in warning]


@pytest.mark.parametrize(
    ("folder", "contents", "notice"),
    [
        ("absurd-displacement", {"Fe": 2}, "placeholder"),
        ("cif-cartesian-sites", {"Fe": 2}, None),
        ("cif-lists-an-image", {"Fe": 2, "N": 4}, "counted once: N1A"),
        ("cif-occupancy-just-above-one", {"Sr": 1, "Fe": 1, "O": 3}, "1.02, and is taken as 1"),
        ("extxyz-magmoms-dropped", {"Fe": 2}, "make Fe2 antiparallel"),
        ("kirkland-xyz-message", {"Fe": 4}, None),
        ("mcif-sign-applied-twice", {"Fe": 2}, None),
        ("mcif-trailing-dot", {"Fe": 2}, None),
        ("mixed-type-symbol", {"Fe": 1, "Co": 1}, None),
        ("primitive-cif-no-warning", {"Fe": 1}, "smaller than the conventional cell of Im-3m"),
        ("wien2k-count-touches-group", {"Fe": 2}, None),
    ],
)
def test_the_crystal_and_what_is_said_of_it(folder, contents, notice):
    job = read(folder)
    assert job.crystal.structure.contents == contents
    assert [notice in warning for warning in notices(job)] == ([True] if notice else [])


def test_the_numbers_of_those_crystals():
    def sites(folder):
        return read(folder).crystal.structure.sites

    assert sites("cif-cartesian-sites")[1].position == pytest.approx([0.5] * 3)
    assert sites("kirkland-xyz-message")[0].displacement == pytest.approx(8 * np.pi**2 * 0.07**2 * np.eye(3))
    assert [site.moment_direction[2] for site in sites("mcif-trailing-dot")] == [-1, 1]
    assert [site.label for site in sites("extxyz-magmoms-dropped")] == ["Fe1", "Fe2"]
    assert read("wien2k-count-touches-group").crystal.structure.volume == pytest.approx(2.8665**3, rel=1e-5)


@pytest.mark.parametrize(
    ("folder", "overrides", "cause"),
    [
        ("mcif-magnetic-atoms-only", [], "the cell holds Fe4, but the formula is Y4 Fe4 O12"),
        ("mixed-type-symbol", ["crystal.file=slash.cif"], "'Fe/Co' names several elements"),
    ],
)
def test_refusals(folder, overrides, cause):
    with pytest.raises(InputError, match=cause):
        read(folder, *overrides)


@pytest.mark.parametrize("folder", ["mcif-sign-applied-twice", "extxyz-magmoms-dropped"])
def test_an_antiferromagnet_gives_no_net_signal(folder):
    result = mpibloch.run(FAULTS / folder / "job.toml")
    assert abs(result.magnetic / result.intensity).max() < 1e-9


def test_the_job_may_replace_a_placeholder_past_the_limit(tmp_path):
    text = (FAULTS / "absurd-displacement" / "fe.cif").read_text()
    (tmp_path / "fe.cif").write_text(text.replace("1.000000", "9.999"))
    with pytest.raises(InputError, match="outside the limits"):
        read("absurd-displacement", f"crystal.file={tmp_path / 'fe.cif'}")
    assert not read(
        "absurd-displacement", f"crystal.file={tmp_path / 'fe.cif'}", "crystal.b_iso=0.3"
    ).warnings


def test_a_header_in_other_words_gives_the_same_table():
    named, unknown = (read("table-header", f"edges.0.spectrum={name}.csv") for name in ("named", "unknown"))
    assert named.text == unknown.text and named.edges[0].spectrum.m.min() == -0.4


def test_a_number_of_megabytes_is_refused_before_it_is_parsed(tmp_path):
    (tmp_path / "job.toml").write_text(IRON.replace("= 300", "= 300." + "0" * 15_000_000))
    with pytest.raises(InputError, match="line 14: a number or word is past the limit"):
        read_job(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        ({"thickness_nm": 990, "wedge_nm": 1900}, "limit of 1000 nm.* reaches 1940 nm"),
        ({"thickness_nm": 900, "thickness_spread_nm": 50}, "limit of 1000 nm.* reaches 1110 nm"),
        ({"thickness_nm": 90_000, "wedge_nm": 40_000}, "wedge_nm: .*reaches 110000 nm, past the limit"),
    ],
)
def test_a_limit_on_the_thickness_holds_for_the_thickest_part(sample, cause):
    with pytest.raises(InputError, match=cause):
        mpibloch.run(FAULTS / "thermal-limit-wedge" / "job.toml", overrides={"sample": sample})


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "job.md").read_text("utf-8").split("## Limits")[1]
    page = (
        re.sub(r"10([⁻⁰¹²³⁴-⁹]+)", lambda power: f"1e{power[1]}", page).replace(" MB", "e6").replace(",", "")
    )
    page = unicodedata.normalize("NFKC", page).replace("−", "-")
    stated = {float(number) for number in re.findall(r"\d+(?:e-?\d+)?", page)}
    enforced = {name: np.ravel(value) for name, value in vars(limits).items() if name.isupper()}
    assert len(enforced) > 20 and [name for name, ends in enforced.items() if not {*ends} <= stated] == []
