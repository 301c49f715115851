from datetime import UTC, datetime, timedelta

import pytest

from fairfeeder.deployments import entrypoints
from tests.support.community import BUSES, Community


@pytest.mark.slow
def test_last_month_is_drafted_once_its_days_are_settled(tmp_path, client, webhook):
    last = datetime.now(UTC).date().replace(day=1) - timedelta(1)
    days = [last - timedelta(3), last - timedelta(2)]
    site = Community(tmp_path, days[0], last)
    site.edit("site.toml", "Europe/Berlin", "UTC")
    rows = (f"{name},{bus},,{days[0]},{days[1]}" for name, bus in BUSES.items())
    site.list_members(*rows, without=BUSES)
    folder = tmp_path / "statements" / f"{last:%Y-%m}"
    for day in days:
        assert not folder.exists()
        site.on(day).plan()
        entrypoints.settlement(str(site), day=day)
    assert "Draft." in (folder / "ash.html").read_text()
    entrypoints.settlement(str(site), day=days[0])
    assert len(list(site.store.glob("statements/*/*"))) == 1
    assert len(site.table("statements")) == len(BUSES)
    assert [post["state"] for post in webhook.posts] == ["Drafted"]
    assert entrypoints.catch_up.on_completion_hooks == entrypoints.settlement.on_completion_hooks
