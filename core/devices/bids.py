"""People's demand and the PV outside the homes' program, as variables that answer a price."""

from collections.abc import Sequence

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints, sums
from fairfeeder.core.devices.home_program import Homes
from fairfeeder.core.devices.program import Variables
from fairfeeder.core.market.curtailment import import_tariff
from fairfeeder.core.market.last_resort import LastResort
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Households, Rules
from fairfeeder.core.market.utilities import utility_of

# In retail prices: how far below the prices so far a demand curve is followed.
_REACH = 30.0
# A curved demand is a line between these multiples of the price that was last paid.
_KNOTS = np.array([0.25, 0.5, 0.75, 0.9, 0.98, 1, 1.02, 1.1, 1.35, 2, 4, np.inf])[:, None]


class Demand:
    """Every household's demand curve in every interval."""

    def __init__(self, agents: Sequence[Households], aggregator_count: int, rules: Rules) -> None:
        def joined(name: str) -> Floats:
            absent = np.full(len(agents[0].aggregator), np.nan)
            columns = [getattr(households, name) for households in agents]
            return np.concatenate([absent if column is None else column for column in columns])

        firsts = aggregator_count * np.arange(len(agents))
        self._cell = (firsts[:, None] + agents[0].aggregator).ravel()
        self._shape, self._rules = (len(agents), aggregator_count), rules
        self._cells = np.arange(len(agents) * aggregator_count)
        names = "demand_kw", "pv_kw", "elasticity", "utility_a", "utility_b"
        demand_kw, pv_kw, elasticity, a, b = map(joined, names)
        self._utility = utility_of(
            Households(self._cell, demand_kw, pv_kw, elasticity, a, b), rules
        )

    def at(self, prices: Floats) -> Floats:
        """Consumption at these prices. Both are intervals by aggregators."""
        return self._total(self._utility.consumption(prices.ravel()[self._cell])).reshape(
            self._shape
        )

    def bids(self, prices: Floats, ceiling: Floats) -> list[Variables]:
        """The curves, exact at `prices`; straight ones are exact at any price up to `ceiling`."""
        if self._rules.utility == "log":
            return [self._chords(prices.ravel())]
        utility = self._utility
        lowest = min(float(prices.min()), 0.0) - _REACH * self._rules.retail_price
        # The households that go on buying up to the ceiling add up to one line.
        merged = utility.choke_price > ceiling.ravel()[self._cell]
        linear = self._total(merged * utility.linear)
        at_zero = self._total(merged * (utility.first_kw + utility.linear * utility.choke_price))
        choke = at_zero / np.maximum(linear, 1e-300)
        rest = np.flatnonzero(~merged)
        cell, own_choke = self._cell[rest], utility.choke_price[rest]
        return [
            _line(choke, linear, lowest, self._cells),
            _line(own_choke, utility.linear[rest], lowest, cell),
            Variables.of(utility.first_kw[rest], -own_choke, 0.0, cell),
        ]

    def nearest_known(self, prices: Floats, found: Floats) -> Floats:
        """`found`, but no lower than the bids around `prices` follow the curves."""
        if self._rules.utility != "log":
            return found
        tariff = self._rules.tariff
        lowest = _KNOTS[0] * (prices + tariff) - tariff
        return np.where(lowest > self._utility.satiation_price, np.maximum(found, lowest), found)

    def chokes_between(self, ceiling: Floats, prices: Floats) -> bool:
        """Whether a household that was taken to go on buying stops short of these prices."""
        choke = self._utility.choke_price
        stops = (choke > ceiling.ravel()[self._cell]) & (choke < prices.ravel()[self._cell])
        return bool(stops.dot(self._utility.linear) > 0)

    def _chords(self, prices: Floats) -> Variables:
        utility, tariff = self._utility, self._rules.tariff
        highest = np.full(len(prices), utility.satiation_price)
        np.maximum.at(highest, self._cell, utility.choke_price)
        paid = np.clip(prices, utility.satiation_price, highest) + tariff
        knots = np.clip(_KNOTS * paid - tariff, utility.satiation_price, highest)
        bought = np.array([self.at(knot).ravel() for knot in knots])
        width = bought[:-1] - bought[1:]
        curvature = np.diff(knots, axis=0) / np.maximum(width, 1e-300)
        return Variables.of(width, -knots[1:], curvature, self._cells)

    def _total(self, values: Floats) -> Floats:
        return sums(self._cell, values, len(self._cells))


def _line(choke: Floats, linear: Floats, lowest: float, cell: Ints) -> Variables:
    return Variables.of(linear * (choke - lowest), -choke, 1.0 / np.maximum(linear, 1e-300), cell)


def last_resort_bids(
    rules: Rules, wholesale: Floats, load_kw: float, count: int
) -> list[Variables]:
    """What keeps the prices of `count` aggregators within the bound on the premium, if any."""
    if (supplier := LastResort.under(rules, 0.0, load_kw)) is None:
        return []
    cost = np.repeat(wholesale + supplier.first_price, count)
    most_kw, cells = np.full(len(cost), supplier.most_kw), np.arange(len(cost))
    return [Variables.of(most_kw, cost, supplier.width / supplier.most_kw, cells, -1.0)]


def curtailment_bids(homes: Homes, cell: Ints, where: Bools) -> list[Variables]:
    """PV that backs off whatever the devices do. `cell` and `where` are intervals by households.

    What the home would export goes first. The rest costs it the tariff too, if that is on import.
    """
    where = where & (homes.pv_kw > 0)
    pv_kw, cell = homes.pv_kw[where], cell[where]
    if not (tariff := import_tariff(homes.rules)):
        total_kw = sums(cell, pv_kw)
        steepness = BACK_OFF_PRICE / np.maximum(total_kw, 1e-300)
        return [Variables.of(total_kw, 0.0, steepness, np.arange(len(total_kw)))]
    exported_kw, curvature = np.maximum(pv_kw - homes.demand_kw[where], 0.0), BACK_OFF_PRICE / pv_kw
    return [
        Variables.of(exported_kw, 0.0, curvature, cell),
        Variables.of(pv_kw - exported_kw, tariff + curvature * exported_kw, curvature, cell),
    ]
