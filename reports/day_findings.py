"""What a day's plans come to, in sentences and tables."""

import numpy as np

from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.wording import LIMIT_KINDS, count
from fairfeeder.reports.day import ReportDay
from fairfeeder.reports.limits import (
    breach,
    limit_name,
    network_limits,
    quantity,
    ranked,
    with_margin,
)
from fairfeeder.reports.page import PageTable, Tile, Tone, Verdict
from fairfeeder.reports.wording import POLICIES, UNKNOWN, amount, capitalised, number, share

_MOST_LIMITS = 12
_ENOUGH_SERVED = 0.8
_FIXED_SUPPLIES = {"islanded": "Cut off from the grid", "contracted": "On the contracted supply"}
_FAILURES = {
    "infeasible": "No prices can keep the feeder within its limits during {}.",
    "not-converged": "The solver reached no answer during {}, so those prices may not be the best.",
}


def plan_verdict(day: ReportDay, billing: BillingSettings) -> Verdict:
    units, limits = day.units, network_limits(day.limits)
    sentences = [
        sentence.format(day.when(during))
        for status, sentence in _FAILURES.items()
        if (during := (day.metrics.status == status).to_numpy()).any()
    ]
    if (collapsed := day.metrics.min_voltage_pu.isna().to_numpy()).any():
        sentences.append(f"The voltage collapses during {day.when(collapsed)}.")
    for worst in ranked(limits[limits.broken]).head(1).itertuples():
        name = limit_name(worst.kind, worst.element)
        sentences.append(f"The worst breach is of the {name}: {breach(worst)}.")
    binding = limits[day.tight[limits.interval] & ~limits.broken]
    for kind, rows in list(binding.groupby("kind", sort=False))[:3]:
        name = limit_name(kind, *ranked(rows).element)
        sentences.append(f"The {name} binds during {day.when(day.mask(rows))}.")
    if (short := day.mask(day.limits[(day.limits.kind == "budget") & day.limits.broken])).any():
        sentences.append(
            f"Households' payments do not cover the operator's cost during {day.when(short)}."
        )
    if day.failed.any():
        whole = len(day.starts) * units.interval_hours
        headline = f"The market did not clear for {units.duration(day.failed.sum())} of {whole:g}."
        prices = day.matrix("dlmp")[day.failed]
        low, high = (units.price(float(end(prices))) for end in (np.nanmin, np.nanmax))
        sentences.append(
            f"Where it did not clear, prices run from {low} to {high} {units.per_kwh}. Those are "
            "by-products of the solver, and the wholesale price is billed in their place."
        )
        return Verdict("bad", headline, [*sentences, *_unrelieved(day)])
    if day.unrelieved.any():
        headline = (
            f"The plan leaves the feeder past a limit for {units.duration(day.unrelieved.sum())}."
        )
        return Verdict("bad", headline, [*_unrelieved(day), *sentences, *_capped(day, billing)])
    if day.tight.any():
        headline = (
            "The plan keeps the feeder within its limits all day, and is tight for "
            f"{units.duration(day.tight.sum())}."
        )
    else:
        headline = "The plan leaves the feeder room to spare all day."
        sentences.insert(0, "No voltage, current, import or export limit binds.")
    demand, used = day.total_kwh("demand_forecast_kw"), day.total_kwh("consumption_kw")
    if supply := _FIXED_SUPPLIES.get(day.settings["supply"]["mode"]):
        headline = f"{supply}, the plan serves {share(used, demand)} of forecast demand."
    concerns = [*_concerns(day, used, demand), *_capped(day, billing)]
    tone: Tone = "caution" if short.any() or concerns else "good"
    return Verdict(tone, headline, [*sentences, *concerns, _fairness_line(day)])


def _unrelieved(day: ReportDay) -> list[str]:
    if not day.unrelieved.any():
        return []
    return [
        f"During {day.when(day.unrelieved)} the highest price that market.max_premium allows is "
        f"not enough, by up to {amount(day.metrics.unrelieved_kw[day.unrelieved].max())} kW."
    ]


def _capped(day: ReportDay, billing: BillingSettings) -> list[str]:
    prices = day.matrix("dlmp")
    gaps = np.nan_to_num(np.abs(billing.capped(prices) - prices)).max(axis=1)
    if not (is_held := (gaps > 0.1 ** (day.units.price_digits + 1)) & ~day.failed).any():
        return []
    return [
        f"During {day.when(is_held)} the price cap or floor keeps some homes from seeing the "
        "plan's price, so they may not respond as planned."
    ]


