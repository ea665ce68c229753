"""Small jobs and structure files that the tests of the job reader share."""

import copy
import dataclasses
import tomllib

import numpy as np

from mpibloch.job.reader import read_job

IRON = """\
[crystal]
cell = [2.8665, 2.8665, 2.8665, 90, 90, 90]
sites = [
  { element = "Fe", position = [0, 0, 0] },
  { element = "Fe", position = [0.5, 0.5, 0.5] },
]
b_iso = { Fe = 0.35 }
absorption = 0

[sample]
thickness_nm = 20

[beam]
energy_kev = 300
direction = [0, 1, 6]
g = [2, 0, 0]
tilt = { x = -0.5 }

[reflections]
count = 60

[detector]
x = { start = -1, stop = 2, count = 3 }
y = [-0.5, 0.5]

[[edges]]
element = "Fe"
shell = "L3"
energy_ev = 708

[magnetism]
moments.Fe = { spin = 1.98, orbital = 0.085, holes = 3.39 }

[method]
name = "mats"
p_min = 1e-3
"""

MAGNETITE = {
    "cell": [8.3941, 8.3941, 8.3941, 90, 90, 90],
    "space_group": "Fd-3m:2",
    "sites": [
        {"element": "Fe", "label": "FeT", "position": ["1/8"] * 3, "b_iso": 0.35},
        {"element": "Fe", "label": "FeM", "position": [0.5] * 3, "b_iso": 0.46},
        {"element": "O", "position": [0.2549] * 3, "b_iso": 0.54},
    ],
}
COBALT = {
    "cell": [2.507, 2.507, 4.069, 90, 90, 120],
    "space_group": "P6_3/mmc",
    "sites": [{"element": "Co", "position": ["1/3", "2/3", "1/4"]}],
}

# Rutile, with made-up displacements.
RUTILE_CIF = """\
data_rutile
_chemical_formula_sum 'O2 Ti'
_cell_formula_units_Z 2
_cell_length_a 4.594(1)
_cell_length_b 4.594(1)
_cell_length_c 2.959
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90.
_symmetry_space_group_name_H-M 'P 42/m n m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Ti1 0 0 0 1
O1 0.3050(2) 0.3050(2) 0 1.0
loop_
_atom_site_aniso_label
_atom_site_aniso_U_11
_atom_site_aniso_U_22
_atom_site_aniso_U_33
_atom_site_aniso_U_12
_atom_site_aniso_U_13
_atom_site_aniso_U_23
Ti1 0.007 0.007 0.005 -0.001 0 0
O1 0.006 0.006 0.004 -0.003 0 0
"""
# MnF₂'s metal atoms: the corner and the centre are antiparallel along c.
ANTIFERROMAGNET_MCIF = """\
data_afm
_cell_length_a 4.87
_cell_length_b 4.87
_cell_length_c 3.30
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_parent_propagation_vector.kxkykz [0 0 0]
loop_
_space_group_symop_magn_operation.id
_space_group_symop_magn_operation.xyz
1 x,y,z,+1
2 -x,-y,-z,+1
loop_
_space_group_symop_magn_centering.id
_space_group_symop_magn_centering.xyz
1 x,y,z,+1
2 x+1/2,y+1/2,z+1/2,-1
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Mn1 Mn2+ 0 0 0
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 0 0 4.6(1)
"""
POSCAR = """\
CsCl-type FeCo
1.0
2.85 0 0
0 2.85 0
0 0 2.85
Fe Co
1 1
Direct
0 0 0
0.5 0.5 0.5
"""
XYZ = """\
2
Lattice="2.85 0 0 0 2.85 0 0 0 2.85" Properties=species:S:1:pos:R:3
Fe 0 0 0
Co 1.425 1.425 1.425
"""


def struct_text(kind, cell_bohr, atoms):
    """A WIEN2k file in its fixed columns, from (name, Z, positions)."""
    lines = ["title", f"{kind:<4}LATTICE,NONEQUIV.ATOMS:{len(atoms):3d}", "MODE OF CALC=RELA unit=ang"]
    lines.append("".join(f"{value:10.6f}" for value in cell_bohr))
    for i, (name, charge, positions) in enumerate(atoms, 1):
        first, *others = ("X={:10.8f} Y={:10.8f} Z={:10.8f}".format(*position) for position in positions)
        lines += [f"ATOM{-i:4d}: {first}", f"          MULT={len(positions):2d}          ISPLIT= 8"]
        lines += [f"    {-i:4d}: {other}" for other in others]
        lines.append(f"{name:<10} NPT=  781  R0=0.00005000 RMT=    2.0000   Z:{charge:5.1f}")
        lines += ["LOCAL ROT MATRIX:    1.0000000 0.0000000 0.0000000", *[" " * 21 + "0.0 1.0 0.0"] * 2]
    return "\n".join([*lines, "   0      NUMBER OF SYMMETRY OPERATIONS", ""])


def iron(**sections):
    return tomllib.loads(IRON) | copy.deepcopy(sections)


def job_with(crystal, element, **sections):
    return (
        iron(crystal=crystal, edges=[{"element": element, "shell": "K", "energy_ev": 500}], magnetism={})
        | sections
    )


def same(first, second):
    """Equal to the last bit, but for the notes on where a job came from."""
    if dataclasses.is_dataclass(first):
        names = {field.name for field in dataclasses.fields(first)} - {
            "warnings",
            "cell_note",
            "displacement_source",
            "is_thermal_chosen",
        }
        return all(same(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return np.array_equal(first, second)


def assert_fixed_point(job):
    assert same(job, read_job(tomllib.loads(job.text)))
