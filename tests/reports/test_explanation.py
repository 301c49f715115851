"""The page on why a home paid what it did, against the exported tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.reports.pages import figures
from tests.reports.test_statement import opened  # noqa: F401
from tests.support.cli import run
from tests.support.community import DAYS, FAIR
from tests.support.community_fixtures import *  # noqa: F403
from tests.support.sites import DAY, SmallSite

AMENDED = DAYS[1]


def explained(site, household, day):
    ran = run("explain", site, household, "--date", day)
    assert ran.code == 0, ran.err
    return Path(ran.out.strip())


def intervals(page):
    """Each one's figures, its cause and its limits."""
    return page.eval_on_selector_all(
        "#intervals tbody",
        """(bodies) => bodies.map((body) => [
            [...body.rows[0].querySelectorAll("td")].map((cell) => cell.innerText).join(" "),
            body.querySelector(".cause").innerText,
            body.querySelector(".limits")?.innerText ?? ""])""",
    )


@pytest.mark.parametrize("rule", ["two-settlement", "local"])
def test_every_figure_is_that_of_the_bills(planned, opened, rule):  # noqa: F811
    keys = {"rule": rule, "price_cap": 0.12, "standing_charge": 0.4}
    planned.on(AMENDED).settle(overrides=FAIR | {f"billing.{k}": v for k, v in keys.items()})
    bills = run("export", planned, "settlement", "--household", "cedar", "--date", AMENDED).csv()
    page = opened(explained(planned, "CEDAR", AMENDED))
    rows, causes, _ = zip(*intervals(page), strict=True)
    shown = np.array([figures(row) for row in rows])
    amount = bills.day_ahead_amount + bills.real_time_amount
    expected = np.c_[bills.import_kwh, bills.export_kwh, bills.billed_price, amount]
    assert len(shown) == 23
    np.testing.assert_allclose(shown[:, [0, 1, 2, -1]], expected, atol=5.1e-4)

    wholesale = planned.price.price[planned.during(AMENDED)].to_numpy() / 1000
    for cause, price, market in zip(causes, shown[:, 2], wholesale, strict=True):
        parts = figures(cause.partition("The day before")[0])
        assert sum(parts) == pytest.approx(price) and parts[0] == pytest.approx(market, abs=5e-4)
    is_capped = bills.real_time_dlmp > 0.121
    assert 0 < is_capped.sum() < 23
    assert ["price cap holds" in cause for cause in causes] == is_capped.tolist()
    assert "local lines are at their limit" in causes[is_capped.argmax()]
    assert "at their limit" not in causes[3]

    tariff = 0.2 * bills.tariff_kwh.sum() * (rule != "local")
    *lines, total = figures(page.inner_text("#lines"))
    assert sum(lines) == pytest.approx(total)
    assert total == pytest.approx(bills.total.sum() + tariff + 0.4, abs=0.005)
    assert not [name for name in ("birch", "twin") if name in page.content()]
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_a_failed_hour_an_estimate_and_a_passed_limit_are_named(tmp_path, opened):  # noqa: F811
    site = SmallSite(tmp_path, min_voltage=0.9)
    site.add("\n[supply]\nmax_export_kw = 2\n[envelopes]\nkept = true\n")
    forecast = site.demand / 10
    forecast.loc[f"{DAY} 22:00+02:00"] *= 900
    site.write("demand.csv", forecast)
    read = site.demand / 10
    read.loc[f"{DAY} 03:00+02:00", "cedar"] = None
    site.meter(read, site.pv)
    site.plan()
    assert "not billed yet" in explained(site, "cedar", DAY).read_text()
    site.settle()
    _, causes, limits = zip(*intervals(opened(explained(site, "cedar", DAY))), strict=True)
    assert causes[22] == "The market found no price for this time. Wholesale price 0.104."
    assert [at for at, cause in enumerate(causes) if "estimated" in cause] == [3]
    limit_kw = site.table("envelopes", household="cedar").export_limit_kw.to_numpy()
    fed_kw = (site.pv.cedar - read.cedar)[24:].to_numpy()
    is_past = fed_kw > limit_kw + 0.1
    assert is_past.any() and ["above the limit" in text for text in limits] == is_past.tolist()
    assert ["Feed-in limit" in text for text in limits] == pd.notna(limit_kw).tolist()
    assert figures(limits[12])[-2:] == pytest.approx([limit_kw[12], fed_kw[12]], abs=0.05)


def test_a_wrong_name_or_day_is_refused_with_the_fix(settled):
    for name, day, said in (("cedr", AMENDED, "'cedar'?"), ("ash", "2024-02-01", "No plan is")):
        ran = run("explain", settled, name, "--date", day)
        assert (ran.code, said in ran.err) == (2, True)
    assert not (settled.path / "reports").exists()
