"""A home's prices in words and bars: which hours are cheap, which dear, and why."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.statements import apportion
from fairfeeder.reports.language import NO_BREAK, Words, phrase
from fairfeeder.reports.member_terms import LIMIT_LABELS, LIMIT_MEANINGS
from fairfeeder.reports.wording import Units, capitalised
from fairfeeder.web.day_plans import HomeDay
from fairfeeder.web.pages.times import edge, span, spans

LEVELS = {"cheap": phrase("Cheap"), "dear": phrase("Dear"), "usual": phrase("Usual")}
_NOTICED = 0.02
"""The share of the retail price from which a difference is worth a word."""
_TICKS = ("00:00", "06:00", "12:00", "18:00")
_PARTS = {
    "wholesale": phrase("Wholesale price"),
    "losses": phrase("Losses in the lines"),
    "feeder": phrase("Full local lines"),
    "sharing": phrase("Fair sharing"),
    "cap": phrase("Price cap or floor"),
    "tariff": phrase("Fees and taxes"),
}
_WHY_HIGH = {
    "wholesale": phrase("electricity costs more on the wholesale market then"),
    "losses": phrase("more is lost in the local lines when they are busy"),
    "feeder": phrase("the local lines are full, and a higher price asks everyone to use less"),
    "sharing": phrase("scarce room on the local lines is being shared out evenly among neighbours"),
    "cap": phrase("the price floor holds it up"),
}
_NO_DISCOUNT = phrase("a discount that holds for most of the day does not hold then")
_EVERY = {60: phrase("Every hour"), 30: phrase("Every half-hour"), 15: phrase("Every quarter-hour")}


@dataclass(frozen=True)
class Bar:
    """In percent of the chart's height."""

    bottom: float
    height: float
    style: str


def bars(values: Floats, styles: list[str], low: float, high: float) -> list[Bar]:
    """From a baseline of 0, which lies between `low` and `high`."""
    scale = 100 / ((high - low) or 1)
    return [
        Bar(round((min(value, 0) - low) * scale, 1), round(abs(value) * scale, 1), style)
        for value, style in zip(values.tolist(), styles, strict=True)
    ]


@dataclass(frozen=True)
class PriceExplanation:
    heading: str
    sentence: str
    rows: list[tuple[str, str, str, bool]]
    """A part, its price then and usually, and whether it is the main cause."""
    columns: tuple[str, str]
    totals: tuple[str, str]


