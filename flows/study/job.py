"""The study job: replay every option in every future, and publish one run."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from fairfeeder.core.errors import InputError
from fairfeeder.core.messages import quoted
from fairfeeder.flows.backtest import checkpoints
from fairfeeder.flows.backtest.checkpoints import digest
from fairfeeder.flows.backtest.dispatch import PlainTasks, Tasks, require_dask
from fairfeeder.flows.backtest.job import stamp_of, stored_runs
from fairfeeder.flows.backtest.request import Request
from fairfeeder.flows.backtest.scoring import of_members
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, open_market, store_problems
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.flows.site.study import NOW, FutureSettings, without_secrets
from fairfeeder.flows.stored.tabulate import site_tables
from fairfeeder.flows.study.options import Option, open_options
from fairfeeder.flows.study.rounds import Rounds, Streets
from fairfeeder.flows.study.searches import hosting, outcome_of
from fairfeeder.flows.study.tabulate import (
    Scenario,
    installed_kwp,
    study_tables,
    worth_per_kwh,
)
from fairfeeder.flows.study.trials import Trial
from fairfeeder.flows.summaries.backtest import remarks
from fairfeeder.flows.summaries.outcomes import JobResult
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.study_tables import AS_GIVEN, STRONG, WEAK
from fairfeeder.storage.validation import validate


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """One that is checked, and ready to run."""

    market: Market
    options: Sequence[Option]
    cases: dict[str, tuple[str, dict[str, Any]]]
    """By its name in `future`: the feeder's strength, and what is imagined."""
    streets: Streets
    with_hosting: bool

    def trials(self, name: str) -> list[Trial]:
        return [Trial(option).imagining(**self.cases[name][1]) for option in self.options]


def prepare(
    site: Site, overrides: Overrides, request: Request, names: Sequence[str], with_hosting: bool
) -> Study:
    """`overrides` are those that the site was loaded with."""
    require_dask(request)
    if problems := store_problems(site):
        raise InputError(problems)
    market = open_market(site)
    options = open_options(market, overrides, names, request.first_day)
    study = Study(market, options, _cases(site), Streets(request), with_hosting)
    for name in study.cases:
        for trial in study.trials(name):
            try:
                study.streets.of(trial)
            except InputError as error:
                is_own = name == NOW and trial.option.name != "nothing"
                key, entry = ("options", trial.option.name) if is_own else ("futures", name)
                place = f"study.{key}, {quoted(entry)}"
                raise InputError(
                    replace(each, place=each.place if entry == NOW else place)
                    for each in error.problems
                ) from None
    return study


def _cases(site: Site) -> dict[str, tuple[str, dict[str, Any]]]:
    keys, strengths = site.settings.study, {AS_GIVEN: 1.0}
    if site.settings.feeder.guessed:
        strengths |= {WEAK: keys.guess_factor, STRONG: round(1 / keys.guess_factor, 6)}
    cases: dict[str, tuple[str, dict[str, Any]]] = {}
    for future in (FutureSettings.model_construct(name=NOW), *keys.futures):
        for strength, factor in strengths.items():
            name = future.name if strength == AS_GIVEN else f"{future.name}, {strength} feeder"
            if name in cases:
                message = f"The name {quoted(name)} is needed for the guessed feeder."
                raise InputError(site.problem("study.futures", message, "Rename that future."))
            cases[name] = (
                strength,
                future.model_dump(exclude={"name"}) | {"impedance_factor": factor},
            )
    return cases


