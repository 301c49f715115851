"""Margins, envelopes and the trigger that knows the usual error, on a site's own past."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from fairfeeder.flows.site.loading import load_site
from tests.support.cli import run
from tests.support.device_sites import ZONE, DeviceSite
from tests.support.sites import DAY, METERS, copy_of

MARGINS = {"margins.confidence": 0.95}
UNANSWERED = MARGINS | {"real_time.responding": "pv"}
"""People ignore prices, so no price cuts an error in their demand."""
KVAR_PER_KW = np.tan(np.arccos(0.95))


def far_voltage_pu(power_kw, demand_kw):
    """pandapower's, with ash near the station and the other two far from it."""
    net = pp.create_empty_network()
    station, near, far = pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, station)
    for ends, r_ohm, x_ohm in (((station, near), 0.08, 0.02), ((near, far), 0.18, 0.03)):
        pp.create_line_from_parameters(net, *ends, 1, r_ohm, x_ohm, 0, 1)
    kvar = KVAR_PER_KW * np.asarray(demand_kw)
    pp.create_loads(net, [near, far, far], np.asarray(power_kw) / 1000, kvar / 1000)
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu[far]


def with_errors(site, scale):
    """Each past day misses by one factor for all homes, and today goes as forecast."""
    days = site.starts.tz_convert(ZONE).date
    factors = np.array(
        [scale(offset) if offset else 1 for offset in ((DAY - d).days for d in days)]
    )
    site.meter(site.demand.mul(factors, axis=0), site.pv)


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """No devices, and three weeks of forecasts that were 20% off either way."""
    site = DeviceSite(tmp_path_factory.mktemp("street"), min_voltage=0.9795, days_before=21)
    site.edit("site.toml", 'devices = "devices.csv"', "")
    with_errors(site, lambda offset: 1.2 if offset % 2 else 0.8)
    return site


@pytest.fixture
def site(street, tmp_path):
    return copy_of(street, tmp_path)


def binding(site, clock, **selectors):
    limits = site.table("limits", **selectors).set_index("interval_start")
    rows = limits.loc[[pd.Timestamp(f"{DAY} {clock}", tz=ZONE)]]
    return rows[rows.kind == "min_voltage"].iloc[0]


def test_a_margin_is_what_the_past_errors_do_to_the_voltage(site):
    result = site.plan(overrides=UNANSWERED)
    assert (result.optimal, result.warnings) == (True, ())
    demand, limit = 0.6 * np.array([8.0, 6.0, 10.0]), binding(site, "19:00")
    fall_pu = far_voltage_pu(demand, demand) - far_voltage_pu(1.2 * demand, 1.2 * demand)
    assert limit.margin == pytest.approx(fall_pu, rel=1e-3)
    assert (limit.limit, limit.value) == pytest.approx((0.9795, 0.9795 + limit.margin), abs=1e-6)
    assert f"{fall_pu:.4f} pu is kept free of the lower voltage limit at far" in result.summary
    stored = site.table("margins").set_index(["interval_start", "element", "kind"]).margin
    assert stored[limit.name, "far", "min_voltage"] == limit.margin


def test_a_price_that_sheds_demand_sheds_its_error_too(site):
    site.plan(overrides=MARGINS)
    homes = site.table("households").set_index("interval_start").loc[binding(site, "19:00").name]
    high_pu = far_voltage_pu(1.2 * homes.consumption_kw, 1.2 * homes.demand_forecast_kw)
    assert homes.consumption_kw.sum() < 0.9 * homes.demand_forecast_kw.sum()
    assert high_pu == pytest.approx(0.9795, abs=2e-4)


def test_what_happens_after_gate_closure_makes_no_margin(site):
    site.plan(overrides=MARGINS)
    before = site.table("margins")
    with_errors(site, lambda offset: 3 if offset == 1 else 1.2 if offset % 2 else 0.8)
    site.plan(overrides=MARGINS, draft=True)
    pd.testing.assert_frame_equal(site.table("margins"), before)


def test_a_margin_shrinks_as_its_interval_nears_and_the_spare_room_is_given_back(site):
    site.plan(overrides=UNANSWERED)
    planned = binding(site, "19:00")
    assert site.correct("12:00", overrides=UNANSWERED).run is None
    result = site.correct("19:00", overrides=UNANSWERED)
    assert "more margin than is now needed" in result.summary
    margins = site.table("margins", run=result.run).query(
        "element == 'far' and kind == 'min_voltage'"
    )
    # An error that lasts all day is known by now, and a quarter of it is let go each hour.
    assert margins.margin.iloc[0] == pytest.approx(planned.margin / 4, rel=0.1)
    assert margins.interval_start.iloc[0] == pd.Timestamp(f"{DAY} 20:00", tz=ZONE)


