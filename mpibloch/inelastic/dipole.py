"""The dipole form factor, S = q·N·q′ + i (q × q′)·M, as the three channels F = q/q²."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpibloch.arrays import Complexes, Floats
from mpibloch.constants import HBAR_C, speed_over_c
from mpibloch.crystal.structure import Site
from mpibloch.inelastic.channels import FormFactor, Line
from mpibloch.inelastic.edges import Edge, Target
from mpibloch.inelastic.tabulated import loss_nodes, node_rules
from mpibloch.kernels.sums import DipoleForm, Form, dipole


@dataclass(frozen=True)
class Dipole:
    """F = (q + κβ k̂) / (q² − κ²). Without retardation κ = 0."""

    kappa: float = 0.0
    beta: float = 0.0
    blocks: int = 1
    channels: int = 3

    @classmethod
    def of(cls, target: Target, loss: float) -> "Dipole":
        return cls(loss / HBAR_C, speed_over_c(target.energy)) if target.model.retardation else cls()

    def amplitudes(self, q_xn: Floats, incoming_direction: Floats) -> Floats:
        shift = self.kappa * self.beta * incoming_direction
        return dipole(np.ascontiguousarray(q_xn, float), self.kappa**2, shift)[None]

    def compiled(self) -> Form:
        return DipoleForm(self.kappa, self.beta)


def dipole_lines(target: Target, edge: Edge, form_factor: Callable[[float], FormFactor]) -> list[Line]:
    """The edge's N and M, on the three channels that `form_factor` gives for each loss."""
    if edge.spectrum is None:
        return [Line(edge.energy, form_factor(edge.energy), partial(site_weights, target, edge))]
    nodes = loss_nodes(edge.spectrum.energy)
    return [
        Line(loss, form_factor(loss), partial(_integrated_weights, target, edge, rule))
        for loss, rule in zip(nodes.tolist(), node_rules(nodes, edge.spectrum.energy), strict=True)
    ]


def moment_direction(target: Target, site: Site) -> Floats:
    """The direction of the site's moment, in the beam's frame."""
    if site.moment_direction is None:
        return target.magnetism.direction
    return target.axes @ site.moment_direction


def to_beam_frame(target: Target, edge: Edge, site: Site) -> Floats:
    """The proper rotation that takes the edge's N and M, which an inversion leaves alone, to this site."""
    if edge.frame == "beam":
        return np.eye(3)
    rotation = target.axes @ site.rotation
    return np.asarray(rotation * np.sign(np.linalg.det(site.rotation)))


def magnetic_weights(m: Floats) -> Complexes:
    """W_αβ = i ε_αβγ M_γ."""
    return 1j * np.array([[0, m[2], -m[1]], [-m[2], 0, m[0]], [m[1], -m[0], 0]])


def edge_vectors(target: Target, edge: Edge, site: Site) -> Floats:
    """M in the beam's frame: [3], or [E, 3] for a table."""
    m = edge.spectrum.m if edge.spectrum else edge.m
    if m is not None:
        is_vector = m.ndim == (2 if edge.spectrum else 1)
        if is_vector:
            return m @ to_beam_frame(target, edge, site).T
        return np.outer(m, moment_direction(target, site))
    moment = target.magnetism.moment(site.label, site.element)
    size = 0.0
    if moment is not None and (rule := edge.sum_rule):
        size = (rule.orbital * moment.orbital + rule.spin * moment.spin) / moment.holes
    return size * moment_direction(target, site)


def site_weights(target: Target, edge: Edge, site: Site) -> tuple[Floats, Complexes]:
    """The non-magnetic and the magnetic W: [c, c], or [E, c, c] and per eV for a table."""
    along_axes = np.array([magnetic_weights(axis) for axis in np.eye(3)])
    magnetic = np.tensordot(edge_vectors(target, edge, site), along_axes, 1)
    n = edge.spectrum.n if edge.spectrum else edge.n
    if n is None:
        return (edge.sum_rule.share if edge.sum_rule else 1.0) * np.eye(3), magnetic
    rotation = to_beam_frame(target, edge, site)
    return rotation @ n @ rotation.T, magnetic


def _integrated_weights(target: Target, edge: Edge, rule: Floats, site: Site) -> tuple[Floats, Complexes]:
    plain, magnetic = site_weights(target, edge, site)
    return np.tensordot(rule, plain, 1), np.tensordot(rule, magnetic, 1)
