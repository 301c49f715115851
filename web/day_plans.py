"""A day as the homes are told it: the plans in force, at the prices that will be billed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats
from fairfeeder.flows.billing.members import former_names, members_of, place
from fairfeeder.flows.billing.terms import feeder_as_of, precedent, site_as_of
from fairfeeder.flows.checking.device_triggers import SAME_KWH, SAME_SECONDS
from fairfeeder.flows.homes.offer import stored_offer
from fairfeeder.flows.homes.price_parts import PRICE_COLUMNS, price_parts
from fairfeeder.flows.site.market import build_market, site_roster
from fairfeeder.flows.site.settings import SiteSettings
from fairfeeder.flows.stored.changes import require_same_site
from fairfeeder.flows.stored.device_tables import last_scheduled, recall_fleet
from fairfeeder.flows.stored.recall import period_of, recall_roster
from fairfeeder.forecasts.households import Roster
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.matrices import matrices
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun
from fairfeeder.web.members import Community, Member

LIMITS = ("device_limit_kw", "import_limit_kw", "export_limit_kw")
_POWERS = ("power_kw", "demand_forecast_kw", "pv_forecast_kw")
_DEVICE_COLUMNS = ("power_kw", "stored_kwh", "unmet_kwh")


@dataclass(frozen=True)
class PlannedSession:
    """A car's stay as a schedule had it. Times are seconds since 1970."""

    arrival: float
    departure: float
    energy_kwh: float
    due_kwh: float

    def is_same(self, departure: float, energy_kwh: float) -> bool:
        """To within what a check takes for the same session, and so does not plan again."""
        return (
            abs(departure - self.departure) <= SAME_SECONDS
            and abs(energy_kwh - self.energy_kwh) <= SAME_KWH
        )


@dataclass(frozen=True)
class DeviceDay:
    power_kw: Floats
    stored_kwh: Floats
    unmet_kwh: Floats
    later_kw: Floats
    """In the look-ahead. This and the rest are of the day's newest schedule."""
    as_of: datetime
    planned_from: int
    """The second at which that schedule begins."""
    sessions: Sequence[PlannedSession]


@dataclass(frozen=True)
class HomeDay:
    """One home's part of a day. Arrays are by interval, and prices are per kWh."""

    day: date
    period: Period
    plans: tuple[RunRecord, ...]
    """The day-ahead plan, then its amendments."""
    terms: SiteSettings
    """Those that the day is billed on."""
    price: Floats
    """As billed, before the tariff."""
    parts: Mapping[str, Floats]
    """They add up to `import_price`."""
    planned_kw: Floats
    demand_kw: Floats
    pv_kw: Floats
    """Own use and PV as forecast. These three are NaN for a home that joined after the plan."""
    limits_kw: Mapping[str, Floats]
    """NaN where the plan limits nothing."""
    devices: Mapping[str, DeviceDay]

    @property
    def import_price(self) -> Floats:
        return self.price + self.terms.market.tariff

    @property
    def own_use_price(self) -> Floats:
        """Of a kWh that the home would otherwise export: the lost export, and any tariff on it."""
        return self.price if self.terms.market.tariff_on == "import" else self.import_price

    @property
    def changed_at(self) -> datetime:
        return max(plan.created_at or plan.as_of for plan in self.plans)


