"""A home's own problem, stated from its definition and solved by PIQP or IPOPT.

Nothing is imported from fairfeeder: its devices, needs and schedules are read as plain arrays.
"""

import itertools
import math
from dataclasses import dataclass, field

import casadi
import numpy as np
import piqp
from scipy import sparse

SPREAD = 0.01
# How far, in kW over all intervals, a schedule may be from a possible one, and the price of that.
_PLAY_KW, _STRAYING = 1e-4, 1e3
_TOGETHER = 6


@dataclass
class Model:
    """Minimise `cost @ x + curvature @ x**2 / 2`, in money, within bounds on `x` and on rows."""

    columns: list[tuple[float, float, float, float]] = field(default_factory=list)
    ranges: list[tuple[float, float]] = field(default_factory=list)
    entries: list[tuple[int, int, float]] = field(default_factory=list)

    def variable(self, lower=0.0, upper=math.inf, cost=0.0, curvature=0.0) -> int:
        self.columns.append((lower, upper, cost, curvature))
        return len(self.columns) - 1

    def row(self, terms: dict[int, float], lower: float, upper: float) -> int:
        self.entries += [(len(self.ranges), column, value) for column, value in terms.items()]
        self.ranges.append((lower, upper))
        return len(self.ranges) - 1

    def matrix(self) -> sparse.csc_matrix:
        rows, columns, values = zip(*self.entries, strict=True)
        return sparse.csc_matrix((values, (rows, columns)), (len(self.ranges), len(self.columns)))

    def program(self) -> tuple[casadi.SX, casadi.SX, casadi.SX]:
        """The variables, the objective and the rows."""
        cost, curvature = np.array(self.columns).T[2:]
        x = casadi.SX.sym("x", len(cost))
        objective = casadi.dot(cost, x) + casadi.dot(curvature, x**2) / 2
        return x, objective, casadi.densify(casadi.mtimes(casadi.DM(self.matrix()), x))

    def costs_at_optimum(self) -> np.ndarray:
        """By variable."""
        lower, upper, cost, curvature = np.array(self.columns).T.copy()
        least, most = np.array(self.ranges).T
        quick, matrix, equal = piqp.SparseSolver(), self.matrix(), least == most
        quick.settings.eps_rel = quick.settings.eps_duality_gap_rel = 1e-12
        quick.settings.eps_duality_gap_abs, quick.settings.max_iter = 1e-6, 80
        rows = matrix[equal], most[equal], matrix[~equal], least[~equal], most[~equal]
        quick.setup(sparse.diags(curvature, format="csc"), cost, *rows, lower, upper)
        if quick.solve() == piqp.PIQP_SOLVED:
            x = quick.result.x
        else:
            # PIQP takes some programs with little room for infeasible. IPOPT is slower and surer.
            program = dict(zip("xfg", self.program(), strict=True))
            sure = ipopt(program, tol=1e-9, mu_strategy="monotone", nlp_scaling_method="none")
            x = sure(lbx=lower, ubx=upper, lbg=least, ubg=most)["x"].full().ravel()
            if not sure.stats()["success"]:
                raise ArithmeticError(f"IPOPT ended with {sure.stats()['return_status']}.")
        return cost * x + curvature * x**2 / 2


def ipopt(program: dict[str, casadi.SX], **options) -> casadi.Function:
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", **options}
    return casadi.nlpsol("peer", "ipopt", program, {"ipopt": options, "print_time": False})


@dataclass
class Home:
    """One home's part of a model."""

    net_kw: list[dict[int, float]]
    """For each interval, its devices less its PV, as variables and their signs."""
    charge: dict[tuple[int, int], int] = field(default_factory=dict)
    discharge: dict[tuple[int, int], int] = field(default_factory=dict)
    """The variables by interval and device."""


