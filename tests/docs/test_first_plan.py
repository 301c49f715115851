"""The first tutorial, followed to the letter."""

import re
import shlex
from pathlib import Path

import pytest

from tests.support.cli import run

PAGE = Path(__file__).parents[2] / "docs" / "first-plan.md"
# Each block of code, with the last words in backticks before it if they end their paragraph.
BLOCK = re.compile(r"(?:`([^`\n]+)`(:| with:|)\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def follow(page):
    """Do what the page says, and give each command's output."""
    printed = {}
    for name, verb, language, block in BLOCK.findall(page):
        if language == "sh":
            for command in block.splitlines():
                program, *arguments = shlex.split(command)
                ran = run(*arguments)
                assert (program, ran.code) == ("fairfeeder", 0), ran.err
                printed[command] = ran
        elif language == "text":
            shown = ".*".join(re.escape(part) for part in block.split("...\n"))
            assert re.match(shown, ran.out, re.DOTALL), ran.out
        elif verb == " with:":
            site = Path("mill-lane/site.toml")
            section = re.escape(name) + r"[^\[]*"
            site.write_text(re.sub(section, block + "\n", site.read_text("utf-8")), "utf-8")
        else:
            Path(name).parent.mkdir(exist_ok=True)
            with Path(name).open("a", encoding="utf-8") as file:
                file.write(block)
    return printed


def test_the_tutorial_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = PAGE.read_text("utf-8")
    printed = follow(page)

    prices = printed["fairfeeder export mill-lane prices"].csv()
    evening = prices[prices.interval_start.str.contains("T19")]
    for price in (*evening.efficient_dlmp, *evening.dlmp):
        assert f"{price:.3f}" in page
    assert Path(printed["fairfeeder report mill-lane"].out.strip()).is_file()

    # With one day of readings, `history` repeats it: the meters' evening kWh over six hours.
    homes = run("export", "mill-lane", "households").csv()
    evening = homes[homes.interval_start.str.startswith("2024-05-25T19")]
    assert evening.demand_forecast_kw.tolist() == pytest.approx([18 / 6, 36 / 6, 33 / 6])
