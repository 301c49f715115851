"""One interval's Pareto front on a site, as a table and a picture."""

import math
import warnings
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.market.front import Front, index_of, trace_front
from fairfeeder.core.market.results import Allocation, Clearing
from fairfeeder.flows.day_ahead import build_agents, clear, read_inputs
from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.flows.site.times import parse_moment
from fairfeeder.flows.stored.plan import Interval, one_thread
from fairfeeder.flows.summaries.text import printable
from fairfeeder.reports.pictures import CHOSEN, EFFICIENT, FRONT, new_figure, plain_ticks, rendered

_FORMATS = ("png", "svg", "pdf")
# Points whose indices differ by less than this share a row.
_SAME_INDEX = 5e-7


@dataclass(frozen=True)
class Row:
    marks: tuple[str, ...]
    index: float
    welfare: float
    loss: float
    """Against the efficient point. Like welfare, it is money for the interval."""
    loss_pct: float
    """Of the bill at the retail price."""
    lowest: float
    mean: float
    """Of the prices, weighted by forecast demand."""
    highest: float


@dataclass(frozen=True)
class Traced:
    site: Site
    start: datetime
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    optimal: bool

    @property
    def title(self) -> str:
        settings, local = self.site.settings, self.start.astimezone(self.site.zone)
        return (
            f"{settings.name}: Pareto front at {local:%Y-%m-%d %H:%M %Z}, "
            f"{settings.fairness.basis} basis"
        )

    @property
    def has_front(self) -> bool:
        return bool(self.rows) and not math.isnan(self.rows[0].index)

    def lines(self) -> list[str]:
        money = self.site.settings.currency
        cells = [
            ["Jain's", "Welfare", "Loss", "Loss", "Lowest", "Mean", "Highest", "Spread"],
            ["index", money, money, "% of bill", *[f"{money}/kWh"] * 4],
        ]
        for row in self.rows:
            prices = row.lowest, row.mean, row.highest, row.highest - row.lowest
            cells.append(
                [
                    "undefined" if math.isnan(row.index) else f"{row.index:.6f}",
                    *(f"{value:z.4f}" for value in (row.welfare, row.loss, row.loss_pct, *prices)),
                ]
            )
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        marks = ["", "", *(", ".join(row.marks) for row in self.rows)]
        table = [
            "  ".join([*map(str.rjust, line, widths, strict=False), mark]).rstrip()
            for line, mark in zip(cells, marks, strict=True)
        ]
        return [self.title, "", *([*table, ""] if self.rows else []), *self.notes]


def check_output(output: Path | None) -> None:
    if output is None:
        return
    if output.suffix[1:].lower() not in _FORMATS or output.is_dir():
        fix = "Name a file that ends in .png, .svg or .pdf."
        raise InputError(Problem(str(output), "--output", "This is not a picture's name.", fix))
    if not output.parent.is_dir():
        message = f"The folder {output.parent} does not exist."
        raise InputError(Problem(str(output), "--output", message, "Create it first."))


@dataclass(frozen=True)
class FrontInterval:
    market: Market
    start: datetime
    planned: Interval
    warnings: tuple[str, ...]


def read_interval(site: Site, at: str) -> FrontInterval:
    """The interval that holds `at`, as a day-ahead plan has it: with its devices and margins."""
    moment = parse_moment(site, at)
    day = site.day_of(moment)
    as_of, period = min(datetime.now(UTC), site.gate_closure(day)), site.period(day)
    market, sources = read_inputs(site, day, as_of)
    forecast = pull_forecasts(sources, period, as_of)
    market, brief, warnings = build_agents(market, sources, forecast, as_of)
    number = (moment - period.start) // timedelta(seconds=period.seconds)
    planned = clear(market, brief).intervals[number]
    return FrontInterval(market, period[number:].start, planned, warnings)


