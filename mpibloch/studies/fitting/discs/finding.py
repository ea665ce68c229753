"""Where the discs are, from their rims alone: a Hough transform, and then the job's lattice laid on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mpibloch.arrays import Floats
from mpibloch.studies.fitting.discs.picture import Picture, Pose

SIDE = 220  # bins
LEAST_RADIUS = 2.5  # bins
RADII, CENTRES, TURNS = 3, 5, 6  # of each that go on to the search
ZOOMS = np.exp(np.linspace(-0.08, 0.08, 17))  # by which the job's convergence may be off
TURN_STEP, BLIND_STEP = math.radians(0.5), math.radians(5)


@dataclass(frozen=True, eq=False)
class Hints:
    """What the user or the file says."""

    pixel: float | None  # mrad
    is_sure: bool  # of that
    rotation: float
    flip: bool
    centre: Floats | None  # the user's place


class Rims:
    def __init__(self, picture: Picture) -> None:
        self.picture = picture.binned(math.ceil(max(picture.values.shape) / SIDE))
        level = self.picture.smooth(0.8)
        root = np.sqrt(np.maximum(level - np.percentile(level, 2), 0) + 0.005 * np.ptp(level))
        self._shape = [fft.next_fast_len(2 * side) for side in root.shape]
        down, across = np.gradient(root, *picture.aspect[::-1])
        self._slopes = fft.rfft2(np.array([across, down], np.float32), self._shape)
        rows, columns = (fft.fftfreq(side, 1 / side) for side in self._shape)
        self._offsets = np.array(
            np.meshgrid(columns * picture.aspect[0], rows * picture.aspect[1]), np.float32
        )
        self._distances = np.hypot(*self._offsets) + 1e-9

    def votes(self, radius: float) -> Floats:
        """The fall of the intensity across a circle of so many bins about each bin, over its noise."""
        ring = np.maximum(1 - np.abs(self._distances - radius), 0) / (self._distances * math.sqrt(radius))
        votes = fft.irfft2((self._slopes * fft.rfft2(self._offsets * ring)).sum(axis=0), self._shape)
        return np.asarray(votes[: self.picture.values.shape[0], : self.picture.values.shape[1]])

    def radii(self, expected: float | None, is_sure: bool) -> list[float]:
        """In bins, the likeliest first."""
        tried = [LEAST_RADIUS]
        while tried[-1] < 0.6 * max(self.picture.values.shape):
            tried.append(tried[-1] + min(max(0.5, 0.03 * tried[-1]), 1.25))
        radii = np.array(tried)
        near = np.abs(np.log(radii / (expected or 1e-9))) < 0.12
        radii, near = (radii[near], near[near]) if is_sure and near.any() else (radii, near)
        scores = np.array([np.sum(self._sharp(radius) ** 4) for radius in radii]) ** 0.25
        tops = np.flatnonzero(scores == ndimage.maximum_filter1d(scores, 5))
        peaks = [int(i) for i in tops[np.argsort(-scores[tops])][:RADII] if scores[i] > 0.6 * scores.max()]
        if near.any():
            peaks.append(int(np.flatnonzero(near)[scores[near].argmax()]))
        return [
            float(np.interp(_vertex(scores, i), np.arange(len(radii)), radii)) for i in dict.fromkeys(peaks)
        ]

    def poses(
        self, convergence: float, offsets: Floats, power: Floats, rotations: Floats, hints: Hints
    ) -> Iterator[Pose]:
        """Of the poses that the crystal's `rotations` make alike, only that nearest to the hints is given."""
        picture, proper = self.picture, int((np.linalg.det(rotations) > 0).sum())
        flips = [hints.flip] if proper < len(rotations) else [hints.flip, not hints.flip]
        turns = hints.rotation + np.arange(-math.pi / proper, math.pi / proper, TURN_STEP)
        strong = 1 + np.argsort(-power[1:])[:24]
        spots, weights = offsets[strong] @ [1, 1j], np.sqrt(power[strong])
        expected = convergence / (hints.pixel * picture.binning) if hints.pixel else None
        for rank, radius in enumerate(self.radii(expected, hints.is_sure)):
            votes, pixel = self._sharp(radius), convergence / (radius * picture.binning)
            for order, centre in enumerate(self._centres(radius, hints.centre)):
                found = []
                for flip in flips:
                    steps = np.multiply.outer(
                        np.outer(np.exp(1j * turns), 1 / (pixel * ZOOMS)), spots.conj() if flip else spots
                    )
                    indices = picture.indices(centre + np.stack([steps.real, steps.imag], axis=-1))
                    scores = ndimage.map_coordinates(votes, indices, order=1) @ weights
                    scores *= 1 - 10 * np.log(ZOOMS) ** 2
                    best, zooms = scores.max(axis=1), ZOOMS[scores.argmax(axis=1)]
                    for i in np.flatnonzero(
                        (best == ndimage.maximum_filter1d(best, 15, mode="wrap")) & (best > 0)
                    ):
                        found.append(
                            (best[i], Pose(centre, turns[i], flip, pixel * zooms[i], convergence * zooms[i]))
                        )
                    # In a picture of little more than one disc, only what is inside it tells the rotation.
                    is_blind = (np.abs(spots) / pixel > 0.5 * picture.binning * min(votes.shape)).all()
                    if is_blind and rank == order == 0:
                        for turn in turns[:: round(BLIND_STEP / TURN_STEP)]:
                            yield Pose(centre, turn, flip, pixel, convergence)
                found.sort(key=lambda entry: -entry[0])
                yield from (pose for score, pose in found[:TURNS] if score > 0.5 * found[0][0])

    def _sharp(self, radius: float) -> Floats:
        """Without what a smooth hill would get."""
        votes = self.votes(radius)
        return np.asarray(np.maximum(votes - ndimage.uniform_filter(votes, 9, mode="nearest"), 0))

    def _centres(self, radius: float, given: Floats | None) -> list[Floats]:
        votes = self._sharp(radius)
        rows, columns = np.nonzero(votes == ndimage.maximum_filter(votes, 2 * math.ceil(radius / 4) + 1))
        heights = votes[rows, columns]
        if given is not None:
            distances = np.linalg.norm(self.picture.places(rows, columns) - given, axis=1)
            heights = heights * (distances < max(radius, 4) * self.picture.binning)
        found = [
            self.picture.places(
                np.array(_vertex(votes[:, columns[i]], rows[i])),
                np.array(_vertex(votes[rows[i]], columns[i])),
            )
            for i in np.argsort(-heights)[:CENTRES]
            if heights[i] > 0.15 * heights.max()
        ]
        return found if found or given is None else [given]


def _vertex(values: Floats, index: int) -> float:
    """Of the parabola through a peak and its neighbours."""
    if not 0 < index < len(values) - 1:
        return float(index)
    a, b, c = values[index - 1 : index + 2].tolist()
    return float(index + np.clip((c - a) / 2 / max(2 * b - a - c, 1e-300), -0.5, 0.5))
