"""The efficient and the fair point of an interval, by a general solver."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from benchmarks.peers.ac import AcModel
from benchmarks.peers.curves import Curves, Segment
from benchmarks.peers.programs import price_program, welfare_program
from benchmarks.peers.solvers import Ipopt, Slsqp, Solution, Task
from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Households, Rules

_MAX_CROSSINGS = 100


@dataclass(frozen=True)
class Point:
    """Arrays are by aggregator, and money is per hour."""

    solved: bool
    price: Floats
    power_kw: Floats
    consumption_kw: Floats
    import_kw: float
    welfare: float
    surplus: float
    iterations: int
    solution: Solution


class PeerInput:
    """What the solvers are given: each aggregator's curve, the supply and the rules."""

    def __init__(
        self, count: int, households: Households, wholesale_price: float, rules: Rules
    ) -> None:
        self.wholesale_price, self.rules = wholesale_price, rules
        self.curves = curves = Curves(households, count, rules)
        self.unit_kw = float((curves.demand_kw + curves.pv_kw).mean()) or 1.0
        self.money = rules.retail_price * self.unit_kw
        self.bill = rules.retail_price * float(curves.demand_kw.sum())
        supply = rules.supply
        self.kvar = curves.demand_kw * math.sqrt(1 / rules.power_factor**2 - 1)
        self.import_range = (-supply.max_export_kw, supply.max_import_kw)
        if supply.mode == "contracted":
            self.import_range = (supply.contracted_kw, supply.contracted_kw)
        elif supply.mode == "islanded":
            self.import_range, self.kvar = (0.0, 0.0), np.zeros(count)
        self.parameters = {
            "unit_kw": self.unit_kw,
            "retail": rules.retail_price,
            "tariff": rules.tariff,
            "wholesale": wholesale_price,
            "fixed_kw": curves.fixed_kw,
            "kvar": self.kvar,
            "back_off": BACK_OFF_PRICE / 2 / np.where(curves.pv_kw > 0, curves.pv_kw, np.inf),
        }

    def balances(self, point: Point) -> bool:
        return point.surplus >= -1e-7 * self.money

    def responsive(self, price: Floats) -> Bools:
        """Where one price alone clears the aggregator's power, so that prices can be compared."""
        return (price > self.curves.lowest + 1e-6) & (price < self.curves.highest - 1e-6)

    def members(self, efficient: Point) -> Bools:
        if self.rules.fairness.basis == "need":
            return self.curves.demand_kw > 0
        return efficient.power_kw > 1e-6 * (self.curves.demand_kw + self.curves.pv_kw + 1e-3)

    def shares(self, point: Point, members: Bools) -> Floats:
        """What Jain's index is taken of, on the rules' basis."""
        paid = point.price[members] + self.rules.tariff
        if self.rules.fairness.basis == "need":
            return point.consumption_kw[members] / self.curves.demand_kw[members] / paid
        return point.power_kw[members] / self.curves.homes[members] / paid

    def index(self, point: Point, efficient: Point) -> float:
        """NaN where it is undefined."""
        members = self.members(efficient)
        if members.sum() < 2 or (efficient.price[members] + self.rules.tariff).min() <= 1e-7:
            return math.nan
        shares = self.shares(point, members)
        return float(shares.mean() ** 2 / (shares**2).mean()) if shares.any() else math.nan


