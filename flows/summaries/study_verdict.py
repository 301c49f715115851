"""A study's answer in plain words, and what its reader must know before trusting it."""

from dataclasses import dataclass
from typing import Literal

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import count
from fairfeeder.flows.summaries.seasons import seasons_covered
from fairfeeder.flows.summaries.study_findings import LEAST_CHANGE, MARKETS, Findings, Row
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.study_tables import STRONG, WEAK

_NAMES = {
    "nothing": "doing nothing",
    "volt-var": "volt-var curves in the inverters",
    "market": "the market",
    "market-guard": "the market with its guard",
}
_LEAST_KWH = 0.5
_LOSSES = {
    "curtailed_kwh": "of PV lost",
    "shed_kwh": "that people go without",
    "car_undelivered_kwh": "that cars lack",
    "heat_unmet_kwh": "of heat not delivered",
}


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "caution", "bad"]
    headline: str
    points: tuple[tuple[str, str], ...]
    """Each is a label and its sentences."""


def verdict_of(run: StoredRun, with_households: bool = True) -> Verdict:
    found = Findings(run)
    nothing, choice = found.options()[0], found.choice()
    tone: Literal["good", "caution", "bad"]
    if choice is None:
        tone, headline = "bad", "This street is in trouble, and no option studied makes it safe."
    elif choice is nothing:
        tone, headline = "good", "This street is not in trouble on these days. Do nothing."
    else:
        tone = "caution"
        headline = f"This street is in trouble. The cheapest safe option is {in_words(choice)}."
    if found.disagreeing():
        tone = "bad" if choice is None else "caution"
        headline += " But that depends on the guessed cable."
    shown = choice or found.nearest_to_safe()
    is_cure = shown is not None and shown is not nothing
    points = [
        ("The street", _trouble(found)),
        ("The cost", _cost(found, shown) if shown and is_cure else ""),
        ("The homes", _homes(found, shown, with_households) if shown and is_cure else ""),
        ("A market", _market(found, choice)),
        ("Failed", _failures(found)),
        ("The guess", _guess(found) if found.is_guessed else ""),
        ("More PV", _hosting(found) if found.hosting is not None else ""),
    ]
    return Verdict(tone, headline, tuple((label, text) for label, text in points if text))


def in_words(row: Row) -> str:
    if row["option"] != "fixed-limit":
        return _NAMES.get(row["option"], f"“{row['option']}”")
    return f"a fixed limit {limits_of(row)}" if limits_of(row) else "a fixed limit"


def limits_of(row: Row) -> str:
    limits = {"export": row["export_limit_kw"], "devices": row["device_limit_kw"]}
    given = [f"{kw:g} kW on {what}" for what, kw in limits.items() if kw is not None]
    return f"of {listed(given)}" if given else ""


def advice(found: Findings, future: str, feeder: str) -> str:
    if (choice := found.choice(future, feeder)) is None:
        return "no option is safe"
    if choice["option"] == "nothing":
        return "nothing is needed"
    return f"the cheapest safe option is {in_words(choice)}"


def _money(found: Findings, amount: float) -> str:
    return f"{amount:z,.2f} {found.run.record.currency}"


def _trouble(found: Findings) -> str:
    row, settings = found.options()[0], found.run.record.settings
    hours, exporting = row["past_margin_hours"], row["exporting_hours"]
    skipped = found.details["skipped_days"]
    left_out = f" The figures leave out {count(skipped, 'day')}, for bad data." if skipped else ""
    if not hours:
        total = count(row["hours"], "hour")
        return f"With nothing done, the feeder is well past a limit in none of {total}.{left_out}"
    causes = {"too much export": exporting, "too much draw": hours - exporting}
    cause = listed(
        f"from {name}" if own == hours else f"{own:,g} from {name}"
        for name, own in causes.items()
        if own
    )
    band, reached = settings["feeder"], []
    if (row["max_voltage_pu"] or 0) > band["max_voltage_pu"]:
        highest, limit = row["max_voltage_pu"], band["max_voltage_pu"]
        reached.append(f"the voltage rises to {highest:.1%} of nominal (limit {100 * limit:g}%)")
    if (row["min_voltage_pu"] or 1) < band["min_voltage_pu"]:
        lowest, limit = row["min_voltage_pu"], band["min_voltage_pu"]
        reached.append(f"the voltage falls to {lowest:.1%} of nominal (limit {100 * limit:g}%)")
    if (row["max_loading_pct"] or 0) > 100:
        reached.append(f"a line or transformer carries {row['max_loading_pct']:.0f}% of its rating")
    worst = f" At worst, {listed(reached)}." if reached else ""
    return (
        f"With nothing done, the feeder is well past a limit in {hours:,g} of "
        f"{count(row['hours'], 'hour')}, {cause}. That is {hours / row['hours']:.1%}, and up to "
        f"{settings['study']['max_hours_pct']:g}% counts as safe.{worst}{left_out}"
    )


