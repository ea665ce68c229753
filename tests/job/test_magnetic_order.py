import tomllib

import ase
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from job.sample_jobs import ANTIFERROMAGNET_MCIF, COBALT, assert_fixed_point, iron

from mpibloch.errors import InputError
from mpibloch.job.reader import read_job

UP, DOWN = [0, 0, 1], [0, 0, -1]
BEAM = {"energy_kev": 300, "direction": UP, "g": [2, 0, 0]}
L3 = {"element": "Fe", "shell": "L3"}
TABLE = {"energy_ev": [700, 708, 716], "n": [0, 1, 0], "m": [0, 0.1, 0]}


def spins(**by_name):
    return {"moments": {name: {"spin": spin, "holes": 4} for name, spin in by_name.items()}}


def job_of(crystal, magnetism, edge=L3):
    crystal = crystal if isinstance(crystal, dict) else {"file": crystal}
    return read_job(
        iron(crystal=crystal | {"b_iso": 0.3, "absorption": 0}, beam=BEAM, magnetism=magnetism, edges=[edge])
    )


def vectors(job):
    """Each atom's spin, as the physics takes it. The crystal's frame is the beam's here."""
    return np.array(
        [
            job.magnetism.moment(site.label, site.element).spin
            * (job.magnetism.direction if site.moment_direction is None else site.moment_direction)
            for site in job.crystal.structure.sites
        ]
    )


def assert_said(job, notice):
    assert [notice in warning for warning in job.warnings] == ([True] if notice else [])


def pair(moments=None, symbols="Fe2"):
    return ase.Atoms(
        symbols, scaled_positions=[[0] * 3, [0.5] * 3], cell=[2.87] * 3, pbc=True, magmoms=moments
    )


def directed(first, second):
    sites = [("A", [0] * 3, first), ("B", [0.5] * 3, second)]
    return {
        "cell": [2.87] * 3 + [90] * 3,
        "sites": [
            {"element": "Fe", "label": name, "position": x, "moment_direction": m} for name, x, m in sites
        ],
    }


@pytest.mark.parametrize(
    ("crystal", "given", "expected", "notice"),
    [
        (pair([2.2, 2.2]), spins(Fe=2), [2, 2], None),
        (pair([2.2, 2.2]), spins(Fe=-2), [-2, -2], None),
        (pair([2.2, -2.2]), spins(Fe=2), [2, -2], "make Fe2 antiparallel"),
        (pair([2.2, -2.2]), spins(Fe=-2), [-2, 2], "make Fe2 antiparallel"),
        (pair([2.2, -2.2]), spins(Fe1=2, Fe2=3), [2, -3], "make Fe2 antiparallel"),
        (pair([2.2, -2.2]), spins(Fe1=2, Fe2=-3), [2, -3], None),
        (pair([2.2, -2.2]), spins(Fe=2, Fe2=-3), [2, -3], None),
        (pair([2.2, -2.2]), spins(Fe1=-2, Fe2=3), [-2, 3], None),
        (pair([2.2, -2.2]), spins(Fe1=-2, Fe2=-3), [-2, -3], "conflict"),
        (pair([2.2, 0]), spins(Fe=2), [2, 0], "make Fe2 without a moment"),
        (pair([2.2, -7], "FeGd"), spins(Fe=2, Gd=7), [2, -7], "make Gd antiparallel"),
        (pair([2.2, -7], "FeGd"), spins(Fe=2, Gd=-7), [2, -7], None),
        (pair([UP, DOWN]), spins(Fe=2), [2, -2], None),
        (directed(UP, DOWN), spins(A=2, B=3), [2, -3], None),
        (directed(UP, DOWN), spins(A=2, B=-3), [2, -3], None),
        (directed(None, DOWN), spins(A=2, B=-3), [2, -3], None),
        (directed(DOWN, UP), spins(A=2, B=-3), [-2, 3], "the structure's directions are used"),
        (directed(UP, UP), spins(A=2, B=-3), [2, -3], "moments of B reverse"),
        (directed(UP, DOWN), spins(Fe=-2), [-2, 2], "moments of A, B reverse"),
        (directed(UP, [0, 0, 0]), spins(A=2, B=3), [2, 0], "no effect on B"),
        (directed(UP, [0, 0, 0]), spins(Fe=2), [2, 0], None),
        (directed(UP, DOWN), spins(Fe=2) | {"direction": [1, 0, 0]}, [2, -2], "direction: no effect"),
    ],
)
def test_order_that_both_state(crystal, given, expected, notice):
    job = job_of(crystal, given)
    assert vectors(job) == pytest.approx(np.outer(expected, UP))
    assert_said(job, notice)
    again = read_job(tomllib.loads(job.text))
    assert again.text == job.text and vectors(again) == pytest.approx(vectors(job))
    assert notice or not again.warnings


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_calculations_moments_outrank_the_guess_and_their_noise_parts_no_labels():
    atoms = pair([1, 1])
    atoms.calc = SinglePointCalculator(atoms, magmoms=[2.2, -2.3], magmom=-0.1)
    assert vectors(job_of(atoms, spins(Fe=2)))[:, 2].tolist() == [2, -2]
    atoms.calc = SinglePointCalculator(atoms, magmoms=[2.249, 2.251])
    assert {site.label for site in job_of(atoms, {}).crystal.structure.sites} == {"Fe"}


