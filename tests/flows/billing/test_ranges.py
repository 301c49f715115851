import pandas as pd
import pytest

from tests.support.cli import run
from tests.support.community import DAYS


def test_a_range_gives_what_is_in_force_and_names_the_missing_days(settled):
    settled.on(DAYS[0]).settle(draft=True, overrides={"billing.rebate": "equal"})
    ran = run("export", settled, "settlement", "--from", "2024-03-29", "--to", "2024-04-03")
    assert "lacks 2024-03-29, 2024-04-02 and 2024-04-03." in ran.err
    in_force = settled.table("settlement", in_force=True)
    assert ran.csv().total.tolist() == pytest.approx(in_force.total[: 5 * 71].tolist())


def test_a_household_has_its_own_rows_or_its_aggregators(settled):
    bills = settled.table("settlement", first_day=DAYS[1], household="Birch")
    prices = settled.table("prices", first_day=DAYS[1], household="birch")
    assert (set(bills.household), len(bills)) == ({"birch"}, 71)
    pd.testing.assert_series_equal(prices.dlmp, bills.real_time_dlmp, check_names=False)
    assert bills.attrs["missing_days"] == [f"2024-04-{day:02}" for day in range(2, 31)]


def test_a_range_of_statements_has_each_month_once(settled):
    for month, close in (("2024-03", False), ("2024-03", True), ("2024-04", False)):
        settled.state(month, close=close)
    rows = settled.table("statements", first_day=DAYS[1], last_day=DAYS[2], household="ash")
    assert rows.month.tolist() == ["2024-03", "2024-04"]
    assert set(settled.table("statements", in_force=True).month) == {"2024-03"}
    assert set(settled.table("statements", date=DAYS[1]).month) == {"2024-03"}
    assert "settlement.html" in run("report", settled).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("settlement --household birsh", "Did you mean 'birch'?"),
        ("operator --household ash", "not by household"),
        ("settlement --from 2024-04-02 --to 2024-04-01", "before it begins"),
        ("settlement --from 2024-04-02 --date 2024-04-01", "Both a day and a range"),
        ("settlement --from 2024-04-02 --to 2024-04-09", "from 2024-04-02 up to 2024-04-09"),
        ("settlement --to soon", "to: 'soon' is not a day"),
    ],
)
def test_a_bad_selection_is_refused_and_nothing_is_written(
    community_settled_once, arguments, words
):
    ran = run("export", community_settled_once, *arguments.split())
    assert (ran.code, ran.out) == (2, "")
    assert words in ran.err
