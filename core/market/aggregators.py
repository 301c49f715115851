"""Aggregators: each finds the price at which its households take the power it is given.

An aggregator's power is `p = fixed + q`. The fixed load is its devices less its available PV, and
the flexible load `q` is its consumption plus its curtailed PV. Its price falls as `q` rises, along
the curve in `pieces.py`. A position on that curve is a piece and an offset from the piece's anchor.

Arrays are by aggregator. Power is in kW, prices are per kWh and money is per hour.
"""

from dataclasses import astuple, dataclass

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints, count_nonzero, largest, sums
from fairfeeder.core.market.curtailment import Ramps, curtailment_ramps
from fairfeeder.core.market.last_resort import LastResort
from fairfeeder.core.market.pieces import Pieces, PieceTable, find_breakpoints, hyperbolic_gain
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.core.market.utilities import utility_of

VANISHING = 1e-9
"""The share of its size that an unresponsive aggregator gives up for a rise of one retail price.

It is a thousandth of the tolerance on limits, and leaves prices seven digits clear of round-off.
"""

# How far past its last breakpoint an unresponsive aggregator's price may go, in usual prices. The
# load invented on the way is then a millionth of its size: the tolerance on limits.
_PRICE_REACH = 1e3
# A price this many times any that households respond to is worth a note.
_EXTREME = 10.0
# The scale falls below 1 once supply and PV cover under this share of demand and PV, and stops
# where the solver's tolerances would reach round-off.
_SCARCE_SHARE, _LEAST_SCALE = 0.1, 1e-3
# An empty aggregator still needs a size for its vanishing slope: this share of the mean.
_LEAST_SIZE = 0.1


@dataclass(slots=True)
class Answers:
    """All that the operator learns in a round. Derivatives are by flexible load."""

    pieces: Pieces
    price: Floats
    slope: Floats
    consumption: Floats
    consumption_slope: Floats
    value: Floats
    """Utilities less the cost of curtailment."""
    price_curvature: Floats | None = None
    consumption_curvature: Floats | None = None
    """Second derivatives; None where the pieces are straight."""


