"""A study's figures, as SVG whose text can be edited."""

import io
import warnings
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fairfeeder.flows.site.wording import count
from fairfeeder.flows.summaries.study_findings import LEAST_CHANGE, Findings, Row
from fairfeeder.flows.summaries.text import printable

# From Okabe and Ito's palette. Markers differ too, for a handout in black and white.
_BLUE, _ORANGE, _GREEN, _RED, _GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#555555"
_COLOURS = (_GREY, _ORANGE, _GREEN, _BLUE, "#CC79A7", _RED, "#56B4E9", "#000000")
_MARKERS = "osD^vPXh<"
_WIDTH = 8.0
_MOST_NAMED, _MOST_BARS = 60, 300
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "fairfeeder",
    "text.parse_math": False,
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "grid.alpha": 0.3,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Drawing:
    title: str
    caption: str
    svg: str


def study_figures(found: Findings, with_households: bool) -> dict[str, Drawing]:
    """`options`, `hosting` if that was studied, and `homes` if any bill changes."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # The reader's own fonts draw the text.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figures = {"options": _options(found)}
        if found.hosting is not None:
            figures["hosting"] = _hosting(found)
        if shown := _billed_options(found):
            figures["homes"] = _homes(found, shown, with_households)
    return figures


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()


def _label(name: str, width: int = 26) -> str:
    text = printable(name)
    return text if len(text) <= width else f"{text[: width - 1]}…"


def _options(found: Findings) -> Drawing:
    rows, record = found.options(), found.run.record
    figure = Figure((_WIDTH, 0.55 + 0.22 * len(rows)), layout="constrained")
    hours, cost = figure.subplots(1, 2, sharey=True)
    places = np.arange(len(rows))
    colours = [_GREEN if row["safe"] else _RED for row in rows]
    for panel, key, form in ((hours, "past_margin_hours", ",g"), (cost, "cost", "z,.2f")):
        values = [row[key] or 0 for row in rows]
        hatches = ["" if row["safe"] else "////" for row in rows]
        bars = panel.barh(places, values, 0.66, color=colours, hatch=hatches, edgecolor="white")
        labels = ["failed" if row["failed_days"] else format(row[key] or 0, form) for row in rows]
        panel.bar_label(bars, labels, padding=3, bbox={"fc": "white", "ec": "none", "pad": 0.5})
        panel.margins(x=0.2)
        panel.set_xticks([])
        panel.spines["bottom"].set_visible(False)
        panel.tick_params(left=False)
    allowed = rows[0]["hours"] * record.settings["study"]["max_hours_pct"] / 100
    hours.axvline(allowed, color=_GREY, linestyle="--", linewidth=1, zorder=1.5)
    hours.set_xlim(0, 1.2 * max(allowed, 1, *(row["past_margin_hours"] or 0 for row in rows)))
    if not any(round(row["cost"] or 0, 2) for row in rows):
        cost.set_xlim(0, 1)
    hours.set_yticks(places, [_label(row["option"]) for row in rows])
    hours.invert_yaxis()
    hours.set_title(f"Hours well past a limit (safe up to {allowed:,.1f})")
    cost.set_title(f"Cost to the street, {record.currency}")
    caption = "Solid green is safe, and striped orange is not."
    return Drawing("Safety and cost", caption, _svg(figure))


def _hosting(found: Findings) -> Drawing:
    assert found.hosting is not None
    most_pct = found.run.record.settings["study"]["max_pv_lost_pct"]
    figure = Figure((_WIDTH, 2.7), layout="constrained")
    panel, handles, names = figure.subplots(), [], []
    styles = zip(cycle(_COLOURS), cycle(_MARKERS))
    points = found.hosting.dropna(subset="pv_kwh")
    for (name, own), (colour, marker) in zip(
        points.groupby("option", sort=False), styles, strict=False
    ):
        look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4.5}
        panel.plot(own.pv_kwp, own.pv_lost_pct, ":", linewidth=1, markerfacecolor="white", **look)
        handles += panel.plot(own.pv_kwp, own.pv_lost_pct.where(own.safe), linewidth=1.6, **look)
        best = own[own.hosted].tail(1)
        look["markersize"] = 9
        panel.plot(best.pv_kwp, best.pv_lost_pct, clip_on=False, zorder=3, **look)
        names.append(_label(str(name)))
    highest = max(min(points.pv_lost_pct.max(), 6 * most_pct), 1.5 * most_pct, 1)
    panel.set_ylim(-0.04 * highest, 1.06 * highest)
    panel.axhline(most_pct, color=_GREY, linestyle="--", linewidth=0.8)
    panel.axvline(today := found.details["pv_kwp"], color=_GREY, linewidth=0.8, zorder=0)
    panel.annotate(" today", (today, 1), xycoords=("data", "axes fraction"), va="top", color=_GREY)
    panel.set(xlabel="PV on the street, kWp", ylabel="PV lost for the feeder's sake, %")
    panel.grid()
    figure.legend(handles, names, loc="outside right upper", ncols=1 + len(names) // 13)
    caption = (
        "Every roof is scaled alike. Hollow marks are not safe. The large mark is the most PV that "
        f"is safe and loses at most {most_pct:g}%, beyond what prices below 0 stop anyway."
    )
    return Drawing("PV hosted against PV lost", caption, _svg(figure))


def _billed_options(found: Findings) -> list[Row]:
    """The choice, and the best market beside it."""
    rows = [found.choice() or found.nearest_to_safe(), found.best_market()]
    unique = {row["option"]: row for row in rows if row}
    return [
        row
        for name, row in unique.items()
        if (found.bills(name).change.abs() >= LEAST_CHANGE).any()
    ]


def _homes(found: Findings, shown: list[Row], with_households: bool) -> Drawing:
    order = found.bills(shown[-1]["option"]).change.sort_values(kind="stable").index
    is_named = with_households and len(order) <= _MOST_NAMED
    figure = Figure((_WIDTH, 0.5 + 1.25 * len(shown) + 0.5 * is_named), layout="constrained")
    panels: list[Axes] = list(figure.subplots(len(shown), sharex=True, squeeze=False).flat)
    places, money = np.arange(len(order)), found.run.record.currency
    for panel, row in zip(panels, shown, strict=True):
        bills = found.bills(row["option"]).loc[order]
        for has_pv, colour in ((True, _ORANGE), (False, _BLUE)):
            change = bills.change.where((bills.pv_kwh > 0) == has_pv, 0)
            if len(order) <= _MOST_BARS:
                panel.bar(places, change, 0.8, color=colour)
            else:
                panel.stairs(change, np.arange(len(order) + 1) - 0.5, fill=True, color=colour)
        panel.axhline(0, color=_GREY, linewidth=0.8)
        panel.set(title=f"Under “{_label(row['option'], 40)}”", ylabel=money, xticks=[])
        panel.set_xlim(-1, len(order))
        panel.grid(axis="y")
    if is_named:
        names = [_label(name, 14) for name in order]
        panels[-1].set_xticks(places, names, rotation=90, fontsize=7)
    else:
        panels[-1].set_xlabel(f"{len(order):,} homes")
    marks = [Patch(color=_ORANGE, label="with PV"), Patch(color=_BLUE, label="without")]
    figure.legend(handles=marks, loc="outside right upper")
    is_today = found.details["options"]["nothing"]["keeps_contracts"]
    title = f"Each home against its {'present bill' if is_today else 'bill with no market'}"
    caption = f"A bar above 0 is what a home pays more in {count(found.details['days'], 'day')}."
    return Drawing(title, caption, _svg(figure))
