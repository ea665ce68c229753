"""What `optimize` finds."""

from dataclasses import dataclass, field

from mpibloch.arrays import Floats
from mpibloch.job.model import Job


@dataclass(frozen=True)
class Condition:
    """Tilt and position are (x, y), in the job's units. The second aperture of a pair is at (x, −y)."""

    snr: float
    thickness_nm: float
    tilt: tuple[float, float]
    position: tuple[float, float]
    radius_mrad: float
    counts: float  # of the edge, in both apertures
    signal: float  # as a fraction of the counts
    asymmetry: float  # the non-magnetic difference, likewise
    contrast: float | None  # the signal per atom of the first site over that of the second
    lost_by_thickness: float  # the fraction of the SNR, at the worse of ±2 nm
    lost_by_tilt: float  # at the worst of ±0.5 mrad along x or y
    lost_by_position: float  # with both apertures moved likewise


@dataclass(frozen=True, eq=False)
class Ranking:
    conditions: tuple[Condition, ...]  # the best first
    edge: str
    sites: tuple[str, ...]  # the two to separate, or none
    paired: bool
    notes: tuple[str, ...]
    _job: Job = field(repr=False)
    _maps: Floats = field(repr=False)  # [part, y, x] under the best condition
    _best_by_thickness: Floats = field(repr=False)

    def __str__(self) -> str:
        rows = self.conditions
        pair = "±" * self.paired
        columns = {
            "SNR": [f"{c.snr:.3g}" for c in rows],
            "t (nm)": [f"{c.thickness_nm:.4g}" for c in rows],
            f"tilt ({self._job.beam.tilt.unit})": ["{}, {}".format(*map(_short, c.tilt)) for c in rows],
            f"aperture ({self._job.detector.positions.unit})": [
                f"{_short(c.position[0])}, {pair}{_short(c.position[1])}" for c in rows
            ],
            "r (mrad)": [f"{c.radius_mrad:.3g}" for c in rows],
            "counts": [f"{c.counts:.2g}" for c in rows],
            "signal": [f"{c.signal:.1%}" for c in rows],
        }
        if self.paired:
            columns["asymmetry"] = [f"{round(c.asymmetry, 4) + 0.0:.2%}" for c in rows]
        if self.sites:
            columns["/".join(self.sites)] = [f"{c.contrast:.3g}" for c in rows]
        columns["lost: t, tilt, aperture"] = [
            f"{c.lost_by_thickness:.0%} {c.lost_by_tilt:4.0%} {c.lost_by_position:4.0%}" for c in rows
        ]
        cells = [
            [cell.rjust(max(map(len, [name, *column]))) for cell in (name, *column)]
            for name, column in columns.items()
        ]
        aim = f", {self.sites[0]} without {self.sites[1]}" if self.sites else ""
        title = f"{self.edge}{aim}: " + ("the difference of two apertures" if self.paired else "one aperture")
        legend = [
            "Lost: the most that the SNR falls for ±2 nm, or ±0.5 mrad in the tilt or the apertures' place."
        ]
        if self.sites:
            legend.append(f"{'/'.join(self.sites)}: the ratio of the two sites' signals, per atom.")
        return "\n".join([title, *("  ".join(row) for row in zip(*cells, strict=True)), *legend, *self.notes])


def _short(value: float) -> str:
    return f"{round(value, 9) + 0.0:.4g}"
