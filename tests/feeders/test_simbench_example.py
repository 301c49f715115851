"""The worked example, on one day of each of its weeks."""

import pandas as pd
import pytest

pytest.importorskip("simbench")
example = pytest.importorskip("examples.simbench_weeks")

pytestmark = pytest.mark.slow


def sunniest_day(site, monday):
    total = pd.read_parquet(site / "pv.parquet").set_index("interval_start").sum(axis=1)
    return total.loc[str(monday) :].iloc[: 7 * 96].idxmax().date()


@pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::simbench")
@pytest.mark.parametrize("code", example.GRIDS)
def test_pandapower_confirms_the_plans(tmp_path, code):
    net, (low, high) = example.write_site(code, tmp_path)
    days = [example.WEEKS["winter"], sunniest_day(tmp_path, example.WEEKS["summer"])]
    metrics, allocations = example.plan(tmp_path, days)
    assert metrics.status.tolist() == ["optimal"] * 2 * 96
    assert allocations.curtailed_kw.sum() > 0
    metrics = metrics.set_index("interval_start")
    tightest = [metrics.max_loading_pct.idxmax(), metrics.max_voltage_pu.idxmax()]
    chosen = allocations.interval_start.isin([*metrics.index[::8], *tightest])
    replayed = example.replay(net, allocations[chosen])
    assert replayed.min_voltage_pu.min() >= low - 1e-5
    assert replayed.max_voltage_pu.max() <= high + 1e-5
    assert replayed.max_loading_pct.max() <= 100.01
    gaps = (metrics.loc[replayed.index, replayed.columns] - replayed).abs().max()
    assert gaps.filter(like="voltage").max() < 1e-6
    assert gaps.import_kw < 1e-2
