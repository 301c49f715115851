"""A study's options as sites of their own, all checked before any work begins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, listed, quoted
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.market import Market, attempt, build_market, open_market, site_fleet
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.flows.site.study import BUILT_IN, BuiltIn, OptionSettings
from fairfeeder.flows.study.contracts import Contracts, present_contracts
from fairfeeder.flows.summaries.diagnosis import diagnose

_OF_A_MARKET = (
    *("market", "fairness", "margins", "envelopes", "guard", "billing", "real_time"),
    *("forecasts", "schedule"),
)
"""An option that sets a key in one of these sections is a market, unless it says otherwise."""
_READ_BY = (
    *("households", "devices", "forecasts", "measurements", "schedule", "market", "billing"),
    *("margins", "real_time", "envelopes", "backtest.chunk_days"),
)
"""The keys that inputs may depend on. Options that differ in no such key share one reading."""
_COMMON = ("name", "timezone", "currency", "interval_minutes", "store", "study")
_PRICES = ("forecasts.price", "measurements.price")
_STANDARDS = {"Europe": "vde-4105", "Australia": "as-4777", "Pacific/Auckland": "as-4777"}


@dataclass(frozen=True, eq=False, repr=False)
class Option:
    name: str
    based_on: BuiltIn
    cost_per_year: float
    overrides: Overrides
    """Those that make a backtest of the site this option."""
    market: Market
    """With them applied."""
    reading: Site
    """The site whose inputs it is replayed on."""
    contracts: Contracts | None
    """The present ones, if homes stay on them."""

    @property
    def is_market(self) -> bool:
        return self.based_on in ("market", "market-guard")


def open_options(
    market: Market, overrides: Overrides, names: Sequence[str], first_day: date
) -> list[Option]:
    """`nothing` comes first, asked for or not: all others are measured against it."""
    site, problems = market.site, list[Problem]()
    for key in ("export_limit_kw", "device_limit_kw"):
        if getattr(site.settings.backtest, key) is not None:
            message = "This would limit the homes under `nothing` too."
            fix = "Put it in the `set` of one of [[study.options]]."
            problems.append(site.problem(f"backtest.{key}", message, fix))
    contracts, chosen = attempt(problems, present_contracts, market), _chosen(site, names, problems)
    if problems:
        raise InputError(problems)
    options = []
    for keys in chosen:
        try:
            options.append(_open(market, overrides, keys, contracts, first_day))
        except InputError as error:
            problems += [_of_option(site, keys.name, problem) for problem in error.problems]
    if problems:
        raise InputError(problems)
    return options


def _chosen(site: Site, names: Sequence[str], problems: list[Problem]) -> list[OptionSettings]:
    """An entry with a built-in option's name adds to that option."""
    known: dict[str, OptionSettings] = {name: OptionSettings(name=name) for name in BUILT_IN}
    known |= {entry.name.casefold(): entry for entry in site.settings.study.options}
    known |= {name: known[name].model_copy(update={"name": name}) for name in BUILT_IN}
    wanted = {"nothing"}
    for text in [names] if isinstance(names, str) else names:
        parts = [text] if text.strip().casefold() in known else text.split(",")
        for name in filter(None, (part.strip() for part in parts)):
            wanted.add(name.casefold())
            if name.casefold() not in known:
                spelt = [entry.name for entry in known.values()]
                fix = did_you_mean(name, spelt, f"There are {listed(spelt, 30)}.", quoted)
                problems.append(Problem("", "option", f"There is no option {quoted(name)}.", fix))
    return [entry for name, entry in known.items() if not names or name in wanted]


def _of_option(site: Site, name: str, problem: Problem) -> Problem:
    where = f"study.options, {quoted(name)}"
    if problem.file in ("--set", "", str(site.file)):
        return replace(problem, file=str(site.file), place=f"{where}, {problem.place}")
    return site.problem(where, str(problem))


