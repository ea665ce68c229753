"""Every pose against every tilt and thickness, on a few thousand points of the crystal's frame."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from mpibloch.arrays import Floats, Numbers
from mpibloch.studies.fitting.discs.model import Setting, disc_cover, hills
from mpibloch.studies.fitting.discs.picture import Picture, Pose
from mpibloch.studies.fitting.discs.rocking import Rocking

POINTS, TILTS_ACROSS = 2500, 17
OTHER_THICKNESS = 7.0  # nm, from which a start counts as another


@dataclass(frozen=True, eq=False)
class Grid:
    rocking: Rocking
    convergence: float
    hollow: float  # the cone's inner radius over its outer one
    tilt: Floats
    tilt_range: float

    def starts(self, picture: Picture, poses: list[Pose], count: int) -> list[Setting]:
        """The best first."""
        rocking, points = self.rocking, self._points(picture, poses[0])
        table = ndimage.gaussian_filter(rocking.values, 0.5, axes=(2, 3), truncate=2)
        table = np.ascontiguousarray(table.reshape(len(table), -1).T)
        cut, side = self._cut(points), rocking.values.shape[-1]
        mean = (cut @ table).mean(axis=1)
        weights = 1 / np.sqrt(mean + 0.02 * mean.max())
        cut = csr_array(cut.multiply(weights[:, None]), dtype=np.float32)
        masks, vectors = self._measured(picture, poses, points, weights)
        steps = math.floor(self.tilt_range / rocking.pitch + 0.5)
        stride = max(1, math.ceil((2 * steps + 1) / TILTS_ACROSS))
        line = stride * np.arange(-(steps // stride), steps // stride + 1)
        shifts = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        scores = np.empty((len(poses), len(shifts), len(rocking.thickness)), np.float32)
        for number, shift in enumerate(shifts):
            models = csr_array((cut.data, cut.indices + shift @ [side, 1], cut.indptr), cut.shape) @ table
            parts = (vectors.reshape(-1, len(points)) @ models).reshape(*vectors.shape[:2], -1)
            squares = masks @ models**2
            lengths = np.sqrt(np.maximum(squares - (parts[:, 1:] ** 2).sum(axis=1), 1e-4 * squares + 1e-30))
            scores[:, number] = parts[:, 0] / lengths - 1e-5 * np.abs(shift).sum()
        found: list[Setting] = []
        best = scores.max(axis=1)
        for flat in np.argsort(-best, axis=None):
            pose, foil = divmod(int(flat), best.shape[1])
            thickness = float(rocking.thickness[foil])
            if len(found) == count or 1 - best[pose, foil] > 4 * (1.001 - best.max()):
                break
            kin = [other for other in found if other.pose is poses[pose]]
            if len(kin) < count - 2 and all(
                abs(other.thickness - thickness) > OTHER_THICKNESS for other in kin
            ):
                tilt = self.tilt + rocking.pitch * shifts[scores[pose, :, foil].argmax()]
                found.append(Setting(thickness, tilt, poses[pose], (self._width / 2) ** 2))
        return found

    @property
    def _width(self) -> float:
        """In mrad, over which the picture is smoothed."""
        return min(0.7 * self.rocking.pitch, self.convergence / 10)

    def _points(self, picture: Picture, pose: Pose) -> Floats:
        """In and about the discs, and more of them in the brighter ones."""
        random, rocking = np.random.default_rng(0), self.rocking
        reach = 0.7 * pose.pixel * max(picture.values.shape)
        odds = np.sqrt(rocking.power) * (
            np.linalg.norm(rocking.offsets, axis=1) < reach + self.convergence / 2
        )
        discs = random.choice(len(odds), POINTS, p=odds / odds.sum())
        within = (
            1.15
            * self.convergence
            * np.sqrt(random.random(POINTS))
            * np.exp(2j * np.pi * random.random(POINTS))
        )
        return np.asarray(rocking.offsets[discs] + within.view(float).reshape(-1, 2))

    def _cut(self, points: Floats) -> csr_array:
        """The linear map from the table at the job's tilt to the pattern at these points."""
        rocking, side = self.rocking, self.rocking.values.shape[-1]
        kappa = points[:, None] - rocking.offsets
        cover = disc_cover(np.linalg.norm(kappa, axis=-1), self.convergence, self.hollow, 3 * self._width)
        point, disc = np.nonzero(cover)
        cells, parts = np.divmod((kappa[point, disc] + self.tilt - rocking.corner) / rocking.pitch, 1)
        first = disc * side**2 + cells.astype(int) @ [side, 1]
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        weights = np.abs(1 - corners[:, None] - parts).prod(axis=-1) * cover[point, disc]
        columns = first + (corners @ [side, 1])[:, None]
        return csr_array(
            (weights.ravel(), (np.tile(point, 4), columns.ravel())), (len(points), rocking.values[0].size)
        )

    def _measured(
        self, picture: Picture, poses: list[Pose], points: Floats, weights: Floats
    ) -> tuple[Numbers, Numbers]:
        """For each pose: which points the picture holds, and orthonormal vectors over them. The first is the
        picture without any smooth background, and the others span such backgrounds."""
        backgrounds = np.vstack([np.ones(len(points)), hills(points, self.convergence)]) * weights
        masks = np.zeros((len(poses), len(points)), np.float32)
        vectors = np.zeros((len(poses), 1 + len(backgrounds), len(points)), np.float32)
        smoothed: dict[int, tuple[Picture, Floats]] = {}
        for mask, own, pose in zip(masks, vectors, poses, strict=True):
            step = round(4 * math.log2(self._width / pose.pixel))
            if step not in smoothed:
                binned = picture.binned(int(2 ** (step / 4)))
                level = binned.smooth(2 ** (step / 4) / binned.binning)
                smoothed[step] = binned, np.where(np.isfinite(binned.values), level, np.nan)
            binned, level = smoothed[step]
            data = ndimage.map_coordinates(level, binned.indices(pose.places(points)), order=1, cval=np.nan)
            mask[:] = np.isfinite(data)
            if mask.sum() > 100:
                basis, triangle = np.linalg.qr(
                    (np.vstack([backgrounds, np.nan_to_num(data) * weights]) * mask).T
                )
                own[0], own[1:] = basis[:, -1] * np.sign(triangle[-1, -1]), basis[:, :-1].T
        return masks, vectors
