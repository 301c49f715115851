"""Aggregators: each finds the price at which its households take the power it is given.

An aggregator's *uptake* is its consumption plus its curtailed PV, which is its power plus its
available PV. Price falls as uptake rises, along pieces that meet at breakpoints: where a household
starts to buy, and where PV starts and stops backing off.

Where no household responds, a whole range of prices clears the same power. Such a piece is given a
vanishing slope, so that one uptake always means one price. The uptake that this invents steers the
solver and is never published.
"""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints, count_nonzero, largest, sums
from fairfeeder.core.market.curtailment import curtailment_ramps
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.core.market.utilities import utility_of

VANISHING = 1e-9
"""Share of an aggregator's size that it is taken to give up for a rise of one retail price."""

# In retail prices: how far beyond its last breakpoint an unresponsive aggregator's price may go.
_PRICE_REACH = 1e3
_FAR = 10.0
_SAME_PRICE = 1e-11
# The scale falls below 1 once supply and PV cover under this share of demand and PV.
_SCARCE, _LEAST_SCALE = 0.1, 1e-3


@dataclass(slots=True)
class Pieces:
    """A piece of each aggregator's curve, described at an anchor on its edge.

    `lower` and `upper` are its ends, measured from the anchor. Positions are measured from there
    too: a watt of demand beside curtailed PV would otherwise lose its price to round-off.
    """

    index: Ints
    lower: Floats
    upper: Floats
    uptake: Floats
    price: Floats
    consumption: Floats
    value: Floats
    slope: Floats
    """Of price by uptake, leaving out the hyperbolic term."""
    consumed_share: Floats
    linear: Floats
    hyperbolic: Floats
    responsive: Floats
    """1, or 0 where the slope is invented."""


@dataclass(slots=True)
class Answers:
    """All that the operator learns in a round. Slopes and bends are derivatives by uptake."""

    pieces: Pieces
    price: Floats
    slope: Floats
    consumption: Floats
    consumption_slope: Floats
    value: Floats
    """Utilities less PV back-off costs."""
    bend: Floats | None = None
    consumption_bend: Floats | None = None


