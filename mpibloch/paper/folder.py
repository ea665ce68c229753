"""The output folder: CASE/NAME.h5 for each run, and beside them the figures and CASE.txt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpibloch.errors import InputError
from mpibloch.formats.outputs import check_folder, drafted
from mpibloch.paper import figures, findings
from mpibloch.paper.cases import case_job, variants
from mpibloch.paper.figures import Results
from mpibloch.paper.runs import is_finished
from mpibloch.plots import check_picture_path
from mpibloch.results.result import read_result

_HEADING = "mpibloch paper "
_Drawings = dict[str, Callable[[Results, Path], None]]
_REPORTS: dict[str, tuple[Callable[[Results], list[str]], _Drawings]] = {
    "term-histogram": (findings.term_histogram, {"term-histogram": figures.term_histogram}),
    "weak-spots": (findings.weak_spots, {"weak-spots": figures.weak_spots}),
    "convergence": (
        findings.convergence,
        {"convergence": figures.convergence, "momentum-transfer": figures.momentum_transfer},
    ),
    "tilt-series": (findings.tilt_series, {"tilt-series": figures.tilt_series}),
    "row-rocking": (findings.row_rocking, {"row-rocking": figures.row_rocking}),
    "zone-rocking": (findings.zone_rocking, {"zone-rocking": figures.zone_rocking}),
}


@dataclass(frozen=True)
class Folder:
    path: Path
    quick: bool

    def result(self, case: str, name: str) -> Path:
        return self.path / case / f"{name}.h5"

    def prepare(self, cases: Sequence[str]) -> dict[str, list[str]]:
        """Each case's runs that are still to do. Refuses now what could not be written later."""
        waiting = {}
        for case in cases:
            try:
                (self.path / case).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"{self.path / case}: cannot make this folder ({error.strerror})") from None
            for name in _REPORTS[case][1]:
                check_picture_path(self.path / f"{name}.png")
            self._text_path(case)
            waiting[case] = [
                name
                for name, variant in variants(case, self.quick).items()
                if not is_finished(self.result(case, name), case_job(case, *variant.changes))
            ]
        return waiting

    def report(self, case: str) -> str:
        """Draws the figures of a finished case, and writes and returns its measurements."""
        results = {name: read_result(self.result(case, name)) for name in variants(case, self.quick)}
        measure, drawings = _REPORTS[case]
        for name, draw in drawings.items():
            draw(results, self.path / f"{name}.png")
        times = (f"{name} {result.attributes['compute_seconds']:.1f}" for name, result in results.items())
        heading = f"{_HEADING}{case} --size {'quick' if self.quick else 'full'}"
        text = "\n".join([heading, *measure(results), f"Seconds over all ranks: {', '.join(times)}", ""])
        with drafted(self._text_path(case)) as stream:
            stream.write(text.encode())
        return text

    def _text_path(self, case: str) -> Path:
        path = self.path / f"{case}.txt"
        check_folder(path)
        if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
            raise InputError(
                f"{path}: it exists and mpibloch did not write it; choose another folder with -o"
            )
        return path
