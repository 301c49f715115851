"""A site made ready for clearing: its feeder factorised and its households attached."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.errors import InputError, PowerFlowError, Problem
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.core.network import Connection
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.read import read_feeder
from fairfeeder.flows.site.loading import Site
from fairfeeder.forecasts.agents import agent_parameters
from fairfeeder.forecasts.devices import Fleet, read_fleet
from fairfeeder.forecasts.households import Roster, read_roster
from fairfeeder.storage.validation import Bounds

MAX_AGGREGATORS = 5_000
MAX_NODES = 200_000


@dataclass(frozen=True, eq=False)
class Market:
    site: Site
    feeder: Feeder
    roster: Roster
    grid: Grid
    rules: Rules
    fleet: Fleet | None = None
    """None, and never empty, where no member has a device."""

    @cached_property
    def aggregators(self) -> tuple[str, ...]:
        return tuple(aggregator.name for aggregator in self.roster.aggregators)

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """Each aggregator's bus, as the feeder spells it."""
        return tuple(self.feeder.locate(a.bus, a.phase or "")[0] for a in self.roster.aggregators)

    @cached_property
    def _membership(self) -> sparse.csr_array:
        count = len(self.roster.households)
        return sparse.csr_array((np.ones(count), (self.roster.aggregator, np.arange(count))))

    def by_aggregator(self, values: Floats) -> Floats:
        """Sum the last axis, of households, into aggregators."""
        if values.ndim == 1:
            return sums(self.roster.aggregator, values, len(self.aggregators))
        return (self._membership @ values.T).T

    @cached_property
    def device_ratings_kw(self) -> tuple[Floats, Floats]:
        """By household, the most that its devices can draw, and feed in."""
        count = len(self.roster.households)
        return self.fleet.ratings_kw(count) if self.fleet else (np.zeros(count), np.zeros(count))

    def device_kw(self, power_kw: Floats) -> Floats:
        """Sum the last axis, of devices, into households."""
        assert self.fleet is not None
        return self.fleet.devices.by_household(power_kw, len(self.roster.households))

    def with_devices(self, homes: Households, power_kw: Floats) -> Households:
        """`power_kw` is by device."""
        assert self.fleet is not None
        return self.fleet.devices.running_in(homes, power_kw)

    def agents(self, demand_kw: Floats, pv_kw: Floats) -> list[Households]:
        roster, elasticity = self.roster, self.site.settings.market.elasticity
        agents = agent_parameters(roster, demand_kw, pv_kw, elasticity)
        if self.grid.curves is None:
            return agents
        # An inverter whose rating is not given can do at least what it is seen or expected to do.
        known_kva = np.where(np.isnan(roster.pv_kwp), roster.highest_pv_kw, roster.pv_kwp)
        least_kva = np.fmax(np.fmax(known_kva, self.device_ratings_kw[1]), pv_kw)
        ratings_kva = np.where(np.isnan(roster.inverter_kva), least_kva, roster.inverter_kva)
        return [
            replace(homes, inverter_kva=kva) for homes, kva in zip(agents, ratings_kva, strict=True)
        ]

    def flow(
        self,
        power_kw: Floats,
        homes: Households,
        near: PowerFlow | None = None,
        positions: Positions = (),
    ) -> PowerFlow:
        """The AC power flow for each household's net power, with kvar by the demand in `homes`.

        The PV in `homes` says which inverters run, so it must be their output. The controls
        act from `positions`. With none, they stay where the feeder's file has them.
        """
        reactive_kvar = self.rules.reactive_kvar(self.by_aggregator(homes.demand_kw))
        load = self.by_aggregator(power_kw), reactive_kvar, near
        grid = self.grid.at(positions).carrying(homes)
        return settle(grid, *load).flow if positions else grid.flow(*load)

    def pv_left_kw(
        self, power_kw: Floats, homes: Households, positions: Positions, volt_watt: bool
    ) -> Floats:
        """What inverters' curves leave of the PV in `homes`, beside these net powers."""
        if (curves := self.grid.curves) is None or not homes.pv_kw.any():
            return homes.pv_kw
        owner, active_kva = homes.aggregator, homes.active_kva(curves.at_night)
        inverters = self.grid.answering(homes, volt_watt)
        if inverters is None or not inverters.may_lose_pv:
            return homes.pv_kw
        reactive_kvar = self.rules.reactive_kvar(self.by_aggregator(homes.demand_kw))
        grid = self.grid.at(positions).carrying(homes, inverters)
        try:
            flow = settle(grid, self.by_aggregator(power_kw), reactive_kvar).flow
        except PowerFlowError:
            return homes.pv_kw
        share = curves.pv_share(grid.inverter_voltage_pu(flow), volt_watt)[0][owner]
        return np.where(active_kva > 0, np.minimum(homes.pv_kw, active_kva * share), homes.pv_kw)

    def flows(
        self, powers_kw: Iterable[Floats], agents: Iterable[Households], positions: Positions
    ) -> Iterator[PowerFlow]:
        """The same for intervals in turn, with the controls carried over from each to the next."""
        for power_kw, homes in zip(powers_kw, agents, strict=True):
            flow = self.flow(power_kw, homes, positions=positions)
            positions = positions and flow.positions
            yield flow

    @cached_property
    def base_import_kw(self) -> float:
        return self.base_import_at(())

    def base_import_at(self, positions: Positions) -> float:
        """What the feeder draws with no households; NaN if it cannot carry even that."""
        try:
            return self.grid.at(positions).base_case.import_kw
        except PowerFlowError:
            return np.nan

    @cached_property
    def bounds(self) -> Bounds:
        supply = self.rules.supply
        fixed = supply.fixed_kw
        imports = (-supply.max_export_kw, supply.max_import_kw) if fixed is None else (fixed, fixed)
        hours = self.site.settings.interval_minutes / 60
        return Bounds(self.grid.min_voltage_pu, self.grid.max_voltage_pu, *imports, hours)

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """The feeder's files, with their SHA-256."""
        return {"feeder": {str(file): _digest(file) for file in self.feeder.files}}


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def attempt[T](problems: list[Problem], action: Callable[..., T], *arguments: Any) -> T | None:
    """Do one part of the reading, keeping its problems so that the other parts are tried too."""
    try:
        return action(*arguments)
    except InputError as error:
        problems.extend(problem for problem in error.problems if problem not in problems)
        return None