@dataclass(frozen=True)
class DayPrices:
    day: HomeDay
    name: str
    """Today or tomorrow, as within a sentence."""
    now: int
    """The current interval, which is negative for a day to come."""
    words: Words

    @property
    def title(self) -> str:
        return capitalised(self.name)

    @property
    def date(self) -> str:
        return self.words.date(self.day.day, "MMMMEd")

    @property
    def table_title(self) -> str:
        return self.words.of(_EVERY[self.day.period.minutes])

    def figure(self, price: float) -> str:
        return self.words.number(price, self.units.price_digits)

    @cached_property
    def units(self) -> Units:
        return Units.of(self.day.plans[0])

    @cached_property
    def price(self) -> Floats:
        return self.day.import_price.round(self.units.price_digits)

    @property
    def _noticed(self) -> float:
        return _NOTICED * self.day.terms.market.retail_price

    @cached_property
    def is_cheap(self) -> Bools:
        """The day's lowest quarter, if it stands out from the middle."""
        low, middle = np.quantile(self.price, [0.25, 0.5])
        return self.price <= min(low, middle - self._noticed)

    @cached_property
    def is_dear(self) -> Bools:
        middle, high = np.quantile(self.price, [0.5, 0.75])
        return self.price >= max(high, middle + self._noticed)

    def level(self, at: int) -> str:
        return "cheap" if self.is_cheap[at] else "dear" if self.is_dear[at] else "usual"

    def bars(self, low: float, high: float) -> list[Bar]:
        styles = [self.level(at) + " past" * (at < self.now) for at in range(len(self.price))]
        return bars(self.price, styles, low, high)

    @cached_property
    def ticks(self) -> list[tuple[float, str]]:
        """The position in percent, and the label. On a day of 23 or 25 hours they are uneven."""
        starts = [edge(self.day.period, at) for at in range(len(self.price))]
        return [
            (round(100 * at / len(starts), 2), start)
            for at, start in enumerate(starts)
            if start in _TICKS
        ]

    @property
    def marker(self) -> float | None:
        """The middle of the current interval, in percent of the day."""
        return round(100 * (self.now + 0.5) / len(self.price), 2) if self.now >= 0 else None

    @property
    def hours(self) -> list[tuple[str, str, str, str]]:
        """A level, its label, its spans of time, and a figure."""
        words, low, high = self.words, self.figure(self.price.min()), self.figure(self.price.max())
        levels = {
            "cheap": (self.is_cheap, words.say("from {price}", price=low)),
            "dear": (self.is_dear, words.say("up to {price}", price=high)),
        }
        return [
            (level, words.of(LEVELS[level]), spans(self.day.period, chosen, words), figure)
            for level, (chosen, figure) in levels.items()
            if chosen.any()
        ]

    @property
    def limits(self) -> list[tuple[str, str, str, str]]:
        """A label, how much, when, and what it means."""
        words, found = self.words, []
        for name, label in LIMIT_LABELS.items():
            limits_kw = self.day.limits_kw[name]
            if (is_limited := ~np.isnan(limits_kw)).any():
                ends = (words.amount(float(end(limits_kw))) for end in (np.nanmin, np.nanmax))
                when = spans(self.day.period, is_limited, words)
                when = words.say("all day") if is_limited.all() else when
                figure = f"{words.between(*ends)}{NO_BREAK}kW"
                found.append((words.of(label), figure, when, words.of(LIMIT_MEANINGS[name])))
        return found

    @property
    def table(self) -> tuple[list[str], list[tuple[str, str, list[str]]]]:
        """The headings, and each interval's level, start and figures."""
        words = self.words
        columns = {
            words.say("You pay"): list(map(self.figure, self.price.tolist())),
            words.say("Feed-in earns"): list(map(self.figure, self.day.price.tolist())),
        }
        for name, label in LIMIT_LABELS.items():
            if not np.isnan(limits_kw := self.day.limits_kw[name]).all():
                columns[f"{words.of(label)}, kW"] = [
                    "" if math.isnan(kw) else words.amount(kw) for kw in limits_kw.tolist()
                ]
        rows = enumerate(zip(*columns.values(), strict=True))
        return list(columns), [(self.level(at), edge(self.day.period, at), [*r]) for at, r in rows]

    def explanation(self, at: int, heading: str) -> PriceExplanation:
        """Why this interval costs more than the day's median one."""
        period, price, words = self.day.period, self.figure, self.words
        usual = int(self.price.argsort(kind="stable")[(len(self.price) - 1) // 2])
        then, usually = self._rounded_parts(at), self._rounded_parts(usual)
        cause = max(_WHY_HIGH, key=lambda part: then[part] - usually[part])
        # A part may also be higher only because it is a discount at other times.
        is_charged = cause == "wholesale" or then[cause] > 0
        more = f"{price(self.price[at] - self.price[usual])} {self.units.per_kwh}"
        sentence = words.say(
            "{time} costs {price} more than usual, mostly because {cause}.",
            time=span(period, at, at + 1),
            price=more,
            cause=_WHY_HIGH[cause] if is_charged else _NO_DISCOUNT,
        )
        rows = [
            (words.of(label), price(then[part]), price(usually[part]), part == cause)
            for part, label in _PARTS.items()
            if then[part] or usually[part] or part == "wholesale"
        ]
        totals = price(self.price[at]), price(self.price[usual])
        columns = edge(period, at), words.of(LEVELS["usual"])
        return PriceExplanation(heading, sentence, rows, columns, totals)

    def _rounded_parts(self, at: int) -> dict[str, float]:
        """So that the figures as shown add up to the price as shown."""
        scale = 10**self.units.price_digits
        exact = np.array([self.day.parts[part][at] for part in _PARTS])
        rounded = apportion(exact * scale, round(self.price[at] * scale)) / scale
        return dict(zip(_PARTS, rounded.tolist(), strict=True))


def why_dear(days: list[DayPrices]) -> PriceExplanation | None:
    """Of the current interval if it is dear, or else of the dearest to come."""
    if days and days[0].now >= 0 and days[0].is_dear[days[0].now]:
        return days[0].explanation(days[0].now, days[0].words.say("Why it is dear now"))
    for day in days:
        if (is_ahead := day.is_dear & (np.arange(len(day.price)) >= day.now)).any():
            at = int(np.where(is_ahead, day.price, -np.inf).argmax())
            when = day.words.say("{day} at {time}", day=day.name, time=edge(day.day.period, at))
            return day.explanation(at, day.words.say("Why it is dear {when}", when=when))
    return None


def cheapest_ahead(days: list[DayPrices]) -> str:
    lowest, advice = np.inf, ""
    for day in days:
        first, width = max(day.now, 0), round(1 / day.day.period.hours)
        if len(ahead := day.price[first:]) < width:
            continue
        means = np.convolve(ahead, np.ones(width) / width, "valid").round(9)
        if means.min() < lowest:
            at, lowest = first + int(means.argmin()), means.min()
            when, say = f"{day.name} {span(day.day.period, at, at + width)}", day.words.say
            advice = say(
                "The cheapest hour ahead is {when}, at {price}.",
                when=when,
                price=day.figure(lowest),
            )
            if at == day.now and len(days) == 1:
                advice = say("No later hour today is cheaper than this one.")
            elif at == day.now:
                advice = say("No later hour is cheaper than this one.")
    return advice