def add_home(model, household, devices, needs, demand_kw, pv_kw, rules, spread=SPREAD) -> Home:
    """Everything but the price of its net power. Demand and PV are this home's, by interval."""
    hours, count = needs.interval_hours, len(demand_kw)
    home = Home([{} for _ in range(count)])
    unmet_price = 2 * rules.retail_price / 0.3
    for device in np.flatnonzero(devices.household == household).tolist():
        kind, rating = str(devices.kind[device]), devices.power_kw[device]
        taxed = rules.tariff_on == "consumption" and kind != "battery"
        for t in range(count):
            most = rating * (_plugged_share(needs.sessions, device, t) if kind == "ev" else 1.0)
            if most > 0:
                cost = hours * rules.tariff * taxed
                home.charge[t, device] = model.variable(0, most, cost, hours * spread / rating)
                home.net_kw[t][home.charge[t, device]] = 1.0
        if kind == "battery":
            _add_battery(model, home, device, devices, needs, unmet_price, spread)
        elif kind == "heat":
            _add_heat(model, home, device, devices, needs, unmet_price)
        else:
            _add_sessions(model, home, device, rating, needs, unmet_price)
    for terms, demand, pv in zip(home.net_kw, demand_kw, pv_kw, strict=True):
        if pv > 0:
            # (pv - v)**2 / (2 * pv), but for a constant.
            terms[model.variable(0, pv, -hours * spread, hours * spread / pv)] = -1.0
        if terms and rules.tariff_on == "import" and rules.tariff:
            imported = model.variable(cost=hours * rules.tariff)
            model.row({**terms, imported: -1.0}, -math.inf, -demand)
    return home


def _add_battery(model, home, device, devices, needs, unmet_price, spread) -> None:
    hours, rating, count = needs.interval_hours, devices.power_kw[device], len(home.net_kw)
    capacity, efficiency = devices.capacity_kwh[device], devices.efficiency[device]
    initial = final = min(max(needs.initial_kwh[device], 0.0), capacity)
    if needs.final_kwh is not None and not math.isnan(needs.final_kwh[device]):
        final = needs.final_kwh[device]
    level, short = model.variable(initial, initial), model.variable(cost=unmet_price)
    for t in range(count):
        charge = home.charge[t, device]
        discharge = model.variable(0, rating, hours * devices.wear[device], hours * spread / rating)
        home.discharge[t, device], home.net_kw[t][discharge] = discharge, -1.0
        # A floor above the initial level is a need, which may go unmet.
        floor = max(devices.reserve_kwh[device], final if t == count - 1 else 0.0)
        floor = min(floor, capacity, initial + efficiency * rating * hours * (t + 1))
        waiting = 0.0 if needs.worth is None else hours * 1e-4
        before, level = level, model.variable(min(floor, initial), capacity, waiting)
        flows = {charge: -hours * efficiency, discharge: hours / efficiency}
        model.row({level: 1.0, before: -1.0, **flows}, 0.0, 0.0)
        if floor > initial:
            model.row({level: 1.0, short: 1.0}, floor, capacity)
    if needs.worth is not None:
        reserve, worth = devices.reserve_kwh[device], needs.worth[:, device]
        slices = [model.variable(0, (capacity - reserve) / len(worth), -each) for each in worth]
        model.row(
            {level: 1.0, **dict.fromkeys(slices, -1.0)}, min(reserve, floor, initial), math.inf
        )


def _lack(model, need_kwh, unmet_price) -> int:
    """The last kWh costs half as much again as the first."""
    return model.variable(0, need_kwh, unmet_price, 0.5 * unmet_price / max(need_kwh, 1e-9))


def _add_heat(model, home, device, devices, needs, unmet_price) -> None:
    hours, capacity = needs.interval_hours, devices.capacity_kwh[device]
    initial = min(max(needs.initial_kwh[device], 0.0), capacity)
    level, kept = model.variable(initial, initial), (1 - devices.standing_loss[device]) ** hours
    for t, need in enumerate(hours * needs.heat_kw[:, device]):
        before, level = level, model.variable(0, capacity)
        unmet = _lack(model, need, unmet_price)
        terms = {level: 1.0, before: -kept, home.charge[t, device]: -hours, unmet: -1.0}
        model.row(terms, -need, -need)


