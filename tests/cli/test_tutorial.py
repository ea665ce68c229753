"""The commands of docs/tutorial.md, as they are written there."""

import re
import shlex
from pathlib import Path

import numpy as np

import mpibloch
from mpibloch.cli.main import main

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")


def test_the_tutorial_leads_to_the_tetrahedral_site(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line)
        assert program == "mpibloch" and main(words) == 0, line
    printed, warned = capsys.readouterr()
    assert "warning" not in warned
    assert re.search(r"\n *[\d.]+ +50 +-0.5, 0 +-0.5, ±0.75 +1 ", printed)
    assert abs(float(re.search(r"m_L/m_S +(\S+)", printed)[1])) < 0.003
    assert {path.name for path in tmp_path.glob("*.png")} == {"sites.png", "aperture.png", "spectra.png"}
    tetrahedral, octahedral = np.diff(mpibloch.sites("chosen.h5").response[:, 2].squeeze()).ravel()
    assert abs(tetrahedral) > 10 * abs(octahedral)
