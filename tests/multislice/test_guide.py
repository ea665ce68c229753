"""The Python of docs/multislice.md, as it is written there."""

import re
from pathlib import Path

import numpy as np

import mpibloch
from mpibloch.job.reader import read_job

ROOT = Path(__file__).parents[2]
INTERFACE, DOPANT = re.findall(r"```python\n(.*?)```", (ROOT / "docs/multislice.md").read_text("utf-8"), re.S)


def test_the_guide_builds_the_bundled_interface(monkeypatch):
    monkeypatch.setattr(mpibloch, "run", lambda job, output: read_job(job))
    exec(INTERFACE, names := {})
    built, bundled = names["result"], read_job(ROOT / "jobs/supercells/fe-mgo.toml")
    assert built.method.name == bundled.method.name == "multislice"
    one, other = (
        sorted((s.element, s.b_iso, *s.position.round(3)) for s in job.crystal.structure.sites)
        for job in (built, bundled)
    )
    assert one == other
    np.testing.assert_allclose(built.crystal.structure.lattice, bundled.crystal.structure.lattice, atol=1e-3)


def test_the_dopant_s_signal_changes_with_its_depth(monkeypatch):
    run, results = mpibloch.run, []

    def roughly(job):
        results.append(run(job | {"method": {"tolerance": 0.2}, "model": {"thermal": "absorbed"}}))
        return results[-1]

    monkeypatch.setattr(mpibloch, "run", roughly)
    exec(DOPANT, {"mpibloch": mpibloch})
    intensities = [one.intensity.item() for one in results]
    assert len(results) == 3 and max(intensities) > 1.3 * min(intensities)
