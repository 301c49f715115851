"""Each aggregator's demand curve, added up from its households' and cut into smooth pieces.

The curve gives the price `c` against the *flexible load* `q`: consumption plus curtailed PV. Pieces
meet at breakpoints: where a household starts to buy, and where PV starts and stops backing off. On
a piece that starts at `(q0, c0)`, with the tariff `t`,

    q - q0 = linear * (c0 - c) + hyperbolic * (1 / (c + t) - 1 / (c0 + t))

and the households' value grows by the integral of `c dq`. Only the log utility is hyperbolic.

Where no household responds, a whole range of prices clears the same power. Such a piece is given a
*vanishing slope* as its `linear`, so that one load always means one price. The load that this
invents steers the solver and is never published.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairfeeder.core.arrays import Bools, Floats, Ints, but_last
from fairfeeder.core.market.curtailment import Ramps
from fairfeeder.core.market.terms import Rules
from fairfeeder.core.market.utilities import Utility

# Breakpoints closer than this, per kWh, are one: a narrower piece would be all round-off.
_SAME_PRICE = 1e-11
# Keeps a logarithm defined where the price paid is 0 or less, and the hyperbolic term is 0.
_LEAST_PAID = 1e-12


@dataclass(slots=True)
class Pieces:
    """One piece of each aggregator's curve, described at its *anchor*. Arrays are by aggregator.

    The anchor is the piece's dearer end; for piece 0, above every breakpoint, it is the cheaper
    end. Positions are offsets from it: a watt of demand beside curtailed PV would otherwise lose
    its price to round-off.
    """

    index: Ints
    lower: Floats
    upper: Floats
    """The piece's ends, as offsets in kW."""
    flexible_kw: Floats
    price: Floats
    consumption: Floats
    """In kW."""
    value: Floats
    """Utilities less the cost of curtailment, in money per hour."""
    slope: Floats
    """`dc/dq`, which is 0 on an S-shaped household's jump. The log utility leaves it unused."""
    consumed_share: Floats
    """The share of the linear term that is consumption, not curtailment."""
    linear: Floats
    hyperbolic: Floats
    """The coefficients above, kept only for the log utility."""
    responsive: Floats
    """1, or 0 where the slope is the vanishing one."""


_COLUMNS = len(fields(Pieces)) - 1  # All but `index`.


@dataclass(frozen=True)
class Breakpoints:
    """Arrays are (aggregators, most breakpoints), dearest first. A short row repeats its last."""

    counts: Ints
    """By aggregator."""
    price: Floats
    jump_kw: Floats
    """What S-shaped households add at this very price."""
    linear: Floats
    hyperbolic: Floats
    curtailing: Floats
    """From here down: consumption's two coefficients, and curtailment's linear one."""