@pytest.mark.parametrize("hand", [1, -1])
def test_vector_moments_keep_their_angle_to_the_atoms(hand):
    cell = np.array([[0.3, 4, 0], [0, 0.5, 5], [6 * hand, 1, 0]])
    atoms = ase.Atoms("FeCoNi", [[0, 0, 0], [1, 2, 0], [0, 1, 2.5]], cell=cell, magmoms=[[1, 2, 2]] * 3)
    structure = job_of(atoms, spins(Fe=2)).crystal.structure
    _, one, other = np.array([site.position for site in structure.sites]) @ structure.lattice
    found = np.array([one, other, np.cross(one, other)]) @ structure.sites[0].moment_direction
    assert 3 * found == pytest.approx(
        np.array([*atoms.positions[1:], np.cross(*atoms.positions[1:])]) @ [1, 2, 2]
    )


CIF = """data_t
_cell_length_a 2.9
_cell_length_b 2.9
_cell_length_c 2.9
_space_group_IT_number 1
loop_ _atom_site_label _atom_site_type_symbol _atom_site_fract_x _atom_site_fract_y _atom_site_fract_z {}
A Fe{} 0 0 0 {}
B Fe{} .5 .5 .5 {}
"""
XYZ = """2
Lattice="2.9 0 0 0 2.9 0 0 0 2.9" Properties=species:S:1:pos:R:3:{}
Fe 0 0 0 {}
Fe 1.45 1.45 1.45 {}
"""
SPHERICAL = " ".join(f"_atom_site_moment.spherical_{name}" for name in ("modulus", "polar", "azimuthal"))


@pytest.mark.parametrize(
    "text",
    [
        CIF.format("_atom_site_magmom", "", 2.2, "", -2.2),
        CIF.format("", "3+,spin=5", "", "3+,spin=-5", ""),
        CIF.format(SPHERICAL, "", "2 0 0", "", "2 180 40"),
        *(
            XYZ.format(f"{name}:R:1", 2, -2)
            for name in ("initial_magmoms", "magmom", "MagMoms", "spin", "dft_magmom")
        ),
        *(XYZ.format(f"{name}:R:3", "0 0 2", "0 0 -2") for name in ("magmoms", "magnetic_moments")),
    ],
)
def test_columns_of_moments(tmp_path, text):
    (tmp_path / "crystal").write_text(text)
    assert vectors(job_of(tmp_path / "crystal", spins(Fe=2))) == pytest.approx(np.outer([2, -2], UP))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CIF.format("_atom_site_magnetic_moment_mz", "", 2, "", -2), "must be given as"),
        (CIF.format("_atom_site_magmom", "", 2, "", -2).replace("B Fe", "A Fe"), "two different moments"),
        (
            ANTIFERROMAGNET_MCIF.replace("+ 0 0 0", "+ 0 0 0\nMn2 Mn .5 .5 .5") + "Mn2 0 0 4.6",
            "moments disagree",
        ),
    ],
)
def test_moments_that_cannot_be_read_are_refused(tmp_path, text, cause):
    (tmp_path / "crystal").write_text(text)
    with pytest.raises(InputError, match=cause):
        job_of(tmp_path / "crystal", {})


@pytest.mark.parametrize(
    ("crystal", "given", "edge", "notice"),
    [
        (pair(), spins(Fe=2), {"n": 1}, "takes M from its m"),
        (pair(), spins(Fe=2), {"model": "atomic"}, "no magnetic signal"),
        (pair(), spins(Fe=2), {"shell": "K"}, "only L2 and L3"),
        (pair(), spins(Fe=2), {"spectrum": TABLE | {"m": [0, 0, 0]}}, "table alone"),
        (pair(), {"direction": [1, 0, 0]}, {}, "direction: no effect"),
        (pair(), {"direction": [1, 0, 0]}, {"n": 1, "m": [0, 0, 0.1]}, "direction: no effect"),
        (pair(), {"direction": [1, 0, 0]}, {"spectrum": TABLE}, None),
        (pair([2, -2]), {}, {}, "gives no signal"),
        (pair([2, -2]), {}, {"spectrum": TABLE}, "does not follow"),
        (pair([2, -2]), {}, {"spectrum": TABLE, "sites": ["Fe1"]}, None),
        (directed(UP, DOWN), {}, {"n": 1, "m": [0, 0, 0.1]}, "does not follow"),
        (directed(UP, DOWN), {}, {"spectrum": TABLE}, None),
        (pair(None, "FeCo"), spins(Fe=2, Co=1), {}, None),
    ],
)
def test_keys_without_effect(crystal, given, edge, notice):
    assert_said(job_of(crystal, given, L3 | edge), notice)


def test_the_direction_as_crystal_indices():
    def direction(uvw, **sections):
        job = read_job(iron(**sections), [f"magnetism.direction.uvw={uvw}"])
        assert_fixed_point(job)
        return job.magnetism.direction

    assert direction([0, 1, 6]) == pytest.approx(UP)
    assert direction([0, 0, 1]) == pytest.approx(np.array([0, -1, 6]) / 37**0.5)
    hexagonal = {"crystal": COBALT, "edges": [L3 | {"element": "Co"}], "magnetism": spins(Co=1.5)}
    beam = BEAM | {"g": [1, 0, 0]}  # a* is 30° from a, towards b
    assert direction([2, -1, -1, 0], beam=beam, **hexagonal) == pytest.approx([0.75**0.5, -0.5, 0])
