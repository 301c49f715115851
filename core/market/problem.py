"""The market of one interval: what stays the same from round to round.

Over the aggregators' flexible loads `q`, maximise welfare and the fairness index,

    W(q) = sum_k value_k(q_k) - c0 * P0(q)
    J(q)                                        in `fairness.py`

subject to `constraints.py`. `P0` is the import that the AC power flow gives, and `c0` the wholesale
price. `point.py` evaluates all this, with its derivatives, at one `q`.
"""

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.aggregators import VANISHING, Aggregators, Answers
from fairfeeder.core.market.constraints import Constraints
from fairfeeder.core.market.pieces import Pieces
from fairfeeder.core.market.terms import Households, Margins, Rules


class MarketProblem:
    def __init__(
        self,
        grid: Grid,
        households: Households,
        wholesale_price: float,
        rules: Rules,
        vanishing: float = VANISHING,
        margins: Margins | None = None,
    ) -> None:
        self.grid, self.wholesale_price = grid, wholesale_price
        self.rules, self.margins = rules, margins
        try:
            self.base_import_kw = grid.base_case.import_kw
            """What the feeder draws with no households, which the operator does not pay for."""
        except PowerFlowError:
            self.base_import_kw = grid.background_kw
        supply = rules.supply
        self.fixed_supply_kw = supply.fixed_kw or 0.0
        most_kw = abs(supply.max_import_kw if supply.fixed_kw is None else supply.fixed_kw)
        most_kw += abs(self.base_import_kw)
        other_kw = abs(self.base_import_kw) + abs(self.fixed_supply_kw)
        self.aggregators = Aggregators(
            households, len(grid.connections), rules, wholesale_price, most_kw, vanishing, other_kw
        )
        self.reactive_kvar = rules.reactive_kvar(self.aggregators.demand_kw)
        self.power_unit = self.aggregators.total_kw
        """All demand, PV and devices, in kW."""
        self.money_unit = rules.retail_price * self.power_unit
        """Their worth at retail, per hour. The objective is welfare in this unit."""
        self.bill = rules.retail_price * float(self.aggregators.demand_kw.sum())
        """The demand's worth at retail, `B`, in which the policies measure lost welfare."""
        self.limits = Constraints(grid, supply, self.power_unit, margins)
        self.constraints = self.limits
        """The limits that the climbs keep: all, until hopeless ones are set aside."""
        self.rows = self.constraints.rows
        self.met_unresponsive = False
        """Whether some round has had an aggregator on its vanishing slope."""

    def surplus(self, price: Floats, power_kw: Floats, flow: PowerFlow) -> float:
        """The operator's, per hour: `sum(c_k * p_k) - c0 * (P0 - base import)`."""
        cost = self.wholesale_price * (flow.import_kw - self.base_import_kw)
        return float(price.dot(power_kw)) - cost

    def answer(self, offset_kw: Floats, pieces: Pieces) -> Answers:
        return self.aggregators.answer(offset_kw, pieces)

    def remarks(self, answers: Answers) -> list[str]:
        """What a reader should know of how these answers were found."""
        return []