def _add_sessions(model, home, device, rating, needs, unmet_price) -> None:
    sessions, hours, count = needs.sessions, needs.interval_hours, len(home.net_kw)
    shares = {t: {column: -1.0} for (t, own), column in home.charge.items() if own == device}
    for session in np.flatnonzero(sessions.device == device):
        arrival, departure = max(sessions.arrival[session], 0.0), sessions.departure[session]
        energy, given = sessions.energy_kwh[session], {}
        for t in shares:
            if (stay := min(departure, t + 1) - max(arrival, t)) > 0:
                column = model.variable(0, rating * stay)
                shares[t][column], given[column] = 1.0, hours
        if given:
            due = energy * min((count - arrival) / (departure - arrival), 1.0)
            model.row({**given, _lack(model, due, unmet_price): 1.0}, due, energy)
    for terms in shares.values():
        model.row(terms, 0.0, 0.0)


def _plugged_share(sessions, device: int, interval: int) -> float:
    own = sessions.device == device
    share, reached = 0.0, interval
    for arrival, departure in sorted(
        zip(sessions.arrival[own], sessions.departure[own], strict=True)
    ):
        end = min(departure, interval + 1)
        if end > max(arrival, reached):
            share, reached = share + end - max(arrival, reached), end
    return share


def regrets(devices, needs, schedule, prices, demand_kw, pv_kw, rules, spread=SPREAD):
    """By household, the schedule's cost less the least. Arrays are intervals by households.

    Raises ArithmeticError for a schedule that breaks a rating, a level or a plug's hours.
    """
    households, terms = np.unique(devices.household).tolist(), (prices, demand_kw, pv_kw, rules)
    saved = np.zeros(prices.shape[1])
    for first in range(0, len(households), _TOGETHER):
        some = households[first : first + _TOGETHER]
        saved += _regrets(some, devices, needs, schedule, *terms, spread)
    return saved


def _regrets(households, devices, needs, schedule, prices, demand_kw, pv_kw, rules, spread):
    model, homes, owners, count, barred = Model(), [], [], prices.shape[1], {}
    for household in households:
        own = demand_kw[:, household], pv_kw[:, household]
        homes.append(add_home(model, household, devices, needs, *own, rules, spread))
        owners += [household] * (len(model.columns) - len(owners))
        for (t, device), column in homes[-1].discharge.items():
            # Where it would be paid to go both ways at once, a battery only charges.
            kept, paid = devices.efficiency[device] ** 2, prices[t, household]
            paid += rules.tariff * (rules.tariff_on == "import")
            if paid * (1 - kept) + devices.wear[device] * kept < 0:
                barred[column] = model.columns[column][1]
                model.columns[column] = (0.0, 0.0, *model.columns[column][2:])
        for t, terms in enumerate(homes[-1].net_kw):
            for column, sign in terms.items():
                lower, upper, cost, curvature = model.columns[column]
                cost += sign * needs.interval_hours * prices[t, household]
                model.columns[column] = lower, upper, cost, curvature
    if not model.entries:
        return np.zeros(count)
    least = model.costs_at_optimum()
    for column, rating in barred.items():
        model.columns[column] = (0.0, rating, *model.columns[column][2:])

    # Straying from the schedule is allowed at a high price, so that the program has an inside.
    for name, power_kw in (("charge", schedule.charge_kw), ("discharge", schedule.discharge_kw)):
        columns = {at: column for home in homes for at, column in getattr(home, name).items()}
        own = np.flatnonzero(np.isin(devices.household, households)).tolist()
        for at in itertools.product(range(len(power_kw)), own):
            if (planned := power_kw[at]) or at in columns:
                terms = {model.variable(cost=_STRAYING): sign for sign in (1.0, -1.0)}
                model.row(terms | ({columns[at]: 1.0} if at in columns else {}), planned, planned)
                owners += [devices.household[at[1]]] * 2
    planned, stated = model.costs_at_optimum(), len(least)
    strayed_kw = (
        np.bincount(np.array(owners[stated:], int), planned[stated:], count).max() / _STRAYING
    )
    if strayed_kw > _PLAY_KW:
        raise ArithmeticError(f"A home is {strayed_kw:g} kW from any schedule that it can run.")
    return np.bincount(owners[:stated], planned[:stated] - least, count)
