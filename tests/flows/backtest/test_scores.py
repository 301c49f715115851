"""Scores against closed forms, a power flow written here, and the plans' own figures."""

import numpy as np
import pytest

from tests.flows.backtest.streets import Street, assert_same
from tests.support.sites import HOMES

RETAIL, TARIFF, ELASTICITY = 0.30, 0.20, 0.2
HOURS = 0.5

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Street(tmp_path_factory.mktemp("street"), days=2, minutes=30)
    site.result = site.backtest(policies=["efficient", "floor"])
    return site


def wide(rows, column, key="household"):
    return rows.pivot(index="interval_start", columns=key, values=column)


def response(site, policy):
    """Baseline demand and PV, then consumption and PV output, each intervals by homes."""
    price = wide(site.rows("settlement", policy=policy), "real_time_dlmp")
    demand = site.metered_demand.loc[price.index].to_numpy()
    pv = site.metered_pv.reindex(columns=HOMES, fill_value=0.0).loc[price.index].to_numpy()
    price = price.to_numpy()
    consumption = demand * np.maximum(0, 1 + ELASTICITY * (1 - (price + TARIFF) / RETAIL))
    return demand, pv, consumption, pv * np.clip(1 + price / 0.01, 0, 1), price


def sweep(power_kw, demand_kw):
    """The far end's voltage in pu and the import in kW, by a backward and forward sweep."""
    load = 1000 * (power_kw + 1j * demand_kw * np.tan(np.arccos(0.95)))
    near = far = np.full(len(load), 400.0 + 0j)
    for _ in range(100):
        beyond = np.conj(load[:, 1:].sum(axis=1) / far)
        current = beyond + np.conj(load[:, 0] / near)
        near = 400 - (0.08 + 0.02j) * current
        far = near - (0.18 + 0.03j) * beyond
    return np.abs(far) / 400, 0.4 * current.real


def jain(shares):
    return shares.sum(axis=1) ** 2 / (shares.shape[1] * (shares**2).sum(axis=1))


def test_meters_read_the_baseline_responding_to_the_prices_in_force(site):
    _, _, consumption, output, price = response(site, "floor")
    readings = site.rows("readings", policy="floor")
    in_force = wide(site.rows("prices", policy="floor", stage="real-time"), "dlmp", "aggregator")
    np.testing.assert_array_equal(price, in_force[["near", "far", "far"]])
    np.testing.assert_allclose(wide(readings, "demand_kw"), consumption)
    np.testing.assert_allclose(wide(readings, "pv_kw").cedar, output[:, 2])


@pytest.mark.parametrize("policy", ["no-market", "efficient", "floor"])
def test_scores_follow_from_the_readings(site, policy):
    demand, pv, consumption, output, price = response(site, policy)
    voltage, import_kw = sweep(consumption - output, demand)
    outcomes, scores = site.rows("outcomes", policy=policy), site.rows("scores", policy=policy)
    np.testing.assert_allclose(outcomes.import_kw, import_kw, rtol=1e-8)

    excess = np.where(voltage < 0.97 - 1e-5, 0.97 - voltage, 0)
    a, b = RETAIL * (1 + 1 / ELASTICITY) - TARIFF, RETAIL / (ELASTICITY * demand)
    back_off = 0.01 * (pv - output) ** 2 / np.maximum(pv, 1e-12) / 2
    value = a * consumption - b * consumption**2 / 2 - back_off
    wholesale = site.price.price[outcomes.interval_start].to_numpy() / 1000
    by_bus, paid = np.array([[1, 0], [0, 1], [0, 1]]), price[:, :2] + TARIFF
    power = (consumption - output) @ by_bus
    planned = site.demand.loc[outcomes.interval_start].to_numpy()
    expected = {
        "hours": 48,
        "violation_hours": (excess > 0).sum() * HOURS,
        "past_margin_hours": (excess > 0.002).sum() * HOURS,
        "worst_voltage_excess_pu": excess.max(),
        "voltage_excess_pu_hours": excess.sum() * HOURS,
        "curtailed_kwh": (pv - output).sum() * HOURS,
        "shed_kwh": np.maximum(demand - consumption, 0).sum() * HOURS,
        "welfare": (value.sum() - wholesale @ import_kw) * HOURS,
        "jain_need": jain((consumption @ by_bus) / (demand @ by_bus) / paid).mean(),
        "jain_households": jain(power / paid / [1, 2])[(power > 0).all(axis=1)].mean(),
        "price_spread": np.ptp(price, axis=1).mean(),
        "bills": (wholesale @ import_kw) * HOURS,
        "day_ahead_demand_error_kw": np.abs((planned - demand) @ by_bus).sum(axis=1).mean(),
    }
    assert min(expected["violation_hours"], expected["curtailed_kwh"], expected["shed_kwh"]) > 0
    # Settlement cannot know the baseline, so its reactive power, and its losses, differ a little.
    assert scores.bills[0] == pytest.approx(expected.pop("bills"), rel=2e-3)
    assert scores.iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=1e-6, abs=1e-9)

    bills = site.rows("bills", policy=policy)
    np.testing.assert_allclose(bills.benefit, value.sum(axis=0) * HOURS - bills.total)
    (far_end,) = site.rows("elements", policy=policy, element="far").itertuples()
    assert (far_end.kind, far_end.unit, far_end.bus) == ("min_voltage", "pu", "far")
    assert far_end.violation_hours == expected["violation_hours"]
    assert far_end.worst_excess == pytest.approx(excess.max())


