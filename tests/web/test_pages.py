"""What the home's page says of a day whose right answer is plain."""

import html
import re

import pytest

from tests.support.sites import DAY
from tests.web.running import Running


def words(site, clock, section):
    with Running(site, at=clock) as web:
        page = web.home("birch").get("/").text
    found = re.search(rf'<section id="{section}">(.*?)</section>', page, re.DOTALL)
    text = html.unescape(re.sub("<[^>]+>", " ", found[1] if found else ""))
    return " ".join(text.replace("\N{WORD JOINER}\N{EN DASH}\N{WORD JOINER}", "-").split())


def test_a_tight_evening_is_put_down_to_the_lines(plain):
    plain.plan()
    said = words(plain, "09:00", "why")
    assert re.match("Why it is dear today at (17|18|19|20):00", said)
    assert "mostly because the local lines are full" in said


@pytest.mark.slow
def test_cheap_and_dear_hours_follow_the_wholesale_price_on_a_feeder_with_room(plain):
    plain.price[:] = 80.0
    plain.price.loc[f"{DAY} 02:00+02:00" : f"{DAY} 04:00+02:00"] = -30.0
    plain.price.loc[f"{DAY} 22:00+02:00" :] = 200.0
    plain.write("price.csv", plain.price)
    plain.write("demand.csv", plain.demand / 10)
    plain.plan()
    assert re.search("Cheap 02:00-05:00 .* Dear 22:00-24:00 ", words(plain, "03:00", "today"))
    assert "Cheap 0.170 EUR/kWh Feeding in costs 0.030" in words(plain, "03:00", "now")
    assert "cheapest hour ahead is today 02:00-03:00, at 0.170" in words(plain, "00:00", "now")
    assert "on the wholesale market" in words(plain, "22:00", "why")


@pytest.mark.slow
@pytest.mark.parametrize("price", [80.0, 0.0])
def test_a_flat_day_has_no_cheap_or_dear_hours(plain, price):
    plain.write("price.csv", plain.price * 0 + price)
    plain.write("demand.csv", plain.demand / 10)
    plain.plan(overrides={"market.tariff": 0})
    assert "all day" in words(plain, "09:00", "today")
    assert words(plain, "09:00", "why") == ""
