"""The community's tutorial, followed to the letter."""

from pathlib import Path

import pandas as pd
import pytest

from tests.docs.following import DOCS, follow

pytestmark = pytest.mark.slow


def metered_kwh(meter, first_day=1, last_day=31):
    """May's import and export, straight from the downloads."""
    files = Path("orchard-lane/meters").glob(f"{meter}_2024-05*")
    rows = pd.concat(pd.read_csv(file, sep=";", decimal=",") for file in files)
    rows = rows[rows.Start.str[:2].astype(int).between(first_day, last_day)]
    return pytest.approx(rows[["Import (kWh)", "Export (kWh)"]].sum().tolist(), abs=0.001)


def test_the_closed_month_bills_what_the_meters_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(DOCS / "community.md")

    folder = Path("orchard-lane/statements/2024-05")
    statements = pd.read_csv(folder / "statements.csv", index_col="household")
    billed = statements[["import_kwh", "export_kwh"]]
    assert billed.loc["cedar"].tolist() == metered_kwh("1ESY1003")
    assert billed.loc["elm"].tolist() == metered_kwh("1ESY1005")
    assert billed.loc["hazel"].tolist() == metered_kwh("1ESY1008", last_day=20)
    assert billed.loc["ivy"].tolist() == metered_kwh("1ESY1008", first_day=21)
    assert not statements.estimated_kwh.any()
    assert len(list(folder.glob("*.html"))) == len(statements) == 9