def open_market(
    site: Site, roster: Roster | None = None, day: date | None = None, fleet: Fleet | None = None
) -> Market:
    """The site's market: with a stored roster and fleet, or a day's members, or everyone."""
    problems: list[Problem] = []
    feeder = attempt(problems, read_feeder, site.settings.feeder, site.folder)
    if roster is None and (roster := attempt(problems, site_roster, site, feeder, day)):
        fleet = attempt(problems, site_fleet, site, roster)
    if problems or feeder is None or roster is None:
        raise InputError(problems)
    return build_market(site, feeder, roster, fleet)


def build_market(site: Site, feeder: Feeder, roster: Roster, fleet: Fleet | None = None) -> Market:
    limits = site.settings.feeder.min_voltage_pu, site.settings.feeder.max_voltage_pu
    grid = Grid(feeder.network, connect(feeder, roster), *limits, site.settings.inverters.curves())
    fleet = _on_their_phases(fleet.among(roster.households), feeder, roster) if fleet else None
    return Market(site, feeder, roster, grid, site.settings.rules(), fleet or None)


def _on_their_phases(fleet: Fleet, feeder: Feeder, roster: Roster) -> Fleet:
    """On a balanced feeder, and at a home with one phase, a device's own changes nothing."""
    terminal, problems = np.full(len(fleet), -1), []
    for at, phase in enumerate(fleet.phases if feeder.unbalanced else ()):
        if not phase:
            continue
        home = roster.aggregators[roster.aggregator[fleet.devices.household[at]]]
        row = fleet.rows.get(fleet.names[at], Problem("", f"device {fleet.names[at]}", ""))
        try:
            own, (wanted, *more) = (
                feeder.connect(home.bus, home.phase),
                feeder.connect(feeder.locate(home.bus, home.phase)[0], phase),
            )
        except InputError as error:
            problems += [replace(each, file=row.file, place=row.place) for each in error.problems]
            continue
        if not more and wanted not in own:
            message = f"Phase {phase} is not one that {fleet.households[at]} is connected to."
            fix = "Leave the cell empty, or correct it or the home's own `phase`."
            problems.append(replace(row, message=message, fix=fix))
        elif not more and len(own) > 1:
            terminal[at] = own.index(wanted)
    if problems:
        raise InputError(problems)
    return replace(fleet, devices=replace(fleet.devices, phase=terminal))


def _size_problems(feeder: Feeder, roster: Roster) -> list[Problem]:
    problems = []
    if (count := len(roster.aggregators)) > MAX_AGGREGATORS:
        message = f"It has {count:,} aggregators; the limit is {MAX_AGGREGATORS:,}."
        fix = "Give neighbours one bus and aggregator, or split the feeder into sites."
        problems.append(Problem(roster.file, "", message, fix))
    if (count := feeder.network.admittance.shape[0]) > MAX_NODES:
        message = f"The feeder has {count:,} nodes; the limit is {MAX_NODES:,}."
        problems.append(Problem(str(feeder.files[0]), "", message, "Split it into sites."))
    return problems


def site_roster(site: Site, feeder: Feeder | None, day: date | None = None) -> Roster:
    roster = read_roster(
        site.path(site.settings.households),
        buses={**{name: name for name in feeder.buses}, **feeder.points} if feeder else None,
        encoding=site.settings.households_encoding,
        decimal=site.settings.households_decimal,
    )
    return roster.on(day) if day else roster


def site_fleet(site: Site, roster: Roster) -> Fleet | None:
    """The devices that the devices file gives these households."""
    keys = site.settings
    if keys.devices is None:
        return None
    everyone = site_roster(site, None).households
    written = keys.devices_encoding, keys.devices_decimal
    fleet = read_fleet(site.path(keys.devices), everyone, *written, keys.guard.enabled)
    return fleet.among(roster.households)


def connect(feeder: Feeder, roster: Roster) -> list[Connection]:
    if problems := _size_problems(feeder, roster):
        raise InputError(problems)
    connections = []
    for aggregator in roster.aggregators:
        try:
            connections.append(feeder.connect(aggregator.bus, aggregator.phase or ""))
        except InputError as error:
            where = {"file": roster.file, "place": aggregator.place}
            problems += [replace(problem, **where) for problem in error.problems]
    if problems:
        raise InputError(problems)
    return connections


def store_problems(site: Site) -> list[Problem]:
    path = site.store.path
    nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if nearest.is_dir() and os.access(nearest, os.W_OK):
        return []
    fault = "is read-only" if nearest.is_dir() else "is not a folder"
    fix = "Name a folder that can be written, as in --set store=FOLDER."
    return [site.problem("store", f"Results cannot be stored: {nearest} {fault}.", fix)]
