"""A backtest in words: the policies side by side, and what the reader must know of the inputs."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.wording import LIMIT_KINDS, count
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.flows.summaries.text import plain_markdown, printable
from fairfeeder.storage.backtest_tables import NO_MARKET
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun

_SHOWN = 5
_GAP = 2
_NAMES = {"demand": "demand", "pv": "PV", "price": "price"}

Row = dict[str, Any]


@dataclass(frozen=True)
class Comparison(Summary):
    table: tuple[tuple[str, ...], ...] = ()
    """Headings first."""

    def text(self, width: int = 100) -> str:
        title, _, *rest = super().text(width).split("\n")
        sizes = [max(map(len, column)) + _GAP for column in zip(*self.table, strict=True)]
        lines = [
            label.ljust(sizes[0] - _GAP) + "".join(map(str.rjust, cells, sizes[1:], strict=False))
            for label, *cells in self.table
        ]
        return "\n".join([title, "", *map(printable, lines), "", *rest])

    def markdown(self) -> str:
        title, _, *rest = super().markdown().split("\n")
        head, *body = (f"| {' | '.join(map(plain_markdown, row))} |" for row in self.table)
        rule = "|---|" + "---:|" * (len(self.table[0]) - 1)
        return "\n".join([title, "", head, rule, *body, "", *rest])


def comparison(run: StoredRun) -> list[tuple[str, ...]]:
    """Rows of text, headings first, with a column for each policy."""
    scores, money = run.read("scores").to_pylist(), run.record.currency
    bills = run.read("bills").to_pandas().groupby("policy").bill_change
    lowest, highest = bills.min(), bills.max()

    def share(row: Row, error: str, energy: str) -> float | None:
        is_known = row[error] is not None and row[energy] > 0
        return 100 * row[error] * row["hours"] / row[energy] if is_known else None

    def undelivered_share(row: Row) -> float:
        return 100 * row["car_undelivered_kwh"] / row["car_possible_kwh"]

    def if_any(column: str, *rows: Any) -> tuple[Any, ...]:
        return rows if any(score[column] for score in scores) else ()

    lines: list[tuple[str, str | Callable[[Row], Any], str]] = [
        ("Hours with a limit broken", "violation_hours", ",g"),
        ("  well past it", "past_margin_hours", ",g"),
        *if_any("collapsed_hours", ("  with the voltage collapsing", "collapsed_hours", ",g")),
        *if_any(
            "voltage_hours",
            ("Worst voltage excess, pu", "worst_voltage_excess_pu", ".4f"),
            ("Voltage excess in all, pu h", "voltage_excess_pu_hours", ",.3f"),
        ),
        *if_any("overload_hours", ("Worst overload, %", "worst_overload_pct", ",.1f")),
        *if_any("supply_hours", ("Worst supply excess, kW", "worst_supply_excess_kw", ",.1f")),
        ("PV curtailed, kWh", "curtailed_kwh", ",.0f"),
        *if_any("clipped_kwh", ("  by export limits", "clipped_kwh", ",.0f")),
        ("Demand shed, kWh", "shed_kwh", ",.0f"),
        *if_any(
            "car_possible_kwh",
            ("Cars' energy undelivered, kWh", "car_undelivered_kwh", ",.0f"),
            ("  of what they could take, %", undelivered_share, ".2f"),
        ),
        *if_any("heat_unmet_kwh", ("Heat not delivered, kWh", "heat_unmet_kwh", ",.0f")),
        *if_any(
            "margin_exceeded_pct", ("Margins exceeded, % of the time", "margin_exceeded_pct", ".1f")
        ),
        (f"Welfare, {money}", "welfare", ",.2f"),
        ("  against no market", "welfare_change", "+,.2f"),
        ("Fairness index by need", "jain_need", ".4f"),
        *if_any("tight_hours", ("  in stressed hours", "tight_jain_need", ".4f")),
        ("Fairness index by households", "jain_households", ".4f"),
        *if_any("tight_hours", ("  in stressed hours", "tight_jain_households", ".4f")),
        (f"Mean price, {money}/kWh", "mean_price", ".4f"),
        *if_any("tight_hours", ("  in stressed hours", "tight_mean_price", ".4f")),
        (f"Price spread, {money}/kWh", "price_spread", ".4f"),
        *if_any("tight_hours", ("  in stressed hours", "tight_price_spread", ".4f")),
        (f"Bills after rebate, {money}", "bills", ",.2f"),
        (f"Rebates, {money}", "rebates", ",.2f"),
        ("Homes that pay less", "homes_paying_less", ","),
        ("Homes that pay more", "homes_paying_more", ","),
        (f"Change in a bill, {money}: lowest", lambda row: lowest[row["policy"]], "+,.2f"),
        ("  highest", lambda row: highest[row["policy"]], "+,.2f"),
        ("  mean of the nearest third", "near_bill_change", "+,.2f"),
        ("  mean of the farthest third", "far_bill_change", "+,.2f"),
    ]
    if run.record.details["stage"] == "real-time":
        for name, quantity in (("Demand", "demand"), ("PV", "pv")):
            for label, stage in ((f"{name} forecast error, %", "day_ahead_"), ("  in force", "")):
                keys = f"{stage}{quantity}_error_kw", f"{quantity}_kwh"
                lines += if_any(keys[1], (label, lambda row, keys=keys: share(row, *keys), ".1f"))
        lines.append(("Re-optimisations", "reoptimisations", ","))
    lines += if_any("not_optimal", ("Intervals not optimal", "not_optimal", ","))
    table = [("", *(score["policy"] for score in scores))]
    for label, pick, form in lines:
        values = (pick(score) if callable(pick) else score[pick] for score in scores)
        table.append((label, *("-" if v is None else _number(v, form) for v in values)))
    return table


def _number(value: float, form: str) -> str:
    text = format(value, form.replace("g", ".2f"))
    text = text.rstrip("0").rstrip(".") if "g" in form else text
    return text if text.strip("+-0.") else text.lstrip("+-")


def summarise_backtest(run: StoredRun) -> Summary:
    record, details = run.record, run.record.details
    unhindered = run.read("scores").to_pylist()[0]
    hours, stressed = (_number(unhindered[name], ",g") for name in ("hours", "tight_hours"))
    scored = "simulated readings" if details["stage"] == "real-time" else "the forecasts"
    rows = [
        ("Replayed", f"{count(details['days'], 'day')}, {hours} hours, scored on {scored}."),
        ("Stressed", f"With no market a limit is broken in {stressed} hours."),
        ("Billing", f"With {BillingSettings.recorded(record.settings)}."),
    ]
    policy = featured_policy(record)
    elements = run.read("elements", [("policy", "=", policy), ("binding_hours", ">", 0)])
    for line in _binding_most(elements.to_pylist(), record.currency):
        rows.append(("Binds most", f"Under {policy}, {line}"))
    rows += [("Fixed limit", text) for text in fixed_limit_sentences(run)]
    rows.append(("Each bill", f"fairfeeder export SITE bills --run {record.id}"))
    title = f"Backtest of {record.site}, {record.day} to {record.last_day}"
    summary = Comparison(title, tuple(rows), record.warnings, str(run.path))
    return replace(summary, table=tuple(comparison(run)))


def fixed_limit_sentences(run: StoredRun) -> list[str]:
    """What one limit for every home would cost, with no market, for the same safety."""
    if "fixed_limits" not in run.record.tables:
        return []
    policy, ladder = featured_policy(run.record), run.read("fixed_limits").to_pylist()
    (score,) = run.read("scores", [("policy", "=", policy)]).to_pylist()
    if score["fixed_curtailed_kwh"] is None and score["fixed_clipped_kwh"] is not None:
        # A run of 0.2.0 has only what the limit clips, beside what prices curtail with no market.
        (free,) = run.read("scores", [("policy", "=", NO_MARKET)]).to_pylist()
        score["fixed_curtailed_kwh"] = score["fixed_clipped_kwh"] + free["curtailed_kwh"]
    sides = [("export", "export", "exporting", "curtailed_kwh", "of PV lost in all")]
    if "devices" in run.record.tables:
        sides.insert(
            0,
            ("device", "devices' draw", "importing", "car_undelivered_kwh", "undelivered to cars"),
        )
    sentences = []
    for side, what, hours, cost, harm in sides:
        limit_kw = score[f"fixed_{side}_limit_kw"]
        if limit_kw is None:
            least = count(min(step[f"{hours}_hours"] for step in ladder), "hour")
            sentences.append(
                f"No fixed limit on {what} is as safe as {policy}: "
                f"the best leaves {least} well past a limit."
            )
            continue
        rung = "device_limit_kw" if side == "device" else "limit_kw"
        highest_kw = max(step["limit_kw"] if step[rung] is None else step[rung] for step in ladder)
        or_more = " or more" if limit_kw == highest_kw else ""
        sentences.append(
            f"With no market, {limit_kw:g} kW{or_more} on every home's {what} "
            f"is as safe as {policy}, with {score[f'fixed_{cost}']:,.0f} kWh {harm} "
            f"against {score[cost]:,.0f}."
        )
    return sentences


def featured_policy(record: RunRecord) -> str:
    """The site's own policy if it was replayed, or else the first that was."""
    markets = [policy for policy in record.details["policies"] if policy != NO_MARKET]
    own = record.settings["fairness"]["policy"]
    return own if own in markets else markets[0]