def carry_out(study: Study, tasks: Tasks | None = None) -> JobResult:
    """The intervals of a day that was skipped, or that an option failed, count as not optimal."""
    site, request = study.market.site, study.streets.request
    stamp, names = _stamp(study), [option.name for option in study.options]
    workspace = digest(["study", request.first_day, request.last_day, names])
    with checkpoints.workspace(site.store, workspace) as folder:
        with ExitStack() as held:
            rounds = Rounds(study.streets, tasks or PlainTasks(), stamp, folder, held)
            searches = [outcome_of(trial) for name in study.cases for trial in study.trials(name)]
            found = iter(rounds.answers(searches))
            scenarios = [
                Scenario(name, strength, [next(found) for _ in names])
                for name, (strength, _) in study.cases.items()
            ]
            hosted = {}
            if study.with_hosting and scenarios[0].outcomes[0].figures["pv_kwh"] > 0:
                tried = rounds.answers([hosting(trial) for trial in study.trials(NOW)])
                hosted = dict(zip(names, tried, strict=True))
        tables = study_tables(scenarios, hosted) | {"days": rounds.days}
        tables["study_bills"] = of_members(study.market, tables["study_bills"], rounds.days)
        changed = [key for key, now in _stamp(study).items() if now != stamp.get(key)]
        with site.store.stage() as staged:
            staged.append(validate(tables | site_tables(study.market)))
            run = staged.publish(_record(study, stamp, rounds, scenarios, changed))
    failed = run.record.details["skipped_days"] + sum(tables["study"]["failed_days"].to_pylist())
    return JobResult(
        run, failed * 24 * 60 // site.settings.interval_minutes + run.record.not_optimal
    )


def _stamp(study: Study) -> dict[str, str]:
    """Everything that results depend on, under the names by which a change is reported."""
    market, request = study.market, study.streets.request
    roster, stamp = market.roster, stamp_of(market, request)
    terms = roster.import_price, roster.export_price, roster.standing_charge
    stamp["present prices"] = digest(np.array(terms).tolist())
    stamp["stored runs"] = stored_runs(market.site, request.days)
    for option in study.options:
        if option.reading is not market.site or option.market.feeder is not market.feeder:
            stamp[f"option {option.name}"] = digest(stamp_of(option.market, request))
    return stamp


def _record(
    study: Study,
    stamp: dict[str, str],
    rounds: Rounds,
    scenarios: list[Scenario],
    changed: list[str],
) -> RunRecord:
    market, request, days = study.market, study.streets.request, rounds.days.to_pylist()
    now, replayed = scenarios[0].outcomes, sum(day["replayed"] for day in days)
    nothing, homes = now[0], now[0].homes
    kwp, unknown_sizes = installed_kwp(nothing)
    is_flat = market.site.settings.forecasts.price.source == "fixed"
    in_advance = sorted(rounds.known_in_advance - ({"price"} if is_flat else set()))
    is_planned = any(option.is_market for option in study.options)
    warnings = [
        *market.feeder.warnings,
        *remarks(market, days, in_advance if is_planned else [], changed, False),
    ]
    if study.with_hosting and not nothing.figures["pv_kwh"]:
        warnings.append("No home has PV to scale, so there is no hosting capacity.")
    return market.site.record(
        "study",
        request.first_day,
        datetime.now(UTC),
        last_day=request.last_day,
        intervals=round(nothing.figures["hours"] * 60 / market.site.settings.interval_minutes),
        not_optimal=sum(int(np.nan_to_num(each.figures["not_optimal"])) for each in now),
        warnings=tuple(warnings),
        inputs={**market.provenance, "fingerprints": stamp},
        details={
            "days": replayed,
            "skipped_days": len(days) - replayed,
            "options": {option.name: _described(market, option) for option in study.options},
            "futures": {name: keys for name, (_, keys) in study.cases.items()},
            "worth_per_kwh": worth_per_kwh(nothing),
            "pv_kwp": kwp,
            "unknown_pv_sizes": unknown_sizes,
            "net_metered_roofs": int((homes.is_net & (homes.pv_kwh > 0)).sum()),
        },
    )


def _described(market: Market, option: Option) -> dict[str, Any]:
    settings, listed = option.market.site.settings, market.site.settings.study.options
    own = next((each.set for each in listed if each.name.casefold() == option.name.casefold()), {})
    return {
        "set": without_secrets(own),
        "cost_per_year": option.cost_per_year,
        "keeps_contracts": option.contracts is not None,
        "volt_var": settings.inverters.volt_var,
        "has_guard": option.is_market and settings.guard.enabled,
        "people_respond": option.is_market and settings.backtest.people == "respond",
        "elasticity": settings.market.elasticity,
    }
