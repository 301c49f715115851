"""A backtest is operation with other meters and another clock."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from tests.flows.backtest.streets import Street, assert_same
from tests.flows.test_controls import LANE
from tests.support.device_sites import LOGGED, MEASURED, ZONE, DeviceSite
from tests.support.sites import DAY

pytestmark = pytest.mark.slow

GATE_HOUR = 14


def rows(site, name, **wanted):
    table = site.table(name, kind="backtest")
    for column, value in wanted.items():
        table = table[table[column] == value]
    return table.reset_index(drop=True)


def operate(site, days, overrides, policy="balanced"):
    """Run the real jobs in the order of the clock, on meters that show the backtest's readings."""
    readings = rows(site, "readings").pivot(index="interval_start", columns="household")
    demand, pv = site.metered_demand.copy(), site.metered_pv.copy()
    demand.loc[readings.index] = readings["demand_kw"][demand.columns].to_numpy()
    pv.loc[readings.index] = readings["pv_kw"][pv.columns].to_numpy()
    site.meter(demand, pv)
    if isinstance(site, DeviceSite):
        drawn = rows(site, "device_readings", policy=policy)
        site.write(
            "device_power.csv", drawn.pivot(index="interval_start", columns="device").power_kw
        )
        site.add(MEASURED)
    overrides, amended = {**overrides, "real_time.responding": True}, []
    fairfeeder.day_ahead(site.path, days[0], overrides=overrides)
    for at in readings.index.tz_convert(ZONE):
        summary = fairfeeder.real_time(site.path, at, overrides=overrides).summary
        amended.append("real-time amendment" in summary)
        if at.hour == GATE_HOUR and at.date() < days[-1]:
            fairfeeder.day_ahead(site.path, at.date() + timedelta(1), overrides=overrides)
    for day in days:
        fairfeeder.settle(site.path, day, overrides=overrides)
    return amended


def assert_parity(site, days, overrides, names, tolerance):
    fairfeeder.backtest(site.path, days[0], days[-1], overrides=overrides)
    policy = overrides.get("fairness.policy", "balanced")
    amended = operate(site, days, overrides, policy)
    assert 0 < sum(amended) < len(amended)
    assert rows(site, "outcomes", policy=policy).reoptimised.tolist() == amended
    for name in names:
        for stage, selector in (
            ("day-ahead", {"kind": "day-ahead"}),
            ("real-time", {"in_force": True}),
        ):
            live = pd.concat([site.table(name, date=day, **selector) for day in days])
            assert_same(rows(site, name, stage=stage), live, tolerance)
    for name in ("settlement", "operator"):
        live = pd.concat([site.table(name, kind="settlement", date=day) for day in days])
        assert_same(rows(site, name, policy=policy), live, tolerance)


def test_two_days_with_margins_envelopes_devices_taps_and_a_failed_hour(tmp_path):
    site = DeviceSite(tmp_path, min_voltage=0.96, days_before=6, days_after=3)
    (tmp_path / "lane.dss").write_text(
        LANE.replace("New Load", "Edit Line.down normamps=17\nNew Load")
    )
    site.edit("site.toml", '"feeder.csv"\nnominal_kv = 0.4', '"lane.dss"\nexisting_loads = "drop"')
    (tmp_path / "log.csv").write_text((tmp_path / "sessions.csv").read_text())
    site.add(LOGGED)
    random = np.random.default_rng(3)
    site.metered_demand, site.metered_pv = (
        frame * random.uniform(0.85, 1.15, frame.shape) for frame in (site.demand, site.pv)
    )
    site.meter(site.metered_demand, site.metered_pv)
    # The reactive power of so much demand overloads the line whatever the homes do.
    site.demand.loc[pd.Timestamp(f"{DAY} 05:00", tz=ZONE), "cedar"] = 40.0
    site.write("demand.csv", site.demand)
    overrides = {"margins.confidence": 0.8, "real_time.trigger": "unusual"}
    names = "prices", "households", "envelopes", "devices", "controls"
    assert_parity(site, [DAY, DAY + timedelta(1)], overrides, names, 1e-5)

    assert (rows(site, "metrics", stage="real-time").status != "optimal").sum() == 1
    assert rows(site, "limits", stage="real-time").margin.gt(0).any()
    assert rows(site, "envelopes", stage="real-time").device_limit_kw.notna().any()
    assert {"amended", "rescheduled"} <= set(site.table("checks", date=DAY).outcome)
    taps = rows(site, "controls", stage="real-time").position
    assert taps.nunique() > 2
    assert taps[23] != 0


def with_gaps(site):
    site.metered_demand.loc[site.moment("09:00") : site.moment("10:00"), "birch"] = None
    site.meter(site.metered_demand, site.metered_pv)


@pytest.mark.parametrize(
    ("day", "count", "prepare", "overrides"),
    [
        (date(2024, 10, 27), 1, with_gaps, {"real_time.reading_delay_minutes": 30}),
        (DAY, 1, Street.forecast_from_history, {}),
        (date(2024, 3, 30), 2, lambda site: None, {"fairness.policy": "common-ascent"}),
    ],
    ids=["25 hours with late and missing readings", "history", "common ascent into 23 hours"],
)
def test_days_without_devices(tmp_path, day, count, prepare, overrides):
    site = Street(tmp_path, days=count, first=day)
    prepare(site)
    days = [day + timedelta(offset) for offset in range(count)]
    assert_parity(site, days, overrides, ("prices", "allocations", "households", "metrics"), 1e-5)
    assert site.rows("limits", stage="real-time").kind.eq("min_voltage").any()