def trace(path: Path, overrides: Overrides, at: str) -> Traced:
    site = load_site(path, overrides)
    interval = read_interval(site, at)
    market, households, chosen = (
        interval.market,
        interval.planned.households,
        interval.planned.clear(),
    )
    grid, price = market.grid.at(chosen.positions), interval.planned.wholesale_price
    with one_thread():
        front = trace_front(grid, households, price, market.rules, margins=chosen.margins)

    rule, hours = market.rules.fairness, site.settings.interval_minutes / 60
    demand_kw = market.by_aggregator(households.demand_kw)
    bill = market.rules.retail_price * float(demand_kw.sum())

    def row(point: Allocation, marks: tuple[str, ...]) -> Row:
        loss = front.points[0].chosen.welfare - point.welfare
        return Row(
            marks,
            index_of(point, rule.basis),
            point.welfare * hours,
            loss * hours,
            100 * loss / bill if bill else 0.0,
            float(point.dlmp.min()),
            float(np.average(point.dlmp, weights=demand_kw if bill else None)),
            float(point.dlmp.max()),
        )

    rows = [row(p.chosen, () if i else ("efficient",)) for i, p in enumerate(front.points)]
    if rows and chosen.status == "optimal":
        rows = _with_chosen(rows, row(chosen.chosen, (f"chosen ({rule.policy})",)))
    notes = (*_notes(front, chosen, rows), *interval.warnings)
    optimal = chosen.status == "optimal" and bool(rows)
    return Traced(site, interval.start, tuple(rows), notes, optimal)


def _with_chosen(rows: list[Row], chosen: Row) -> list[Row]:
    """The policy's own point stands in for any traced point that it cannot be told from."""
    same = [row for row in rows if not abs(row.index - chosen.index) > _SAME_INDEX]
    marks = (*(mark for row in same for mark in row.marks), *chosen.marks)
    others = [row for row in rows if not any(row is twin for twin in same)]
    return sorted([*others, replace(chosen, marks=marks)], key=lambda row: row.index)


def _notes(front: Front, chosen: Clearing, rows: list[Row]) -> list[str]:
    if not rows:
        broken = [
            f"Broken: {limit.kind} at {limit.element}, {limit.value:.5g} against {limit.limit:.5g}."
            for limit in chosen.limits
            if limit.broken
        ]
        why = "infeasible" if chosen.status == "infeasible" else "not solved"
        return [f"This interval is {why}, so it has no front.", *chosen.notes, *broken[:5]]
    notes = list(chosen.notes)
    if math.isnan(rows[0].index):
        notes.append(
            "There is no front: the index needs two members or more, each paying more than 0."
        )
    elif len(rows) == 1 and not front.missed:
        notes.append("There is no trade-off: no point found is fairer than the efficient one.")
    if front.missed:
        notes.append(f"{front.missed} point(s) did not converge and are left out.")
    return [*notes, f"Tracing took {front.rounds} rounds."]


def draw(traced: Traced, output: Path | None) -> Path:
    figure, (welfare, prices) = new_figure(printable(traced.title), rows=2)
    rows = traced.rows
    index = [row.index for row in rows]
    welfare.plot(index, [row.loss_pct for row in rows], ".-", color=FRONT, label="front")
    lowest, highest = [row.lowest for row in rows], [row.highest for row in rows]
    prices.fill_between(index, lowest, highest, color=FRONT, alpha=0.2, label="lowest to highest")
    prices.plot(index, [row.mean for row in rows], ".-", color=FRONT, label="mean")
    for row in rows:
        for mark in row.marks:
            shape, colour, size = ("D", EFFICIENT, 10) if mark == "efficient" else ("o", CHOSEN, 8)
            welfare.plot(row.index, row.loss_pct, shape, color=colour, markersize=size, label=mark)
            prices.vlines(row.index, row.lowest, row.highest, color=colour, linewidth=size / 3)
    for panel in (welfare, prices):
        plain_ticks(panel)
        panel.legend(loc="best")
    welfare.set_ylabel("Welfare given up (% of the bill)")
    prices.set_ylabel(printable(f"DLMP ({traced.site.settings.currency}/kWh)"), parse_math=False)
    prices.set_xlabel("Jain's index")

    local = traced.start.astimezone(traced.site.zone)
    output = output or Path(f"front-{local:%Y-%m-%dT%H%M%z}.png")
    with warnings.catch_warnings():
        # A site may be named in a script that the font lacks; the picture is no less right.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        output.write_bytes(rendered(figure, output.suffix[1:].lower()))
    return output
