"""A limit that is broken whatever the homes do is named at once, and sets no price."""

import math

import numpy as np
import pytest

from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households, Margins, Rules
from tests.support.markets import Lines

RULES = Rules(0.3, 0.2, 1.0)


def homes(count, demand_kw):
    return Households(
        np.arange(count), np.full(count, demand_kw), np.zeros(count), np.full(count, 0.2)
    )


def test_a_high_source_leaves_the_prices_of_a_band_that_admits_it():
    lines = Lines([("source", "a", 0.2, 0.0, math.inf), ("a", "b", 0.2, 0.0, 20.0)], 0.4, 1.06)
    admitted = clear_interval(lines.grid(["a", "b"], 0.9, 1.07), homes(2, 20.0), 0.1, RULES)
    clearing = clear_interval(lines.grid(["a", "b"], 0.9, 1.05), homes(2, 20.0), 0.1, RULES)
    assert (admitted.status, clearing.status) == ("optimal", "infeasible")
    assert [limit.element for limit in admitted.limits] == ["a-b"]
    assert clearing.chosen.dlmp == pytest.approx(admitted.chosen.dlmp, abs=1e-6)
    assert [(limit.element, limit.broken) for limit in clearing.limits] == [("source", True)]
    assert clearing.notes[0] == (
        "Whatever the homes do, the voltage is above 1.05 pu at source. That sets no price."
    )


@pytest.mark.parametrize("margin_pu", [None, 0.002])
def test_hundreds_of_hopeless_limits_take_a_few_rounds(margin_pu):
    count = 300
    lines = Lines([(bus, bus + 1, 0.002, 0.001, math.inf) for bus in range(count)], 4.0, 1.06)
    by_bus = np.full(count + 1, margin_pu)
    margins = margin_pu and Margins(by_bus, by_bus, np.zeros(count))
    grid = lines.grid(range(1, count + 1))
    clearing = clear_interval(grid, homes(count, 1.0), 0.1, RULES, margins=margins)
    assert clearing.status == "infeasible" and len(clearing.limits) == count + 1
    assert clearing.chosen.dlmp == pytest.approx(np.full(count, 0.1), abs=0.002)
    assert clearing.rounds <= 8
