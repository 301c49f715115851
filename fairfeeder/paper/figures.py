"""The counterparts of the paper's figures 7, 8 and 9."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.results import Allocation
from fairfeeder.paper.experiment import FEASIBLE, NAMES, Step, total_utility
from fairfeeder.reports.pictures import (
    CHOSEN,
    EFFICIENT,
    FRONT,
    new_figure,
    plain_ticks,
    price_scale,
)


def allocations(distance_ohm: Floats, points: dict[str, Allocation]) -> Figure:
    """Figure 7. `points` holds the efficient, common-ascent and fairest allocations."""
    figure, (power, price) = new_figure("Figure 7: powers and unit costs", rows=2, width=10.5)
    places = np.arange(len(NAMES))
    styles = zip((EFFICIENT, CHOSEN, FRONT), ("o-", "s:", "^--"), strict=True)
    for offset, ((name, point), (colour, line)) in enumerate(
        zip(points.items(), styles, strict=True), -1
    ):
        label = f"{name} (index {point.jain_households:.4f})"
        power.bar(places + 0.27 * offset, point.power_kw, 0.27, color=colour, label=label)
        price.plot(places, point.dlmp, line, color=colour, markersize=4, label=name)
    power.set_ylabel("Power (kW)")
    power.margins(y=0.2)
    power.legend(ncols=3, loc="upper center")
    price_scale(price, np.concatenate([point.dlmp for point in points.values()]))
    price.set_ylabel("Unit cost (per kWh)")
    price.set_xticks(places, [f"{n}\n{z:.2f}" for n, z in zip(NAMES, distance_ohm, strict=True)])
    price.set_xlabel("Aggregator, and its impedance from the substation (ohms)")
    price.legend(loc="upper left")
    return figure


def progress(path: Sequence[Step]) -> Figure:
    """Figure 8."""
    figure, axes = new_figure("Figure 8: common ascent from a small random start", rows=3)
    steps = np.arange(len(path))
    outside = np.array([step.violation > FEASIBLE for step in path])
    for panel, label, values in (
        (axes[0], "Welfare (per hour)", [step.welfare for step in path]),
        (axes[1], "Jain's index", [step.index for step in path]),
        (axes[2], "Cosine of the\nprojected gradients", [step.cosine for step in path]),
    ):
        series = np.array(values)
        panel.plot(steps, series, "o-", color=EFFICIENT, label="feasible")
        panel.plot(
            steps[outside], series[outside], "o", color=EFFICIENT, mfc="white", label="infeasible"
        )
        panel.set_ylabel(label)
        panel.margins(y=0.12)
    axes[0].legend(loc="lower right")
    if np.isnan(path[-1].cosine):
        note = "The climb ends at the efficient point, where welfare's gradient vanishes."
        axes[2].text(0.5, 0.1, note, ha="center", transform=axes[2].transAxes)
    axes[2].set_ylim(-1.15, 1.15)
    axes[2].set_xlabel("Step")
    axes[2].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def trade_off(front: Sequence[Allocation], ends: Sequence[Allocation]) -> Figure:
    """Figure 9: the whole front, and beside it the part where the random starts end."""
    figure, (whole, near) = new_figure("Figure 9: fairness against welfare", columns=2, width=10.5)
    for panel in (whole, near):
        panel.plot(*_objectives(front), "-", color=FRONT, label="traced front")
        panel.plot(*_objectives(ends), "o", color=CHOSEN, alpha=0.6, label="from random starts")
        panel.plot(*_objectives(front[:1]), "D", color=EFFICIENT, label="efficient")
        panel.set_xlabel("Welfare (per hour)")
        plain_ticks(panel)
    whole.set_ylabel("Jain's index")
    whole.set_title("The whole front")
    whole.legend(loc="lower left")
    near.set_title("Where the starts end")
    welfare, index = _objectives([*front[:3], *ends])
    near.set(xlim=_around(welfare), ylim=_around(index))
    return figure


def _around(values: list[float]) -> tuple[float, float]:
    margin = 0.1 * (max(values) - min(values)) + 1e-6
    return min(values) - margin, max(values) + margin


def _objectives(points: Sequence[Allocation]) -> tuple[list[float], list[float]]:
    return [total_utility(point) for point in points], [point.jain_households for point in points]
