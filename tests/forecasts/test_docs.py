import re
import tomllib
from pathlib import Path

from fairfeeder.forecasts.households import OPTIONAL_COLUMNS, REQUIRED_COLUMNS
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources import inspect
from tests.support.sources import LATER, Site

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ("reference/sources.md", "reference/files.md", "files.md")


def test_every_key_and_column_is_in_a_table():
    pages = "".join((DOCS / page).read_text("utf-8") for page in PAGES)
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", pages, re.MULTILINE))
    names = (*SourceSettings.model_fields, *REQUIRED_COLUMNS, *OPTIONAL_COLUMNS)
    assert [name for name in names if f"`{name}`" not in first_cells] == []


def test_the_example_sources_open(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (DOCS / "sources.md").read_text("utf-8"), re.DOTALL)
    keys, site = tomllib.loads(example[1]), Site(tmp_path, "household,bus,pv_kwp\nH1,a,5\n")
    meters = {name: site.measurement(name, **given) for name, given in keys["measurements"].items()}
    understood = {
        name: inspect(site.forecast(name, meters.get(name), **given), 60, LATER).understood
        for name, given in keys["forecasts"].items()
    }
    assert understood["pv"]["fallback"] == "history"
    assert understood["price"]["fallback url"] == "https://api.awattar.de/v1/marketdata"
