"""Tables as OptaDOS, VASP, XSpectra, FDMNES, FEFF and Quanty write them, with made-up numbers."""

from pathlib import Path

import numpy as np
import pytest
from job.sample_jobs import iron

from mpibloch.errors import InputError
from mpibloch.job.reader import read_job

FAULTS = Path(__file__).parents[1] / "faults"
ENERGY = np.arange(-10, 30, 0.25)  # from the threshold
N = np.where(ENERGY >= 0, np.exp(-(((ENERGY - 2) / 2) ** 2)) + 0.1, 0)
BROAD = np.convolve(N, np.ones(5) / 5, "same")
L3 = 708.0
VASP = (
    "  frequency dependent {} DIELECTRIC FUNCTION (independent particle, no local field effects)\n"
    "     E(ev)      X         Y         Z        XY        YZ        ZX\n  " + "-" * 90
)


def rows(header, *columns):
    return "\n".join(
        [header, *("".join(f"{x:23.13E}" for x in row) for row in zip(*columns, strict=True)), ""]
    )


def whole(job):
    """Energy, N and M of a table that was cut between its lines."""
    lower, upper = (edge.spectrum for edge in job.edges)
    return [np.r_[getattr(lower, name), getattr(upper, name)[1:]] for name in ("energy", "n", "m")]


@pytest.fixture
def read(tmp_path):
    def read(text, edge=None, **keys):
        (tmp_path / "table.dat").write_text(text)
        table = {"element": "Fe", "shell": "L3", "spectrum": {"file": tmp_path / "table.dat"} | keys}
        job = read_job(iron(edges=[table | (edge or {})], magnetism={}))
        return job.edges[0].spectrum, job.warnings

    return read


@pytest.mark.parametrize(
    "name", ["../optados-seven-columns/table.dat", "optados.dat", "xspectra.dat", "fdmnes.txt", "feff.dat"]
)
def test_each_program_gives_its_absorption_and_no_dichroism(name):
    job = read_job(FAULTS / "dft-tables-refused" / "job.toml", [f"edges.0.spectrum={name}"])
    energy, n, m = whole(job)
    expected = np.loadtxt(FAULTS / "optados-seven-columns" / "total.dat")
    assert energy == pytest.approx(expected[:, 0]) and not m.any() and not job.warnings
    assert n == pytest.approx(expected[:, 1, None, None] * np.eye(3), rel=1e-6)


def test_vasps_order_and_frame():
    path, table = FAULTS / "dft-tables-refused" / "job.toml", "edges.0.spectrum=vasp.dat"
    job = read_job(path, [table, "edges.0.frame=crystal"])
    n = whole(job)[1]
    assert n / n[:, :1, :1] == pytest.approx(np.array(len(n) * [[[1, 0, 0], [0, 1, 0.3], [0, 0.3, 1]]]))
    assert not job.warnings and 'frame = "crystal"' in read_job(path, [table]).warnings[0]


def test_a_whole_outcar_with_wrapped_rows(read):
    imaginary = rows(VASP.format("IMAGINARY"), ENERGY + L3, N, 2 * N, 3 * N, 0 * N, 0 * N)
    imaginary = imaginary.replace("E+00\n", "E+00\n    0.000000\n")
    real = rows(VASP.format("REAL"), ENERGY + L3, *6 * [1 + N])
    spectrum, _ = read(f" vasp.6.4\n  NBANDS = 300\n  1 2 3\n{imaginary}\n{real}\n Total CPU time 5 7")
    assert spectrum.n == pytest.approx(N[:, None, None] * np.diag([1, 2, 3]))
    with pytest.raises(InputError, match="real part"):
        read(real)


@pytest.mark.parametrize(
    "text",
    [
        rows("# Absorbing atom type (xiabs):   1\n# Energy (eV)   sigma", ENERGY, BROAD),
        rows("# Energy (eV)   sigma_tot   sigma_up    sigma_down ", ENERGY, BROAD, BROAD / 4, 0.75 * BROAD),
        rows("    Energy    <xanes>    ", ENERGY, BROAD),
        rows("    Energy    (100)    (001,110)    <xanes>", ENERGY, N, 2 * N, BROAD),
        rows("# 708.0 1.25 10.0 -0.6 = E_edge, Gamma_hole, Gamma_max, E_cut\n Energy  (001)", ENERGY, BROAD),
        rows("#  Energy       total         atomic-bg     fine-struct", ENERGY + L3, BROAD, N, BROAD - N),
        # CASTEP's zero is not the Fermi level, and OptaDOS's total of an L2,3 edge is not the sum.
        rows(" # Fe 1  L2,3", ENERGY + 6, BROAD * (ENERGY >= 0), BROAD),
        rows(" # Fe 1  L2,3", ENERGY - 4, N / 4, 0.75 * N, 2 * N, BROAD / 4, 0.75 * BROAD, 2 * BROAD),
    ],
)
def test_the_threshold_goes_to_the_edge(read, text):
    for shift in 0, 1.5:
        spectrum, warnings = read(text, shift_ev=shift)
        assert spectrum.energy == pytest.approx(ENERGY + L3 + shift) and not warnings
        assert spectrum.n[:, 0, 0] == pytest.approx(BROAD) and not spectrum.m.any()