def _cost(found: Findings, row: Row) -> str:
    nothing = found.options()[0]
    parts = [
        f"{more:,.0f} kWh {what}"
        for key, what in _LOSSES.items()
        if (more := row[key] - nothing[key]) >= _LEAST_KWH
    ]
    if row["outlay"]:
        yearly = _money(found, found.details["options"][row["option"]]["cost_per_year"])
        parts.append(f"these days' share of {yearly} a year")
    subject = "It" if row["safe"] else f"Nearest to safe is {in_words(row)}. It"
    left = (
        count(row["past_margin_hours"], "such hour") if row["past_margin_hours"] else "no such hour"
    )
    verb = "saves" if row["cost"] <= -LEAST_CHANGE else "costs"
    return (
        f"{subject} leaves {left}, and {verb} the street "
        f"{_money(found, abs(row['cost']))} in {count(found.details['days'], 'day')}"
        + (f": {listed(parts)}." if parts else ".")
    )


def _homes(found: Findings, row: Row, with_households: bool) -> str:
    change = found.bills(row["option"]).change
    more, less = change[change >= LEAST_CHANGE], change[change <= -LEAST_CHANGE]
    today = "today" if found.details["options"]["nothing"]["keeps_contracts"] else "with no market"
    apart = " Its own cost is in no bill." if row["outlay"] else ""
    nothing, lacks = found.options()[0], _LOSSES.keys() - {"curtailed_kwh"}
    if not less.empty and sum(row[key] - nothing[key] for key in lacks) >= _LEAST_KWH:
        apart += " A home that goes without pays less, which is no gain."
    if more.empty and less.empty:
        return f"Every home's bill is the same as {today}.{apart}"

    def side(homes: int, name: object, amount: float, way: str, verb: str) -> str:
        who = f"{name} {verb} most" if with_households else f"the most that one {verb} is"
        pay = "home pays" if homes == 1 else "homes pay"
        return f"{homes:,} {pay} {way}, and {who}{':' * with_households} {_money(found, amount)}."

    losers, winners = f"No home pays more than {today}.", "No home pays less."
    if not more.empty:
        losers = side(len(more), more.idxmax(), more.max(), f"more than {today}", "loses")
    if not less.empty:
        winners = side(len(less), less.idxmin(), -less.min(), "less", "gains")
    return f"{losers} {winners}{apart}"


def _market(found: Findings, choice: Row | None) -> str:
    market = found.best_market()
    if market is None or market["failed_days"]:
        return ""
    if choice is not None and choice["based_on"] in MARKETS:
        others = [row for row in found.options()[1:] if row["based_on"] not in MARKETS]
        text = "No option studied is safe without one." if others else ""
        if rival := min((r for r in others if r["safe"]), key=lambda r: r["cost"], default=None):
            text = (
                f"Without one, {in_words(rival)} is safe too, for {_money(found, rival['cost'])}."
            )
        uncounted = "What it costs to run, in controllers and in time, is not counted."
        return text if choice["outlay"] else f"{text} {uncounted}".strip()
    if not market["safe"]:
        hours = count(market["past_margin_hours"], "hour")
        return f"Do not count on it here: {in_words(market)} leaves {hours} well past a limit."
    otherwise = [found.choice(feeder=feeder) for feeder in found.disagreeing()]
    is_unsure = any(row is None or row["based_on"] in MARKETS for row in otherwise)
    needless = "On the feeder as given, no market is needed" if is_unsure else "No market is needed"
    if choice is not None and choice["option"] == "nothing":
        return f"{needless}."
    return f"{needless}: {in_words(market)} is safe too, for {_money(found, market['cost'])}."