class Aggregators:
    def __init__(
        self,
        households: Households,
        count: int,
        rules: Rules,
        wholesale_price: float,
        most_supply_kw: float = np.inf,
        vanishing: float = VANISHING,
        other_kw: float = 0.0,
    ) -> None:
        """`other_kw` is the load that is no household's."""
        self.households, self.rules = households, rules
        self.utility = utility_of(households, rules)
        self.logarithmic, self.s_shaped = rules.utility == "log", rules.utility == "s-shaped"
        owner = households.aggregator
        self.demand_kw = sums(owner, households.demand_kw, count)
        self.pv_kw = sums(owner, households.pv_kw, count)
        self.household_count = np.bincount(owner, minlength=count)
        self.fixed_kw = -self.pv_kw
        size_kw = self.demand_kw + self.pv_kw
        if (device_kw := households.device_kw) is not None:
            self.fixed_kw = self.fixed_kw + sums(owner, device_kw, count)
            size_kw += sums(owner, np.abs(device_kw), count)
            most_supply_kw += float(np.maximum(-device_kw, 0.0).sum())

        wanted_kw = float(size_kw.sum()) or 1.0
        available_share = (most_supply_kw + float(self.pv_kw.sum())) / wanted_kw
        self.scale = min(max(available_share / _SCARCE_SHARE, _LEAST_SCALE), 1.0)
        """Shrinks units and tolerances where little can be traded, as in an island at dusk."""
        self.total_kw = self.scale * wanted_kw
        self.size_kw = self.scale * np.maximum(size_kw, _LEAST_SIZE * wanted_kw / count)
        self._usual_price = rules.retail_price + abs(wholesale_price)
        ramps = curtailment_ramps(households, self.pv_kw, rules)
        supplier = self.last_resort = LastResort.under(rules, wholesale_price, wanted_kw + other_kw)
        if supplier:
            # What it does not sell is flexible load, as PV that is curtailed is.
            numbers = supplier.bound, supplier.first_price, supplier.most_kw / supplier.width
            own = np.arange(count), *(np.full(count, number) for number in numbers)
            ramps = Ramps(*map(np.concatenate, zip(astuple(ramps), own, strict=True)))
        self.least_kw = -supplier.most_kw if supplier else 0.0
        """The least flexible load of any aggregator."""
        self.table = PieceTable(
            find_breakpoints(self.utility, owner, ramps, count, rules, wholesale_price),
            rules,
            vanishing * self.size_kw / rules.retail_price,
            _PRICE_REACH * self._usual_price,
            (self.least_kw, -float(supplier.cost(supplier.most_kw)) if supplier else 0.0),
        )

    def locate(self, flexible_kw: Floats) -> tuple[Floats, Pieces]:
        """The offsets and pieces of these loads. A breakpoint belongs to its dearer side."""
        pieces = self.table.take((self.table.starts_kw[:, 1:] < flexible_kw[:, None]).sum(axis=1))
        return flexible_kw - pieces.flexible_kw, pieces

    def relocate(self, offset_kw: Floats, old: Pieces) -> tuple[Floats, Pieces]:
        """The same for offsets from `old`, whose pieces are kept wherever they still hold."""
        outside = (offset_kw < old.lower) | (offset_kw > old.upper)
        if not count_nonzero(outside):
            return offset_kw, old
        starts = self.table.starts_kw[:, 1:] - old.flexible_kw[:, None]
        index = np.where(outside, (starts < offset_kw[:, None]).sum(axis=1), old.index)
        new = self.table.take(index)
        within = np.clip(offset_kw - (new.flexible_kw - old.flexible_kw), new.lower, new.upper)
        on_breakpoint = outside & (starts == offset_kw[:, None]).any(axis=1)
        return np.where(on_breakpoint, new.upper, within), new

    def across(self, offset_kw: Floats, pieces: Pieces, directions: Ints) -> tuple[Floats, Pieces]:
        """The same breakpoints, from the next piece of any width up (1) or down (-1), if any."""
        index = np.minimum(np.maximum(pieces.index + directions, 0), self.table.last_piece)
        found = self.table.take(index)
        if self.s_shaped and (skipped := directions * (found.lower == found.upper)).any():
            found = self.table.take(index + skipped)
        entry = np.where(directions > 0, found.lower, found.upper)
        return np.where(index == pieces.index, offset_kw, entry), found

    def flexible_kw_at(self, price: Floats) -> Floats:
        """The flexible load that each aggregator clears at these prices."""
        pieces = self.table.take((self.table.start_prices[:, 1:] > price[:, None]).sum(axis=1))
        if self.logarithmic:
            gain, _ = hyperbolic_gain(pieces.hyperbolic, pieces.price, price, self.rules.tariff)
            offset_kw = pieces.linear * (pieces.price - price) + gain
        else:
            offset_kw = (price - pieces.price) / pieces.slope
        return pieces.flexible_kw + np.minimum(np.maximum(offset_kw, pieces.lower), pieces.upper)

    def extremely_priced(self, price: Floats, pieces: Pieces) -> Bools:
        """Which aggregators are priced far past anything that a household responds to."""
        if count_nonzero(pieces.responsive) == len(price):
            return np.zeros(len(price), bool)
        responded_to = largest(np.abs(np.where(pieces.responsive, price, pieces.price)))
        return np.abs(price) > _EXTREME * max(responded_to, self._usual_price)

    def answer(self, offset_kw: Floats, pieces: Pieces) -> Answers:
        """On a straight piece, `c = c0 + slope * offset`, and value grows by the trapezium."""
        if self.logarithmic:
            return self._logarithmic_answer(offset_kw, pieces)
        price = pieces.price + pieces.slope * offset_kw
        return Answers(
            pieces,
            price,
            pieces.slope,
            pieces.consumption + pieces.consumed_share * offset_kw,
            pieces.consumed_share,
            pieces.value + 0.5 * (price + pieces.price) * offset_kw,
        )

    def _logarithmic_answer(self, offset_kw: Floats, pieces: Pieces) -> Answers:
        """With `paid = c + t`, which is `start` at the anchor, solve the quadratic

        offset = linear * (start - paid) + hyperbolic * (1 / paid - 1 / start)
        """
        tariff, linear, hyperbolic = self.rules.tariff, pieces.linear, pieces.hyperbolic
        curved = hyperbolic > 0
        start = np.where(curved, pieces.price + tariff, 1.0)
        # linear * paid**2 + middle * paid - hyperbolic = 0
        middle = offset_kw + hyperbolic / start - linear * start
        root = np.sqrt(middle**2 + 4 * linear * hyperbolic)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Each form of the root avoids the other's cancellation.
            paid = np.where(
                middle > 0, 2 * hyperbolic / (middle + root), (root - middle) / (2 * linear)
            )
            price = np.where(curved, paid - tariff, pieces.price - offset_kw / linear)
        paid = np.where(curved, paid, 1.0)
        gain, worth = hyperbolic_gain(hyperbolic, pieces.price, price, tariff)
        # dq/dc = -(linear + hyperbolic / paid**2)
        consumption_response = hyperbolic / paid**2
        slope = -1.0 / (linear + consumption_response)
        price_curvature = -2.0 * consumption_response / paid * slope**3
        return Answers(
            pieces,
            price,
            slope,
            pieces.consumption + gain + pieces.consumed_share * offset_kw,
            pieces.consumed_share - consumption_response * slope,
            pieces.value + worth + linear * (pieces.price**2 - price**2) / 2,
            price_curvature,
            linear * price_curvature,
        )
