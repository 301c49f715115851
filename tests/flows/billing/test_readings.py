import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.settlement import has_new_readings
from fairfeeder.flows.site.loading import load_site
from tests.support.cli import run
from tests.support.community import DAYS, Community

FIRST, DAY, THIRD, LAST = DAYS


def from_history(site):
    site.edit("site.toml", 'path = "demand.csv"\nunit = "kW"', 'source = "history"')


@pytest.mark.parametrize("is_recorded", [True, False], ids=["now", "as 0.1.0 recorded it"])
def test_a_meter_that_is_long_silent_is_estimated_from_its_own_past(tmp_path, is_recorded):
    site = Community(tmp_path, LAST - timedelta(100), LAST)
    from_history(site)
    site.demand["ash"] = np.where(np.arange(len(site.demand)) < 72, 0.05, np.nan)
    site.meter(site.demand, site.pv)
    record = site.on(LAST).plan().path / "run.json"
    if not is_recorded:
        fields = json.loads(record.read_text())
        fields["inputs"]["forecasts"]["demand"].pop("borrowed", None)
        record.write_text(json.dumps(fields))
    site.on(LAST).settle()
    ash = site.bills(LAST).loc["ash"]
    assert ash.day_ahead_kwh > 20
    assert (ash.billed_kwh, ash.estimated) == (pytest.approx(24 * 0.05), 24)


def test_a_past_that_only_the_store_still_has_is_used(planned):
    planned.list_members(f"joiner,near,,{FIRST},")
    planned.meter(planned.demand.assign(joiner=0.25), planned.pv)
    planned.on(FIRST).settle()
    planned.meter(planned.demand[planned.during(LAST)], planned.pv)
    planned.on(LAST).settle()
    assert planned.bills(LAST).billed_kwh.joiner == pytest.approx(6)


def test_a_home_that_never_had_a_reading_pays_and_receives_nothing(planned):
    demand = planned.demand.copy()
    demand.loc[~planned.during(LAST), "ash"] = np.nan
    planned.meter(demand, planned.pv)
    assert "so not billed: ash" in planned.on(DAY).settle().warnings[0]
    assert not planned.bills(DAY).loc["ash", ["billed_kwh", "tariff_kwh", "rebate", "total"]].any()


def test_bills_keep_the_readings_that_have_gone_unless_replaced(settled):
    before = settled.bills(DAY)
    demand = settled.demand.copy()
    demand.loc[settled.during(DAY), "ash"] = np.nan
    demand.loc[settled.during(DAY), "twin"] = 1.0
    settled.meter(demand, settled.pv[:3])
    assert "for ash and cedar. The earlier ones" in " ".join(settled.on(DAY).settle().warnings)
    after = settled.bills(DAY)
    assert not after.reading_missing.any()
    pd.testing.assert_series_equal(after.billed_kwh.drop("twin"), before.billed_kwh.drop("twin"))
    assert after.billed_kwh.twin == 23
    assert run("settle", settled, "--date", DAY, "--local", "--replace").code == 0
    assert settled.bills(DAY).reading_missing[["ash", "cedar", "twin"]].tolist() == [23, 23, 0]


def test_a_day_whose_readings_never_come_can_be_billed_on_request(planned):
    planned.meter(planned.demand[~planned.during(DAY)], planned.pv[~planned.during(DAY)])
    with pytest.raises(fairfeeder.InputError, match="--replace bills estimates"):
        planned.on(DAY).settle()
    planned.on(DAY).settle(replace=True)
    assert (planned.bills(DAY).estimated == 23).all()


def test_a_new_meter_is_followed_from_its_first_day(planned):
    demand = planned.demand.assign(NEW=np.where(planned.during(DAY), 2.0, np.nan))
    demand.loc[planned.during(DAY), "ash"] = np.nan
    planned.meter(demand, planned.pv)
    planned.list_members(f"ash,near,,,{FIRST}", f"ash,near,NEW,{DAY},", without=["ash"])
    planned.on(DAY).settle()
    assert planned.bills(DAY).loc["ash", ["billed_kwh", "estimated"]].tolist() == [46, 0]


@pytest.mark.slow
def test_what_a_treasurer_would_look_at_is_pointed_out(tmp_path):
    site = Community(tmp_path, FIRST - timedelta(2), DAY)
    site.demand.loc[site.during(DAY), "twin"] *= 2.5
    site.demand.loc[site.during(DAY), "ash"] = 0.01
    site.meter(site.demand.assign(stranger=0.5), site.pv)
    for back in (3, 2, 1, 0):
        site.on(DAY - timedelta(back)).plan()
        result = site.on(DAY - timedelta(back)).settle()
    said = dict(warning.split(": ", 1) for warning in result.warnings)
    assert said["Meters that read 0 all day"].startswith("empty.")
    assert said["Net consumers who are paid, before the tariff"].startswith("ash (took 0.2 kWh")
    unusual = said["Bills far from the home's usual"]
    assert ("ash (" in unusual, "twin (" in unusual, "birch" in unusual) == (True, True, False)
    assert said["Energy on meters that belong to no member"].startswith("stranger (11.5 kWh)")


def test_a_grid_meters_import_and_export_are_both_billed_and_outlast_the_pv_file(planned):
    net = planned.demand.sub(planned.pv, fill_value=0)
    both = {"import_kw": net.clip(lower=0) + 0.25, "export_kw": 0.25 - net.clip(upper=0)}
    rows = pd.DataFrame({name: frame.stack() for name, frame in both.items()})
    planned.write("grid.csv", rows.rename_axis(["time", "meter"]))
    planned.edit("site.toml", 'demand]\npath = "metered_demand.csv"', 'grid]\npath = "grid.csv"')
    planned.on(DAY).settle()
    sums, today = planned.bills(DAY), planned.during(DAY)
    assert sums.import_kwh.cedar == pytest.approx(both["import_kw"].cedar[today].sum())
    assert sums.export_kwh.ash == pytest.approx(23 * 0.25)
    assert sums.tariff_kwh.cedar == pytest.approx(planned.demand.cedar[today].sum())
    assert not has_new_readings(load_site(planned.path), DAY)
    planned.write("metered_pv.csv", planned.pv[:3])
    assert not has_new_readings(load_site(planned.path), DAY)
    planned.on(DAY).settle()
    pd.testing.assert_frame_equal(planned.bills(DAY), sums)