class Aggregators:
    def __init__(
        self,
        households: Households,
        count: int,
        rules: Rules,
        wholesale_price: float,
        most_supply_kw: float = np.inf,
        vanishing: float = VANISHING,
    ) -> None:
        self.households, self.rules, self._wholesale_price = households, rules, wholesale_price
        self.utility = utility_of(households, rules)
        owner = households.aggregator
        self.demand_kw = sums(owner, households.demand_kw, count)
        self.pv_kw = sums(owner, households.pv_kw, count)
        self.household_count = np.bincount(owner, minlength=count)
        size = self.demand_kw + self.pv_kw
        self.fixed_kw = -self.pv_kw
        """Power less uptake: the devices' load, less the available PV."""
        if (device_kw := households.device_kw) is not None:
            self.fixed_kw = self.fixed_kw + sums(owner, device_kw, count)
            size += sums(owner, np.abs(device_kw), count)
            most_supply_kw += float(np.maximum(-device_kw, 0.0).sum())
        wanted_kw = float(size.sum()) or 1.0
        available = (most_supply_kw + float(self.pv_kw.sum())) / wanted_kw
        self.scale = min(max(available / _SCARCE, _LEAST_SCALE), 1.0)
        """Shrinks units and tolerances where little can be traded, as in an island at dusk."""
        self.total_kw = self.scale * wanted_kw
        self.size_kw = self.scale * np.maximum(size, 0.1 * wanted_kw / count)
        self.curved = rules.utility == "log"
        self.rows = np.arange(count)
        self._usual_price = rules.retail_price + abs(wholesale_price)
        self._tabulate(
            _PRICE_REACH * self._usual_price, vanishing * self.size_kw / rules.retail_price
        )

    def _breakpoints(self) -> tuple[Floats, Ints]:
        """Each aggregator's breakpoints from the dearest: price, then what each adds."""
        utility, count = self.utility, len(self.rows)
        buying = (utility.linear + utility.hyperbolic).nonzero()[0]
        owners = self.households.aggregator[buying]
        ramps = curtailment_ramps(self.households, self.pv_kw, self.rules)
        with_pv = ramps.aggregator
        buyers = np.bincount(owners, minlength=count)
        idle = (buyers + self.pv_kw == 0).nonzero()[0]
        sated = (buyers * self.curved).nonzero()[0]
        owner = np.concatenate([owners, with_pv, with_pv, idle, sated])
        first, second = len(buying), len(buying) + len(with_pv)
        third, fourth = second + len(with_pv), len(owner) - len(sated)
        price = np.zeros(len(owner))
        price[:first] = utility.choke_price[buying]
        price[first:second], price[second:third] = ramps.first_price, ramps.last_price
        # An idle aggregator then leans against any limit, so it never binds one that others share.
        price[third:fourth] = self._wholesale_price
        price[fourth:] = utility.satiation_price

        order = np.lexsort((-price, owner))
        ranked_owner, ranked_price = owner[order], price[order]
        fresh = np.ones(len(order), bool)
        fresh[1:] = (ranked_owner[1:] != ranked_owner[:-1]) | (
            ranked_price[:-1] - ranked_price[1:] > _SAME_PRICE
        )
        counts = np.bincount(ranked_owner[fresh], minlength=count)
        width = int(counts.max())
        starts = counts.cumsum() - counts
        cell = np.empty(len(order), int)
        cell[order] = fresh.cumsum() - 1 + (self.rows * width - starts)[ranked_owner]

        cells = count * width
        table = np.zeros((6, cells))
        table[0] = np.inf
        table[0, cell[order[fresh]]] = ranked_price[fresh]
        for row, added in enumerate((utility.first_kw, utility.linear, utility.hyperbolic), 1):
            table[row] = np.bincount(cell[:first], added[buying], cells)
        begun, ended = cell[first:second], cell[second:third]
        for row, added in ((4, np.ones(len(begun))), (5, ramps.kw_per_price)):
            table[row] = np.bincount(begun, added, cells) - np.bincount(ended, added, cells)
        shaped = table.reshape(6, count, width)
        # Short rows repeat their last price, which makes pieces of no width.
        np.minimum.accumulate(shaped[0], axis=1, out=shaped[0])
        return shaped, counts

    def _tabulate(self, reach: float, vanishing: Floats) -> None:
        (price, jump, linear, hyperbolic, ramps, ramp_slope), counts = self._breakpoints()
        linear, hyperbolic = linear.cumsum(axis=1), hyperbolic.cumsum(axis=1)
        if self.curved:
            hyperbolic *= price > self.utility.satiation_price + _SAME_PRICE
        # Counting the ramps keeps round-off from leaving a slope where all have ended.
        curtailing = np.maximum(ramp_slope.cumsum(axis=1), 0.0) * (ramps.cumsum(axis=1) > 0)
        self.stepped = self.rules.utility == "s-shaped"
        if self.stepped:
            # A jump is a piece of its own, between two breakpoints at one price.
            price, linear, hyperbolic, curtailing, jump = (
                np.repeat(column, 2, axis=1)
                for column in (price, linear, hyperbolic, curtailing, jump)
            )
            jump[:, 1::2] = 0.0
            counts = 2 * counts
        count, width = price.shape
        responsive = linear + hyperbolic + curtailing > 0
        falling = np.where(responsive, linear + curtailing, vanishing[:, None])

        # Piece 0 lies above the first breakpoint; piece i starts at breakpoint i - 1.
        table = np.zeros((11, count, width + 1))
        lower, upper, uptake, anchor, consumption, value, slope, share, *shape = table
        high, low = price[:, :-1], price[:, 1:]
        fall = high - low
        consumed, widths = linear[:, :-1] * fall, falling[:, :-1] * fall
        worth = widths * (high + low) / 2
        if self.curved:
            extra, extra_worth = _hyperbolic_gain(hyperbolic[:, :-1], high, low, self.rules.tariff)
            consumed, widths, worth = consumed + extra, widths + extra, worth + extra_worth
        if self.stepped:
            steps = jump[:, :-1]
            consumed, widths, worth = consumed + steps, widths + steps, worth + steps * high
        widths.cumsum(axis=1, out=uptake[:, 2:])
        consumed.cumsum(axis=1, out=consumption[:, 2:])
        worth.cumsum(axis=1, out=value[:, 2:])
        anchor[:, 0], anchor[:, 1:] = price[:, 0], price
        slope[:, 0] = -1.0 / vanishing
        if self.curved:
            shape[0][:, 0], shape[0][:, 1:], shape[1][:, 1:] = vanishing, falling, hyperbolic
        else:
            slope[:, 1:], share[:, 1:] = -1.0 / falling, linear / falling
        shape[2][:, 1:] = responsive
        # Invented uptake above the top choke price counts as negative consumption, so that the
        # fairness index sees what serving a wholly shed aggregator would gain.
        share[:, 0] = linear[:, 0] + hyperbolic[:, 0] > 0
        if self.stepped:
            slope[:, 1:][jump > 0], share[:, 1:][jump > 0] = 0.0, 1.0

        lower[:, 0], lower[:, 1:], upper[:, :-1] = -vanishing * reach, uptake[:, 1:], uptake[:, 1:]
        self.last = counts
        end = (self.rows, counts)
        upper[end] = np.where(shape[2][end] > 0, np.inf, uptake[end] + vanishing * reach)
        unused = np.arange(width + 1) > counts[:, None]
        lower[unused], anchor[unused] = np.inf, -np.inf
        self._table = table.reshape(11, -1)
        self._offsets = self.rows * (width + 1)
        self.edges, self._edge_prices = lower.copy(), anchor
        """Where each piece starts: in uptake, and in price."""
        self.ends = upper[end]
        table[:2] -= uptake
        self.sheer: Bools = unused.copy()
        """Whether a piece starts where the aggregator begins or ceases to respond."""
        self.sheer[:, 0], self.sheer[:, 1] = True, responsive[:, 0]
        self.sheer[:, 2:] |= responsive[:, 1:] != responsive[:, :-1]
        self.sharp: Bools = self.sheer.copy()
        """The same, or where PV begins or ceases to back off."""
        self.backing_off: Bools = np.zeros(unused.shape, bool)
        self.backing_off[:, 1:] = curtailing > 0
        self.sharp[:, 2:] |= self.backing_off[:, 2:] != self.backing_off[:, 1:-1]

    def pieces(self, index: Ints) -> Pieces:
        return Pieces(index, *self._table.take(self._offsets + index, axis=1))

    def across(self, beyond: Floats, pieces: Pieces, directions: Ints) -> tuple[Floats, Pieces]:
        """The same breakpoints, from the next piece of any width up or down, where there is one."""
        index = np.minimum(np.maximum(pieces.index + directions, 0), self.last)
        found = self.pieces(index)
        if self.stepped and (empty := directions * (found.lower == found.upper)).any():
            found = self.pieces(index + empty)
        entry = np.where(directions > 0, found.lower, found.upper)
        return np.where(index == pieces.index, beyond, entry), found

    def locate(self, uptake: Floats) -> tuple[Floats, Pieces]:
        """How far into which pieces `uptake` lies. A breakpoint is on its dearer side."""
        pieces = self.pieces((self.edges[:, 1:] < uptake[:, None]).sum(axis=1))
        return uptake - pieces.uptake, pieces

    def relocate(self, beyond: Floats, near: Pieces) -> tuple[Floats, Pieces]:
        """The same for a position measured from `near`, which stands wherever it still holds."""
        outside = (beyond < near.lower) | (beyond > near.upper)
        if not count_nonzero(outside):
            return beyond, near
        edges = self.edges[:, 1:] - near.uptake[:, None]
        index = np.where(outside, (edges < beyond[:, None]).sum(axis=1), near.index)
        pieces = self.pieces(index)
        within = np.clip(beyond - (pieces.uptake - near.uptake), pieces.lower, pieces.upper)
        on_edge = outside & (edges == beyond[:, None]).any(axis=1)
        return np.where(on_edge, pieces.upper, within), pieces

    def uptake_at(self, price: Floats) -> Floats:
        """The uptake that each aggregator clears at these prices."""
        pieces = self.pieces((self._edge_prices[:, 1:] > price[:, None]).sum(axis=1))
        if self.curved:
            tariff = self.rules.tariff
            gain = _hyperbolic_gain(pieces.hyperbolic, pieces.price, price, tariff)[0]
            beyond = pieces.linear * (pieces.price - price) + gain
        else:
            beyond = (price - pieces.price) / pieces.slope
        return pieces.uptake + np.minimum(np.maximum(beyond, pieces.lower), pieces.upper)

    def adrift(self, price: Floats, pieces: Pieces) -> Bools:
        """Which aggregators are priced far beyond anything that a household responds to."""
        if count_nonzero(pieces.responsive) == len(price):
            return np.zeros(len(price), bool)
        felt = largest(np.abs(np.where(pieces.responsive, price, pieces.price)))
        return np.abs(price) > _FAR * max(felt, self._usual_price)

    def answer(self, beyond: Floats, pieces: Pieces) -> Answers:
        if self.curved:
            return self._curved_answer(beyond, pieces)
        price = pieces.price + pieces.slope * beyond
        return Answers(
            pieces,
            price,
            pieces.slope,
            pieces.consumption + pieces.consumed_share * beyond,
            pieces.consumed_share,
            pieces.value + 0.5 * (price + pieces.price) * beyond,
        )

    def _curved_answer(self, beyond: Floats, pieces: Pieces) -> Answers:
        """Solve `beyond = linear * (start - paid) + hyperbolic * (1/paid - 1/start)` for `paid`."""
        tariff, linear, hyperbolic = self.rules.tariff, pieces.linear, pieces.hyperbolic
        curved = hyperbolic > 0
        start = np.where(curved, pieces.price + tariff, 1.0)
        middle = beyond + hyperbolic / start - linear * start
        root = np.sqrt(middle**2 + 4 * linear * hyperbolic)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Each form of the root avoids the other's cancellation.
            paid = np.where(
                middle > 0, 2 * hyperbolic / (middle + root), (root - middle) / (2 * linear)
            )
            price = np.where(curved, paid - tariff, pieces.price - beyond / linear)
        paid = np.where(curved, paid, 1.0)
        gain, worth = _hyperbolic_gain(hyperbolic, pieces.price, price, tariff)
        giving = hyperbolic / paid**2
        slope = -1.0 / (linear + giving)
        bend = -2.0 * giving / paid * slope**3
        return Answers(
            pieces,
            price,
            slope,
            pieces.consumption + gain + pieces.consumed_share * beyond,
            pieces.consumed_share - giving * slope,
            pieces.value + worth + linear * (pieces.price**2 - price**2) / 2,
            bend,
            linear * bend,
        )


def _hyperbolic_gain(
    hyperbolic: Floats, high: Floats, low: Floats, tariff: float
) -> tuple[Floats, Floats]:
    """The consumption that a fall in price adds, and its worth."""
    # The price paid is 0 or less only where there is no hyperbolic term.
    high, low = np.maximum(high + tariff, 1e-12), np.maximum(low + tariff, 1e-12)
    gain = hyperbolic * (1.0 / low - 1.0 / high)
    return gain, hyperbolic * np.log(high / low) - tariff * gain
