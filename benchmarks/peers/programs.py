"""The market as two nonlinear programs, with an interval's data as their parameters.

Power is in `unit_kw`, an aggregator's mean size, and money in what that costs at retail.
"""

from dataclasses import dataclass, field

import casadi
import numpy as np

from benchmarks.peers.ac import AcModel
from benchmarks.peers.curves import Form
from fairfeeder.core.arrays import Floats

# What breaking the budget or a floor on the index costs, against welfare. A segment of the curves
# may hold no point that meets them, and the search must still be told which way to go.
_PENALTY = 1e3


@dataclass
class Parameters:
    symbols: dict[str, casadi.SX] = field(default_factory=dict)

    def add(self, names: str, *shape: int) -> list[casadi.SX]:
        added = {name: casadi.SX.sym(name, *shape) for name in names.split()}
        self.symbols |= added
        return list(added.values())

    def vector(self) -> casadi.SX:
        return casadi.vertcat(*(casadi.vec(symbol) for symbol in self.symbols.values()))

    def values(self, given: dict[str, Floats | float]) -> Floats:
        return np.concatenate([np.ravel(given[name], "F") for name in self.symbols])


@dataclass(frozen=True)
class Program:
    """Minimise `cost`. The `equations` settle the `states`, and `rows` are kept within bounds."""

    controls: casadi.SX
    states: casadi.SX
    parameters: Parameters
    cost: casadi.SX
    equations: casadi.SX
    rows: casadi.SX


def welfare_program(model: AcModel, logarithmic: bool, classes: int) -> Program:
    """Most welfare with no budget, over each aggregator's consumption and curtailment.

    Utility is concave and once differentiable in consumption, so no price has to appear.
    Rows: the network's limits and the import.
    """
    count, parameters = model.count, Parameters()
    unit_kw, retail, tariff, wholesale = parameters.add("unit_kw retail tariff wholesale")
    fixed_kw, kvar, back_off = parameters.add("fixed_kw kvar back_off", count)
    joins_kw, *added = parameters.add("joins_kw level response constant", count, classes)
    controls, state = casadi.SX.sym("controls", 2 * count), casadi.SX.sym("state", model.size)
    consumption, curtailed = unit_kw * controls[:count], unit_kw * controls[count:]

    form = Form(logarithmic, tariff)
    joined = casadi.repmat(consumption, 1, classes) >= joins_kw
    sums = [casadi.sum2(term * joined) for term in added]
    value = form.utility(sums, form.price(sums, consumption), casadi.log) - back_off * curtailed**2
    network = model.equations(state, consumption + curtailed + fixed_kw, kvar)
    welfare = casadi.sum1(value) - wholesale * network.import_kw
    return Program(
        controls,
        state,
        parameters,
        -welfare / (retail * unit_kw),
        network.balance_kva / unit_kw,
        casadi.vertcat(network.limited, network.import_kw / unit_kw),
    )


def price_program(model: AcModel, logarithmic: bool) -> Program:
    """Least shortfall from an ideal, over prices that stay on one segment of each curve.

    Controls: the prices, the shortfall, and the penalties for breaking the budget and a floor.
    States: the voltages, and the mean and mean square of what Jain's index is taken of, which
    keep the Hessian sparse. Rows: the network's limits, the import, and then those for the
    budget, welfare and the index.
    """
    count, parameters = model.count, Parameters()
    unit_kw, retail, tariff, wholesale = parameters.add("unit_kw retail tariff wholesale")
    ideal, target, weight, traded, by_need = parameters.add("ideal target weight traded by_need")
    fixed_kw, kvar, back_off = parameters.add("fixed_kw kvar back_off", count)
    anchor, step, member, per = parameters.add("anchor step member per", count)
    curtailed_kw, curtailed_slope = parameters.add("curtailed_kw curtailed_slope", count)
    sums = parameters.add("level response constant", count)
    controls, state = casadi.SX.sym("controls", count + 3), casadi.SX.sym("state", model.size + 2)
    shortfall, deficit, unfairness = (controls[count + i] for i in range(3))
    mean, mean_square = state[-2], state[-1]

    form, price = Form(logarithmic, tariff), anchor + step * controls[:count]
    consumption, curtailed = form.consumption(sums, price), curtailed_kw + curtailed_slope * price
    power_kw = consumption + curtailed + fixed_kw
    network = model.equations(state[:-2], power_kw, kvar)
    value = form.utility(sums, price, casadi.log) - back_off * curtailed**2
    welfare = casadi.sum1(value) - wholesale * network.import_kw
    surplus = casadi.dot(price, power_kw) - wholesale * (network.import_kw - model.base_import_kw)

    amount = by_need * consumption + (1 - by_need) * power_kw
    shares = per * amount / (member * (price + tariff) + 1 - member)
    members = casadi.sum1(member)
    # With no members both means are 1, and so is the index.
    nobody = members == 0
    money = retail * unit_kw
    return Program(
        controls,
        state,
        parameters,
        shortfall + deficit + unfairness,
        casadi.vertcat(
            network.balance_kva / unit_kw,
            mean - (casadi.sum1(shares) + nobody) / (members + nobody),
            mean_square - (casadi.sumsqr(shares) + nobody) / (members + nobody),
        ),
        casadi.vertcat(
            network.limited,
            network.import_kw / unit_kw,
            -surplus / money - deficit / _PENALTY,
            (ideal - welfare) / money - shortfall,
            weight * (target - mean**2 / mean_square) - traded * shortfall - unfairness / _PENALTY,
        ),
    )
