"""IPOPT's prices on feeders that are unbalanced, carry background load, or are large."""

from dataclasses import replace
from functools import cache

import pytest

from tests.feeders.opendss_models import town
from tests.support.shared import shared_path

pytest.importorskip("casadi")

from benchmarks.peers.market import Peer
from benchmarks.speed.cases import generated_cases, site_cases, spread
from benchmarks.speed.generated import DAY, write_site_on_feeder


def assert_same_prices(cases):
    assert len(cases.hours) >= 2
    peer_at = cache(lambda positions: Peer(cases.grid.at(positions)))
    for hour in cases.hours:
        clearing = cases.clear(hour)
        peer = peer_at(clearing.positions)
        interval = peer.interval(hour.households, hour.price, cases.rules)
        clip = interval.curves.within_range
        ours = clearing.efficient, clearing.chosen
        assert clearing.status == "optimal"
        for point, allocation in zip(peer.clear(interval), ours, strict=True):
            assert point.solved
            assert clip(allocation.dlmp) == pytest.approx(clip(point.price), abs=1e-5)
            assert allocation.operator_surplus == pytest.approx(
                point.surplus, abs=1e-5 * interval.bill
            )


@pytest.mark.parametrize(
    ("file", "existing_loads"),
    [
        ("town.dss", "drop"),
        ("opendss/13Bus/IEEE13Nodeckt.dss", "drop"),
        ("opendss/37Bus/ieee37.dss", "drop"),
        ("matpower/case33bw.m", "keep"),
    ],
)
def test_unbalanced_and_loaded_feeders(tmp_path, file, existing_loads):
    if file.endswith(".dss"):
        pytest.importorskip("opendssdirect")
    feeder = town(tmp_path) if file == "town.dss" else shared_path(f"data/feeders/{file}")
    cases = site_cases(write_site_on_feeder(tmp_path / "site", feeder, 200, existing_loads), DAY, 1)
    assert_same_prices(replace(cases, hours=spread(cases.hours, 3)))


@pytest.mark.slow
def test_a_feeder_too_large_for_dense_algebra():
    cases = generated_cases(400, homes_each=5, most=2)
    assert cases.grid.transfer is None
    assert_same_prices(cases)
