"""A network with its aggregators attached, factorised once for many AC power flows.

With `Y` the admittance among the nodes that no source holds, and `C` the incidence from them to the
load terminals, terminals that draw the powers `S` have the voltages

    U = U0 - Z conj(S / U),    Z = C Y^-1 C'

where `U0` is their voltage at no load. The power flow iterates that to its fixed point.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fairfeeder.core.arrays import Bools, Complexes, Floats, Ints, sums
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.inverter_flow import settle_inverters, voltage_sensors
from fairfeeder.core.inverters import Curves, Inverters, Reaction
from fairfeeder.core.market.terms import Households
from fairfeeder.core.network import GROUND, Connection, Network, Terminal

# Up to about this many multiplications a round, dense sensitivities beat sparse ones.
_DENSE_WORK = 10_000_000
# With few terminals, the power flow is dense however large the feeder, if `Z` is cheap to find.
_FEW_TERMINALS, _CHEAP_SOLVES = 150, 600_000
# Sweeps converge linearly, and only a feeder at the very edge of collapse needs this many.
_MAX_SWEEPS = 300
# A change that still grows after this many sweeps is divergence.
_SETTLING_SWEEPS = 10
# Relative change of the terminal voltages at which a power flow has settled.
_SETTLED = 1e-12
# Badly conditioned admittances stall above that, on round-off.
_ROUND_OFF = 1e-9
# Grids at other positions are kept, the most recent first, up to about 100 MB. A grid costs about
# a kilobyte a node, and a small one as much as a few hundred nodes.
_KEPT_NODES, _NODES_OVERHEAD, _LEAST_KEPT = 100_000, 400, 3


@dataclass(slots=True)
class PowerFlow:
    voltage_pu: Floats
    """One for each of `network.voltages`."""
    current_a: Floats
    """One for each of `network.currents`."""
    import_kw: float
    losses_kw: float
    terminal_voltage: Complexes
    terminal_kva: Complexes
    """These two are `U` and `S`, by terminal."""
    phasors: Complexes
    """Limited voltages, limited currents, supply voltages and supply currents, in that order."""
    positions: Positions = ()
    """Where the controls stood."""
    reaction: Reaction | None = None
    """Of the inverters, if they follow curves. It is part of `terminal_kva`."""


class Grid:
    """The network as its load terminals see it. Aggregators are in the order of `connections`."""

    def __init__(
        self,
        network: Network,
        connections: Sequence[Connection],
        min_voltage_pu: float = 0.95,
        max_voltage_pu: float = 1.05,
        curves: Curves | None = None,
    ) -> None:
        self.curves = curves
        self.connections = tuple(connections)
        self.min_voltage_pu = min_voltage_pu
        self.max_voltage_pu = max_voltage_pu
        node_count = network.admittance.shape[0]
        attached = [terminal for connection in connections for terminal in connection]
        terminals = list(dict.fromkeys([*attached, *network.background_terminals]))
        position = {terminal: index for index, terminal in enumerate(terminals)}
        sizes = np.array([len(connection) for connection in connections], int)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        self.shares = sparse.csr_array(
            (1 / sizes[owners], (np.array([position[t] for t in attached], int), owners)),
            shape=(len(terminals), len(sizes)),
        )
        """(terminals, aggregators): the share of each aggregator's power that a terminal draws."""
        self.sparse_shares = self.shares
        self._background_kva = np.zeros(len(terminals), complex)
        background = np.array([position[t] for t in network.background_terminals], int)
        np.add.at(self._background_kva, background, network.background_kva)
        self.background_kw = float(self._background_kva.real.sum())

        self.all_incidence = incidence = _incidence(terminals, node_count)
        self._at_supply = sparse.eye_array(node_count, format="csr")[network.supply_nodes]
        self.voltage_count = len(network.voltages.names)
        self.magnitude_count = self.voltage_count + len(network.currents.names)
        self.import_index = self.magnitude_count
        """The import's place among the quantities, after the voltages and currents."""
        first_current = self.magnitude_count + len(network.supply_nodes)
        self.supply_voltage_rows = slice(self.magnitude_count, first_current)
        self.supply_current_rows = slice(first_current, None)
        # A load on a supply node draws through the meter without passing through any branch.
        self.metered_directly = sparse.vstack(
            [sparse.csr_array((first_current, len(terminals))), self._at_supply @ incidence.T],
            format="csr",
        )
        self._free = np.setdiff1d(np.arange(node_count), network.source_nodes)
        self.incidence = incidence[:, self._free]
        """`C`: (terminals, free nodes)."""
        self._incidence_t = self.incidence.T.tocsr()
        phasor_count = self.metered_directly.shape[0]
        self._is_small = len(terminals) ** 2 * (4 * len(terminals) + phasor_count) <= _DENSE_WORK
        self._has_few_terminals = self._is_small or (
            len(terminals) <= _FEW_TERMINALS and len(terminals) * node_count <= _CHEAP_SOLVES
        )
        if self._has_few_terminals:
            self.shares = self.shares.toarray().astype(complex)
        self._places = np.full((len(sizes), max(sizes.max(initial=0), 3)), -1)
        """Each aggregator's terminals."""
        self._places[np.arange(self._places.shape[1]) < sizes[:, None]] = [
            position[t] for t in attached
        ]
        self._imbalance_kw: Floats | None = None
        self.inverters: Inverters | None = None
        self.origin = self
        """The grid that this one was moved from by `at`, if it was."""
        self._moved: dict[Positions, Grid] = {}
        self._factorise(network)
        if curves:
            sensors = voltage_sensors(self, np.abs(self._no_load_phasors[: self.voltage_count]))
            self.sensors = sensors.toarray() if self._has_few_terminals else sensors

    def _factorise(self, network: Network) -> None:
        """Work out all that depends on the controls' positions."""
        self.network, free = network, self._free
        self.bare = self
        """The same grid at the same positions, with nothing of one interval's homes in it."""
        self.positions: Positions = network.controls.positions if network.controls else ()
        rows = sparse.csr_array(network.admittance, dtype=complex)[free]
        self.free_admittance = rows[:, free]
        self.factors = splu(self.free_admittance.tocsc(), permc_spec="MMD_AT_PLUS_A")
        self._no_load = no_load = np.zeros(rows.shape[1], complex)
        no_load[network.source_nodes] = network.source_voltage
        no_load[free] = self.factors.solve(-(rows @ no_load))
        self.no_load_terminals = self.all_incidence @ no_load
        self.no_load_size = float(np.linalg.norm(self.no_load_terminals)) ** 2
        limited = network.voltages.matrix, network.currents.matrix
        phasors = sparse.vstack([*limited, self._at_supply, network.supply_current], format="csr")
        self._no_load_phasors = phasors @ no_load
        self.phasor_matrix = phasors[:, free]
        """(phasors, free nodes): how a power flow's phasors follow from the node voltages."""
        self.impedance: Complexes | None = None
        """`Z`, (terminals, terminals), if they are few enough for dense algebra."""
        self.transfer: Complexes | None = None
        """The same for `shift`, (phasors, terminals), if the whole feeder is small."""
        if self._has_few_terminals:
            identity = np.eye(len(self.no_load_terminals), dtype=complex)
            self.impedance = np.ascontiguousarray(self.drop(identity))
            self.transfer = np.ascontiguousarray(self.shift(identity)) if self._is_small else None

    def carrying(self, homes: Households, inverters: Inverters | None = None) -> Grid:
        """The same grid in one interval, with what sums by aggregator do not say of its homes.

        Unless `inverters` are given, the homes' give reactive power, and lose no PV by it.
        """
        count, imbalance_kw = len(self.connections), None
        if self.curves and inverters is None and homes.inverter_kva is not None:
            active_kva = homes.active_kva(self.curves.at_night)
            if active_kva.any():
                inverters = Inverters(self.curves, homes.aggregator, count, active_kva)
        if homes.phase_kw is not None:
            places, is_there = self._places[homes.aggregator, :3], homes.phase_kw != 0
            alone_kw = sums(places[is_there], homes.phase_kw[is_there], len(self._background_kva))
            total_kw = sums(homes.aggregator, homes.phase_kw.sum(axis=1), count)
            imbalance_kw = alone_kw - self.shares.dot(total_kw).real
        return self.bare._with(imbalance_kw, inverters)

    def answering(self, running: Households, volt_watt: bool) -> Inverters | None:
        """Inverters that may lose some of this PV output, which may be samples by households."""
        if self.curves is None or running.inverter_kva is None:
            return None
        active_kva = np.broadcast_to(running.active_kva(self.curves.at_night), running.pv_kw.shape)
        terms = running.aggregator, len(self.connections), active_kva.T, running.pv_kw.T, volt_watt
        return Inverters(self.curves, *terms) if active_kva.any() else None

    def _with(self, imbalance_kw: Floats | None, inverters: Inverters | None) -> Grid:
        if imbalance_kw is None and inverters is None:
            return self
        grid = copy(self)
        grid._imbalance_kw, grid.inverters = imbalance_kw, inverters
        return grid

    def at(self, positions: Positions) -> Grid:
        """The same grid with its controls at these positions; with none given, this one."""
        if not positions or not self.positions or positions == self.positions:
            return self
        if self is not self.bare:
            return self.bare.at(positions)._with(self._imbalance_kw, self.inverters)
        origin, moved = self.origin, self._moved
        if positions == origin.positions:
            return origin
        if (grid := moved.pop(positions, None)) is None:
            grid = copy(origin)
            vars(grid).pop("base_case", None)
            vars(grid).pop("under_load", None)
            # Always from the origin, so that a result does not depend on the positions on the way.
            grid._factorise(origin.network.at(positions))
        moved[positions] = grid
        if len(moved) > max(_KEPT_NODES // (len(self._free) + _NODES_OVERHEAD), _LEAST_KEPT):
            del moved[next(iter(moved))]
        return grid

    def node_voltages(self, flow: PowerFlow) -> Complexes:
        """By node, for a flow that was solved on this grid."""
        drawn = (flow.terminal_kva / flow.terminal_voltage).conj()
        voltages = self._no_load.copy()
        voltages[self._free] -= self.factors.solve(self._incidence_t @ drawn)
        return voltages

    def inverter_voltage_pu(self, flow: PowerFlow) -> Floats:
        """By aggregator: the voltage that its inverters answer."""
        return self.sensors.dot(np.abs(flow.terminal_voltage))

    def flows_back(self, phasors: Complexes) -> Bools:
        """By current, and by sample if there are any: whether it runs against that of a load."""
        currents = slice(self.voltage_count, self.magnitude_count)
        return (phasors[currents].T * self.bare.under_load[currents].conj()).real.T < 0

    @cached_property
    def under_load(self) -> Complexes:
        """How the phasors move when every aggregator draws 1 kW."""
        drawn = self.shares.dot(np.ones(len(self.connections))) / self.no_load_terminals
        return self.shift(drawn.conj())

    def drop(self, current: Complexes) -> Complexes:
        """How far the terminals' voltages fall when they draw these currents."""
        if self.impedance is not None:
            return self.impedance.dot(current)
        return self.incidence @ self.factors.solve(self._incidence_t @ current)

    def shift(self, current: Complexes) -> Complexes:
        """How far the power flow's phasors move when the terminals draw these currents."""
        if self.transfer is not None:
            return self.transfer.dot(current)
        fall = self.factors.solve(self._incidence_t @ current)
        return self.metered_directly @ current - self.phasor_matrix @ fall

    def transfer_to(self, phasors: Ints) -> Complexes:
        """These rows of `shift`, by terminals."""
        if self.transfer is not None:
            return self.transfer[phasors]
        adjoints = self.factors.solve(self.phasor_matrix[phasors].toarray().T, "T")
        return self.metered_directly[phasors].toarray() - (self.incidence @ adjoints).T

    @cached_property
    def base_case(self) -> PowerFlow:
        """The feeder with no households: background load and no-load losses alone."""
        nothing = np.zeros(len(self.connections))
        return self.flow(nothing, nothing) if self is self.bare else self.bare.base_case

    def flow(
        self, power_kw: Floats, reactive_kvar: Floats, near: PowerFlow | None = None
    ) -> PowerFlow:
        """Solve the AC power flow for what each aggregator draws, starting from `near`."""
        return self.flow_from(near.terminal_voltage if near else None, power_kw, reactive_kvar)

    def flow_from(
        self, guess: Complexes | None, power_kw: Floats, reactive_kvar: Floats
    ) -> PowerFlow:
        """The same from a guess of the terminal voltages."""
        kva = self.shares.dot(power_kw + 1j * reactive_kvar) + self._background_kva
        if self._imbalance_kw is not None:
            kva += self._imbalance_kw
        guess, reaction, lost_kw = self.no_load_terminals if guess is None else guess, None, 0.0
        if self.inverters is None:
            voltage = self.sweep(kva, guess)
        else:
            voltage, reaction = settle_inverters(self, self.inverters, kva, guess)
            kva, lost_kw = kva + self.shares.dot(reaction.kva), float(reaction.kva.real.sum())
        phasors = self._no_load_phasors + self.shift((kva / voltage).conj())
        magnitudes = np.abs(phasors)
        import_kw = float(
            np.vdot(phasors[self.supply_current_rows], phasors[self.supply_voltage_rows]).real
        )
        return PowerFlow(
            voltage_pu=magnitudes[: self.voltage_count],
            current_a=magnitudes[self.voltage_count : self.magnitude_count],
            import_kw=import_kw,
            losses_kw=import_kw - sum(power_kw.tolist()) - lost_kw - self.background_kw,
            terminal_voltage=voltage,
            terminal_kva=kva,
            phasors=phasors,
            positions=self.positions,
            reaction=reaction,
        )

    def sweep(self, kva: Complexes, voltage: Complexes) -> Complexes:
        """The terminal voltages under fixed loads, from a guess."""
        no_load = self.no_load_terminals
        size = self.no_load_size
        previous = np.inf
        for sweep in range(_MAX_SWEEPS):
            if self.impedance is not None:
                # Here a sweep costs less than the test for whether it was needed.
                voltage = no_load - self.impedance.dot((kva / voltage).conj())
            updated = no_load - self.drop((kva / voltage).conj())
            difference = updated - voltage
            change = float(np.vdot(difference, difference).real)
            voltage = updated
            stalled = change >= previous
            if change <= size * (_ROUND_OFF if stalled else _SETTLED) ** 2:
                return voltage
            if not change < size or (stalled and sweep > _SETTLING_SWEEPS):
                break
            previous = change
        raise PowerFlowError("The power flow has no solution: the feeder's voltage collapses.")


def _incidence(terminals: Sequence[Terminal], node_count: int) -> sparse.csr_array:
    ends = np.array(terminals, int).reshape(len(terminals), 2)
    rows, sides = np.nonzero(ends != GROUND)
    return sparse.csr_array(
        (1.0 - 2.0 * sides, (rows, ends[rows, sides])), shape=(len(ends), node_count)
    )
