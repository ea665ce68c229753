import gzip

import pytest
from job.sample_jobs import COBALT, IRON, iron, job_with

from mpibloch import limits
from mpibloch.errors import InputError
from mpibloch.job.reader import read_job

ATOMIC = "edges.0.model=atomic"
MISTAKES = [
    ("sample.thickness_nm=nan", "sample.thickness_nm: .*NaN"),
    ("sample.thickness_nm=[10, inf]", "sample.thickness_nm: .*finite"),
    ("sample.thickness_nm=0", "sample.thickness_nm"),
    ("sample.thickness_nm=[]", "sample.thickness_nm"),
    ("sample.thickness_nm=true", "expected a number"),
    ("sample.thickness_nm=20,5", "decimal point"),
    ("sample.thickness=20", "did you mean thickness_nm"),
    ("beam.thickness_nm=20", "did you mean sample.thickness_nm"),
    ("beam.energy_kv=20", "did you mean energy_kev"),
    ("detecter.x=0", "did you mean detector"),
    ("method.name=matz", 'did you mean "mats"'),
    ("beam.energy_kev=300000", "beam.energy_kev: .*volts, write 300"),
    ("edges.0.energy_ev=300000", "edges.0.energy_ev: .*not below the beam energy"),
    ("beam.g=[0, 2, 12]", "beam.g: .*along the beam"),
    ("beam.direction=[0, 0, 0]", "beam.direction: .*zero"),
    ("beam.g=[1, 1, -2, 0]", "hexagonal cell"),
    ("beam.condition=two-beam", "beam.tilt.x: .*sets it"),
    ("beam.zone_axis=[1, 0, 1]", "not in the zone"),
    ("beam.tilt_deg=5", "needs zone_axis"),
    ("crystal.cell=[3, 3, 3, 30, 30, 90]", "impossible cell"),
    ("crystal.cell=[3, 3, 3, 1.57, 1.57, 1.57]", "degrees"),
    ("crystal.cell=[0.287, 0.287, 0.287, 90, 90, 90]", "Å"),
    ("crystal.sites.1.position=[0.99, 1, 0]", "atoms overlap"),
    ("crystal.sites.1.position=[0, 0, 0]", "adds up to 2"),
    ("crystal.sites.1.occupancy=1.2", "crystal.sites.1.occupancy"),
    ("crystal.sites.1.element=Xx", "not the symbol of an element"),
    ("crystal.space_group=P6_3/mmc", "does not have the symmetry"),
    ("crystal.space_group=Q4", "not a known space group"),
    ("crystal.b_iso.Ni=0.3", "crystal.b_iso.Ni: no site"),
    ("crystal.file=absent.cif", "absent.cif: cannot be read"),
    ("edges.0.element=Ni", "edges.0.element: .*no Ni"),
    ("edges.0.sites=['FeT']", "no Fe site has the label 'FeT'"),
    ("edges.0.shell=L4", "is no shell"),
    ("edges.0={element='Fe', shell='N5'}", "no N5 edge is tabulated for Fe"),
    ("edges.0.m=[0, 0, 1]", "needs n"),
    ("edges.0.n=[[1, 1, 0], [0, 1, 0], [0, 0, 1]]", "symmetric"),
    ("edges.0.model=white-line;edges.0.shell=M2", "not M2"),
    (f"{ATOMIC};edges.0.n=1", "edges.0.n"),
    (f"{ATOMIC};edges.0.window_ev=3e5", "edges.0.window_ev"),
    ("edges.0.model=white-line;edges.0.shell=K", "L2, L3"),
    ("edges.0.model=white-line;magnetism={}", "holes of Fe"),
    ("edges.energy_ev=700", "edges.0"),
    ("magnetism.moments.Co='hcp Co'", "magnetism.moments.Co: no site"),
    ("magnetism.moments.Fe=fcc Ni", "do not fit"),
    ("magnetism.moments.Fe.holes=0", "magnetism.moments.Fe.holes"),
    ("magnetism.direction=[0, 0, 0]", "magnetism.direction"),
    ("detector.y=80", "detector: .*beyond the electron's momentum"),
    ("beam.tilt.x=80", "beam.tilt: .*beyond the electron's momentum"),
    ("sample.normal=[1, 0, 0]", "sample.normal: a grazing surface"),
    ("sample.normal=[4, 0, 1];detector.x=-10", "detector: .*grazing"),
    (f"detector.kind=edx;{ATOMIC}", "detector.x: .*no other key"),
    ("detector={kind='edx'};edges.0.model=dipole", 'needs model = "atomic"'),
    ("detector.x.count=1", "both ends"),
    ("reflections.count=60.5", "whole number"),
    ("reflections={row=2, count=5}", "cannot be combined with row"),
    ("reflections.list=[[0.5, 0, 0]]", "whole numbers"),
    ("reflections.list=[[400, 0, 0]]", "beyond the electron's momentum"),
    ("reflections.row=2;beam.g=[1.5, 0, 0]", "whole numbers in beam.g"),
    ("model={retardation=true, momentum_transfer='paper'}", "model.retardation"),
    ("method={p_min=1e-3}", "method.name is not given"),
    ("method.name=wgbs", "sum_count or sum_w_max"),
    ("beam", "KEY=VALUE"),
    ("reflections.count=8001", "8000"),
    ("reflections.row=4000", "3999"),
    ("detector.x.count=1000000000", "16384"),
    (
        "detector.x.count=16000;detector.y={start=0, stop=1, count=16000};beam.tilt.y=[0, 1, 2, 3]",
        "a result of",
    ),
    ("method.p_min=1e-10", "1e-09"),
    ("method={tolerance=1e-9}", "1e-08"),
]