def find_breakpoints(
    utility: Utility, owner: Ints, ramps: Ramps, count: int, rules: Rules, wholesale_price: float
) -> Breakpoints:
    """`owner` is each household's aggregator, of `count`."""
    buying = (utility.linear + utility.hyperbolic).nonzero()[0]
    buyers = np.bincount(owner[buying], minlength=count)
    idle = (buyers + np.bincount(ramps.aggregator, minlength=count) == 0).nonzero()[0]
    sated = (buyers * (rules.utility == "log")).nonzero()[0]
    events = (
        (owner[buying], utility.choke_price[buying]),
        (ramps.aggregator, ramps.first_price),
        (ramps.aggregator, ramps.last_price),
        # An idle aggregator then leans against any limit, so it never binds one that others share.
        (idle, np.full(len(idle), wholesale_price)),
        (sated, np.full(len(sated), utility.satiation_price)),
    )
    aggregator = np.concatenate([aggregators for aggregators, _ in events])
    event_price = np.concatenate([prices for _, prices in events])
    price, counts, cell = _sorted_into_rows(aggregator, event_price, count)
    first_begun, first_ended = len(buying), len(buying) + len(ramps.aggregator)
    bought, begun = cell[:first_begun], cell[first_begun:first_ended]
    ended = cell[first_ended : first_ended + len(begun)]

    def added(cells: Ints, amounts: Floats | None = None) -> NDArray[Any]:
        return np.bincount(cells, amounts, price.size).reshape(price.shape)

    hyperbolic = added(bought, utility.hyperbolic[buying]).cumsum(axis=1)
    if rules.utility == "log":
        hyperbolic = hyperbolic * (price > utility.satiation_price + _SAME_PRICE)
    curtailing = np.zeros(price.shape)
    if len(begun):
        slope = added(begun, ramps.kw_per_price) - added(ended, ramps.kw_per_price)
        # Counting the ramps keeps round-off from leaving a slope where all have ended.
        running = (added(begun) - added(ended)).cumsum(axis=1) > 0
        curtailing = np.maximum(slope.cumsum(axis=1), 0.0) * running
    linear = added(bought, utility.linear[buying]).cumsum(axis=1)
    if rules.utility != "s-shaped":
        return Breakpoints(counts, price, np.zeros(price.shape), linear, hyperbolic, curtailing)
    # A jump is a piece of its own, between two breakpoints at one price.
    price, jump_kw, linear, hyperbolic, curtailing = (
        np.repeat(column, 2, axis=1)
        for column in (
            price,
            added(bought, utility.first_kw[buying]),
            linear,
            hyperbolic,
            curtailing,
        )
    )
    jump_kw[:, 1::2] = 0.0
    return Breakpoints(2 * counts, price, jump_kw, linear, hyperbolic, curtailing)


def _sorted_into_rows(aggregator: Ints, price: Floats, count: int) -> tuple[Floats, Ints, Ints]:
    """A row of distinct prices for each aggregator, their counts, and each event's flat index."""
    order = np.lexsort((-price, aggregator))
    aggregator, price = aggregator[order], price[order]
    distinct = np.ones(len(order), bool)
    distinct[1:] = (aggregator[1:] != but_last(aggregator)) | (
        but_last(price) - price[1:] > _SAME_PRICE
    )
    counts = np.bincount(aggregator[distinct], minlength=count)
    width = int(counts.max())
    padding_before = np.arange(count) * width - (counts.cumsum() - counts)
    cell = np.empty(len(order), int)
    cell[order] = distinct.cumsum() - 1 + padding_before[aggregator]
    rows = np.full(count * width, np.inf)
    rows[cell[order[distinct]]] = price[distinct]
    return np.minimum.accumulate(rows.reshape(count, width), axis=1), counts, cell