def _open(
    market: Market, given: Overrides, keys: OptionSettings, present: Contracts | None, day: date
) -> Option:
    site, own = market.site, keys.set
    based_on = _based_on(site, keys)
    keeps_contract = present is not None and not _among(own, _PRICES)
    if based_on in ("market", "market-guard"):
        built_in = {"guard.enabled": True} if based_on == "market-guard" else {}
    else:
        built_in = _without_a_market(site, based_on)
        built_in |= _flat_contract(site, present) if present and keeps_contract else {}
    overrides = _in_turn(built_in, own)
    changed = load_site(site.file, _in_turn(given, overrides))
    if based_on in ("market", "market-guard"):
        # Members keep their supplier, but at a price by the hour that is a new contract.
        settings = changed.settings
        keeps_contract &= settings.billing.is_local and settings.forecasts.price.source == "fixed"
    reading = site
    if read_by := _among(own, _READ_BY):
        reading = load_site(site.file, _in_turn(given, read_by))
        known = diagnose(site, day, meters=True).problems
        if new := [p for p in diagnose(changed, day, meters=True).problems if p not in known]:
            raise InputError(new)
    opened = _market_of(market, changed, own)
    contracts = present if keeps_contract else None
    return Option(keys.name, based_on, keys.cost_per_year, overrides, opened, reading, contracts)


def _based_on(site: Site, keys: OptionSettings) -> BuiltIn:
    def refuse(place: str, message: str, fix: str) -> InputError:
        return InputError(site.problem(place, message, fix))

    for key in keys.set:
        if key.partition(".")[0] in _COMMON:
            fix = "Remove it here, and give it to the whole study with --set."
            raise refuse(key, "All options must have this in common.", fix)
    built_in = next((name for name in BUILT_IN if name == keys.name), None)
    if built_in and (keys.based_on not in (None, built_in) or (built_in == "nothing" and keys.set)):
        raise refuse("name", "This is a built-in option's name.", "Give yours another.")
    if not (built_in or keys.set or keys.based_on):
        fix = 'Give it site keys, as in set = { feeder.path = "thicker.csv" }.'
        raise refuse("set", "The option changes nothing.", fix)
    return built_in or keys.based_on or ("market" if _among(keys.set, _OF_A_MARKET) else "nothing")


def _without_a_market(site: Site, based_on: BuiltIn) -> dict[str, Any]:
    settings, zone = site.settings, site.settings.timezone
    overrides: dict[str, Any] = {"guard.enabled": False} if settings.guard.enabled else {}
    if based_on != "volt-var":
        curves = (key for key in ("volt_var", "volt_watt") if getattr(settings.inverters, key))
        return overrides | {f"inverters.{key}": "none" for key in curves}
    if settings.inverters.volt_var:
        return overrides
    standard = _STANDARDS.get(zone) or _STANDARDS.get(zone.partition("/")[0], "ieee-1547")
    return overrides | {"inverters.volt_var": standard}


def _flat_contract(site: Site, present: Contracts) -> dict[str, Any]:
    """Homes use and export what their meters read, since no hour costs more than another."""
    buying = float(np.median(present.import_price)) or site.settings.market.retail_price
    selling = float(np.clip(np.median(present.export_price), 0, buying))
    # As a list of one, the source takes the place of the site's, where a table would add to it.
    source = [{"source": "fixed", "value": selling}]
    return {
        "forecasts.price": source,
        **({"measurements.price": source} if site.settings.measurements.price else {}),
        "market.retail_price": buying,
        "market.tariff": round(buying - selling, 10),
        "market.tariff_on": "import",
        "backtest.people": "ignore",
        "backtest.smart_devices": False,
    }


def _market_of(market: Market, changed: Site, own: Overrides) -> Market:
    if not _among(own, ("feeder", "households")):
        return build_market(
            changed, market.feeder, market.roster, site_fleet(changed, market.roster)
        )
    opened = open_market(changed)
    if opened.roster.households != market.roster.households:
        message = "Its homes are not those of the site, so their bills cannot be compared."
        raise InputError(changed.problem("households", message, "List the same homes."))
    return opened


def _among(overrides: Overrides, starts: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in overrides.items() if key.startswith(starts)}


def _in_turn(first: Overrides, then: Overrides) -> dict[str, Any]:
    """Overrides are applied in order, so a repeated key must also move to the end."""
    return {key: value for key, value in first.items() if key not in then} | dict(then)
