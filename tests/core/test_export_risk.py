"""Export limits that hold the feeder on the site's share of possible days."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core import grid as grid_module
from fairfeeder.core.envelopes import envelopes_for
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.headroom import Limits, of_import, quantities
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Outcomes
from tests.support.markets import random_case, with_curves

DAYS, CONFIDENCE, EXCUSED = 39, 0.9, 3


def days_past_a_limit(case, clearing, outcomes, limit_kw, tolerance):
    homes, rules, count = case.households, case.rules, 0
    limits = Limits(case.grid, rules.supply, homes.pv_kw.sum())
    for demand_kw, pv_kw in zip(outcomes.demand_kw, outcomes.pv_kw, strict=True):
        used_kw = demand_kw + clearing.household_consumption_kw - homes.demand_kw
        running = replace(homes, pv_kw=np.fmin(pv_kw, used_kw + limit_kw))
        grid = case.grid.carrying(running, case.grid.answering(running, volt_watt=True))
        power_kw, kw = (
            np.bincount(homes.aggregator, each) for each in (used_kw - running.pv_kw, demand_kw)
        )
        try:
            flow = grid.flow(power_kw, rules.reactive_kvar(kw))
        except PowerFlowError:
            count += 1
            continue
        count += limits.excess(quantities(flow))[~of_import(grid, flow.phasors)].max() > tolerance
    return count


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["small", "large", "curves"])
def test_the_level_is_the_highest_that_holds_with_the_confidence(monkeypatch, kind):
    if kind == "large":
        monkeypatch.setattr(grid_module, "_DENSE_WORK", 0)
    limited = 0
    for seed in range(30):
        case, rng = replace(random_case(seed), price=0.1), np.random.default_rng(seed)
        case = with_curves(case, seed) if kind == "curves" else case
        case = replace(case, households=replace(case.households, pv_kw=0.6 * case.households.pv_kw))
        homes, clearing = case.households, clear_interval(*case.arguments)
        if clearing.status != "optimal" or clearing.limits or not homes.pv_kw.any():
            continue
        sun, use = rng.uniform(0, 3, (DAYS, 1)), rng.uniform(0.9, 1.1, (DAYS, len(homes.pv_kw)))
        outcomes = Outcomes(use * homes.demand_kw, sun * homes.pv_kw, CONFIDENCE)
        terms = case.grid, homes, clearing, case.rules
        limit_kw = envelopes_for(*terms, outcomes=lambda given=outcomes: given).export_limit_kw
        planned_kw = np.maximum(clearing.household_pv_kw - clearing.household_consumption_kw, 0)
        if days_past_a_limit(case, clearing, outcomes, planned_kw, 0) > EXCUSED:
            continue  # No limit is below a home's plan, so this is for a margin to mend.
        # Days are ranked without the curves, which may misplace a few that are all but equal.
        steps = 0.3 if kind == "curves" else 0.05
        assert days_past_a_limit(case, clearing, outcomes, limit_kw, steps) <= EXCUSED
        if np.isfinite(limit_kw).any():
            limited += 1
            assert days_past_a_limit(case, clearing, outcomes, 1.2 * limit_kw + 0.2, 0) > EXCUSED
    assert limited >= 3