class PieceTable:
    """Every piece of every curve. Tables are (aggregators, most pieces).

    Piece 0 lies above the first breakpoint, and piece `i` starts at breakpoint `i - 1`.
    """

    def __init__(
        self,
        points: Breakpoints,
        rules: Rules,
        vanishing: Floats,
        price_reach: float,
        origin: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """`vanishing` is in kW for each unit of price, by aggregator.

        A price may go `price_reach` past the last breakpoint at an end where nobody responds.
        `origin` is the flexible load and the value at the first.
        """
        count, width = points.price.shape
        responsive = points.linear + points.hyperbolic + points.curtailing > 0
        falling = np.where(responsive, points.linear + points.curtailing, vanishing[:, None])
        columns = np.zeros((_COLUMNS, count, width + 1))
        every = Pieces(np.arange(width + 1), *columns)
        _fill_anchors(every, points, falling, rules)
        every.flexible_kw += origin[0]
        every.value += origin[1]
        _fill_slopes(every, points, falling, vanishing, rules)
        every.responsive[:, 1:] = responsive

        self.aggregators = np.arange(count)
        self.last_piece = points.counts
        last, reach_kw = (self.aggregators, points.counts), vanishing * price_reach
        every.lower[:, 0], every.lower[:, 1:] = origin[0] - reach_kw, every.flexible_kw[:, 1:]
        but_last(every.upper)[:] = every.flexible_kw[:, 1:]
        every.upper[last] = np.where(
            every.responsive[last] > 0, np.inf, every.flexible_kw[last] + reach_kw
        )
        unused = every.index > points.counts[:, None]
        every.lower[unused], every.price[unused] = np.inf, -np.inf
        self.starts_kw, self.start_prices = every.lower.copy(), every.price
        """Where each piece starts: in flexible load, and in price."""
        self.most_kw = every.upper[last]
        """By aggregator: where its curve ends, which is infinite if it responds to the end."""
        every.lower -= every.flexible_kw
        every.upper -= every.flexible_kw
        self._columns, self._row_starts = (
            columns.reshape(_COLUMNS, -1),
            self.aggregators * (width + 1),
        )

        self.curtailing: Bools = np.zeros(unused.shape, bool)
        """Whether PV backs off along the piece."""
        self.curtailing[:, 1:] = points.curtailing > 0
        self.response_changes: Bools = unused | _changes(every.responsive)
        """Whether the piece starts where the aggregator begins or ceases to respond."""
        self.response_changes[:, 0] = True
        self.curtailment_changes = _changes(self.curtailing)
        """Whether it starts where PV begins or ceases to back off."""

    def take(self, index: Ints) -> Pieces:
        """Each aggregator's piece of this index."""
        return Pieces(index, *self._columns.take(self._row_starts + index, axis=1))


def _fill_anchors(every: Pieces, points: Breakpoints, falling: Floats, rules: Rules) -> None:
    """Add up load, consumption and value over the pieces between breakpoints."""
    high, low = but_last(points.price), points.price[:, 1:]
    fall = high - low
    consumed, widths = but_last(points.linear) * fall, but_last(falling) * fall
    worth = widths * (high + low) / 2
    if rules.utility == "log":
        extra, extra_worth = hyperbolic_gain(but_last(points.hyperbolic), high, low, rules.tariff)
        consumed, widths, worth = consumed + extra, widths + extra, worth + extra_worth
    if rules.utility == "s-shaped":
        jumps = but_last(points.jump_kw)
        consumed, widths, worth = consumed + jumps, widths + jumps, worth + jumps * high
    # Pieces 0 and 1 share the first breakpoint as their anchor, where all three are 0.
    widths.cumsum(axis=1, out=every.flexible_kw[:, 2:])
    consumed.cumsum(axis=1, out=every.consumption[:, 2:])
    worth.cumsum(axis=1, out=every.value[:, 2:])
    every.price[:, 0], every.price[:, 1:] = points.price[:, 0], points.price


def _fill_slopes(
    every: Pieces, points: Breakpoints, falling: Floats, vanishing: Floats, rules: Rules
) -> None:
    every.slope[:, 0] = -1.0 / vanishing
    if rules.utility == "log":
        every.linear[:, 0], every.linear[:, 1:] = vanishing, falling
        every.hyperbolic[:, 1:] = points.hyperbolic
    else:
        every.slope[:, 1:], every.consumed_share[:, 1:] = -1.0 / falling, points.linear / falling
    # Invented load above the top choke price counts as negative consumption, so that the
    # fairness index sees what serving a wholly shed aggregator would gain.
    every.consumed_share[:, 0] = points.linear[:, 0] + points.hyperbolic[:, 0] > 0
    if rules.utility == "s-shaped":
        jumping = points.jump_kw > 0
        every.slope[:, 1:][jumping], every.consumed_share[:, 1:][jumping] = 0.0, 1.0


def _changes(table: Floats | Bools) -> Bools:
    """Where a column differs from the one before."""
    changes = np.zeros(table.shape, bool)
    changes[:, 1:] = table[:, 1:] != but_last(table)
    return changes


def hyperbolic_gain(
    hyperbolic: Floats, high: Floats, low: Floats, tariff: float
) -> tuple[Floats, Floats]:
    """The consumption that a fall in price from `high` to `low` adds, and its worth.

    gain  = hyperbolic * (1 / (low + t) - 1 / (high + t))
    worth = hyperbolic * ln((high + t) / (low + t)) - t * gain
    """
    high, low = np.maximum(high + tariff, _LEAST_PAID), np.maximum(low + tariff, _LEAST_PAID)
    gain = hyperbolic * (1.0 / low - 1.0 / high)
    return gain, hyperbolic * np.log(high / low) - tariff * gain
