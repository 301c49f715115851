"""Where members, leavers and the operator can get to, and in which language."""

import html
import re
from datetime import timedelta

import pytest

import fairfeeder
from fairfeeder.reports.language import words_in
from tests.support.cli import run
from tests.support.community import DAYS
from tests.support.community_fixtures import *  # noqa: F403
from tests.support.sites import DAY
from tests.web.running import Running, column, eventually, local
from tests.web.test_browser import fits, phone, text  # noqa: F401

pytestmark = pytest.mark.slow
YESTERDAY = DAY - timedelta(1)


def words(answer):
    body = re.sub(r"<(script|style)>.*?</\1>", "", answer.text, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", body)).split())


@pytest.mark.parametrize("language", ["de", "nl"])
def test_a_member_goes_from_a_link_to_a_day_in_their_own_language(lane, phone, language):  # noqa: F811
    lane.edit(
        "households.csv",
        "bus\nash,near\nbirch,far",
        f"bus,language\nash,near\nbirch,far,{language}",
    )
    say, seen = words_in(language).say, []
    with Running(lane, at="18:20") as web:
        page = phone()
        page.goto(f"{web.url}/statements/2024-05")
        page.fill("#token", "mistyped")
        page.click("button")
        page.wait_for_selector("[role=alert]")
        page.fill("#token", web.token("birch"))
        page.click("button")
        page.wait_for_url(f"{web.url}/statements/2024-05")
        total = web.home("birch").get("/v1/home/statements/2024-05").json()["total"]
        assert f"{total:.2f} EUR".replace(".", ",") in text(page, "#due")
        for link, lands in (
            ("#days a", f"/days/{YESTERDAY}"),
            ("#back", "/statements/2024-05"),
            ("#back", "/"),
        ):
            page.click(link)
            page.wait_for_url(web.url + lands)
            assert fits(page) and page.get_attribute("html", "lang") == language
            seen.append(text(page, "body"))
        page.click("#today summary")
        assert fits(page) and say("Device limit") in text(page, "#now")
        page.fill("[name=energy_kwh]", "200,5")
        page.click("#devices button")
        assert "88,6 kWh" in text(page, "[role=alert]")
        page.fill("[name=energy_kwh]", "10,5")
        page.click("#devices button")
        assert "10,5" in text(page, "[role=status]")
        seen.append(text(page, "body"))
        page.goto(f"{web.url}/statement")
        assert text(page, "h1") == say("Page not found")
        assert "Device limit" in words(web.home("ash").get("/"))
    read = " ".join([*seen, text(page, "body")])
    assert not re.findall(
        r"\b(?:the|your|you|and|price|May|\d+\.\d\d(?= |$))\b", read, re.IGNORECASE
    )
    assert all(
        say("This translation is model-made, and has not been reviewed yet.") in s for s in seen
    )


def test_a_refusal_speaks_to_a_member_and_signing_in_leads_nowhere_else(web):
    member = web.home("ash")
    for path in (
        "/nothing",
        "/statements/May",
        "/statements/2020-01",
        "/days/x",
        "/days/2020-01-01",
        "/operator",
        "/sign-out",
    ):
        answer = member.get(path)
        assert 400 <= answer.status_code < 500 and "Back to your page" in words(answer)
        assert not re.search("route|openapi|token|--|fairfeeder \\w+ SITE|store", words(answer))
    assert "/openapi.json" in member.get("/v1/nothing").json()["detail"]
    cases = {"/days/2024-05-22": "/days/2024-05-22", "//example.invalid": "/", "/operator": "/"}
    for wanted, reached in cases.items():
        browser = web.client()
        form = browser.get("/sign-in", params={"next": wanted}).text
        typed = {"next": re.search('name="next" value="(.*?)"', form)[1], "token": web.token("ash")}
        assert browser.post("/sign-in", data=typed).headers["location"] == reached


def test_a_leaver_sees_their_statements_and_nothing_else_for_the_stated_time(settled):
    settled.add("\n[statements]\nleaver_days = 60\n")
    with Running(settled) as web:
        operator = web.home(None)
        web.now = local(DAYS[1], "12:00")
        leaver = web.home("ash")
        settled.list_members(f"ash,near,,,{DAYS[1]}", f"ash,near,,{DAYS[3]},", without=["ash"])
        total = settled.state("2024-03", close=True).table.total[0]
        web.now = local(DAYS[1] + timedelta(60), "23:59")
        said = eventually(lambda: "ended" in (page := words(leaver.get("/"))) and page)
        assert "ended on 31 March 2024" in said and "until 30 May 2024" in said
        assert f"March 2024 {total:.2f}" in said and "May 2024 Draft" not in said
        page = leaver.get("/statements/2024-03").text
        assert f"{total:.2f} EUR" in page and "/days/" not in page
        # From May on, the name is a member again, and may be somebody else's.
        closed = (
            "/statements/2024-05",
            f"/days/{DAYS[0]}",
            "/operator",
            "/v1/home",
            "/v1/home/statements/2024-03",
        )
        assert [leaver.get(path).status_code for path in closed] == [404, 403, 403, 401, 401]
        assert leaver.post("/").status_code == 403
        assert operator.get("/operator/sites/1/statements/2024-05?household=ash").status_code == 200
        web.now += timedelta(minutes=1)
        assert leaver.get("/statements/2024-03").status_code == 401


def test_token_serves_a_leaver_and_warns_of_a_mistake_as_the_operators_page_does(lane):
    with Running(lane) as web:
        old, operator = web.home("birch"), web.home(None)
        assert "keep working" not in words(operator.get("/operator"))
        lane.edit("households.csv", "birch", "beech")
        said = eventually(lambda: "mistake" in (page := words(operator.get("/operator"))) and page)
        assert "devices.csv" in said and "keep working" in said and old.get("/").status_code == 200
        assert "keep working" in " ".join(run("status", lane).out.split())
        assert "keep working" in run("token", lane, "beech").err
        assert "Revoked 1 token" in run("token", lane, "birch", "--revoke").err
        assert old.get("/").status_code == 401
    lane.edit("households.csv", "bus\nash,near\nbeech", f"bus,until\nash,near,{DAY}\nbirch")
    assert "raise `statements.leaver_days`" in run("token", lane, "ash").err
    ran = run("token", lane, "ash", "--set", "statements.leaver_days=3660")
    assert ran.code == 0 and "only their statements" in ran.err and "Warning" not in ran.err


def test_a_member_who_keeps_their_supplier_is_shown_the_whole_price_and_billed_its_local_part(
    plain,
):
    plain.edit(
        "site.toml", 'path = "price.csv"\nunit = "EUR/MWh"', 'source = "fixed"\nvalue = 0.08'
    )
    plain.add('\n[billing]\nrule = "local"\n')
    plain.plan()
    plain.settle()
    bills = plain.table("settlement", household="birch")
    with Running(plain, at="18:20") as web:
        birch = web.home("birch")
        told = column(birch.get(f"/v1/home?date={DAY}"), "import_price")
        assert told == pytest.approx((bills.billed_price + 0.2).tolist())
        owed = (bills.billed_kwh * (bills.billed_price - 0.08) - bills.rebate).sum()
        stated = birch.get("/v1/home/statements/2024-05").json()
        assert (stated["total"], stated["tariff_amount"]) == (pytest.approx(owed, abs=0.01), 0)
        page, statement = (words(birch.get(path)) for path in ("/", "/statements/2024-05"))
    assert f"{told[18]:.3f} EUR/kWh" in page and "Your supplier bills the wholesale price" in page
    assert "Local part, on energy taken" in statement and "Tariff" not in statement


def test_the_months_page_gives_every_warning_of_the_command(planned):
    read = planned.demand.assign(stranger=1.0)
    read.loc[planned.during(DAYS[1]), "birch"] = None
    planned.meter(read, planned.pv)
    planned.on(DAYS[1]).settle()
    warnings = fairfeeder.statements(planned.path, "2024-03", draft=True).warnings
    assert [word for word in ("Missing readings", "read 0", "no member") if word in str(warnings)][
        2
    ]
    with Running(planned) as web:
        web.now = local(DAYS[2], "12:00")
        said = words(web.home(None).get("/operator/sites/1/statements/2024-03"))
    assert [warning for warning in warnings if warning not in said] == []
    assert "not settled: 2024-03-01 to 2024-03-30." in said


def test_the_operator_reaches_every_stored_report_and_comes_back(settled):
    prices = {"study.import_price": 0.3, "study.export_price": 0.08}
    fairfeeder.backtest(settled.path, DAYS[0], DAYS[0])
    fairfeeder.study(settled.path, DAYS[0], DAYS[0], options=["nothing"], overrides=prices)
    with Running(settled) as web:
        operator = web.home(None)
        assert 'href="/operator/sites/1"' in operator.get("/operator").text
        listed = operator.get("/operator/sites/1")
        links = re.findall(r'href="(/operator/sites/1/[^"]+)"', listed.text)
        assert "This street is" in words(listed)
        assert [link[-10:] for link in links if "/reports/" in link] == [
            str(DAYS[at]) for at in (3, 2, 0, 1)
        ]
        runs = [link for link in links if "/runs/" in link]
        assert len(runs) == 2 and sum("/statements/" in link for link in links) == 3
        for link in (*runs, links[-1]):
            assert '<a id="back" href="/operator/sites/1">' in operator.get(link).text
        assert operator.get("/operator/sites/1/runs/none").status_code == 404
        statement = operator.get("/operator/sites/1/statements/2024-03?household=ash").text
        day = re.search(r'href="(/operator/sites/1/days/.*?)"', statement)[1]
        assert "Saturday, 30 March 2024" in operator.get(day).text
