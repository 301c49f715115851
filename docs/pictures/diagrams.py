"""Boxes and arrows. Positions are in inches from the lower left corner."""

from itertools import pairwise

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from fairfeeder.flows.site.schedule import ScheduleSettings
from fairfeeder.reports.pictures import rendered

_INK, _MUTED = "#17262f", "#566570"
_BLUE, _AMBER, _GREEN, _GREY = "#dcecf7", "#fdeec9", "#dcf1e8", "#eceff1"

Point = tuple[float, float]


class Canvas:
    def __init__(self, width: float, height: float) -> None:
        self._figure = Figure((width, height), dpi=130)
        self._axes = self._figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
        self._axes.set_axis_off()

    def text(self, at: Point, words: str, size: float = 10, **style: object) -> None:
        centred = {"ha": "center", "va": "center", "color": _INK, "linespacing": 1.35}
        self._axes.text(*at, words, size=size, **(centred | style))

    def box(self, centre: Point, size: Point, colour: str, title: str = "", body: str = "") -> None:
        (x, y), (width, height) = centre, size
        corner, shape = (x - width / 2, y - height / 2), "round,pad=0,rounding_size=0.06"
        self._axes.add_patch(
            FancyBboxPatch(corner, width, height, boxstyle=shape, fc=colour, ec=_MUTED, lw=0.7)
        )
        self.text((x, y + height / 2 - 0.22) if body else centre, title, 11.5, weight="bold")
        self.text((x, y - 0.15), body, 9.5)

    def line(self, *points: Point, **style: object) -> None:
        self._axes.plot(*zip(*points, strict=True), **({"color": _MUTED, "lw": 1.4} | style))

    def arrow(self, *points: Point) -> None:
        """Through the points, with its head at the last."""
        self.line(*points[:-1])
        style = {"arrowstyle": "-|>", "mutation_scale": 14, "shrinkA": 0, "shrinkB": 1}
        self._axes.add_patch(FancyArrowPatch(*points[-2:], color=_MUTED, lw=1.4, **style))

    def png(self) -> bytes:
        return rendered(self._figure)


def loop() -> bytes:
    canvas = Canvas(10, 2.05)
    stages = (
        (_GREY, "Meter", "Past readings forecast\nwhat each home will\nuse and feed in."),
        (
            _BLUE,
            "Price",
            "Fair prices and power\nlimits for tomorrow keep\nthe cable within bounds.",
        ),
        (_AMBER, "Home", "Batteries, cars and heat\npumps move to the\nhours that have room."),
        (
            _GREEN,
            "Bill",
            "Each home pays for what\nit metered. Any surplus\ngoes back as a rebate.",
        ),
    )
    places = [1.12 + 2.587 * number for number in range(len(stages))]
    for x, stage in zip(places, stages, strict=True):
        canvas.box((x, 1.35), (2.12, 1.25), *stage)
    for left, right in pairwise(places):
        canvas.arrow((left + 1.06, 1.35), (right - 1.06, 1.35))
    canvas.arrow((places[2], 0.72), (places[2], 0.38), (places[0], 0.38), (places[0], 0.72))
    words = "New readings amend today's plan, and go into tomorrow's forecast."
    canvas.text((places[1], 0.18), words, 9.5, color=_MUTED)
    return canvas.png()


def timeline() -> bytes:
    """One delivery day under the default schedule. Hours count from its midnight."""
    schedule, canvas = ScheduleSettings(), Canvas(10, 3.75)
    gate, settlement, amended = schedule.gate_closure.hour - 24, 24 + schedule.settlement.hour, 16

    def x(hour: float) -> float:
        return 1.25 + (hour + 14) * 0.168

    def bar(first: float, last: float, y: float, colour: str, words: str) -> None:
        canvas.box((x((first + last) / 2), y), (x(last) - x(first), 0.4), colour)
        canvas.text((x((first + last) / 2), y), words, 9.5)

    for hour, day in ((-7, "The day before"), (12, "The delivery day"), (31, "The day after")):
        canvas.text((x(hour), 3.55), day, 11.5, weight="bold")
    for midnight in (0, 24):
        canvas.line((x(midnight), 0.4), (x(midnight), 3.7), lw=0.7, ls=":", zorder=0)
    canvas.line((x(-14), 0.4), (x(37), 0.4))
    for hour in range(-12, 37, 6):
        canvas.line((x(hour), 0.4), (x(hour), 0.33))
        canvas.text((x(hour), 0.18), f"{hour % 24:02}:00", 9, color=_MUTED)
    for y, lane in ((3.0, "Plan"), (2.3, "Check"), (1.6, "Amend"), (0.9, "Bill")):
        canvas.text((0.1, y), lane, 11.5, weight="bold", ha="left")

    canvas.line((x(gate), 3.0), marker="D", ms=9, color=_INK)
    canvas.text(
        (x(gate), 2.62), f"{schedule.gate_closure:%H:%M}, gate closure:\nthe day is planned", 9
    )
    canvas.arrow((x(gate), 3.0), (x(0), 3.0))
    bar(0, 24, 3.0, _BLUE, "Prices, limits and schedules")
    bar(24, 36, 3.0, "white", "Look-ahead for devices")

    canvas.line(*((x(hour), 2.2) for hour in range(24)), ls="", marker="o", ms=4)
    canvas.text((x(12), 2.45), "Every interval: does the plan still fit the readings?", 9)
    canvas.line((x(amended), 2.2), marker="o", ms=9, color="#c77c00")
    canvas.arrow((x(amended), 2.2), (x(amended), 1.8))
    canvas.text((x(amended - 0.6), 1.6), "A forecast misses,\nor a car arrives", 9, ha="right")
    bar(amended, 24, 1.6, _AMBER, "New plan")

    bar(0, amended, 0.9, _BLUE, "At the day-ahead prices")
    bar(amended, 24, 0.9, _AMBER, "At the new ones")
    canvas.arrow((x(24), 0.9), (x(settlement - 0.5), 0.9))
    canvas.line((x(settlement), 0.9), marker="D", ms=9, color=_INK)
    canvas.text(
        (x(settlement), 1.3), f"{schedule.settlement:%H:%M}, settlement:\nthe day is billed", 9
    )
    return canvas.png()


