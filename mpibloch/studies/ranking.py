"""What `optimize` finds."""

import math
from dataclasses import dataclass, field

from mpibloch.arrays import Floats
from mpibloch.job.model import Job
from mpibloch.results.display import Printed


@dataclass(frozen=True)
class Condition:
    """Tilt and position are (x, y), in the job's units. The position is the first aperture's."""

    snr: float
    thickness_nm: float
    tilt: tuple[float, float]
    position: tuple[float, float]
    radius_mrad: float
    counts: float  # of the edge, in all the apertures
    signal: float  # as a fraction of the counts
    asymmetry: float  # the non-magnetic difference, likewise
    contrast: float | None  # the signal per atom of the first site over that of the second
    lost_by_thickness: float  # the fraction of the SNR, at the worse of ±2 nm
    lost_by_tilt: float  # at the worst of ±0.5 mrad along x or y
    lost_by_position: float  # with all the apertures moved likewise
    dose: float  # for the target SNR, at the worst slip if the ranking is robust; infinite if none gives it
    apertures: tuple[tuple[float, float], ...]  # in the order that `fit` takes their spectra
    at: dict[str, float] = field(hash=False)  # on the result's other axes, such as probe_x

    @property
    def worst_snr(self) -> float:
        return self.snr * (1 - max(self.lost_by_thickness, self.lost_by_tilt, self.lost_by_position))


@dataclass(frozen=True, eq=False)
class Ranking(Printed):
    conditions: tuple[Condition, ...]  # the best first
    edge: str
    sites: tuple[str, ...]  # the two to separate, or none
    paired: bool
    scheme: str
    target_snr: float
    robust: bool  # ranked at the worst slip
    notes: tuple[str, ...]
    _title: str = field(repr=False)
    _job: Job = field(repr=False)
    _maps: Floats = field(repr=False)  # [part, y, x] under the best condition
    _best_by_thickness: Floats = field(repr=False)

    def __str__(self) -> str:
        rows = self.conditions
        columns = {
            "SNR": [f"{c.snr:.3g}" for c in rows],
            "t (nm)": [f"{c.thickness_nm:.4g}" for c in rows],
            f"tilt ({self._job.beam.tilt.unit})": ["{}, {}".format(*map(_short, c.tilt)) for c in rows],
            **{name: [_short(c.at[name]) for c in rows] for name in rows[0].at},
            f"aperture ({self._job.detector.positions.unit})": [self._places(c) for c in rows],
            "r (mrad)": [f"{c.radius_mrad:.3g}" for c in rows],
            "counts": [f"{c.counts:.2g}" for c in rows],
            "signal": [f"{c.signal:.1%}" for c in rows],
        }
        if self.paired:
            columns["asymmetry"] = [f"{round(c.asymmetry, 4) + 0.0:.2%}" for c in rows]
        if self.sites:
            columns["/".join(self.sites)] = [f"{c.contrast:.3g}" for c in rows]
        columns["dose"] = ["none" if math.isinf(c.dose) else f"{c.dose:.2g}" for c in rows]
        if self.robust:
            columns["worst SNR"] = [f"{c.worst_snr:.3g}" for c in rows]
        columns["lost: t, tilt, aperture"] = [
            f"{c.lost_by_thickness:.0%} {c.lost_by_tilt:4.0%} {c.lost_by_position:4.0%}" for c in rows
        ]
        cells = [
            [cell.rjust(max(map(len, [name, *column]))) for cell in (name, *column)]
            for name, column in columns.items()
        ]
        aim = f", {self.sites[0]} without {self.sites[1]}" if self.sites else ""
        title = f"{self.edge}{aim}: {self._title}"
        when = ", at the worst slip" if self.robust else ""
        legend = [
            f"Dose: the electrons for each spectrum that give an SNR of {self.target_snr:g}{when}.",
            "Lost: the most that the SNR falls for ±2 nm, or ±0.5 mrad in the tilt or the apertures' place.",
        ]
        if self.sites:
            legend.append(f"{'/'.join(self.sites)}: the ratio of the two sites' signals, per atom.")
        return "\n".join([title, *("  ".join(row) for row in zip(*cells, strict=True)), *legend, *self.notes])

    def _places(self, condition: Condition) -> str:
        if self.scheme == "apertures":
            return "; ".join(f"{_short(x)}, {_short(y)}" for x, y in condition.apertures)
        across, up = (
            list(dict.fromkeys(map(_short, values))) for values in zip(*condition.apertures, strict=True)
        )
        return f"{' and '.join(across)}, {'±' if len(up) > 1 else ''}{up[0]}"


def _short(value: float) -> str:
    return f"{round(value, 9) + 0.0:.4g}"