class Peer:
    """A solver with one feeder's programs, each built at its first use and then kept."""

    def __init__(
        self,
        grid: Grid,
        utility: str = "quadratic",
        solver: type[Ipopt | Slsqp] = Ipopt,
        tolerance: float = 1e-9,
    ) -> None:
        self.model = AcModel(
            grid.network, grid.connections, grid.min_voltage_pu, grid.max_voltage_pu
        )
        self._logarithmic, self._solver, self._tolerance = utility == "log", solver, tolerance
        self._by_classes: dict[int, Ipopt | Slsqp] = {}

    @cached_property
    def _priced(self) -> Ipopt | Slsqp:
        return self._solver(price_program(self.model, self._logarithmic), self._tolerance)

    def interval(self, households: Households, wholesale_price: float, rules: Rules) -> PeerInput:
        if (rules.utility == "log") != self._logarithmic:
            raise ValueError(f"This peer was not built for the {rules.utility} utility.")
        return PeerInput(self.model.count, households, wholesale_price, rules)

    def clear(self, interval: PeerInput) -> tuple[Point, Point]:
        """The efficient point and the `balanced` one."""
        efficient = self.efficient(interval)
        return efficient, self.balanced(interval, efficient)

    def efficient(self, interval: PeerInput, start_price: float | None = None) -> Point:
        """Most welfare. If no balanced budget is found, the point's surplus is negative."""
        free = self.without_budget(interval, start_price)
        if not free.solved or interval.balances(free):
            return free
        balanced = self.with_budget(interval, free)
        return free if balanced.solved and not interval.balances(balanced) else balanced

    def balanced(
        self, interval: PeerInput, efficient: Point, start_price: Floats | None = None
    ) -> Point:
        rule = interval.rules.fairness
        if not (efficient.solved and interval.index(efficient, efficient) < rule.target):
            return efficient
        weight = rule.weight * interval.bill / interval.money
        start = self.moved(interval, efficient, start_price)
        return self._search(interval, start, efficient, rule.target, weight, traded=True)

    def at_index(
        self, interval: PeerInput, efficient: Point, index: float, start_price: Floats | None = None
    ) -> Point:
        """Most welfare with at least this index; if that is not found, a point with less."""
        start = self.moved(interval, efficient, start_price)
        return self._search(interval, start, efficient, index, 10.0 * self.model.count)

    def with_budget(self, interval: PeerInput, start: Point) -> Point:
        """Most welfare with a balanced budget; if none is found, the least deficit."""
        return self._search(interval, start)

    def moved(self, interval: PeerInput, point: Point, price: Floats | None) -> Point:
        """A start for a search: the point's multipliers, with what households do at `price`."""
        if price is None:
            return point
        curves = interval.curves
        price = curves.within_range(price)
        consumption_kw = curves.consumption_kw(price)
        power_kw = consumption_kw + curves.curtailed_kw(price) + curves.fixed_kw
        solution = replace(point.solution, states=self.model.estimate(power_kw, interval.kvar))
        return replace(
            point, price=price, power_kw=power_kw, consumption_kw=consumption_kw, solution=solution
        )

    def without_budget(self, interval: PeerInput, start_price: float | None = None) -> Point:
        """From what households would take at `start_price`, by default the wholesale price."""
        curves, count, unit_kw = interval.curves, self.model.count, interval.unit_kw
        rules, classes = interval.rules, curves.chokes.shape[1]
        if classes not in self._by_classes:
            program = welfare_program(self.model, self._logarithmic, classes)
            self._by_classes[classes] = self._solver(program, self._tolerance)
        solver = self._by_classes[classes]
        # An aggregator with no demand gets a stand-in curve, and is held at no consumption.
        added = curves.added.copy()
        added[:2, ~curves.buys, 0] = [[float(self._logarithmic)], [1.0]]
        tables = dict(zip(("level", "response", "constant"), added, strict=True))

        start_price = interval.wholesale_price if start_price is None else start_price
        if self._logarithmic:
            start_price = max(start_price, rules.retail_price / 2 - rules.tariff)
        price = np.full(count, start_price)
        consumption_kw, curtailed_kw = curves.consumption_kw(price), curves.curtailed_kw(price)
        states = self.model.estimate(consumption_kw + curtailed_kw + curves.fixed_kw, interval.kvar)
        most = np.concatenate([np.where(curves.buys, np.inf, 0.0), curves.pv_kw / unit_kw])
        marginal_cost = start_price / rules.retail_price
        found = solver(
            Task(
                solver.program.parameters.values(
                    interval.parameters | tables | {"joins_kw": curves.joins_kw}
                ),
                np.concatenate([consumption_kw, curtailed_kw]) / unit_kw,
                states,
                (np.zeros(2 * count), most),
                self._row_bounds(interval),
                np.repeat([marginal_cost, 0.0], self.model.size // 2),
                np.zeros(len(self.model.lower) + 1),
            )
        )
        consumption_kw, curtailed_kw = found.controls.reshape(2, count) * unit_kw
        sums = (added * (consumption_kw[:, None] >= curves.joins_kw)).sum(axis=2)
        price = curves.form.price(sums, consumption_kw)
        price -= rules.retail_price * found.pressure[:count]
        point = self._point(interval, found, price, consumption_kw, curtailed_kw)
        return replace(point, welfare=-found.cost * interval.money)

    def _search(
        self,
        interval: PeerInput,
        start: Point,
        efficient: Point | None = None,
        target: float = 0.0,
        weight: float = 0.0,
        traded: bool = False,
    ) -> Point:
        """Solve on one segment of each curve, then across the kinks that held it, while it gains.

        The index joins if `efficient` is given: `traded` against welfare, or else as a floor.
        """
        curves, count, rules = interval.curves, self.model.count, interval.rules
        members = interval.members(efficient) if efficient else np.zeros(count, bool)
        per, means = np.zeros(count), np.ones(2)
        if efficient:
            shares = interval.shares(start, members)
            size = curves.demand_kw if rules.fairness.basis == "need" else curves.homes
            per[members] = 1 / (size[members] * shares.mean())
            means[1] = (shares**2).mean() / shares.mean() ** 2
        aim = {
            "ideal": (efficient or start).welfare,
            "target": target,
            "weight": weight,
            "traded": float(traded),
            "by_need": float(rules.fairness.basis == "need"),
            "member": members * 1.0,
            "per": per,
        }
        relaxed = efficient is not None and not interval.balances(efficient)
        row_bounds = self._row_bounds(interval, [np.inf if relaxed else 0.0, 0.0, 0.0])
        if not efficient:
            row_bounds[1][-1] = np.inf
        most_broken = [0.0 if efficient else np.inf, np.inf if efficient and not traded else 0.0]
        least_price = np.where(members, 1e-6 * rules.retail_price - rules.tariff, -np.inf)

        size, limits = self.model.size, len(self.model.lower) + 1
        share = 0.7 if traded else 1.0
        states = np.concatenate([start.solution.states[:size], means])
        by_equation = np.append(share * start.solution.equation_multipliers[:size], [0.0, 0.0])
        by_row = np.append(share * start.solution.row_multipliers[:limits], [0, share, 1 - share])
        price, side, best, iterations = curves.within_range(start.price), 0.0, None, 0
        for _ in range(_MAX_CROSSINGS):
            segment = curves.segment(price, side)
            step = _price_step(interval, segment)
            low = np.minimum(np.maximum(segment.low, least_price), segment.high)
            lower, upper = (low - price) / step, (segment.high - price) / step
            on_segment = dict(zip(("level", "response", "constant"), segment.sums, strict=True))
            on_segment |= {
                "anchor": price,
                "step": step,
                "curtailed_kw": segment.curtailed_kw,
                "curtailed_slope": segment.curtailed_slope,
            }
            found = self._priced(
                Task(
                    self._priced.program.parameters.values(interval.parameters | aim | on_segment),
                    np.zeros(count + 3),
                    states,
                    (np.append(lower, [-np.inf, 0, 0]), np.append(upper, [np.inf, *most_broken])),
                    row_bounds,
                    by_equation,
                    by_row,
                )
            )
            iterations += found.iterations
            if best and not (found.solved and found.cost < best.solution.cost - self._tolerance):
                break
            moved = found.controls[:count]
            price = price + step * moved
            best = self._point(
                interval, found, price, curves.consumption_kw(price), curves.curtailed_kw(price)
            )
            # At an interior point's solution, the smaller of a gap and its multiplier is the 0.
            pressure = found.pressure[:count]
            rising = (pressure > np.maximum(upper - moved, 1e-6)) & (segment.high < curves.highest)
            falling = (-pressure > np.maximum(moved - lower, 1e-6)) & (low > curves.lowest)
            falling &= low > least_price
            if not (found.solved and (rising | falling).any()):
                break
            price = np.where(rising, segment.high, np.where(falling, low, price))
            side = 1.0 * rising - falling
            states, by_equation = found.states, found.equation_multipliers
            by_row = found.row_multipliers
        assert best is not None
        return replace(best, iterations=start.iterations + iterations)

    def _row_bounds(
        self, interval: PeerInput, more: list[float] | None = None
    ) -> tuple[Floats, Floats]:
        least, most = (limit / interval.unit_kw for limit in interval.import_range)
        more = more or []
        return (
            np.append(self.model.lower, [least] + [-np.inf] * len(more)),
            np.append(self.model.upper, [most, *more]),
        )

    def _point(
        self,
        interval: PeerInput,
        found: Solution,
        price: Floats,
        consumption_kw: Floats,
        curtailed_kw: Floats,
    ) -> Point:
        power_kw = consumption_kw + curtailed_kw + interval.curves.fixed_kw
        import_kw = float(found.rows[len(self.model.lower)]) * interval.unit_kw
        cost = interval.wholesale_price * (import_kw - self.model.base_import_kw)
        return Point(
            solved=found.solved and self.model.sources_within_limits,
            price=price,
            power_kw=power_kw,
            consumption_kw=consumption_kw,
            import_kw=import_kw,
            welfare=interval.curves.value(price) - interval.wholesale_price * import_kw,
            surplus=float(price @ power_kw) - cost,
            iterations=found.iterations,
            solution=found,
        )


def _price_step(interval: PeerInput, segment: Segment) -> Floats:
    """A change of price that moves about one unit of power, and is at most the retail price."""
    retail = interval.rules.retail_price
    response = segment.sums[1] / (retail**2 if interval.curves.form.logarithmic else 1.0)
    return interval.unit_kw / np.maximum(
        response - segment.curtailed_slope, interval.unit_kw / retail
    )
