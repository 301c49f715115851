"""A study's outcomes as tables."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fairfeeder.core.devices.model import unmet_price
from fairfeeder.flows.site.study import without_secrets
from fairfeeder.flows.stored.tabulate import Tables
from fairfeeder.flows.study.searches import is_hosted
from fairfeeder.flows.study.trials import Outcome
from fairfeeder.storage.columns import TableSpec
from fairfeeder.storage.study_tables import STUDY, STUDY_BILLS, STUDY_HOSTING

_DAYS_A_YEAR = 365
_SOME_PV_KW = 0.05

type Hosting = Mapping[str, Mapping[float, Outcome]]
"""By option, and then by the factor on every roof's PV."""


@dataclass(frozen=True)
class Scenario:
    """One future on one strength of the feeder."""

    name: str
    feeder: str
    outcomes: Sequence[Outcome]
    """Of each option, `nothing` first."""


def worth_per_kwh(nothing: Outcome) -> dict[str, float]:
    """What a kWh is worth today. Every option's losses are priced by these, and not by its own
    prices, or a change of supplier would pass for a cure."""
    figures, rules = nothing.figures, nothing.trial.site.settings.rules()
    pv_price = figures["pv_worth"] / (figures["pv_kwh"] or np.inf)
    if (contracts := nothing.trial.option.contracts) and figures["pv_kwh"]:
        pv_price = max(float(np.average(contracts.export_price, weights=nothing.homes.pv_kwh)), 0)
    return {
        "curtailed_kwh": float(pv_price),
        "shed_kwh": rules.retail_price,
        "car_undelivered_kwh": unmet_price(rules),
        "heat_unmet_kwh": unmet_price(rules),
    }


def installed_kwp(nothing: Outcome) -> tuple[float, int]:
    """The street's PV, and at how many homes the highest reading has to stand in for its size."""
    trial, highest_kw = nothing.trial, nothing.homes.highest_pv_kw.to_numpy()
    given_kwp = trial.option.market.roster.pv_kwp * trial.site.settings.backtest.pv_factor
    is_unknown = np.isnan(given_kwp)
    total_kwp = np.where(is_unknown, highest_kw, given_kwp).sum()
    return float(total_kwp), int((is_unknown & (highest_kw > _SOME_PV_KW)).sum())


def study_tables(scenarios: Sequence[Scenario], hosting: Hosting) -> Tables:
    """The first scenario is the street as it is."""
    now = scenarios[0].outcomes[0]
    worth, (kwp, _) = worth_per_kwh(now), installed_kwp(now)
    capacity_kwp = {
        name: kwp * max((factor for factor in tried if is_hosted(tried[factor])), default=0)
        for name, tried in hosting.items()
    }
    rows, bills = [], []
    for scenario in scenarios:
        for outcome in scenario.outcomes:
            row, homes = _rows(scenario, outcome, worth)
            is_now = scenario is scenarios[0]
            rows.append(row | {"hosting_kwp": capacity_kwp.get(row["option"]) if is_now else None})
            bills.append(homes)
    tables = {"study": _table(STUDY, rows), "study_bills": pa.concat_tables(bills)}
    points = [
        _figures(outcome)
        | {"pv_factor": factor, "pv_kwp": kwp * factor, "hosted": is_hosted(outcome)}
        | {"pv_lost_pct": outcome.pv_lost_pct}
        for tried in hosting.values()
        for factor, outcome in tried.items()
    ]
    return tables | ({"study_hosting": _table(STUDY_HOSTING, points)} if points else {})


def _table(spec: TableSpec, rows: Iterable[dict[str, Any]]) -> pa.Table:
    return spec.build({name: [row[name] for row in rows] for name in spec.schema.names})


def _figures(outcome: Outcome) -> dict[str, Any]:
    keys = outcome.trial.site.settings.backtest
    is_limited = not outcome.trial.option.is_market
    return outcome.figures | {
        "option": outcome.trial.option.name,
        "safe": outcome.is_safe,
        "export_limit_kw": keys.export_limit_kw if is_limited else None,
        "device_limit_kw": keys.device_limit_kw if is_limited else None,
        "failed_days": len(outcome.problems),
        "not_optimal": int(np.nan_to_num(outcome.figures["not_optimal"])),
    }


def _rows(
    scenario: Scenario, outcome: Outcome, worth: dict[str, float]
) -> tuple[dict[str, Any], pa.Table]:
    """An option that failed on some days is compared with `nothing` on the others."""
    trial, option, days = outcome.trial, outcome.trial.option, outcome.bills.index
    nothing = scenario.outcomes[0].without(outcome.problems.index)
    total, present = outcome.totals(days), nothing.totals(days)
    outlay = option.cost_per_year * len(days) / _DAYS_A_YEAR
    lost = sum(
        price * (outcome.figures[key] - nothing.figures[key]) for key, price in worth.items()
    )
    first_problem = next((f"{day}: {text}" for day, text in outcome.problems.items()), None)
    row = _figures(outcome) | {
        "future": scenario.name,
        "feeder": scenario.feeder,
        "bills": total.sum(),
        "present_bills": present.sum(),
        "outlay": outlay,
        "cost": np.nan if np.isnan(present).any() else lost + outlay,
        "problem": first_problem,
        "based_on": option.based_on,
        "policy": trial.policy,
        "overrides": json.dumps(without_secrets(trial.overrides), ensure_ascii=False),
    }
    homes = {
        "option": pa.repeat(option.name, len(total)),
        "future": pa.repeat(scenario.name, len(total)),
        "household": option.market.roster.households,
        "total": total,
        "present_total": present,
        "pv_kwh": outcome.homes.pv_kwh.to_numpy(),
    }
    return row, STUDY_BILLS.build(homes)
