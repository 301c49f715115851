"""The admittances that pandapower builds, in kVA for each pu squared: balanced, or by phase.

By phase, each is made from its three sequences: `Y_abc = A diag(Y0, Y1, Y2) A^-1`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from fairfeeder.core.arrays import Complexes
from fairfeeder.feeders.builder import MAX_ADMITTANCE

FROM_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
"""`A`: from the zero, positive and negative sequence to phases a, b and c."""

_POSITIVE = 1


@dataclass(frozen=True)
class Matrices:
    """With `p` conductors to a bus: 1 if balanced, else 3."""

    branches: Complexes
    """(pandapower's branches, 2 p, 2 p), the from end first."""
    shunts: Complexes
    """(nodes, p, p)"""
    sources: dict[int, Complexes]
    """By node, the (3, 3) admittance behind each source. A balanced source has none."""


def balanced_matrices(case: dict[str, Any]) -> Matrices:
    return Matrices(_branches(case), _shunts(case)[:, None, None], {})


def present_matrices(net: Any, by_phase: bool) -> Matrices:
    """At the taps and steps that the tables hold now, with the options of the last power flow."""
    if not by_phase:
        return balanced_matrices(_pd2ppc(net)[0])
    positive, _ = _pd2ppc(net, sequence=1)
    negative, _ = _pd2ppc(net, sequence=2)
    _add_ext_grid_sc_impedance(net, negative)
    cases = _pd2ppc(net, sequence=0)[0], positive, negative
    branches = _by_phase(np.array([_branches(case) for case in cases]))
    shunts = np.array([_shunts(case) for case in cases])
    sources = {}
    for node in np.flatnonzero(_live_nodes(positive)[:, idx_bus.BUS_TYPE] == idx_bus.REF).tolist():
        # pandapower holds a source's positive sequence, and writes the other two as shunts.
        behind = shunts[:, node].copy()
        behind[_POSITIVE], shunts[:, node] = (
            MAX_ADMITTANCE,
            shunts[_POSITIVE, node] * np.eye(3)[_POSITIVE],
        )
        sources[node] = _by_phase(behind)
    return Matrices(
        branches.transpose(0, 1, 3, 2, 4).reshape(len(branches), 6, 6), _by_phase(shunts), sources
    )


def _live_nodes(case: dict[str, Any]) -> np.ndarray:
    return case["bus"][case["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE]


def _shunts(case: dict[str, Any]) -> Complexes:
    nodes = _live_nodes(case)
    return (nodes[:, idx_bus.GS] + 1j * nodes[:, idx_bus.BS]) * 1000


def _branches(case: dict[str, Any]) -> Complexes:
    branches = case["branch"]
    to_to, from_from, from_to, to_from = branch_vectors(branches, len(branches))
    matrices = np.stack([from_from, from_to, to_from, to_to], axis=1).reshape(len(branches), 2, 2)
    return matrices * (case["baseMVA"] * 1000)


def _by_phase(by_sequence: Complexes) -> Complexes:
    """From (3, ...) to (..., 3, 3)."""
    return np.einsum("is,s...,js->...ij", FROM_SEQUENCES, by_sequence, FROM_SEQUENCES.conj() / 3)