def _concerns(day: ReportDay, used: float, demand: float) -> list[str]:
    """What an operator should hear of, though every interval cleared."""
    rules, found = day.settings["fairness"], []
    if used < _ENOUGH_SERVED * demand:
        found.append(f"Prices hold back {amount(demand - used)} kWh of forecast demand.")
    missed = (day.metrics[f"jain_{rules['basis']}"] < rules["target"] - 1e-6).to_numpy()
    if rules["policy"] == "floor" and missed.any():
        found.append(f"The fairness target is out of reach during {day.when(missed)}.")
    return found


def _welfare_cost(day: ReportDay) -> tuple[float, str]:
    """What fairness cost, and that as a share of the day's demand at the retail price."""
    acted = day.metrics[day.fairness_acted]
    cost = (acted.efficient_welfare - acted.welfare).sum()
    bill = day.settings["market"]["retail_price"] * day.total_kwh("demand_forecast_kw")
    return cost, share(cost, bill)


def _fairness_line(day: ReportDay) -> str:
    units, acted = day.units, day.metrics[day.fairness_acted]
    if acted.empty:
        return "Fairness changed no price."
    before, after = acted.efficient_price_spread.max(), acted.price_spread.max()
    return (
        f"Fairness {'narrows' if after < before else 'takes'} the widest gap between prices from "
        f"{units.price(before)} to {units.price(after)} {units.per_kwh}, at a cost of "
        f"{units.money(_welfare_cost(day)[0])}."
    )


def plan_tiles(day: ReportDay) -> list[Tile]:
    units, prices = day.units, day.matrix("dlmp")
    lowest, highest = float(np.nanmin(prices)), float(np.nanmax(prices))
    demand, used = day.total_kwh("demand_forecast_kw"), day.total_kwh("consumption_kw")
    pv, curtailed = day.total_kwh("pv_forecast_kw"), day.total_kwh("curtailed_kw")
    imported = day.metrics.import_kw
    net = imported.sum(skipna=False) * units.interval_hours
    peak = f"peak {amount(imported.max())} kW in" if imported.max() > 0.05 else ""
    trough = f"{amount(-imported.min())} kW out" if imported.min() < -0.05 else ""
    cost, cost_share = _welfare_cost(day)
    return [
        Tile(
            "Mean price",
            units.price(day.mean_price()),
            units.per_kwh,
            f"from {units.price(lowest)} to {units.price(highest)}",
        ),
        Tile("Consumption", amount(used), "kWh", f"{share(used, demand)} of forecast demand"),
        Tile(
            "PV output",
            amount(pv - curtailed),
            "kWh",
            f"{amount(curtailed)} kWh curtailed ({share(curtailed, pv)})"
            if pv
            else "none forecast",
        ),
        Tile(
            "Net export" if net < -0.05 else "Net import",
            amount(abs(net)),
            "kWh",
            ", ".join(filter(None, [peak, trough])),
        ),
        Tile(
            "Cost of fairness", number(cost, 2), units.currency, f"{cost_share} of the retail bill"
        ),
    ]


def fairness_findings(day: ReportDay) -> tuple[list[str], PageTable | None]:
    units, rules, acted = day.units, day.settings["fairness"], day.fairness_acted
    index = day.metrics[f"jain_{rules['basis']}"]
    sentences = [f"The {rules['policy']} policy {POLICIES[rules['policy']]}."]
    if acted.any():
        cost, cost_share = _welfare_cost(day)
        before, after = day.mean_price("efficient_dlmp", acted), day.mean_price("dlmp", acted)
        sentences.append(
            f"It moved prices during {day.when(acted)} and cost {units.money(cost)} of welfare, or "
            f"{cost_share} of the day's demand at the retail price."
        )
        if after > before:
            sentences.append(
                "It works partly by raising the cheaper prices. The operator keeps none of that: "
                "settlement returns its surplus to households."
            )
    elif index.notna().any():
        sentences.append(f"It changed no price. The index is never below {number(index.min(), 4)}.")
    else:
        sentences.append("It changed no price.")
    if index.isna().any():
        sentences.append(
            f"The index is undefined during {day.when(index.isna().to_numpy())}: it needs two "
            "aggregators that are served, and prices that stay above zero with the tariff."
        )
    return sentences, _fairness_table(day) if acted.any() else None