def _failures(found: Findings) -> str:
    return " ".join(
        f"“{row['option']}” failed on {count(row['failed_days'], 'day')}, so it does not count as "
        "safe."
        for row in found.options()
        if row["failed_days"]
    )


def _guess(found: Findings) -> str:
    factor, now = found.run.record.settings["study"]["guess_factor"], found.futures[0]
    times = f"{factor:g} times the impedance"
    if not found.disagreeing():
        limits = [(found.choice(now, feeder) or {}) for feeder in (WEAK, STRONG)]
        text = f"The feeder is a guess, but the answer holds from {1 / factor:.2g} to {times}."
        if all(row.get("option") == "fixed-limit" for row in limits):
            weak, strong = (limits_of(row).removeprefix("of ") for row in limits)
            text += f" The limit does not: it is {weak} if weak, and {strong} if strong."
        return text
    return (
        f"If the feeder is weak, with {times}, {advice(found, now, WEAK)}. If it is strong, with "
        f"{1 / factor:.2g} times, {advice(found, now, STRONG)}. Ask the network operator for the "
        "cable's data before you decide."
    )


def hosted(found: Findings, row: Row) -> str:
    """In kWp."""
    at_least = "at least " * found.hosts_even_more(row["option"])
    return f"{at_least}{row['hosting_kwp']:,.0f}"


def _hosting(found: Findings) -> str:
    nothing, *others = found.options()
    best = max([nothing, *others], key=lambda row: row["hosting_kwp"])
    has = f"The street has {found.details['pv_kwp']:,.0f} kWp."
    if not best["hosting_kwp"]:
        return f"{has} No size of PV that was tried is hosted under any option."
    text = f"{has} With nothing done it hosts {hosted(found, nothing)} kWp"
    if best is nothing:
        return f"{text}."
    return f"{text}, and with “{best['option']}” {hosted(found, best)} kWp, which is the most."


def cautions(found: Findings) -> list[str]:
    record, details = found.run.record, found.details
    options, futures = details["options"], list(details["futures"].values())
    own = record.settings["backtest"]
    notes = [seasons_covered(found.days, record.timezone)]
    markets = [options[row["option"]] for row in found.options() if row["based_on"] in MARKETS]
    if not options["nothing"]["keeps_contracts"]:
        notes.append(
            "No present prices are given, so today's bill is taken to be the site's wholesale "
            "price and tariff with no market. Give study.import_price and study.export_price."
        )
    elif not all(market["keeps_contracts"] for market in markets):
        notes.append(
            "A market's bills include the move from today's contracts to the site's own prices. "
            "That is no cure for the feeder, so the cost of an option leaves it out."
        )
    if responding := [market for market in markets if market["people_respond"]]:
        notes.append(
            "In a market, people are taken to answer prices with an elasticity of "
            f"{responding[0]['elasticity']:g}, unless the households file gives theirs."
        )
    if any(market["has_guard"] for market in markets):
        notes.append(
            "The guard sees each interval's true mean power, with no delay and no silent home. "
            "That flatters it."
        )
    if any(row["based_on"] == "fixed-limit" for row in found.options()):
        notes.append("The fixed limit is chosen with hindsight of these days. That flatters it.")
    is_scaled = any(keys["pv_factor"] != 1 for keys in (*futures, own))
    if (roofs := details["net_metered_roofs"]) and (is_scaled or found.hosting is not None):
        notes.append(
            f"At {count(roofs, 'home')} only the surplus is metered, and not the roof. Scaling "
            "that understates how export grows, so more PV brings trouble sooner than shown."
        )
    if (roofs := details["unknown_pv_sizes"]) and found.hosting is not None:
        notes.append(f"At {count(roofs, 'home')} the highest reading stands in for the kWp.")
    added = [keys[kind] for keys in (*futures, own) for kind in ("cars", "batteries")]
    added += [
        o["set"].get(f"backtest.{k}") for o in options.values() for k in ("cars", "batteries")
    ]
    if any(added):
        notes.append("Added cars and batteries are synthetic, at homes picked by a fixed seed.")
    notes.append(
        f"Powers are means over {record.interval_minutes} minutes, which hide short peaks."
    )
    return notes
