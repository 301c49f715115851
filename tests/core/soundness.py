"""What must hold of every clearing, and the kinds of market that it is checked on."""

import numpy as np
import pytest

from fairfeeder.core.market.response import respond

KINDS = [
    {},
    {"policy": "efficient"},
    {"policy": "floor"},
    {"policy": "capped"},
    {"policy": "common-ascent"},
    {"basis": "households"},
    {"mode": "contracted"},
    {"mode": "islanded"},
    {"utility": "log"},
    {"utility": "s-shaped"},
]


def by_name(kind):
    return "-".join(kind.values()) or "default"


def assert_sound(case, clearing):
    assert clearing.status in ("optimal", "infeasible")
    chosen, homes, rules = clearing.chosen, case.households, case.rules
    device_kw = 0.0 if homes.device_kw is None else homes.device_kw
    size = (homes.demand_kw + homes.pv_kw + np.abs(device_kw)).sum() + 1
    money = size * rules.retail_price
    net_kw = clearing.household_consumption_kw - clearing.household_pv_kw + device_kw
    assert np.bincount(homes.aggregator, net_kw) == pytest.approx(chosen.power_kw, abs=1e-8 * size)
    if clearing.status == "infeasible":
        # A breach as slight as the solver's own approximations would prove nothing.
        assert any(abs(each.value - each.limit) > 1e-4 * each.limit for each in clearing.limits)
        assert any(limit.broken for limit in clearing.limits)
        return
    assert sum(clearing.components.values()) == pytest.approx(chosen.dlmp, abs=1e-5)
    demand_kw = np.bincount(homes.aggregator, homes.demand_kw)
    flow = case.grid.flow(chosen.power_kw, rules.reactive_kvar(demand_kw))
    assert flow.voltage_pu.min() >= case.grid.min_voltage_pu - 1e-6
    assert flow.voltage_pu.max() <= case.grid.max_voltage_pu + 1e-6
    assert (flow.current_a <= case.grid.network.max_current_a * (1 + 1e-6)).all()
    supply = rules.supply
    assert (
        -supply.max_export_kw - 1e-6 * size <= flow.import_kw <= supply.max_import_kw + 1e-6 * size
    )
    if supply.mode != "market":
        fixed_kw = supply.contracted_kw if supply.mode == "contracted" else 0.0
        assert flow.import_kw == pytest.approx(fixed_kw, abs=1e-6 * size)
    surplus = chosen.dlmp @ chosen.power_kw - case.price * flow.import_kw
    assert surplus >= -1e-6 * money or any("relaxed" in note for note in clearing.notes)
    assert chosen.welfare <= clearing.efficient.welfare + 1e-6 * money
    if rules.utility != "s-shaped":
        consumption_kw, pv_kw = respond(homes, chosen.dlmp[homes.aggregator], rules)
        assert consumption_kw - pv_kw + device_kw == pytest.approx(net_kw, abs=1e-8 * size)