def test_a_shift_of_the_whole_loss_is_not_made_twice(read):
    spectrum, _ = read(rows(" # Fe 1  L2,3", ENERGY, N / 4, 0.75 * N, N), shift_ev=708)
    assert spectrum.energy == pytest.approx(ENERGY + 708) and spectrum.n[:, 0, 0] == pytest.approx(N)


def test_optados_lists_every_edge_of_every_atom(read):
    edges = {" O 1    K1": 2, "Fe 1    L1": 3, "Fe 1  L2,3": 1, "Fe 2  L2,3": 1}
    text = "\n".join(rows(f" # {name}", ENERGY, scale * N + 1e-120) for name, scale in edges.items())
    text = text.replace("E-120", "-120")
    assert read(text)[0].n[:, 0, 0] == pytest.approx(N)
    assert read(text, {"shell": "L1"})[0].n[:, 0, 0] == pytest.approx(3 * N)
    with pytest.raises(InputError, match="no Fe K, only O 1 K1; Fe 1 L1"):
        read(text, {"shell": "K"})
    text += rows(" # Fe 1  L2,3    Fe:exi", ENERGY, 5 * N)
    with pytest.raises(InputError, match='differ.*block = "Fe 1 L2,3 Fe:exi"'):
        read(text)
    assert read(text, block="Fe 1 L2,3 Fe:exi")[0].n[:, 0, 0] == pytest.approx(5 * N)


def test_a_header_below_an_atoms_name_decides(read):
    spectrum, _ = read(rows("# Fe 1 L2,3\nenergy N M", ENERGY + L3, N, N / 4))
    assert spectrum.m == pytest.approx(N / 4)


def test_fdmnes_dichroism_and_linear_polarisations(read):
    spectrum, warnings = read(rows("    Energy    Abs(001)       Dic(001)", ENERGY, N, -N / 2))
    assert spectrum.n[:, 1, 1] == pytest.approx(N) and spectrum.m == pytest.approx(N / 4) and not warnings
    spectrum, _ = read(rows("Energy (001) (100) (010)", ENERGY, 3 * N, N, 2 * N))
    assert spectrum.n == pytest.approx(N[:, None, None] * np.diag([1, 2, 3]))


@pytest.mark.parametrize("zero", [0, 707.0])
def test_fdmnes_before_its_convolution(read, zero):
    """L2 lies 13 eV deeper, and the states below E_cut = −0.125 eV are occupied."""
    settings = "707.0 26 2 2 0.39 -9.9 -0.125 2 1 697.0 684.0 23.5"
    keys = "E_edge, Z, n_edge, j_edge, Abs_before_edge, VO_interstitial, E_cut, ninit, ninit1, Epsii, Volume"
    states = N + (ENERGY < 0)
    header = f" {settings} = {keys}\n Energy <xanes>_L2 <xanes>_L3"
    spectrum, _ = read(rows(header, ENERGY + zero, states, 2 * states))
    assert spectrum.energy == pytest.approx(ENERGY + 707)
    assert spectrum.n[:, 0, 0] == pytest.approx(2 * N + np.interp(ENERGY - 13, ENERGY, N))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("", ENERGY + L3, *6 * [N]), "add the header 'energy Nxx Nyy Nzz Nxy Nxz Nyz'"),
        (rows("my tensor", ENERGY + L3, *9 * [N]), "Nyz Mx My Mz'"),
        (rows("# final state angular momentum:   2\n# Energy (eV)   sigma", ENERGY, N), "quadrupole"),
        (
            rows("#  omega    e    k    mu    mu0     chi     @#", *3 * [ENERGY], *3 * [N - 0.3]),
            "no absorption",
        ),
        (rows("#  omega    e    k    mu    mu0     chi     @#", ENERGY, N), "6 columns, not 2"),
        (rows("Energy (100) (001)", ENERGY, N, N), "neither the mean nor a tensor"),
        (rows("Energy Abs(001) Dic(001) Abs(100) Dic(100)", ENERGY, *4 * [N]), "along the moment"),
        (rows("\n\nEnergy <xanes>", ENERGY, N).replace("0.0000000000000E+00", "NaN", 1), "line 4"),
        ("Energy <xanes>\n", "no line with two"),
    ],
)
def test_what_cannot_be_known_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_quantys_two_signs_give_one_table():
    def job(absorption, dichroism):
        files = [f"edges.0.spectrum.file={absorption}", f"edges.0.spectrum.dichroism={dichroism}_cd.spec"]
        return read_job(FAULTS / "quanty-sign" / "job.toml", files)

    raw, flipped = job("raw_iso.spec", "raw"), job("flipped_iso.spec", "flipped")
    assert raw.text == flipped.text and raw.edges[0].spectrum.m.sum() > 0 and not raw.warnings
    assert "G or −G" in job("../optados-seven-columns/total.dat", "flipped").warnings[0]
