"""The units of a signal."""

from collections.abc import Sequence

from mpibloch.inelastic.edges import Edge


def signal_units(edge: Edge, per_angle: bool) -> str:
    """A dipole edge without `n` or a table has N of the order of 1, not in Å², so its scale is arbitrary."""
    if edge.has_tensors and edge.n is None and edge.spectrum is None:
        return "relative per sr" if per_angle else "relative"
    return "Å²/sr per atom" if per_angle else "Å² per atom"


def elastic_units(per_angle: bool) -> str:
    return "fraction of the beam per sr" if per_angle else "fraction of the beam"


def joint_units(units: Sequence[str]) -> str:
    """Of an array over edges that have these units."""
    return units[0] if len(set(units)) == 1 else f"by edge: {'; '.join(units)}"
