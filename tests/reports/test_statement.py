import csv
import re
from decimal import Decimal

import pytest

from tests.reports.pages import HOSTILE
from tests.support.community import BUSES, DAYS, Community
from tests.support.community_fixtures import *  # noqa: F403


def figure(text):
    return Decimal(text.replace("\N{MINUS SIGN}", "-").replace(",", "") or "0")


def cells(page, table):
    rows = page.locator(f"#{table} tbody tr, #{table} tfoot tr").all()
    return [row.locator("th, td:not(.bar)").all_inner_texts() for row in rows]


@pytest.fixture
def opened(browser):
    context = browser.new_context(offline=True)

    def open_page(file):
        page, requests = context.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        assert requests == [file.as_uri()]
        return page

    yield open_page
    context.close()


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["metered", "two-settlement"])
def test_a_member_can_check_the_page_with_a_calculator(settled, opened, rule):
    settled.state("2024-03", close=True)
    settled.meter(1.1 * settled.demand, settled.pv)
    assert settled.on(DAYS[2]).correct("18:00", replace=True).run
    for day in DAYS[1:3]:
        settled.on(day).settle(overrides={"billing.rule": rule})
    result = settled.state("2024-04", close=True)
    page = opened(result.pages["cedar"])

    *lines, (_, total) = cells(page, "lines")
    assert sum(figure(line[3]) for line in lines) == figure(total)
    assert float(figure(total)) == result.table.set_index("household").total.cedar
    assert page.locator("#due").inner_text().split() == ["To", "pay", total, "EUR"]
    priced = [[figure(cell) for cell in line[1:]] for line in lines if line[1]]
    assert len(priced) == 3
    assert all(abs(kwh * price - amount) < Decimal("0.01") for kwh, price, amount in priced)
    assert lines[-1][0] == "Correction to March 2024"
    assert any("Planned" in line[0] for line in lines) == (rule == "two-settlement")
    *days, month = cells(page, "days")
    energy, tariff, rebate, billed = (sum(figure(day[at]) for day in days) for at in range(-4, 0))
    assert energy == sum(figure(line[3]) for line in lines[:-3])
    assert [tariff, rebate] == [figure(line[3]) for line in lines[-3:-1]]
    assert billed == figure(month[-1]) == figure(total) - figure(lines[-1][3])

    during = settled.during(DAYS[2])
    net = (1.1 * settled.demand.cedar - settled.pv.cedar)[during]
    at_wholesale = (net * settled.price.price[during]).sum() / 1000
    assert page.locator("#wholesale strong").last.inner_text() == f"{at_wholesale:.2f} EUR"
    assert not [name for name in BUSES if name != "cedar" and name in page.content()]
    assert "Draft" not in page.inner_text("body")


@pytest.mark.slow
def test_any_name_is_text_and_has_a_file_of_its_own(tmp_path, opened):
    site = Community(tmp_path / "site", DAYS[0], DAYS[0])
    names = dict(zip(BUSES, [HOSTILE["ash"], "../../up", "a/b", "A:B", "=nul"], strict=True))
    with (site.path / "households.csv").open("w", newline="") as file:
        rows = [(names[name], bus) for name, bus in BUSES.items()]
        csv.writer(file).writerows([("household", "bus"), *rows])
    site.write("demand.csv", site.demand.rename(columns=names))
    site.write("pv.csv", site.pv.rename(columns=names))
    site.meter(site.demand.rename(columns=names), site.pv.rename(columns=names))
    site.plan()
    site.settle()
    pages = site.state("2024-03", output=tmp_path / "out").pages
    assert {page.parent for page in pages.values()} == {tmp_path / "out"}
    assert len({page.name.casefold() for page in pages.values()}) == 5
    assert all(re.fullmatch(r"[\w~-]+\.html", page.name) for page in pages.values())
    for name, file in pages.items():
        page = opened(file)
        assert page.locator("h1").inner_text() == name
        assert not page.locator("script, img, a").count()
    assert ",'=nul," in (tmp_path / "out" / "statements.csv").read_text()