def _binding_most(elements: list[Row], money: str) -> list[str]:
    """A voltage limit is one for the whole feeder, so it is named once, where it binds most."""
    limits: dict[tuple[str, str], list[Row]] = {}
    for row in elements:
        limits.setdefault((row["kind"], row["element"] * (row["unit"] != "pu")), []).append(row)
    lines = []
    for first, *others in list(limits.values())[:3]:
        kind = LIMIT_KINDS[first["kind"]]
        text = f"the {kind.name.format(first['element'])}: {count(first['binding_hours'], 'hour')}"
        gains = [row["step_value"] for row in (first, *others) if row["step_value"] is not None]
        if gains:
            more = "more" if first["kind"] == "supply" else "more room"
            text += f"; {kind.relief} {more} is worth {_number(sum(gains), ',.2f')} {money}"
        lines.append(f"{text}.")
    return lines


def imagined(keys: dict[str, Any]) -> str:
    """What these keys of `[backtest]` change about a street; empty if nothing."""
    pv, impedance, batteries = keys["pv_factor"], keys["impedance_factor"], keys["batteries"]
    parts = {
        f"{pv:g} times the PV": pv != 1,
        f"{impedance:g} times the impedance": impedance != 1,
        count(keys["cars"], "synthetic car"): keys["cars"],
        f"{batteries:,} synthetic batter{'y' if batteries == 1 else 'ies'}": batteries,
    }
    return listed(text for text, is_so in parts.items() if is_so)


