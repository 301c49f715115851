"""A study's report in a real browser, on screen and on paper."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from defusedxml import ElementTree

from tests.flows.study.streets import SunnyStreet
from tests.reports.pages import HOSTILE
from tests.support.cli import run

HOME = HOSTILE["ash"]


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """More options and futures than paper holds, with hosting and a guessed feeder."""
    site = SunnyStreet(tmp_path_factory.mktemp("crowded"))
    site.edit("site.toml", '"lane"', json.dumps(HOSTILE["site"]))
    site.edit("households.csv", "household,bus", "household,meter,bus")
    for home, name in (("ash", "ash"), ("birch", "$b_{$"), ("cedar", HOME)):
        site.edit("households.csv", f"\n{home},", f"\n{name},{home},")
    for number in range(7):
        site.option(f"_a long name for a thicker cable {number} <b>", based_on="nothing")
    for number in range(5):
        site.future(f"the future as somebody sees it, no. {number}", pv_factor=1 + (number > 0))
    names = [f"_a long name for a thicker cable {number} <b>" for number in range(7)]
    return site, site.study("fixed-limit", *names, hosting=True, overrides={"feeder.guessed": True})


def pages(page, paper):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper)))


def test_the_handout_has_two_pages_and_its_figures_can_be_saved(crowded, visit):
    _, result = crowded
    page = visit(SimpleNamespace(path=result.report))
    assert page.locator("main h2").first.inner_text() == result.verdict
    assert f"{HOME} loses most" in page.locator("#verdict").inner_text()
    assert HOSTILE["site"] in page.locator("h1").inner_text()
    assert not page.locator("script, main b b, img:not([src^='data:'])").count()
    assert (pages(page, "A4"), pages(page, "Letter")) == (2, 2)
    assert list(result.figures) == ["options", "hosting", "homes"]
    for name, svg in result.figures.items():
        assert page.locator(f"#figure-{name} img").evaluate("(image) => image.naturalWidth") > 0
        with page.expect_download() as saved:
            page.locator(f"#figure-{name} a").click()
        assert saved.value.suggested_filename == f"study-{name}.svg"
        assert Path(saved.value.path()).read_text("utf-8") == svg
    assert "$b_{$" in "".join(ElementTree.fromstring(result.figures["homes"]).itertext())
    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_plain_study_has_two_pages_too_and_can_leave_out_the_homes(tmp_path, visit):
    site = SunnyStreet(tmp_path)
    result = site.study("fixed-limit", "market")
    assert "cedar" in result.report.read_text("utf-8") and "cedar" in result.figures["homes"]
    ran = run("report", site.path, "--no-households", "--output", tmp_path / "public.html")
    page = visit(SimpleNamespace(path=Path(ran.out.strip())))
    figures = page.evaluate("[...document.images].map((image) => atob(image.src.split(',')[1]))")
    assert len(figures) == pages(page, "A4") == 2
    assert not any("cedar" in text for text in (page.content(), *figures))
    assert "the most that one loses is" in page.locator("#verdict").inner_text()
