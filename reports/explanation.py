"""Why a home paid what it did on a day: one page, in its member's language."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from markupsafe import Markup

from fairfeeder.core.statements import apportion, currency_decimals
from fairfeeder.flows.billing.letters import Letters
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.wording import clock
from fairfeeder.forecasts.contacts import Language
from fairfeeder.readers.timegrid import moment_at
from fairfeeder.reports.guard_acts import acts_on_a_home
from fairfeeder.reports.home_day import DayBill, ExplainedDay, explained_day
from fairfeeder.reports.home_limits import LIFTED_BY, past_limits
from fairfeeder.reports.language import Words, phrase, words_in
from fairfeeder.reports.member_terms import LIMIT_LABELS, LIMIT_MEANINGS, terms_in_words
from fairfeeder.reports.page import static_text, templates
from fairfeeder.reports.saving import destination, page_names, save_page
from fairfeeder.reports.wording import Units

_NOTICED = 0.02
"""The share of the retail price from which a part of the price is a cause worth naming."""
_LIMITS = {**LIMIT_LABELS, "import_limit_kw": phrase("Limit for the whole home")}
_MEANINGS = {
    **LIMIT_MEANINGS,
    "import_limit_kw": phrase(
        "The limit for the whole home also counts the rest of your expected use. Going past a "
        "limit costs no penalty."
    ),
}
_CAUSES = {
    ("losses", True): phrase("{change} for losses in the lines."),
    ("losses", False): phrase("{change} for losses in the lines."),
    ("feeder", True): phrase(
        "{change} because the local lines are at their limit, and using less here relieves them."
    ),
    ("feeder", False): phrase(
        "{change} because the local lines are at their limit, and using more or feeding in less "
        "here relieves them."
    ),
    ("sharing", True): phrase("{change} to share the lines fairly among neighbours."),
    ("sharing", False): phrase("{change} to share the lines fairly among neighbours."),
    ("cap", True): phrase("{change} because the price floor holds."),
    ("cap", False): phrase("{change} because the price cap holds."),
}
_FIXED_SUPPLY = phrase("{change} to match demand to the community's fixed supply.")


@dataclass(frozen=True)
class IntervalRow:
    start: str
    figures: list[str]
    cause: str
    limits: str
    is_noticed: bool
    """Whether more than the wholesale price and the losses made its price."""


@dataclass(frozen=True)
class _Telling:
    day: ExplainedDay
    words: Words
    units: Units

    def price(self, value: float, signed: bool = False) -> str:
        return self.words.number(value, self.units.price_digits, signed=signed)

    def start(self, at: int) -> str:
        record = self.day.record
        return clock(moment_at(self.day.period.edges[at]), record.day, ZoneInfo(record.timezone))

    def causes(self, at: int) -> Iterator[str]:
        """Their figures add up to the price as it is shown."""
        day, say, scale = self.day, self.words.say, 10**self.units.price_digits
        exact = {name: part[at] for name, part in day.parts.items()}
        # Every neighbour is told the same wholesale price, so the other parts take the rounding.
        wholesale, shown = (
            round(float(price), self.units.price_digits)
            for price in (exact.pop("wholesale"), day.price[at])
        )
        units = apportion(np.array([*exact.values()]) * scale, round((shown - wholesale) * scale))
        parts = dict(zip(exact, units / scale, strict=True))
        if day.unpublished[at]:
            yield say("No price was published in time.")
        elif day.not_optimal[at]:
            yield say("The market found no price for this time.")
        if day.not_optimal[at] and day.price[at] != day.billing.capped(day.parts["wholesale"][at]):
            return  # Release 0.1.0 billed the solver's by-product.
        yield say("Wholesale price {price}.", price=self.price(wholesale))
        is_fixed = day.record.settings["supply"]["mode"] != "market"
        for name, part in parts.items():
            if part:
                cause = _FIXED_SUPPLY if name == "feeder" and is_fixed else _CAUSES[name, part > 0]
                yield say(cause.message, change=self.price(part, signed=True))
        if day.unrelieved[at]:
            yield say("The price may rise no further, though the lines are still overloaded.")
        if day.bill:
            yield from self._about_the_bill(day.bill, at)

    def _about_the_bill(self, bill: DayBill, at: int) -> Iterator[str]:
        row, say = bill.rows.iloc[at], self.words.say
        if (first := self.price(row.billed_day_ahead_price)) != self.price(row.billed_price):
            yield say("The day before, the price was set at {price}.", price=first)
            if self.day.billing.rule == "two-settlement":
                planned = self.words.number(row.day_ahead_kwh, 3)
                yield say("The {energy} kWh planned for you keep that price.", energy=planned)
        if row.estimated:
            yield say("The energy is estimated, for want of a measured reading.")

    def limits(self, at: int) -> Iterator[str]:
        day, words = self.day, self.words
        for name, label in _LIMITS.items():
            if not math.isnan(limit_kw := day.limits_kw[name][at]):
                yield f"{words.of(label)} {words.kw(limit_kw)}."
        acts = day.acts[day.acts.interval_start == moment_at(day.period.edges[at])]
        if len(acts):
            yield from acts_on_a_home(acts, day.record.day, ZoneInfo(day.record.timezone), words)
        if day.bill and not day.bill.rows.estimated[at]:
            net_kw = day.bill.rows.billed_kwh[at] / day.period.hours
            over = past_limits(net_kw, {name: kw[at] for name, kw in day.limits_kw.items()})
            over = {
                name: kw * (not acts.act.isin(LIFTED_BY[name]).any()) for name, kw in over.items()
            }
            if over["export_limit_kw"]:
                yield words.say(
                    "You fed in {power}, which is above the limit.", power=words.kw(-net_kw)
                )
            if over["import_limit_kw"]:
                yield words.say(
                    "You took {power}, which is above the limit.", power=words.kw(net_kw)
                )

    def row(self, at: int) -> IntervalRow:
        day, number = self.day, self.words.number
        figures = [self.price(day.price[at])]
        if day.billing.is_local:
            figures.append(self.price(day.price[at] - day.parts["wholesale"][at]))
        if day.bill:
            row, digits = day.bill.rows.iloc[at], currency_decimals(self.units.currency) + 1
            amount = number(row.day_ahead_amount + row.real_time_amount, digits)
            figures = [number(row.import_kwh, 3), number(row.export_kwh, 3), *figures, amount]
        least = _NOTICED * day.record.settings["market"]["retail_price"]
        is_noticed = any(abs(day.parts[n][at]) >= least for n in ("feeder", "sharing", "cap"))
        cause, limits = " ".join(self.causes(at)), " ".join(self.limits(at))
        return IntervalRow(
            self.start(at), figures, cause, limits, is_noticed or day.not_optimal[at]
        )

    def lines(self, bill: DayBill) -> tuple[list[tuple[str, float]], float]:
        """What the day comes to, and its total, rounded so that they add up."""
        say, sums, is_local = (
            self.words.say,
            bill.rows.sum(numeric_only=True),
            self.day.billing.is_local,
        )
        exact = {
            say("Local part") if is_local else say("Energy"): sums.day_ahead_amount
            + sums.real_time_amount,
            say("Tariff"): 0.0 if is_local else sums.tariff_kwh * self.day.tariff,
            say("Standing charge"): bill.standing_charge,
            say("Battery on call"): -sums.reserve,
            say("Rebate") if sums.rebate >= 0 else say("Share of the shortfall"): -sums.rebate,
        }
        scale = 10 ** currency_decimals(self.units.currency)
        units = apportion(np.array(list(exact.values())) * scale)
        lines = [(label, n / scale) for label, n in zip(exact, units, strict=True) if exact[label]]
        return lines, units.sum() / scale

    def lead(self, bill: DayBill) -> str:
        amounts = (bill.rows.day_ahead_amount + bill.rows.real_time_amount).to_numpy()
        at, words = int(amounts.argmax()), self.words
        if round(amounts[at], currency_decimals(self.units.currency)) <= 0:
            return ""
        price = f"{self.price(self.day.price[at])} {self.units.per_kwh}"
        return words.say(
            "The interval from {time} cost you most: {amount}, at a price of {price}.",
            time=self.start(at),
            amount=words.money(amounts[at], self.units.currency),
            price=price,
        )


def write_explanation(site: Site, household: str, day: date, output: Path | None = None) -> Path:
    found = explained_day(site, household, day)
    # Named as among all of the day's homes, so that no two share a file.
    name = page_names(found.households)[found.households.index(found.household)]
    return save_page(destination(site, f"{day}-{name}", output), explanation_page(site, found))


def explanation_page(site: Site, found: ExplainedDay, language: Language | None = None) -> str:
    """It has no script, loads nothing, and shows nobody else's data."""
    name, day = found.household, found.record.day
    words = words_in(language or Letters.drafted(site, [name]).to(name).language)
    telling, bill = _Telling(found, words, Units.of(found.record)), found.bill
    lines, total = telling.lines(bill) if bill else ([], 0.0)
    terms = found.billing.model_dump() | {"tariff": found.tariff}
    return (
        templates()
        .get_template("explanation.html")
        .render(
            **words.for_templates(),
            style=Markup(static_text("statement.css")),
            day=found,
            date=words.full_date(day),
            units=telling.units,
            rows=[telling.row(at) for at in range(len(found.period))],
            lines=lines,
            total=total,
            lead=telling.lead(bill) if bill else "",
            meanings=[
                words.of(meaning)
                for name, meaning in _MEANINGS.items()
                if not np.isnan(found.limits_kw[name]).all()
            ],
            terms=" ".join(terms_in_words(terms, telling.units, words)),
            money=lambda value: words.number(value, currency_decimals(found.record.currency)),
        )
    )
