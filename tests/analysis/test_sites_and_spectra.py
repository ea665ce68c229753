"""Contractions of stored channel matrices, against runs that were asked for the same thing directly."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, changed

import mpibloch
from mpibloch.constants import wavenumber
from mpibloch.job.reader import read_job
from mpibloch.studies.source import Study

JOBS = Path(__file__).parents[2] / "jobs"
L23 = [{"element": "Fe", "shell": "L23", "energy_ev": [708, 721]}]
TWO_SITES = changed(SKEWED)
for site, label in zip(TWO_SITES["crystal"]["sites"], "ABO", strict=True):
    site["label"] = label


def edge(**keys):
    return [{"element": "Fe", "shell": "L3", "energy_ev": 708} | keys]


def example(name, *overrides):
    return tomllib.loads(read_job(JOBS / name, overrides).text)


def test_each_site_and_direction_equals_a_run_of_it_alone():
    found = mpibloch.sites(TWO_SITES)
    assert found.labels == ("A", "B") and found.shares == pytest.approx(np.array([1, 0.7]) / 1.7)
    for s, label in enumerate(found.labels):
        for a, m in enumerate(np.eye(3)):
            alone = mpibloch.run(changed(TWO_SITES, edges=edge(sites=[label], n=1, m=m)))
            assert found.response[s, a] == pytest.approx(alone.magnetic[0], rel=1e-9)
            assert found.weight[s] == pytest.approx((alone.intensity - alone.magnetic)[0], rel=1e-9)


def test_the_sites_of_magnetite_add_up_and_can_be_told_apart():
    job = example(
        "magnetite.toml",
        "reflections.row=3",
        "beam.tilt.x=[-0.5,0]",
        "detector.x=[-0.5,0.5]",
        "detector.y=[-0.6,0.6]",
    )
    result = mpibloch.run(job)
    found = mpibloch.sites(result)
    assert found.intensity.sum(axis=0) == pytest.approx(result.intensity[0], rel=1e-12)
    assert found.magnetic.sum(axis=0) == pytest.approx(result.magnetic[0], rel=1e-9)
    for pair in ("FeT", "FeM"), ("FeM", "FeT"):
        best = mpibloch.optimize(result, separate=pair, count=1).conditions[0]
        place = {"thickness": best.thickness_nm, "tilt_x": best.tilt[0], "x": best.position[0], "y": 0.6}
        alone = [
            mpibloch.run(changed(job, edges=edge(sites=[label], energy_ev=709, n=1, m=[0, 0, 1])))
            for label in pair
        ]
        wanted, other = (mpibloch.sites(run, at=place).magnetic.item() for run in alone)
        assert abs(wanted) > 2 * abs(other) and best.contrast > 2


def test_the_dichroism_of_nickel_is_largest_between_6_and_12_nm():
    result = mpibloch.run(example("nickel.toml", "reflections.count=150"))
    relative = np.abs(result.magnetic / result.intensity)[0, :, 0, 0, :, 0]
    assert all(6 < thickness < 12 for thickness in result.thickness[relative.argmax(axis=0)])


@pytest.mark.parametrize(("retardation", "expected"), [(False, 3.97), (True, 1.46)])
def test_the_magic_angle(retardation, expected):
    # The published figures are for small angles, so the loss is low.
    loss, tensors = 30, (np.diag([0, 0, 1]), np.diag([0.5, 0.5, 0]))
    theta_e = 1e3 * (1 - wavenumber(200e3 - loss) / wavenumber(200e3))

    def anisotropy(angle):
        job = changed(
            IRON,
            beam={"energy_kev": 200, "tilt": None},
            reflections={"count": None, "list": [[0, 0, 0]]},
            detector={"x": 0, "y": 0, "aperture_mrad": angle * theta_e},
            edges=[edge(energy_ev=loss, n=n)[0] for n in tensors],
            model={"retardation": retardation},
        )
        return np.log(np.divide(*mpibloch.run(job).intensity.ravel()))

    below, above = anisotropy(0.98 * expected), anisotropy(1.02 * expected)
    assert expected * (0.98 + 0.04 * below / (below - above)) == pytest.approx(expected, abs=0.01)


def tensor_table():
    energy = np.linspace(690, 790, 201)
    random, wave = np.random.default_rng(1), np.sin(energy / 7)[:, None]
    n = [1, 1, 1, 0, 0, 0] + 0.2 * random.normal(size=6) * wave
    return {"energy_ev": energy, "n": n, "m": 0.2 * random.normal(size=3) * (wave + 0.5)}


@pytest.mark.parametrize("frame", ["beam", "crystal"])
def test_a_table_gives_at_each_loss_what_a_run_at_that_loss_gives(frame):
    table = tensor_table()
    job = changed(SKEWED, detector={"x": [0, 0.47], "y": [0, 0.53]}, edges=edge(spectrum=table, frame=frame))
    result = mpibloch.run(job)
    found = mpibloch.spectrum(result, energies=(689.9, 790.1, 0.1))
    for row in 2, 60, 198:
        loss, n = table["energy_ev"][row], table["n"][row][[[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
        direct = mpibloch.run(changed(job, edges=edge(energy_ev=loss, n=n, m=table["m"][row], frame=frame)))
        channel = np.abs(found.energy - loss).argmin()
        assert found.intensity[..., channel] == pytest.approx(direct.intensity[0], rel=1e-3)
        assert np.abs((found.magnetic[..., channel] - direct.magnetic[0]) / direct.intensity[0]).max() < 2e-4
    assert 0.1 * found.intensity.sum(axis=-1) == pytest.approx(result.intensity[0], rel=1e-3)


@pytest.mark.parametrize("edges", [L23, edge()])
def test_the_continuum_follows_the_change_of_q(edges, monkeypatch):
    job = changed(IRON, detector={"x": [0, 0.5], "y": [0, 0.5]}, edges=edges)
    result = mpibloch.run(job)
    if edges is L23:  # two losses are stored, so nothing is computed again
        monkeypatch.delattr(Study, "compute")
    found = mpibloch.spectrum(result, energies=(700, 750, 1), width=2, step=0.3)
    direct = mpibloch.run(changed(job, edges=edge(energy_ev=750, n=1 if edges is L23 else 2 / 3))).intensity[
        0
    ]
    height = 0.3 * 2 * np.sqrt(np.log(2) / np.pi) / 2
    assert found.intensity[..., -1] == pytest.approx(height * direct, rel=2e-3)
    assert found.intensity[0, 0, 0, 0, 0, -1] < 0.96 * found.intensity[0, 0, 0, 0, 0, 30]


def test_white_lines_hold_the_edges_and_sites_weigh_by_their_atoms():
    job = changed(TWO_SITES, edges=L23, magnetism=IRON["magnetism"])
    result = mpibloch.run(job)
    whole = mpibloch.spectrum(result, step=0)
    assert 0.1 * whole.intensity.sum(axis=-1) == pytest.approx(result.intensity.sum(axis=0), rel=1e-4)
    apart = mpibloch.spectrum(changed(job, edges=[L23[0] | {"sites": [label]} for label in "AB"]), step=0)
    assert apart.labels == whole.labels == ("A", "B")
    assert apart.site_intensity == pytest.approx(whole.site_intensity, rel=1e-9)


ENERGY = np.arange(700, 735.1, 0.5)
L3, L2 = (np.exp(-((ENERGY - line) ** 2) / 2) for line in (708, 721))
N, M = 2 * L3 + L2 + 0.05, 0.3 * L3 - 0.25 * L2


def text(header, columns, separator=" ", order=1):
    rows = (separator.join(f"{value:.8E}" for value in row) for row in np.transpose(columns)[::order])
    return "\n".join([header, *rows]) + "\n"


WIEN2K = "      #ENERGY(eV)     RIGHT_POL(RP)    LEFT_POL(LP)         XMCD             XAS "
PAIR, ZERO = [ENERGY, 2 * N, -2 * M], 0 * N
FORMS = {
    "plain": text("", PAIR),
    "title and commas": text("Iron, run 12\nEnergy (eV),XAS,XMCD", PAIR, ","),
    "decimal commas": text("Energie;Absorption;Dichroismus", PAIR, ";").replace(".", ","),
    "tabs, falling": text("E\tN\tM", [ENERGY, N, M], "\t", -1),
    "other order, keV": text("# XMCD  XAS  energy(keV)", [-2 * M, 2 * N, ENERGY / 1e3], "  "),
    "remarks": text("E,XAS,XMCD,Remarks", PAIR, ",").replace("\n7.01", ",noisy\n7.01"),
    "polarisations": text("E,mu+,mu-", [ENERGY, N - M, N + M], ","),
    "WIEN2k": text(WIEN2K, [ENERGY, N - M, N + M, -2 * M, 2 * N], "    "),
    "WIEN2k, bare": text("", [ENERGY, N - M, N + M, -2 * M, 2 * N]),
    "tensor": text("E N_xx N_yy N_zz M_z", [ENERGY, N, N, N, M]),
    "whole tensor": text(
        "energy Nxx Nyy Nzz Nxy Nxz Nyz Mx My Mz", [ENERGY, N, N, N, ZERO, ZERO, ZERO, ZERO, ZERO, M]
    ),
}


def with_table(folder, content, **keys):
    (folder / "table.txt").write_text(content)
    return changed(IRON, edges=[L23[0] | {"spectrum": {"file": folder / "table.txt"} | keys}])


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(form, tmp_path):
    job = read_job(with_table(tmp_path, FORMS[form]))
    lower, upper = (edge.spectrum for edge in job.edges)
    assert 712 < lower.energy[-1] == upper.energy[0] < 718 and not job.warnings
    assert np.r_[lower.energy, upper.energy[1:]] == pytest.approx(ENERGY)
    assert np.r_[lower.n, upper.n[1:]] == pytest.approx(N[:, None, None] * np.eye(3), abs=1e-7)
    assert np.r_[lower.m, upper.m[1:]].reshape(len(M), -1)[:, -1] == pytest.approx(M, abs=1e-7)
    assert "table.txt" not in job.text and read_job(tomllib.loads(job.text)).text == job.text


def test_an_xmcd_table_has_the_sign_and_size_of_the_sum_rules(tmp_path):
    """By Thole and Carra's rules, in the form of Chen et al., Phys. Rev. Lett. 75, 152."""
    spin, orbital, holes = 1.98, 0.085, 3.39
    q = -0.75 * orbital / holes  # ∫ XMCD over both lines, for ∫ XAS = 1
    p = (4 * q - spin / holes) / 6  # over L3
    l3, l2 = L3 / np.sqrt(2 * np.pi), L2 / np.sqrt(2 * np.pi)
    job = with_table(tmp_path, text("", [ENERGY, (2 * l3 + l2) / 3, p * l3 + (q - p) * l2]))
    job["reflections"] = {"row": 4}  # the same beams at every loss
    table, moments = mpibloch.run(job), mpibloch.run(changed(job, edges=L23))
    assert table.magnetic / table.intensity == pytest.approx(moments.magnetic / moments.intensity, rel=1e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text("", [ENERGY, N, M, M]), "4 columns are unknown"),
        (text("", [ENERGY, N, N, N, M]), "not WIEN2k's"),
        (text("E,N,XMCD", [ENERGY, N, M], ","), "XMCD goes with XAS"),
        (text("E,Nxx,Nyy,Nzz,Mq", [ENERGY, N, N, N, M], ","), "'Mq' is none of"),
        (text("", [ENERGY - 708, N]), "shift_ev"),
        (text("", [ENERGY, M, N]), "columns' order"),
        (text("", [np.r_[ENERGY, ENERGY], np.r_[N, N]]), "turn back at 735"),
        (text("", [ENERGY[:25], N[:25]]), "does not hold both L3 and L2"),
    ],
)
def test_a_doubtful_table_is_refused(content, cause, tmp_path):
    with pytest.raises(mpibloch.InputError, match=f"edges.0.spectrum.*{cause}"):
        read_job(with_table(tmp_path, content))


def test_a_table_off_in_energy_or_sign_is_pointed_out(tmp_path):
    content = text("", [ENERGY - 20, N, M])
    first, second = read_job(with_table(tmp_path, content)).warnings
    assert "shift_ev = 20" in first and "dichroism_scale = -1" in second
    job = read_job(with_table(tmp_path, content, shift_ev=20, dichroism_scale=-1, scale=2))
    assert not job.warnings and job.edges[0].spectrum.m[16] == pytest.approx(0.3)
    both = [edge(shell=shell, spectrum=tmp_path / "table.txt")[0] for shell in ("L3", "L2")]
    with pytest.raises(mpibloch.InputError, match="same table"):
        read_job(changed(IRON, edges=both))
