"""An interrupted backtest keeps its finished chunks, for as long as they are still right."""

import os
import time
from contextlib import contextmanager

import pytest

from fairfeeder.flows.backtest import chunk
from fairfeeder.flows.backtest.checkpoints import workspace
from fairfeeder.storage.store import Store
from tests.flows.backtest.streets import Street
from tests.support.cli import run
from tests.support.sites import copy_of


@contextmanager
def watching(before_day=lambda count: None):
    """The days that are replayed in the block."""
    days, honest = [], chunk._replay

    def replay(market, request, reader, day, *others):
        days.append(day)
        before_day(len(days) - 1)
        return honest(market, request, reader, day, *others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunk, "_replay", replay)
        yield days


def interrupt(site, after_days):
    """Give the day on which the backtest was stopped."""

    def stop(count):
        if count == after_days:
            raise KeyboardInterrupt

    with watching(stop) as days, pytest.raises(KeyboardInterrupt):
        site.backtest()
    assert not (site.store / "backtest").exists()
    return days[-1]


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    """Two days, of which the first is finished."""
    site = Street(tmp_path_factory.mktemp("street"), days=2)
    interrupt(site, after_days=1)
    return site


@pytest.fixture
def site(interrupted, tmp_path):
    return copy_of(interrupted, tmp_path)


@pytest.mark.slow
def test_only_unfinished_days_are_replayed(site):
    with watching() as days:
        ran = run(*site.arguments, "--local")
    assert days == [site.last]
    assert "Resuming: 1 of 2 days" in ran.err
    assert not list((site.store / ".backtests").iterdir())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("settings", lambda site: site.edit("site.toml", "tariff = 0.20", "tariff = 0.19")),
        ("feeder", lambda site: site.edit("feeder.csv", "0.18", "0.19")),
        ("households", lambda site: site.edit("households.csv", "birch,far", "birch,near")),
        ("forecasts.price", lambda site: site.write("price.csv", site.price + 1)),
        ("measurements.demand", lambda site: site.meter(site.demand, site.metered_pv)),
        ("stored runs", Street.plan),
    ],
)
def test_a_change_is_noticed_and_named(site, caplog, name, change):
    change(site)
    assert interrupt(site, after_days=0) == site.day
    assert f"Changed since this backtest was interrupted: {name}." in caplog.text


def test_a_damaged_chunk_is_replayed(site):
    (file,) = site.store.glob(".backtests/*/*/settlement.arrow")
    file.write_bytes(bytes(file.stat().st_size))
    assert interrupt(site, after_days=0) == site.day


@pytest.mark.slow
def test_a_change_in_mid_run_is_reported(tmp_path):
    site = Street(tmp_path, days=2)
    with watching(lambda count: count == 1 and site.write("price.csv", site.price + 1)):
        result = site.backtest()
    assert "Not every day saw the same forecasts.price" in " ".join(result.warnings)


def test_twins_work_apart_and_abandoned_chunks_are_swept(tmp_path):
    store = Store(tmp_path)
    for name, days in (("old", 31), ("recent", 29)):
        (folder := tmp_path / ".backtests" / name).mkdir(parents=True)
        os.utime(folder, (time.time() - days * 86400,) * 2)
    with workspace(store, "twin") as one, workspace(store, "twin") as other:
        assert one != other
    assert [path.name for path in (tmp_path / ".backtests").iterdir()] == ["recent"]
