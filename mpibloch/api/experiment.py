"""One function for each command; docs/experiment.md explains the arguments.

`source` is a `Result`, a result file, a job file or a job's mapping. Under MPI, every rank of `comm` (by
default the world) makes the call and gets the answer, and rank 0 writes the files.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

from mpibloch.analysis.sites import Sites, site_maps
from mpibloch.analysis.spectra import Spectra, spectra
from mpibloch.analysis.sum_rules import SumRules, sum_rules
from mpibloch.axes import Place
from mpibloch.errors import InputError
from mpibloch.plots import check_picture_path
from mpibloch.plots import studies as figures
from mpibloch.studies.converge import Convergence, find_settings
from mpibloch.studies.export import Output, exported, one_place
from mpibloch.studies.fitting.report import PatternFit
from mpibloch.studies.fitting.requests import PatternOptions, fit_pattern, is_pattern, pair_of
from mpibloch.studies.optimize import rank
from mpibloch.studies.ranking import Ranking
from mpibloch.studies.source import Source, Study, studying

File = str | os.PathLike[str]


def sites(
    source: Source,
    output: File | None = None,
    *,
    edge: int | str = 0,
    at: Place | None = None,
    data: str | None = None,
    plot: File | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Sites:
    """The signal of each inequivalent site of an edge, and its response to M along x, y and z."""
    with studying(source, comm) as study:
        file = _claim(study, output, plot, overwrite)
        found = site_maps(study, edge, at)
        _finish(study, file, lambda file: file.write(found._dataset.only(data)))
        _finish(study, plot, lambda path: figures.draw_sites(found, study.job, path))
    return found


def spectrum(
    source: Source,
    output: File | None = None,
    *,
    at: Place | None = None,
    energies: Sequence[float] | None = None,
    width: float = 2.5,
    step: float = 0.1,
    data: str | None = None,
    plot: File | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Spectra:
    """The spectrum at every position, from the edges' tables, or else from white lines on a step."""
    with studying(source, comm) as study:
        file = _claim(study, output, plot, overwrite)
        found = spectra(
            study, one_place(study, at) if file and file.is_one_curve else at, energies, width, step
        )
        _finish(study, file, lambda file: file.write(found._dataset.only(data)))
        _finish(study, plot, lambda path: figures.draw_spectra(found, path))
    return found


def export(
    source: Source,
    output: File,
    *,
    at: Place | None = None,
    data: str | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> str:
    """Writes a result as .hspy, .tif, .msa, .csv or .h5, and returns a line that says what the file holds."""
    with studying(source, comm) as study:
        file = study.team.from_first(lambda: Output.checked(output, overwrite))
        signals = exported(study, file, data, at)
        study.team.from_first(lambda: file.write(signals))
    return file.contents(signals)


def optimize(
    source: Source,
    *,
    edge: int | str = 0,
    dose: float = 1e10,
    background: float = 1.0,
    asymmetry: float = 1.0,
    radii: Sequence[float] | None = None,
    separate: Sequence[str] | None = None,
    count: int = 5,
    plot: File | None = None,
    comm: Any = None,
) -> Ranking:
    """Ranks the job's thicknesses and tilts, and apertures on its map, by signal-to-noise."""
    with studying(source, comm) as study:
        _claim(study, None, plot, False)
        found = rank(study, edge, dose, background, asymmetry, radii, separate, count)
        _finish(study, plot, lambda path: figures.draw_ranking(found, path))
    return found


def converge(
    source: Source, *, target: float = 0.01, positions: int = 12, max_beams: int = 6000, comm: Any = None
) -> Convergence:
    """The fewest beams and the loosest setting of the job's method that meet a target error."""
    with studying(source, comm) as study:
        return find_settings(study, target, positions, max_beams)


def fit(
    source: Source,
    measured: Any,
    *,
    edge: int | str = 0,
    pixel_mrad: float | None = None,
    rotation_deg: float = 0.0,
    flip: bool = False,
    centre: Sequence[float] | None = None,
    thickness_nm: Sequence[float] | None = None,
    tilt_range_mrad: float | None = None,
    at: Place | None = None,
    windows: Sequence[float] | None = None,
    equal_exposure: bool = False,
    plot: File | None = None,
    processes: int = 1,
    comm: Any = None,
) -> PatternFit | SumRules:
    """Thickness, tilt, centre and scale from a pattern, or m_L/m_S from a pair of spectra.

    A pattern is a file or a 2D array. Spectra are one or two files, or the arrays (energy, upper, lower).
    """
    options = PatternOptions(pixel_mrad, rotation_deg, flip, centre, thickness_nm, tilt_range_mrad)
    with studying(source, comm) as study:
        _claim(study, None, plot, False)
        index = study.edges.index(edge)
        if study.job.detector.kind != "eels":
            raise InputError('fit is for energy-filtered data; for detector.kind = "edx", see alchemi')
        if is_pattern(measured):
            if at or windows is not None or equal_exposure:
                raise InputError("at, windows and equal_exposure are for spectra, and this is a pattern")
            pattern = fit_pattern(study, measured, index, options, processes, plot is not None)
            _finish(study, plot, lambda path: figures.draw_pattern_fit(pattern, path))
            return pattern
        if options.given:
            raise InputError(
                f"{options.given[0]} is for a pattern (.tif, .npy or .hspy), and these are spectra"
            )
        ratio = sum_rules(
            study, study.team.from_first(lambda: pair_of(measured)), index, at, windows, equal_exposure
        )
        _finish(study, plot, lambda path: figures.draw_sum_rules(ratio, path))
        return ratio


def _claim(study: Study, output: File | None, plot: File | None, overwrite: bool) -> Output | None:
    _finish(study, plot, check_picture_path)
    return study.team.from_first(lambda: None if output is None else Output.checked(output, overwrite))


def _finish(study: Study, target: Any, write: Callable[[Any], None]) -> None:
    if target is not None:
        study.team.from_first(lambda: write(target))
