import numpy as np
import pytest
from job.sample_jobs import iron

from mpibloch.errors import InputError
from mpibloch.formats.line_shapes import read_line_shape
from mpibloch.job.reader import read_job
from mpibloch.studies.yield_table import parse_line

ROWS = np.array([[700, 1, 0], [708, 4, -1], [716, 2, 0.5]])
N, M = ROWS[:, 1], ROWS[:, 2]


@pytest.fixture
def read(tmp_path):
    def read(header, delimiter=",", rows=ROWS):
        np.savetxt(tmp_path / "table", rows, "%g", delimiter, header=header, comments="", encoding="utf-8")
        return read_line_shape(tmp_path / "table")

    return read


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize(
    ("header", "n", "m"),
    [
        ("Energy,N_E,M_E", N, M),
        ("# Energy (eV), N(E), M(E)", N, M),
        ("E non-magnetic magnetic", N, M),
        ("Energy;M;N", M, N),
        ("# Columns: energy, N, M", N, M),
        ("#L energy  N  M", N, M),
        ("Energy,Intensity,Error", N, 0 * M),
        ("Energy,XAS,abs_error", N / 2, 0 * M),
        ("Energy,XAS (arb. units),XMCD (a.u.)", N / 2, -M / 2),
        ("E,mu(+),mu(-)", (N + M) / 2, (M - N) / 2),
        ("Energy: 300 kV\nmeasured on the fifth of May", N / 2, -M / 2),
    ],
)
def test_the_header_decides(read, header, delimiter, n, m):
    shape = read(header, delimiter)
    assert shape.n == pytest.approx(n) and shape.m == pytest.approx(m)
    assert bool(shape.notices) == header.endswith("May")


@pytest.mark.parametrize(
    ("header", "delimiter", "cause"),
    [
        ("Energy,left,right", ",", "'left' is none of energy, XAS"),
        ("a b c", " ", "'a' is none of"),
        ("Energy,XAS,XMCD (%)", ",", "is none of"),
        ("Energy,N,M/N", ",", "is none of"),
        ("Energy,XAS,M", ",", "XMCD goes with XAS"),
        ("Energy,N,Intensity", ",", "twice"),
        ("Energy,N", ",", "does not name their 3 columns"),
        ("Energy plain part magnetic part", " ", "does not name their 3 columns"),
        ("Energy N M\nsecond iron run", " ", "is not the line above"),
    ],
)
def test_a_header_is_never_dropped(read, header, delimiter, cause):
    with pytest.raises(InputError, match=cause):
        read(header, delimiter)


def test_quantys_own_sign(read):
    assert read("#Spectra: 1\nEnergy  Re[0]  Im[0]", " ", ROWS[:, [0, 2, 1]] * [1, 1, -1]).n == pytest.approx(
        N
    )


@pytest.mark.parametrize(
    ("name", "line"),
    [("Fe (L)", ("Fe", "L3")), ("Fe K (net counts)", ("Fe", "K")), ("Fe [cps]", ("Fe", None))]
    + [(name, None) for name in ("Fe K (error)", "Fe (Kb)", "Fe K (at%)", "Fe K (background)")],
)
def test_what_follows_an_x_ray_line_is_not_dropped(name, line):
    assert parse_line(name) == line


def job_with_table(element, spectrum):
    crystal = {"cell": [3, 3, 3, 90, 90, 90], "sites": [{"element": element, "position": [0, 0, 0]}]}
    edges = [{"element": element, "shell": "L23", "spectrum": spectrum}]
    return read_job(iron(crystal=crystal | {"b_iso": 0.3, "absorption": 0}, edges=edges, magnetism={}))


@pytest.mark.parametrize(
    ("element", "name", "peak", "height"),
    [("Fe", "FeCTChen", 706.79, 19.206), ("Co", "Co", 777.95, 17.866), ("Ni", "Ni", 852.76, 8.9586)],
)
def test_published_magnetic_form_factors(shared, element, name, peak, height):
    job = job_with_table(element, shared / "measured" / "spectra" / f"{name}.mf")
    l3, l2 = (edge.spectrum for edge in job.edges)
    assert (l3.energy[l3.m.argmax()], l3.m.max()) == (peak, height) and l2.m.sum() < 0
    assert ["dichroism alone" in warning for warning in job.warnings] == [True]


def test_a_published_quanty_spectrum_alone_and_with_a_dichroism(shared):
    folder = shared / "measured" / "spectra"
    job = job_with_table("Ni", folder / "test_iso.spec")
    l3 = job.edges[0].spectrum
    assert l3.n.max() == pytest.approx(0.0759717) and not l3.m.any() and not job.warnings
    both = {"file": folder / "test_iso.spec", "dichroism": folder / "Ni.mf", "dichroism_scale": 1e-3}
    job = job_with_table("Ni", both)
    assert job.edges[0].spectrum.m.max() == pytest.approx(8.9586e-3, rel=1e-3) and not job.warnings
