import pandas as pd
import pytest

import fairfeeder
from tests.support.sites import DAY, SmallSite


@pytest.mark.slow
def test_a_household_that_was_no_member_changes_no_score(tmp_path):
    site, found = SmallSite(tmp_path, min_voltage=0.97), []
    listed = "household,bus,until\nash,near,\nbirch,far,\ncedar,far,\n"
    for rows in (listed, f"{listed}gone,far,2023-12-31\n"):
        (site.path / "households.csv").write_text(rows)
        run = fairfeeder.backtest(site.path, DAY, DAY).run
        assert set(site.table("bills", run=run).household) == {"ash", "birch", "cedar"}
        found.append(site.table("scores", run=run).filter(regex="bill|homes"))
    assert found[0].far_bill_change.abs().max() > 1e-3
    pd.testing.assert_frame_equal(*found, atol=1e-6)
