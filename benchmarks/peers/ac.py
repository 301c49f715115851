"""The AC network as sparse equations in the real and imaginary parts of its node voltages."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from fairfeeder.core.arrays import Floats
from fairfeeder.core.network import GROUND, Connection, Network, Terminal

# Voltage limits are in this many pu, so that their rows weigh about as much as loadings.
_VOLTAGE_STEP = 0.05


@dataclass(frozen=True)
class Equations:
    balance_kva: casadi.SX
    """Kirchhoff's current law at each free node, times the source's voltage."""
    limited: casadi.SX
    """Squared voltages and loadings, to be kept between the model's `lower` and `upper`."""
    import_kw: casadi.SX


class AcModel:
    """Its state is how far each free node lies from its no-load voltage, in pu of the source."""

    def __init__(
        self,
        network: Network,
        connections: Sequence[Connection],
        min_voltage_pu: float,
        max_voltage_pu: float,
    ) -> None:
        self.network, self.count = network, len(connections)
        node_count = network.admittance.shape[0]
        free = np.setdiff1d(np.arange(node_count), network.source_nodes)
        self.size = 2 * len(free)
        self._base = float(np.abs(network.source_voltage).max())
        self._free = sparse.eye_array(node_count, format="csr")[free]
        self._admittance = sparse.csr_array(self._free @ network.admittance, dtype=complex)
        self._factors = splu(sparse.csc_array(self._admittance @ self._free.T))
        self._no_load = np.zeros(node_count, complex)
        self._no_load[network.source_nodes] = network.source_voltage
        self._no_load[free] = self._factors.solve(-(self._admittance @ self._no_load))

        attached = [terminal for connection in connections for terminal in connection]
        self._loads = _incidence([*attached, *network.background_terminals], node_count)
        owners = [k for k, connection in enumerate(connections) for _ in connection]
        self._split = sparse.csr_array(
            ([1 / len(connections[k]) for k in owners], (range(len(owners)), owners)),
            shape=(self._loads.shape[0], self.count),
        )
        self._background = np.concatenate([np.zeros(len(attached)), network.background_kva])

        # A held voltage is no constraint: it is within its limits or nothing can help it.
        voltages = network.voltages.matrix
        moving = abs(voltages @ self._free.T).sum(axis=1) > 0
        held = np.abs(voltages @ self._no_load)[~moving]
        self.sources_within_limits = bool(
            ((held >= min_voltage_pu - 1e-9) & (held <= max_voltage_pu + 1e-9)).all()
        )
        rated = np.isfinite(network.max_current_a)
        loadings = sparse.diags_array(1 / network.max_current_a) @ network.currents.matrix
        root = np.sqrt(2 * _VOLTAGE_STEP)
        self._magnitudes = sparse.vstack([voltages[moving] / root, loadings[rated]], format="csr")
        sizes = [np.count_nonzero(moving), np.count_nonzero(rated)]
        self.lower = np.repeat([(min_voltage_pu / root) ** 2, -np.inf], sizes)
        self.upper = np.repeat([(max_voltage_pu / root) ** 2, 1.0], sizes)
        self.base_import_kw = self._base_import_kw()

    def equations(self, state: casadi.SX, power_kw: casadi.SX, kvar: casadi.SX) -> Equations:
        half = self.size // 2
        moved = (state[:half], state[half:])

        def through(matrix: sparse.sparray) -> tuple[casadi.SX, casadi.SX]:
            real, imag = _product(matrix @ self._free.T * self._base, moved)
            fixed = matrix @ self._no_load
            return real + fixed.real, imag + fixed.imag

        real, imag = through(self._loads)
        active, reactive = _product(self._split, (power_kw, kvar))
        active, reactive = active + self._background.real, reactive + self._background.imag
        squared = real**2 + imag**2
        drawn = (
            (active * real + reactive * imag) / squared,
            (active * imag - reactive * real) / squared,
        )
        leaving = _product(self._admittance @ self._free.T * self._base, moved)
        taken = _product(self._free @ self._loads.T, drawn)

        at_supply = sparse.eye_array(len(self._no_load), format="csr")[self.network.supply_nodes]
        voltage, fed = through(at_supply), through(self.network.supply_current)
        direct = _product(at_supply @ self._loads.T, drawn)
        real, imag = through(self._magnitudes)
        return Equations(
            self._base * (casadi.vertcat(*leaving) + casadi.vertcat(*taken)),
            real**2 + imag**2,
            sum(casadi.dot(voltage[part], fed[part] + direct[part]) for part in (0, 1)),
        )

    def estimate(self, power_kw: Floats, kvar: Floats) -> Floats:
        """A state to start from: loads draw the current that they would at no-load voltage."""
        kva = self._split @ (power_kw + 1j * kvar) + self._background
        drawn = (kva / (self._loads @ self._no_load)).conj()
        moved = self._factors.solve(-(self._free @ (self._loads.T @ drawn))) / self._base
        return np.concatenate([moved.real, moved.imag])

    def _base_import_kw(self) -> float:
        """With no households, by Newton's method."""
        symbol, nothing = casadi.SX.sym("state", self.size), casadi.SX.zeros(self.count)
        equations = self.equations(symbol, nothing, nothing)
        balance = equations.balance_kva
        evaluate = casadi.Function(
            "base", [symbol], [balance, casadi.jacobian(balance, symbol), equations.import_kw]
        )
        state = self.estimate(np.zeros(self.count), np.zeros(self.count))
        for _ in range(8 if self.network.background_terminals else 0):
            mismatch, jacobian, _ = evaluate(state)
            state -= spsolve(jacobian.sparse(), mismatch.full().ravel())
        return float(evaluate(state)[2])


def _product(matrix: sparse.sparray, vector: tuple[casadi.SX, casadi.SX]) -> tuple[casadi.SX, ...]:
    """A complex product, on real and imaginary parts."""
    real, imag = (_constant(part) for part in (matrix.real, matrix.imag))
    return (
        casadi.densify(real @ vector[0] - imag @ vector[1]),
        casadi.densify(real @ vector[1] + imag @ vector[0]),
    )


def _constant(matrix: sparse.sparray) -> casadi.DM:
    columns = sparse.csc_matrix(matrix, dtype=float, copy=True)
    columns.eliminate_zeros()
    columns.sort_indices()
    pattern = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return casadi.DM(pattern, columns.data.tolist())


def _incidence(terminals: Sequence[Terminal], node_count: int) -> sparse.csr_array:
    matrix = sparse.lil_array((len(terminals), node_count))
    for row, (node, back) in enumerate(terminals):
        matrix[row, node] = 1.0
        if back != GROUND:
            matrix[row, back] = -1.0
    return matrix.tocsr()