@pytest.mark.parametrize(("overrides", "message"), MISTAKES)
def test_mistake_is_named(overrides, message):
    with pytest.raises(InputError, match=message):
        read_job(iron(), overrides.split(";"))


def test_all_mistakes_at_once():
    overrides = ["beam.energy_kev=3e5", "sample.thickness_nm=-1", "edges.0.element=Ni", "method.pmin=1"]
    with pytest.raises(InputError, match="4 mistakes") as caught:
        read_job(iron(), overrides)
    assert all(override.partition("=")[0] in str(caught.value) for override in overrides)


def test_third_of_four_indices():
    with pytest.raises(InputError, match="must be -2"):
        read_job(job_with(COBALT, "Co"), ["beam.g=[1, 1, 2, 0]"])


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("= 20", "= 20 nm", "leave the unit out"),
        ("= 20", "= 20,5", "decimal point"),
        ("[0.5, 0.5, 0.5]", "[1/2, 1/2, 1/2]", "fraction in quotes"),
        ('"mats"', "“mats”", "straight quotes"),
        ('"mats"', "mats", "in quotes"),
        ("[0, 1, 6]", "[0 1 6]", "commas"),
    ],
)
def test_syntax_mistakes_get_a_hint(old, new, hint, tmp_path):
    (tmp_path / "job.toml").write_text(IRON.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"(?s)job.toml.*line.*{hint}"):
        read_job(tmp_path / "job.toml")


def test_limits_on_files_and_atoms(tmp_path):
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(limits.JOB_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_job(tmp_path / "huge.toml")
    (tmp_path / "packed.cif.gz").write_bytes(gzip.compress(b" " * (limits.STRUCTURE_BYTES + 1), 1))
    with pytest.raises(InputError, match="larger than the limit"):
        read_job(iron(crystal={"file": tmp_path / "packed.cif.gz"}))
    general = [{"element": "Fe", "position": [0.01 + i / 400, 0.17, 0.21 + i / 300]} for i in range(60)]
    with pytest.raises(InputError, match=f"limit of {limits.ATOMS} atoms"):
        read_job(iron(crystal={"cell": [200] * 3 + [90] * 3, "space_group": 225, "sites": general}))