@pytest.mark.parametrize(
    ("edit", "words"),
    [(False, "too little history: they need 3 days"), (True, "the site has none")],
)
def test_with_too_little_history_there_is_a_warning_and_no_margin(tmp_path, edit, words):
    site = DeviceSite(tmp_path, days_before=3)
    if edit:
        site.edit("site.toml", METERS, "")
    (warning,) = site.plan(overrides=MARGINS).warnings
    assert (words in warning, len(site.table("margins"))) == (True, 0)


def test_a_margin_alone_never_makes_an_interval_infeasible(site):
    with_errors(site, lambda offset: 3)
    result = site.plan(overrides=UNANSWERED)
    assert result.optimal
    assert site.table("metrics").note.str.contains("margin").any()


@pytest.mark.parametrize(("factor", "is_amended"), [(1.15, False), (1.4, True)])
def test_only_an_unusual_error_triggers(site, factor, is_amended):
    keys = {"feeder.min_voltage_pu": 0.9, "real_time.trigger": "unusual"}
    site.plan(overrides=keys)
    with_errors(site, lambda offset: 1.2 if offset % 2 else 0.8)
    metered = pd.read_csv(site.path / "metered_demand.csv", index_col=0).set_axis(site.starts)
    metered.loc[load_site(site.path).period(DAY).start :] *= factor
    site.meter(metered, site.pv)
    assert site.correct("03:00", overrides={"feeder.min_voltage_pu": 0.9}, draft=True).run
    assert bool(site.correct("03:00", overrides=keys).run) == is_amended


def test_a_usual_error_that_breaks_a_limit_still_triggers(site):
    keys = {"real_time.trigger": "unusual"}
    site.plan(overrides=keys)
    metered = pd.read_csv(site.path / "metered_demand.csv", index_col=0).set_axis(site.starts)
    metered.loc[load_site(site.path).period(DAY).start :] *= 1.18
    site.meter(metered, site.pv)
    assert "the voltage at far is" in site.correct("18:00", overrides=keys).summary


def test_pandapower_holds_with_every_home_at_its_limit(tmp_path):
    site = DeviceSite(tmp_path)
    site.plan()
    rows = site.table("households").merge(site.table("envelopes"))
    rows["most_kw"] = np.fmin(
        rows.device_limit_kw, rows.household.map({"ash": 3, "birch": 7, "cedar": 5})
    )
    evening = rows[rows.interval_start == pd.Timestamp(f"{DAY} 19:00", tz=ZONE)]
    assert evening.device_limit_kw.notna().any()
    drawn = evening.consumption_kw - evening.pv_kw + evening.most_kw
    assert far_voltage_pu(drawn, evening.demand_forecast_kw) == pytest.approx(0.96, abs=1e-5)


def test_a_legal_floor_is_kept_and_its_breach_is_said(tmp_path):
    site = DeviceSite(tmp_path, min_voltage=0.975)
    result = site.plan(overrides={"envelopes.min_device_kw": 4.2})
    assert site.table("envelopes").device_limit_kw.min() == pytest.approx(4.2)
    assert "If every home draws envelopes.min_device_kw" in result.summary


def test_a_home_with_pv_alone_gets_an_export_limit(site):
    site.write("pv.csv", 2 * site.pv)
    site.plan(overrides={"feeder.max_voltage_pu": 1.008})
    rows = site.table("households").merge(site.table("envelopes"))
    limited = rows.dropna(subset="export_limit_kw")
    assert set(limited.household) == {"cedar"}
    assert (limited.pv_kw < limited.pv_forecast_kw).all()
    assert limited.export_limit_kw.to_numpy() == pytest.approx(
        -limited.power_kw.to_numpy(), abs=0.01
    )


def test_the_front_keeps_the_plans_margins(site, tmp_path):
    site.plan(overrides=MARGINS)
    planned = site.table("metrics").set_index("interval_start").loc[binding(site, "19:00").name]
    options = "--at", f"{DAY}T19:00", "--output", tmp_path / "front.png"
    ran = run("front", site, *options, "--set", "margins.confidence=0.95")
    (efficient,) = [line.split() for line in ran.out.splitlines() if line.endswith("efficient")]
    assert float(efficient[0]) == pytest.approx(planned.efficient_jain_need, abs=2e-6)
    assert planned.efficient_jain_need < 0.999
