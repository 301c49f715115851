"""What members and the operator are told of the guard, against its stored acts."""

from datetime import timedelta

import pytest

from fairfeeder.storage.live import read_acts
from tests.reports.pages import Report
from tests.support.sites import DAY
from tests.web.running import eventually
from tests.web.test_live import Guarded, car, guarded_once, idle, street  # noqa: F401
from tests.web.test_status import said
from tests.web.test_ways import words


@pytest.mark.slow
def test_the_guards_limit_and_act_reach_the_member_the_report_and_the_status(street):  # noqa: F811
    assert said(street, "Guarded", "19:00")[0] == "bad"
    with Guarded(street) as web:
        assert "No live reading arrives" in said(street, "Guarded", "19:10")[1]
        assert "live readings" not in words(web.homes["birch"].get("/"))
        web.minute(ash=idle("ash", 3), birch=car(7, 2), cedar=idle("cedar", 4))
        limit_kw = web.limits("birch")["device_limit_kw"]
        page = eventually(lambda: "held to" in (p := words(web.homes["birch"].get("/"))) and p)
        assert f"Device limit {limit_kw:.1f} kW" in page and "follow live readings" in page
        assert "were full" not in words(web.homes["ash"].get("/"))
        tone, status = said(street, "Guarded", f"{web.now:%H:%M}")
        assert tone == "good" and "hears 3 of 3 homes. It now limits 1 home" in status
        assert "limited devices at 1 home" in status and "voltage limit at bus far" in status
        assert f"devices were held to {limit_kw:.1f} kW" in words(
            web.homes["birch"].get(f"/days/{DAY}")
        )
    acts = read_acts(web.site.store, DAY, "birch").to_pandas().query("act == 'limited_devices'")
    row = f"{limit_kw:.1f} kW {acts.kwh.sum():.2f}"
    report = Report(street, "--date", DAY).text
    began = acts.start.min().tz_convert("Europe/Berlin")
    assert f"birch Limited devices {began:%H:%M}" in report and row in report
    assert "The guard had to step in" in report and "\N{CHECK MARK}" not in report
    assert "birch" not in Report(street, "--date", DAY, "--no-households").markup
    tone, status = said(street, "Guarded", f"{web.now + timedelta(minutes=4):%H:%M}")
    assert tone == "bad" and status.startswith("The guard stopped today at 19:11.")