def _fairness_table(day: ReportDay) -> PageTable:
    units, acted = day.units, day.fairness_acted
    during = day.metrics[acted]

    def row(label: str, without: float, with_it: float, digits: int) -> list[str]:
        if digits != 2:
            # The change is that of the figures shown, unless it is money, which is quoted above.
            without, with_it = round(without, digits), round(with_it, digits)
        change = number(with_it - without, digits, signed=True)
        return [label, number(without, digits), number(with_it, digits), change]

    def compared(label: str, column: str, how: str, digits: int) -> list[str]:
        both = during[[f"efficient_{column}", column]].dropna().agg(how)
        return row(label, both.iloc[0], both.iloc[1], digits)

    digits = units.price_digits
    means = day.mean_price("efficient_dlmp", acted), day.mean_price("dlmp", acted)
    highest = (float(np.nanmax(day.matrix(column)[acted])) for column in ("efficient_dlmp", "dlmp"))
    return PageTable(
        ("While it acted", "Without", "With", "Change"),
        [
            compared(f"Widest price gap ({units.per_kwh})", "price_spread", "max", digits),
            row(f"Highest price ({units.per_kwh})", next(highest), next(highest), digits),
            row(f"Mean price ({units.per_kwh})", *means, digits),
            compared("Mean index, by need", "jain_need", "mean", 4),
            compared("Mean index, by households", "jain_households", "mean", 4),
            compared(f"Welfare ({units.currency})", "welfare", "sum", 2),
        ],
    )


def limits_table(day: ReportDay) -> PageTable | None:
    limits = network_limits(day.limits)
    ranking, rows = ranked(limits), []
    for row in ranking.head(_MOST_LIMITS).itertuples():
        own = limits[(limits.kind == row.kind) & (limits.element == row.element)]
        kind = LIMIT_KINDS[row.kind]
        states = [
            f"Broken during {day.when(day.mask(own[own.broken]))}, at worst {breach(row)}."
            * bool(row.broken),
            f"Binds at {quantity(kind, row.limit)}{with_margin(row, 'up to ')} "
            f"during {day.when(day.mask(own[~own.broken]))}." * bool(row.broken < row.intervals),
        ]
        worth = (
            UNKNOWN if np.isnan(row.worth) else f"{day.units.money(row.worth)} per {kind.relief}"
        )
        rows.append(
            [capitalised(limit_name(row.kind, row.element)), " ".join(states).strip(), worth]
        )
    more = len(ranking) - len(rows)
    note = f"The limits table in the store has {count(more, 'more limit')}." if more else ""
    return PageTable(("Limit", "What happened", "Worth of relief"), rows, 2, note) if rows else None


def solver_notes(day: ReportDay) -> list[str]:
    notes = day.metrics.note
    return [f"{day.when((notes == note).to_numpy())}: {note}" for note in notes.dropna().unique()]


def amendments_table(day: ReportDay, planned: ReportDay) -> PageTable:
    """Each amendment over the intervals that it rules, against the day-ahead plan."""
    units, rows = day.units, []
    amendments = day.plans[1:]
    ruler = np.searchsorted(
        [plan.record.as_of.timestamp() for plan in amendments],
        [start.timestamp() for start in day.starts],
        side="right",
    )
    extra_kwh = (day.metrics.import_kw - planned.metrics.import_kw) * units.interval_hours
    for position, plan in enumerate(amendments, 1):
        rules = ruler == position
        changes = ["overruled", "", ""]
        if rules.any():
            dearer = day.mean_price(during=rules) - planned.mean_price(during=rules)
            more = extra_kwh[rules].sum(skipna=False)
            changes = [day.when(rules), amount(more, signed=True), units.price(dearer, signed=True)]
        why = (
            *plan.record.triggers,
            *["Only schedules and limits changed."] * plan.record.keeps_prices,
        )
        rows.append([day.clock(plan.record.as_of), " ".join(why), *changes])
    header = (
        "Decided",
        "Why",
        "In force",
        "Change in import (kWh)",
        f"Change in mean price ({units.per_kwh})",
    )
    note = "Changes are from the day-ahead plan, over the time that the amendment is in force."
    return PageTable(header, rows, 3, note)
