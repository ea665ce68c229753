"""Many runs under faults; too slow for the test suite. The exit status is 1 if any outcome was wrong.

./dev env PYTHONPATH=tests python tests/parallel/stress.py locks [RUNS]
./dev env PYTHONPATH=tests python tests/parallel/stress.py damage [TRIALS [FIRST_SEED]]
"""

import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from launching import command, finish, kill, lock_mock, start, write_job
from small_jobs import IRON, axis, changed

import mpibloch
from mpibloch.results.result import read_result

MAP = changed(
    IRON, method={"name": "mats", "p_min": 1e-3}, detector={"x": axis(-1, 2, 23), "y": axis(-1, 1, 13)}
)
APERTURES = changed(IRON, reflections={"count": 9}, detector={"x": [0, 3], "y": 0.5, "aperture_mrad": 12})


def same(path, whole):
    """In every dataset but the restart's, and in its units."""
    found, expected = mpibloch.load(path), mpibloch.load(whole)
    return found.complete and all(
        np.array_equal(found[name], expected[name]) and found.units(name) == expected.units(name)
        for name in expected._content.datasets
        if not name.startswith("restart/")
    )


def locks(folder, runs=50):
    """Three ranks write often, where locks fail (38, ENOSYS) and where each is granted (0)."""
    mpibloch.run(write_job(folder, MAP), folder / "whole.h5")
    for error in 38, 0:
        environment = lock_mock(folder, error)
        for _ in range(runs):
            words = "run", "--overwrite", "--write-every", 0.02
            finished = command(folder, *words, ranks=3, environment=environment)
            is_right = finished.returncode == 0 and same(folder / "job.h5", folder / "whole.h5")
            yield f"MOCK={error}", "whole" if is_right else f"WRONG {finished.stderr[-300:]}"


def damage(folder, trials=200, first_seed=0):
    """Each trial kills a run, or spoils a file that a kill left, and resumes it."""
    jobs, output, left = {"map": MAP, "apertures": APERTURES}, folder / "out.h5", {}
    seconds = {}
    for name, job in jobs.items():
        whole = mpibloch.run(write_job(folder, job, f"{name}.toml"), folder / f"{name}.h5")
        seconds[name] = whole.attributes["compute_seconds"]
    for seed in range(first_seed, first_seed + trials):
        generator = random.Random(seed)
        name = generator.choice(["map", "map", "apertures"])
        kind = generator.choice(["kill", "truncate", "zero", "scramble", "flip"]) if name in left else "kill"
        words = "run", f"{name}.toml", "-o", output.name, "--write-every", 0.005
        output.unlink(missing_ok=True)
        if kind == "kill":
            process = start(folder, *words, ranks=generator.choice([None, 2, 3]))
            while not output.exists() and process.poll() is None:
                time.sleep(0.002)
            time.sleep(generator.uniform(0, seconds[name]))
            kill(process)
            if read_result(output).complete:
                yield "kill, too late", "same numbers" if same(output, folder / f"{name}.h5") else "WRONG"
                continue
            left[name] = output.read_bytes()
        else:
            output.write_bytes(_spoiled(left[name], kind, generator))
        outcome = _resumed(folder, words, output, folder / f"{name}.h5", may_refuse=kind != "kill")
        yield kind, f"{outcome} (seed {seed})" if "WRONG" in outcome else outcome


def _spoiled(content, kind, generator):
    # Half of the places are in the first part, where HDF5 keeps most of its own structure.
    place = generator.randrange(generator.choice([len(content), min(len(content), 16_000)]))
    if kind == "truncate":
        return content[:place]
    length = 1 if kind == "flip" else min(generator.choice([8, 64, 512, 4096]), len(content) - place)
    patch = {
        "zero": bytes(length),
        "scramble": generator.randbytes(length),
        "flip": bytes([content[place] ^ 1 << generator.randrange(8)]),
    }[kind]
    return content[:place] + patch + content[place + length :]


def _resumed(folder, words, output, whole, may_refuse):
    try:
        finished = finish(start(folder, *words), timeout=60)
    except subprocess.TimeoutExpired:
        return "WRONG: it hangs"
    if finished.returncode == 0:
        repaired = ", damaged tiles recomputed" if "Damaged tiles" in finished.stdout else ""
        return f"same numbers{repaired}" if same(output, whole) else "WRONG numbers"
    if may_refuse and finished.returncode == 2 and f"mpibloch: {output.name}: " in finished.stderr:
        return "refused by name"
    return f"WRONG: status {finished.returncode}, {finished.stderr[-300:]}"


if __name__ == "__main__":
    tally = Counter()
    with tempfile.TemporaryDirectory() as place:
        for case in {"locks": locks, "damage": damage}[sys.argv[1]](Path(place), *map(int, sys.argv[2:])):
            tally[case] += 1
            print(tally.total(), *case, file=sys.stderr, flush=True)
    for (kind, outcome), count in sorted(tally.items()):
        print(f"{count:4}  {kind}: {outcome}")
    sys.exit(any("WRONG" in outcome for _, outcome in tally))
