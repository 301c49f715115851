"""One day under every policy, as tables."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from fairfeeder.core.market.terms import Households, Policy
from fairfeeder.flows.backtest.devices import SimulatedDevices
from fairfeeder.flows.backtest.fixed_limits import fixed_limits_table
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.backtest.limited_devices import Limited, run_devices
from fairfeeder.flows.backtest.nights import Night, Nights
from fairfeeder.flows.backtest.relief import reliefs
from fairfeeder.flows.backtest.replay import (
    LenientMarket,
    Replay,
    replay_no_market,
    replay_policy,
    true_homes,
)
from fairfeeder.flows.backtest.scoring import Score, score_day, score_tables
from fairfeeder.flows.billing.day import settlement_tables
from fairfeeder.flows.homes.device_state import DeviceState
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.planning.ratings import rated_by
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.controls import controls_tables
from fairfeeder.flows.stored.device_tables import devices_table, regret_table
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.tabulate import (
    Tables,
    aggregator_tables,
    conditions_table,
    envelopes_table,
    households_table,
    limits_table,
    margins_table,
    metrics_table,
)
from fairfeeder.storage.backtest_tables import BASELINE, NO_MARKET
from fairfeeder.storage.tables import FORECASTS, READINGS


def day_tables(
    market: Market, policies: Sequence[Policy], inputs: DayInputs, nights: Nights
) -> Tables:
    """`nights` is read, and updated for the next day."""
    return joined(_parts(on_the_day(market, inputs, nights), policies, inputs, nights))


def on_the_day(market: Market, inputs: DayInputs, nights: Nights) -> Market:
    """With the devices of that day's members, to whom the last night is handed over."""
    market = replace(market, fleet=inputs.devices.sources.fleet if inputs.devices else None)
    nights.hand_over_to(market.fleet)
    return rated_by(market, inputs.highest_pv_kw)


def leniently(market: Market) -> LenientMarket:
    return LenientMarket(
        market.site, market.feeder, market.roster, market.grid, market.rules, market.fleet
    )


def live_day(
    market: Market, name: str, inputs: DayInputs, homes: list[Households], nights: Nights
) -> tuple[Replay, Score]:
    """Under the market's own policy, or with none if `name` says so."""
    night, lenient = nights.before(name), leniently(market)
    if name == NO_MARKET:
        replay, state = _without_a_market(lenient, inputs, homes, night)
    else:
        devices = SimulatedDevices(market, inputs, night.actual.devices) if market.fleet else None
        replay = replay_policy(market, inputs, homes, night.foreseen, devices)
        state = devices.state if devices else None
    score = score_day(lenient, inputs, homes, replay, night.actual.positions)
    nights.keep(name, Night(CarryOver((), score.positions, state), replay.foreseen))
    return replay, score


def _without_a_market(
    market: LenientMarket, inputs: DayInputs, homes: list[Households], night: Night
) -> tuple[Replay, DeviceState | None]:
    settings, state = market.site.settings, night.actual.devices
    keys = settings.backtest
    if keys.export_limit_kw is not None:
        kept = {"envelopes": settings.envelopes.model_copy(update={"kept": True})}
        market = replace(
            market, site=replace(market.site, settings=settings.model_copy(update=kept))
        )
    limits_kw = keys.device_limit_kw, keys.export_limit_kw
    if not market.fleet or (keys.smart_devices and limits_kw == (None, None)):
        devices = SimulatedDevices(market, inputs, state) if market.fleet else None
        replay = replay_no_market(market, inputs, homes, night.foreseen, devices)
        return replay, devices.state if devices else None
    (day,) = run_devices(market, inputs, homes, [Limited(*limits_kw, state)])
    replay = replay_no_market(market, inputs, day.homes, night.foreseen, None)
    replay.behaviour.devices = day.rows
    return replay, day.state


def joined(parts: Iterable[Tables]) -> Tables:
    found: dict[str, list[pa.Table]] = {}
    for part in parts:
        for name, table in part.items():
            found.setdefault(name, []).append(table)
    return {name: pa.concat_tables(tables) for name, tables in found.items()}


def _parts(
    market: Market, policies: Sequence[Policy], inputs: DayInputs, nights: Nights
) -> Iterator[Tables]:
    lenient, stage = leniently(market), "real-time" if inputs.baseline else "day-ahead"
    homes, hours = true_homes(market, inputs), inputs.forecast.period.hours
    yield {"forecasts": conditions_table(FORECASTS, market, inputs.forecast)}
    if inputs.baseline:
        yield {"baseline": conditions_table(BASELINE, market, inputs.baseline)}

    replay, no_market = live_day(market, NO_MARKET, inputs, homes, nights)
    yield _labelled(
        settlement_tables(market, replay.settlement) | _devices_did(market, replay),
        NO_MARKET,
        stage,
    )
    if market.site.settings.homes_keep_to_envelopes:
        yield {"fixed_limits": fixed_limits_table(lenient, inputs, homes, nights)}
    yield score_tables(lenient, no_market, no_market, hours, {"policy": NO_MARKET, "stage": stage})
    for policy in policies:
        fairness = replace(market.rules.fairness, policy=policy)
        ruled = replace(market, rules=replace(market.rules, fairness=fairness))
        replay, score = live_day(ruled, policy, inputs, homes, nights)
        yield _labelled(_planned(ruled, replay.day_ahead), policy, "day-ahead")
        if inputs.baseline:
            yield _labelled(_planned(ruled, replay.in_force), policy, "real-time")
        yield _labelled(_settled(ruled, replay) | _devices_did(market, replay), policy, stage)
        for at, scheduling in enumerate(replay.schedulings):
            yield _labelled(
                {"regret": regret_table(market, scheduling)},
                policy,
                stage if at else "day-ahead",
            )
        labels = {"policy": policy, "stage": stage}
        yield score_tables(lenient, score, no_market, hours, labels, reliefs(replay, homes))


def _planned(market: Market, plan: Plan) -> Tables:
    settings, tables = market.site.settings, {}
    if settings.homes_keep_to_envelopes:
        tables["envelopes"] = envelopes_table(market, plan)
    if settings.margins.confidence:
        tables["margins"] = margins_table(market, plan)
    if market.fleet and plan.devices:
        tables["devices"] = devices_table(market.fleet, plan.forecast.period, plan.devices)
    return tables | {
        **aggregator_tables(market, plan),
        "households": households_table(market, plan),
        "metrics": metrics_table(market, plan),
        "limits": limits_table(market, plan),
        **controls_tables(market, plan.forecast.period, [i.clear() for i in plan.intervals]),
    }


def _devices_did(market: Market, replay: Replay) -> Tables:
    if not (market.fleet and replay.behaviour.devices):
        return {}
    period = replay.day_ahead.forecast.period
    return {"device_readings": devices_table(market.fleet, period, replay.behaviour.devices)}


def _settled(market: Market, replay: Replay) -> Tables:
    tables = settlement_tables(market, replay.settlement)
    if replay.readings:
        tables["readings"] = conditions_table(READINGS, market, replay.readings)
    if replay.guard_acts is not None:
        tables["guard_acts"] = replay.guard_acts
    return tables


def _labelled(tables: Tables, policy: str, stage: str) -> Tables:
    return {
        name: table.append_column("policy", pa.repeat(policy, len(table))).append_column(
            "stage", pa.repeat(stage, len(table))
        )
        for name, table in tables.items()
    }