class DayPlan:
    def __init__(
        self,
        plans: Overlay,
        terms: SiteSettings,
        roster: Roster,
        paying: Mapping[str, int],
        former_names: Mapping[str, str],
    ) -> None:
        """`paying` gives, for each household that is billed, its aggregator in the `roster`."""
        day_ahead, aggregators = plans.plans[0], [each.name for each in roster.aggregators]
        self.plans, self.terms, self.day = plans, terms, day_ahead.record.day
        self._former_names = former_names
        self._period = period = period_of(day_ahead)
        planned = {fold(name): name for name in roster.households}
        names = [planned.get(key, key) for key in paying]
        self._places = {key: (at, paying[key]) for at, key in enumerate(paying)}
        self._offer = stored_offer(
            plans, terms.billing, names, [aggregators[at] for at in paying.values()]
        )
        self._metrics = plans.read("metrics")
        self._prices = matrices(
            plans.read("prices"), period, "aggregator", aggregators, *PRICE_COLUMNS
        )
        self._powers_kw = matrices(plans.read("households"), period, "household", names, *_POWERS)
        self._devices = _device_days(plans, period)
        self._left_behind = {
            (aggregator, name): own
            for home, aggregator in zip(planned, roster.aggregator.tolist(), strict=True)
            if home not in paying
            for name, own in self._devices.get(home, {}).items()
        }
        """By aggregator and name: the devices of homes that left after the day was planned."""
        self._parts_by_aggregator: dict[int, dict[str, Floats]] = {}

    def home(self, member: Member) -> HomeDay | None:
        key = self._former_names.get(fold(member.name), fold(member.name))
        if key not in self._places or not member.belongs_on(self.day):
            return None
        at, aggregator = self._places[key]
        planned_kw, demand_kw, pv_kw = (power_kw[:, at] for power_kw in self._powers_kw)
        offer = self._offer[:, at]
        if aggregator not in self._parts_by_aggregator:
            self._parts_by_aggregator[aggregator] = self._parts(offer.price, aggregator)
        places = ((aggregator, device.name) for device in member.devices)
        taken_over = {at[1]: self._left_behind[at] for at in places if at in self._left_behind}
        return HomeDay(
            self.day,
            self._period,
            tuple(run.record for run in self.plans.plans),
            self.terms,
            offer.price,
            self._parts_by_aggregator[aggregator],
            planned_kw,
            demand_kw,
            pv_kw,
            {name: getattr(offer, name) for name in LIMITS},
            taken_over | self._devices.get(key, {}),
        )

    def _parts(self, price: Floats, aggregator: int) -> dict[str, Floats]:
        wholesale = self._metrics["wholesale_price"].to_numpy()
        is_optimal = np.array(self._metrics["status"].to_pylist()) == "optimal"
        is_optimal &= ~self.terms.billing.at_wholesale(self.plans.plans[0].record, self._period)
        own = [column[:, aggregator] for column in self._prices]
        tariff = np.full(len(price), self.terms.market.tariff)
        return price_parts(price, wholesale, is_optimal, own) | {"tariff": tariff}


def _device_days(plans: Overlay, period: Period) -> dict[str, dict[str, DeviceDay]]:
    """By folded name of the household, and then by device."""
    fleet, run, found = recall_fleet(plans), last_scheduled(plans), dict[str, dict]()
    if fleet is None or run is None:
        return found
    columns = matrices(plans.read("devices"), period, "device", fleet.names, *_DEVICE_COLUMNS)
    later = run.read("look_ahead").rename_columns({"start": "interval_start"})
    morning = period.shifted(len(period), len(later) // len(fleet))
    columns += matrices(later, morning, "device", fleet.names, "power_kw")
    sessions = defaultdict(list)
    for row in run.read("sessions").filter(~pc.field("expected")).to_pylist():
        times = row["arrival"].timestamp(), row["departure"].timestamp()
        sessions[row["device"]].append(PlannedSession(*times, row["energy_kwh"], row["due_kwh"]))
    newest = run.record.as_of, period_of(run).first_second
    for at, (name, home) in enumerate(zip(fleet.names, fleet.households, strict=True)):
        # A device that was added during the day rested until then.
        power_kw, stored_kwh, unmet_kwh, later_kw = (np.nan_to_num(each[:, at]) for each in columns)
        own = DeviceDay(power_kw, stored_kwh, unmet_kwh, later_kw, *newest, sessions[name])
        found.setdefault(fold(home), {})[name] = own
    return found


def read_day_plan(community: Community, day: date, known: DayPlan | None = None) -> DayPlan | None:
    """None if no plan is in force. The runs that an earlier reading has are not read again."""
    site = community.site
    if (plans := Overlay.of_day(site.store, day, known.plans if known else None)) is None:
        return None
    day_ahead = plans.plans[0]
    if day_ahead.record.timezone != site.settings.timezone:
        # Its day would not be the day that the clock is in. A new name or interval does no harm.
        require_same_site(site, day_ahead)
    roster, ruling = recall_roster(day_ahead), precedent(site, day_ahead)
    paying = dict(zip(map(fold, roster.households), roster.aggregator.tolist(), strict=True))
    expected, renamed = community.roster.members_on(day), {}
    if any(fold(name) not in paying for name in np.array(community.roster.households)[expected]):
        paying = _with_newcomers(community, day_ahead, ruling)
        renamed = former_names(roster, community.roster, day)
    return DayPlan(plans, site_as_of(site, ruling).settings, roster, paying, renamed)


def _with_newcomers(
    community: Community, day_ahead: StoredRun, ruling: StoredRun
) -> dict[str, int]:
    """Members that the plan was made without are placed as settlement will place them."""
    site = site_as_of(community.site, ruling)
    feeder, _ = feeder_as_of(site, ruling)
    planned = build_market(site, feeder, recall_roster(day_ahead))
    billed = None if ruling is day_ahead else recall_roster(ruling)
    in_file = site_roster(community.site, feeder)
    members = members_of(day_ahead.record.day, planned.roster, billed, in_file)
    placement = place(build_market(site, feeder, members), planned)
    return dict(zip(map(fold, members.households), placement.aggregator.tolist(), strict=True))
