"""Members who keep their supplier."""

import numpy as np
import pytest

import fairfeeder
from tests.support.community import DAYS
from tests.support.sites import DAY, SmallSite

LOCAL = {"billing.rule": "local", "billing.rebate": "energy"}


@pytest.mark.parametrize("cap", [{}, {"billing.price_cap": 0.12}])
def test_only_the_local_part_is_billed_and_all_of_it_goes_back(planned, cap):
    for day in DAYS[:2]:
        assert "Net consumers" not in str(planned.on(day).settle(overrides=LOCAL | cap).warnings)
    bills = planned.table("settlement", in_force=True).set_index(["interval_start", "household"])
    net = planned.demand.sub(planned.pv, fill_value=0).stack().reindex(bills.index)
    prices = planned.table("prices", in_force=True).set_index(["interval_start", "aggregator"])
    starts = bills.index.get_level_values(0)
    dlmp = prices.dlmp.loc[list(zip(starts, bills.aggregator, strict=True))].to_numpy()
    price = np.minimum(dlmp, cap.get("billing.price_cap", np.inf))
    local = net * (price - planned.price.price.reindex(starts).to_numpy() / 1000)
    assert local.max() > 0.05
    np.testing.assert_allclose(bills.day_ahead_amount + bills.real_time_amount, local, atol=1e-9)
    np.testing.assert_allclose(bills.billed_price, price)
    np.testing.assert_allclose(bills.total.groupby(starts).sum(), 0, atol=1e-9)
    assert (planned.table("operator").cost == 0).all()

    assert "Net consumers" not in str(planned.state("2024-03").warnings)
    rows = planned.table("statements").set_index("household")
    assert round(rows.total.sum(), 9) == 0
    assert (rows.tariff_amount == 0).all()
    np.testing.assert_allclose(rows.energy_amount, local.groupby("household").sum(), atol=0.005)


@pytest.mark.slow
def test_a_backtest_counts_what_a_home_pays_its_supplier(tmp_path):
    site, found = SmallSite(tmp_path, min_voltage=0.97), {}
    for rule in ("metered", "local"):
        run = fairfeeder.backtest(site.path, DAY, DAY, overrides={"billing.rule": rule}).run
        found[rule] = site.table("bills", run=run).set_index(["policy", "household"])
    local, rows = found["local"], site.table("settlement", run=run)
    np.testing.assert_allclose(local.total.groupby("policy").sum(), 0, atol=1e-9)
    assert (local.total["no-market"] == 0).all()
    rows["supplied"] = rows.billed_kwh * site.price.price[rows.interval_start].to_numpy() / 1000
    paid = rows.groupby(["policy", "household"])[["supplied", "total"]].sum().sum(axis=1)
    change = paid["balanced"] - paid["no-market"]
    np.testing.assert_allclose(local.bill_change["balanced"], change)
    assert not np.allclose(change, local.total["balanced"], atol=0.01)
    # The rules differ only in who pays for the losses, which is shared equally.
    assert np.ptp((local.benefit - found["metered"].benefit)["balanced"]) < 1e-9