def test_with_no_market_everyone_pays_the_wholesale_price(site):
    billed = site.rows("settlement", policy="no-market")
    wholesale = site.price.price[billed.interval_start].to_numpy() / 1000
    np.testing.assert_allclose(billed[["day_ahead_dlmp", "real_time_dlmp"]].T, [wholesale] * 2)
    scores = site.rows("scores").set_index("policy")
    assert scores.index.tolist() == ["no-market", "efficient", "floor"]
    assert scores.reoptimisations["no-market"] == 0 < scores.reoptimisations["floor"]
    assert scores.tight_hours.eq(scores.violation_hours["no-market"]).all()
    assert scores.voltage_excess_pu_hours["efficient"] < scores.voltage_excess_pu_hours.iloc[0] / 2
    assert scores.tight_jain_need["floor"] > scores.tight_jain_need["efficient"]


def test_bills_add_up_the_settlements_and_show_who_pays_for_distance(site):
    sums = site.rows("settlement").groupby(["policy", "household"])[["total", "rebate"]].sum()
    bills = site.rows("bills").set_index(["policy", "household"]).sort_index()
    np.testing.assert_allclose(bills[["total", "rebate"]], sums)
    change = sums.total["efficient"] - sums.total["no-market"]
    np.testing.assert_allclose(bills.bill_change["efficient"], change)
    distance = np.abs([0.08 + 0.02j, 0.26 + 0.05j, 0.26 + 0.05j])
    np.testing.assert_allclose(bills.distance_ohm["efficient"], distance, rtol=1e-2)

    scores = site.rows("scores", policy="efficient").iloc[0]
    assert scores.near_bill_change == pytest.approx(change["ash"])
    assert scores.far_bill_change == pytest.approx(change[["birch", "cedar"]].mean())
    assert scores.near_bill_change < 0 < scores.far_bill_change
    assert scores.bill_change_per_ohm == pytest.approx(np.polyfit(distance, change, 1)[0], rel=1e-2)
    assert (scores.homes_paying_more, scores.homes_paying_less) == (
        sum(change > 0),
        sum(change < 0),
    )


def test_perfect_forecasts_score_as_planned_and_relief_is_worth_its_welfare(tmp_path):
    site = Street(tmp_path, noise=0, minutes=30)
    site.backtest(policies=["efficient"])
    scores = site.rows("scores", policy="efficient").iloc[0]
    assert (scores.violation_hours, scores.reoptimisations, scores.demand_error_kw) == (0, 0, 0)
    assert scores.binding_hours == scores.tight_hours > 0
    columns = ["welfare", "jain_need", "jain_households", "price_spread", "min_voltage_pu"]
    planned = site.rows("metrics", stage="day-ahead")[columns]
    assert_same(site.rows("outcomes", policy="efficient"), planned, 1e-7)

    (binding,) = site.rows("elements", policy="efficient").itertuples()
    site.backtest(policies=["efficient"], overrides={"feeder.min_voltage_pu": 0.97 - 1e-5})
    gain = site.rows("scores", policy="efficient").welfare[0] - scores.welfare
    assert binding.relief_value * 1e-5 == pytest.approx(gain, rel=1e-2)


def test_overloads_and_the_import_limit_are_scored(tmp_path):
    site = Street(tmp_path, noise=0, min_voltage=0.9)
    site.edit("feeder.csv", "0.03,120", "0.03,23")
    site.backtest(overrides={"supply.max_import_kw": 22})
    outcomes = site.rows("outcomes", policy="no-market")
    scores = site.rows("scores").set_index("policy")
    worst = site.rows("elements", policy="no-market").set_index("kind").worst_excess
    assert scores.supply_hours["no-market"] == (outcomes.import_kw > 22).sum() > 0
    assert scores.overload_hours["no-market"] == (outcomes.max_loading_pct > 100).sum() > 0
    assert worst["import"] == pytest.approx(outcomes.import_kw.max() - 22)
    assert worst["current"] == pytest.approx(23 * (outcomes.max_loading_pct.max() / 100 - 1))
    assert scores.violation_hours["balanced"] == 0


def test_a_feeder_that_collapses_with_no_market_is_still_compared(tmp_path):
    site = Street(tmp_path, noise=0, min_voltage=0.7)
    site.edit("feeder.csv", "0.18,0.03", "2.6,0.03")
    result = site.backtest(policies=["efficient"])
    scores = site.rows("scores").set_index("policy")
    assert result.optimal
    assert scores.collapsed_hours["no-market"] > 0 == scores.violation_hours["efficient"]
    assert "with the voltage collapsing" in result.summary