def data_flow() -> bytes:
    canvas = Canvas(10, 5.3)
    rows = (4.25, 3.1, 1.95, 0.8)
    for x, heading in (
        (1.05, "Inputs"),
        (3.45, "Read by"),
        (6.2, "Computed by"),
        (8.95, "Shown by"),
    ):
        canvas.text((x, 5.05), heading, 11.5, weight="bold", color=_MUTED)
    inputs = (
        ("Site file", "site.toml", "flows/site", "Checked settings"),
        ("Feeder model", "CSV, pandapower,\nOpenDSS, MATPOWER", "feeders", "One network model"),
        (
            "Files and services",
            "Meters, prices, weather,\nhouseholds, devices",
            "readers, forecasts",
            "Series in kW, on the\nsite's intervals",
        ),
    )
    for y, (source, examples, package, result) in zip(rows, inputs, strict=False):
        canvas.box((1.05, y), (1.95, 0.92), _GREY, source, examples)
        canvas.box((3.45, y), (1.95, 0.92), _BLUE, package, result)
        canvas.arrow((2.03, y), (2.47, y))
        canvas.line((4.43, y), (4.75, y), (4.75, rows[1]))
    canvas.arrow((4.75, rows[1]), (5.15, rows[1]))

    canvas.box((6.2, 4.35), (2.1, 0.75), _AMBER, "core", "Power flow, market, bills")
    canvas.box(
        (6.2, 3.0), (2.1, 0.92), _BLUE, "flows", "Plan, check, settle,\nstate a month, backtest"
    )
    canvas.box((6.2, 1.6), (2.1, 0.92), _GREEN, "storage", "Validated runs that\nnever change")
    for down, up in ((3.97, 3.46), (2.54, 2.06)):
        canvas.arrow((6.0, down), (6.0, up))
        canvas.arrow((6.4, up), (6.4, down))
    for x, y, words, side in (
        (5.9, 3.72, "prices", "right"),
        (6.5, 3.72, "arrays", "left"),
        (5.9, 2.3, "new run", "right"),
        (6.5, 2.3, "earlier runs", "left"),
    ):
        canvas.text((x, y), words, 9, color=_MUTED, ha=side)

    outputs = (
        ("fairfeeder", "Summaries, CSV\nand DataFrames"),
        ("reports", "Reports and\nmembers' statements"),
        ("web", "Pages, JSON\nand OpenADR"),
    )
    for y, output in zip(rows, outputs, strict=False):
        canvas.box((8.95, y), (1.95, 0.92), _BLUE, *output)
        canvas.arrow((7.25, 1.6), (7.6, 1.6), (7.6, y), (7.97, y))
    canvas.box((8.95, 0.5), (1.95, 0.7), _GREY, "Homes", "People and controllers")
    canvas.arrow((9.15, 1.49), (9.15, 0.85))
    canvas.arrow((8.75, 0.85), (8.75, 1.49))
    canvas.text((9.25, 1.17), "plans", 9, color=_MUTED, ha="left")
    canvas.text((8.65, 1.17), "cars' needs", 9, color=_MUTED, ha="right")
    canvas.arrow((7.97, 0.5), (1.05, 0.5), (1.05, 1.49))
    canvas.text((4.5, 0.32), "meter readings", 9, color=_MUTED)
    return canvas.png()
