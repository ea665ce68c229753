"""The point group of a diffraction pattern: rotations about the beam, and mirrors that hold it.

An operation counts only if the crystal, the foil's normal and the rules of beam selection all have it. Beams
of one zone or one row see the crystal in projection, which may have more.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.bloch.medium import Medium
from mpibloch.crystal.cell import OPERATION_TOLERANCE

DECIMALS = 11  # of a direction in Å⁻¹, so that those which differ by rounding alone are one
_Y_MIRROR = np.diag([1.0, -1.0, 1.0])
AnyField = TypeVar("AnyField", bound=Field)


@dataclass(frozen=True, eq=False)
class Operation:
    """A symmetry operation, in the beam's frame and about the origin of the primitive cell."""

    rotation: Floats  # of directions and reflections; it leaves z alone
    spatial: Floats  # the atoms go r → spatial r + shift, which does the same to every reflection in use
    shift: Floats

    def image(self, field: AnyField, solver: FieldSolver) -> AnyField:
        """U at the image of g gains the phase exp(−i g·shift), and so does an incoming beam."""
        reflections = self.rotation @ field.reflections
        field = replace(field, reflections=reflections, wavevectors=self.rotation @ field.wavevectors)
        if not self.shift.any():
            return field
        angles = self.shift @ reflections * (1 if solver.outgoing else -1)
        return field.times(np.cos(angles).round() if solver.potential.real else np.exp(1j * angles))


IDENTITY = Operation(np.eye(3), np.eye(3), np.zeros(3))


def find_operations(medium: Medium) -> list[Operation]:
    """The identity comes first."""
    geometry, rules = medium.geometry, medium.reflections
    listed = None if rules.listed is None else rules.listed @ geometry.reciprocal
    if listed is not None:
        in_plane = np.abs(listed[:, 2]).max() < 1e-9
    else:
        axis = None if rules.zone is None else np.linalg.solve(geometry.reciprocal, rules.zone)
        in_plane = axis is not None and np.allclose(axis[:2], 0)
    found = [IDENTITY]
    for spatial in _lattice_operations(medium.crystal.cell.lattice @ geometry.axes.T):
        if spatial[2, 2] > 1 - 1e-12 or (in_plane and spatial[2, 2] < 1e-12 - 1):
            rotation = _snapped(spatial)
            if _is_new(rotation, found) and _respects_rules(medium, spatial):
                shift = medium.crystal.cell.shift_for(geometry.axes.T @ spatial @ geometry.axes)
                if shift is not None:
                    found.append(Operation(rotation, spatial, (geometry.axes @ shift).round(12)))
    if listed is not None and np.abs(listed[:, 1]).max() < 1e-9:  # a row along x cannot tell up from down
        for operation in list(found):
            if _is_new(_Y_MIRROR @ operation.rotation, found):
                found.append(replace(operation, rotation=_Y_MIRROR @ operation.rotation))
    return [op for op in found if np.abs(op.rotation @ geometry.normal - geometry.normal).max() < 1e-12]


def canonical(rotations: Floats, points: Floats) -> tuple[Floats, np.ndarray]:
    """The point that stands for each point and its images, and [rotation, point]: which lead back from it.

    A point is one or more transverse wave vectors in a row, [point, 2n].
    """
    vectors = points.reshape(len(points), -1, 2)
    images = np.array([(vectors @ rotation[:2, :2]).reshape(points.shape) for rotation in rotations])
    images = images.round(DECIMALS) + 0.0
    leads_back = np.ones(images.shape[:2], bool)
    for coordinates in np.moveaxis(images, 2, 0):
        leads_back &= coordinates >= np.where(leads_back, coordinates, -np.inf).max(axis=0) - 1e-9
    return images[leads_back.argmax(axis=0), np.arange(len(points))], leads_back


def distinct(points: Numbers) -> tuple[Numbers, Integers]:
    """The distinct rows in rising order, and each row's place among them."""
    order = np.lexsort(points.T[::-1])
    is_first = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    places = np.empty(len(points), np.int64)
    places[order] = is_first.cumsum() - 1
    return points[order[is_first]], places


def rows_at(places: Integers) -> list[Integers]:
    """For each of the places that `distinct` gives, the rows that have it."""
    return np.split(places.argsort(kind="stable"), np.bincount(places).cumsum()[:-1])


def by_tilt(points: Floats, tilts: Floats | None = None) -> Iterator[tuple[Floats, Integers, Floats]]:
    """Each distinct tilt, its points, and their detector positions from it. `tilts` may stand for theirs."""
    tilts, tilt_of = distinct(points[:, :2] if tilts is None else tilts)
    positions = points[:, 2:] - points[:, :2]
    for tilt, own in zip(tilts, rows_at(tilt_of), strict=True):
        yield tilt, own, positions[own]


def _lattice_operations(lattice: Floats) -> list[Floats]:
    """The orthogonal matrices that map a shortened basis on to lattice vectors, those that keep z first."""
    vectors = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ lattice
    lengths = np.linalg.norm(vectors, axis=1)
    metric = lattice @ lattice.T
    alike = [vectors[np.abs(lengths - np.linalg.norm(row)) < OPERATION_TOLERANCE] for row in lattice]
    bases = np.array(list(itertools.product(*alike)))
    misfits = np.abs(bases @ bases.swapaxes(1, 2) - metric).max(axis=(1, 2))
    fits = misfits < OPERATION_TOLERANCE * lengths.max()
    return sorted((np.linalg.inv(lattice) @ bases[fits]).swapaxes(1, 2), key=lambda matrix: -matrix[2, 2])


def _snapped(spatial: Floats) -> Floats:
    """The operation's action on x and y, made exactly orthogonal."""
    angle = np.arctan2(spatial[1, 0], spatial[0, 0])
    handedness = np.sign(np.linalg.det(spatial[:2, :2]))
    if abs(angle - (even := round(6 * angle / np.pi) * np.pi / 6)) < OPERATION_TOLERANCE:
        angle = even
    cosine, sine = np.round([np.cos(angle), np.sin(angle)], 15)
    return np.array([[cosine, -handedness * sine, 0], [sine, handedness * cosine, 0], [0, 0, 1]]) + 0.0


def _is_new(rotation: Floats, found: list[Operation]) -> bool:
    return all(np.abs(operation.rotation - rotation).max() > 1e-3 for operation in found)


def _respects_rules(medium: Medium, spatial: Floats) -> bool:
    rules, reciprocal = medium.reflections, medium.geometry.reciprocal
    on_hkl = reciprocal @ spatial.T @ np.linalg.inv(reciprocal)
    if rules.listed is not None:
        images = (rules.listed @ on_hkl).round(5)
        return set(map(tuple, images)) == set(map(tuple, rules.listed))
    if rules.max_index is not None and not np.allclose(np.abs(on_hkl).sum(axis=0), 1):
        return False
    return rules.zone is None or bool(np.allclose(np.cross(on_hkl @ rules.zone, rules.zone), 0))