def remarks(
    market: Market,
    days: Sequence[Row],
    in_advance: Sequence[str],
    changed: Sequence[str],
    is_stored: bool,
) -> tuple[str, ...]:
    """The run's warnings. `days` are the rows of that table."""
    settings, found = market.site.settings, list(market.roster.warnings)
    if changes := imagined(settings.backtest.model_dump()):
        found.append(f"This is not the street as it is, but one with {changes}.")
    if (settings.backtest.export_limit_kw, settings.backtest.device_limit_kw) != (None, None):
        found.append("With no market, every home keeps to the fixed limits under [backtest].")
    skipped = [day for day in days if not day["replayed"]]
    if skipped:
        left_out = count(len(skipped), "day")
        found.append(f"Skipped for bad data, and left out of every figure: {left_out}.")
    for day in skipped[:_SHOWN]:
        problem = textwrap.shorten(day["problem"], 600, placeholder=" ...")
        found.append(f"{day['day']} was skipped. {problem}")
    if not settings.measurements.has_meters and market.fleet:
        found.append(
            "The site has no meter readings, so people's use and PV are taken to be as forecast."
        )
    elif not settings.measurements.has_meters:
        found.append(
            "The site has no measurements, so this is the day-ahead stage alone, scored as if "
            "the forecasts came true."
        )
    elif settings.real_time.responding and is_stored:
        found.append(
            "real_time.responding is set, but stored readings are taken as the baseline: any "
            "response that they already hold is counted again."
        )
    if settings.guard.enabled and (settings.measurements.has_meters or market.fleet):
        found.append(
            "The guard saw each interval's true mean power, with no delay, no silent home and no "
            "swing within the interval. That flatters it: a real street will do worse."
        )
    elif settings.guard.enabled:
        found.append("With no measurements the guard has nothing to see, so it did not act.")
    if in_advance:
        names = [name for quantity, name in _NAMES.items() if quantity in in_advance]
        subject = "forecasts are" if len(names) > 1 else "forecast is"
        found.append(
            f"The {listed(names)} {subject} taken as known in advance: a file or a service cannot "
            "say what was known at gate closure."
        )
    if recalled := [day for day in days if day["stored_runs"]]:
        found.append(
            f"Inputs come from earlier runs on {count(len(recalled), 'day')}, "
            f"first {recalled[0]['day']}."
        )
    if changed:
        found.append(
            f"Not every day saw the same {', '.join(changed)}: it changed during the backtest, or "
            "differs on a worker. Run again if the change touches these days."
        )
    warned = [day for day in days if day["warnings"]]
    if warned:
        first = warned[0]["warnings"].splitlines()[0]
        found.append(
            f"The inputs have warnings on {count(len(warned), 'day')}. {warned[0]['day']}: {first}"
        )
    if len(warned) > 1 or len(skipped) > _SHOWN:
        found.append("`fairfeeder export SITE days` lists every day's problems and warnings.")
    return tuple(found)
