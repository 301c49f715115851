"""A balanced feeder in pandapower, built from its line data: power flow and AC OPF."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandapower

from benchmarks.peers.market import PeerInput
from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.terms import BACK_OFF_PRICE

_UNRATED_KA = 1e3
_UNLIMITED = 1e3


@dataclass(frozen=True)
class Flow:
    voltage_pu: Floats
    """By bus, in the order in which the lines first name them."""
    loading: Floats
    """By line, as a share of its rating."""
    import_kw: float


class PandapowerModel:
    """`lines` are from, to, ohms of resistance and reactance, and amperes.

    `buses` has each aggregator's. The source is the bus that no line feeds.
    """

    def __init__(
        self,
        lines: Sequence[Sequence],
        nominal_kv: float,
        source_voltage_pu: float,
        buses: Sequence[Hashable],
        voltage_limits: tuple[float, float],
    ) -> None:
        starts, ends, resistance, reactance, rating = zip(*lines, strict=True)
        names = dict.fromkeys(bus for line in lines for bus in line[:2])
        index = {name: position for position, name in enumerate(names)}
        self.net = net = pandapower.create_empty_network()
        lowest, highest = voltage_limits
        pandapower.create_buses(net, len(index), nominal_kv, min_vm_pu=lowest, max_vm_pu=highest)
        pandapower.create_lines_from_parameters(
            net,
            [index[bus] for bus in starts],
            [index[bus] for bus in ends],
            length_km=1.0,
            r_ohm_per_km=resistance,
            x_ohm_per_km=reactance,
            c_nf_per_km=0.0,
            max_i_ka=np.minimum(np.array(rating, float) / 1000, _UNRATED_KA),
            max_loading_percent=100.0,
        )
        source = next(bus for bus in starts if bus not in ends)
        pandapower.create_ext_grid(net, index[source], source_voltage_pu)
        self._flowed = False
        self._buses = [index[bus] for bus in buses]
        pandapower.create_loads(net, self._buses, 0.0)
        # Consumption, then PV. Both are generators, as pandapower negates a load's quadratic cost.
        generators = pandapower.create_sgens(
            net, 2 * self._buses, 0.0, controllable=True, min_q_mvar=0.0, max_q_mvar=0.0
        )
        pandapower.create_poly_costs(net, generators, "sgen", 0.0)
        pandapower.create_poly_cost(net, 0, "ext_grid", 0.0)

    def flow(self, power_kw: Floats, kvar: Floats) -> Flow:
        net = self.net
        net.load["p_mw"], net.load["q_mvar"] = power_kw / 1000, kvar / 1000
        # Only the loads change from one flow to the next, so the matrices are kept.
        recycle = {"bus_pq": True, "trafo": False, "gen": False} if self._flowed else None
        pandapower.runpp(net, tolerance_mva=1e-10, init="flat", numba=False, recycle=recycle)
        self._flowed = True
        return Flow(
            net.res_bus["vm_pu"].to_numpy().copy(),
            net.res_line["loading_percent"].to_numpy() / 100,
            1000 * float(net.res_ext_grid["p_mw"].iloc[0]),
        )

    def efficient_prices(self, interval: PeerInput, tolerance: float = 1e-9) -> Floats:
        """Each aggregator's `lam_p` per kWh with no budget; NaN if the OPF does not converge.

        An aggregator is one quadratic curve: that of all its households, then, should the price
        say otherwise, that of those who buy at the price.
        """
        curves, count = interval.curves, len(self._buses)
        if curves.form.logarithmic:
            raise ValueError("pandapower's costs are polynomials, so it has no log utility.")
        sums = curves.added.sum(axis=2)
        for _ in range(curves.chokes.shape[1] + 1):
            try:
                prices = self._solve(interval, sums, tolerance)
            except pandapower.OPFNotConverged:
                break
            buying = curves.segment(prices).sums
            if np.allclose(buying, sums, rtol=1e-12):
                return prices
            sums = buying
        return np.full(count, math.nan)

    def _solve(self, interval: PeerInput, sums: Floats, tolerance: float) -> Floats:
        net, curves, count = self.net, interval.curves, len(self._buses)
        self._flowed = False
        # The OPF's tolerances are absolute, so power and money are scaled to the feeder's size.
        net.sn_mva = interval.unit_kw / 1000
        per_money = 1 / interval.money
        level, response = sums[0], np.where(curves.buys, sums[1], 1.0)
        pv_kw = np.where(curves.pv_kw > 0, curves.pv_kw, 1.0)
        per_kw = [level / response, np.full(count, -BACK_OFF_PRICE), [interval.wholesale_price]]
        per_kw2 = [0.5 / response, 0.5 * BACK_OFF_PRICE / pv_kw, [0.0]]
        net.poly_cost["cp1_eur_per_mw"] = np.concatenate(per_kw) * 1e3 * per_money
        net.poly_cost["cp2_eur_per_mw2"] = np.concatenate(per_kw2) * 1e6 * per_money
        most_kw = _UNLIMITED * interval.unit_kw
        net.load["p_mw"], net.load["q_mvar"] = 0.0, interval.kvar / 1000
        net.sgen["min_p_mw"] = np.append(-10 * level, np.zeros(count)) / 1000
        net.sgen["max_p_mw"] = np.append(np.zeros(count), curves.pv_kw) / 1000
        limits = np.clip(interval.import_range, -most_kw * count, most_kw * count) / 1000
        net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = limits
        net.ext_grid["min_q_mvar"], net.ext_grid["max_q_mvar"] = (
            np.array([-1, 1]) * most_kw * count / 1000
        )
        pandapower.runopp(
            net,
            numba=False,
            PDIPM_GRADTOL=tolerance,
            PDIPM_COMPTOL=tolerance,
            PDIPM_COSTTOL=tolerance,
            OPF_VIOLATION=tolerance,
        )
        return net.res_bus["lam_p"].to_numpy()[self._buses] / (1e3 * per_money)
