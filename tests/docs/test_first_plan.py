"""The first tutorial, followed to the letter."""

from pathlib import Path

import pytest

from tests.docs.following import DOCS, follow
from tests.support.cli import run

PAGE = DOCS / "first-plan.md"


def test_the_tutorial_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = PAGE.read_text("utf-8")
    printed = follow(PAGE)

    prices = printed["fairfeeder export mill-lane prices"].csv()
    evening = prices[prices.interval_start.str.contains("T19")]
    for price in (*evening.efficient_dlmp, *evening.dlmp):
        assert f"{price:.3f}" in page
    assert Path(printed["fairfeeder report mill-lane"].out.strip()).is_file()

    # With one day of readings, `history` repeats it: the meters' evening kWh over six hours.
    homes = run("export", "mill-lane", "households").csv()
    evening = homes[homes.interval_start.str.startswith("2024-05-25T19")]
    assert evening.demand_forecast_kw.tolist() == pytest.approx([18 / 6, 36 / 6, 33 / 6])
