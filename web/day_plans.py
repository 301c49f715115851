"""A day as the homes are told it: the plans in force, at the prices that will be billed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.flows.billing.members import members_of, place
from fairfeeder.flows.billing.terms import feeder_as_of, precedent, site_as_of
from fairfeeder.flows.site.market import build_market, site_roster
from fairfeeder.flows.site.settings import SiteSettings
from fairfeeder.flows.stored.changes import require_same_site
from fairfeeder.flows.stored.matrices import matrices
from fairfeeder.flows.stored.recall import period_of, recall_roster
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.in_force import standing_plans
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun
from fairfeeder.web.members import Community, Member

LIMITS = ("device_limit_kw", "import_limit_kw", "export_limit_kw")
# By table: the column that names its rows, and the columns that homes are told of.
_TOLD = {
    "prices": ("aggregator", ("dlmp", "loss", "budget", "fairness")),
    "households": ("household", ("power_kw",)),
    "envelopes": ("household", LIMITS),
    "devices": ("device", ("power_kw", "stored_kwh", "unmet_kwh")),
}


@dataclass(frozen=True)
class DeviceDay:
    power_kw: Floats
    stored_kwh: Floats
    unmet_kwh: Floats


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
    """NaN for a home that joined after the plan was made."""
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


@dataclass(frozen=True, eq=False)
class _Layers:
    """The day-ahead plan with amendments laid over it, as settlement lays them."""

    period: Period
    names: Mapping[str, Sequence[str]]
    """Of the aggregators, the households and the devices."""
    plans: tuple[RunRecord, ...] = ()
    values: Mapping[tuple[str, str], Floats] = field(default_factory=dict)
    """By table and column: intervals by names."""

    @cached_property
    def places(self) -> dict[str, dict[str, int]]:
        return {
            key: {fold(name): at for at, name in enumerate(names)}
            for key, names in self.names.items()
        }

    def under(self, run: StoredRun) -> "_Layers":
        """A row replaces the one beneath even where it is null: an amendment may lift a limit."""
        metrics = run.read("metrics")
        is_optimal = np.array(metrics["status"].to_pylist()) == "optimal"
        metrics = metrics.append_column("optimal", pa.array(is_optimal.astype(float)))
        metrics = metrics.append_column("feeder", pa.repeat("", len(metrics)))
        values = self._laid(metrics, "metrics", "feeder", ("wholesale_price", "optimal"))
        for table, (key, columns) in _TOLD.items():
            if table in run.record.tables:
                values |= self._laid(run.read(table), table, key, columns)
        return replace(self, plans=(*self.plans, run.record), values={**self.values, **values})

    def _laid(
        self, rows: pa.Table, table: str, key: str, columns: Sequence[str]
    ) -> dict[tuple[str, str], Floats]:
        rows = rows.append_column("is_there", pa.repeat(1.0, len(rows)))
        is_there, *found = matrices(rows, self.period, key, self.names[key], "is_there", *columns)
        return {
            (table, column): np.where(is_there == 1, new, self.values.get((table, column), np.nan))
            for column, new in zip(columns, found, strict=True)
        }

    def of(self, table: str, column: str, at: int | None) -> Floats:
        if at is None or (table, column) not in self.values:
            return np.full(len(self.period), np.nan)
        return self.values[table, column][:, at]


@dataclass(frozen=True, eq=False)
class DayPlan:
    day: date
    terms: SiteSettings
    layers: _Layers
    paying: Mapping[str, int]
    """By folded name of each household that is billed: the aggregator whose prices it pays."""
    devices: Mapping[str, Sequence[int]]
    """By folded name of their household."""

    def home(self, member: Member) -> HomeDay | None:
        key, layers = fold(member.name), self.layers
        if key not in self.paying or not member.belongs_on(self.day):
            return None
        at = layers.places["household"].get(key)
        price, parts = self._price(self.paying[key])
        return HomeDay(
            self.day,
            layers.period,
            layers.plans,
            self.terms,
            price,
            parts,
            layers.of("households", "power_kw", at),
            {name: layers.of("envelopes", name, at) for name in LIMITS},
            {
                layers.names["device"][device]: DeviceDay(
                    *(layers.of("devices", column, device) for column in _TOLD["devices"][1])
                )
                for device in self.devices.get(key, ())
            },
        )

    def _price(self, aggregator: int) -> tuple[Floats, dict[str, Floats]]:
        of = self.layers.of
        wholesale, is_optimal = (
            of("metrics", "wholesale_price", 0),
            of("metrics", "optimal", 0) == 1,
        )
        dlmp, loss, budget, fairness = (of("prices", n, aggregator) for n in _TOLD["prices"][1])
        price = self.terms.billing.billed_price(dlmp, is_optimal, wholesale)
        uncapped = np.where(is_optimal, dlmp, wholesale)
        loss, sharing = (np.nan_to_num(part) * is_optimal for part in (loss, budget + fairness))
        # The rest is every limit: voltage, current, and the substation's, which lies in `energy`.
        return price, {
            "wholesale": wholesale,
            "losses": loss,
            "feeder": uncapped - wholesale - loss - sharing,
            "sharing": sharing,
            "cap": price - uncapped,
            "tariff": np.full(len(price), self.terms.market.tariff),
        }


def read_day_plan(community: Community, day: date, known: DayPlan | None = None) -> DayPlan | None:
    """None if no plan is in force. The runs that an earlier reading has are not read again."""
    site, plans = community.site, standing_plans(community.site.store, day)
    day_ahead = next((run for run in reversed(plans) if run.record.kind == "day-ahead"), None)
    if day_ahead is None:
        return None
    if day_ahead.record.timezone != site.settings.timezone:
        # Its day would not be the day that the clock is in. A new name or interval does no harm.
        require_same_site(site, day_ahead)
    amendments = [run for run in plans if run.record.kind == "real-time"]
    minutes = day_ahead.record.interval_minutes
    runs = [day_ahead, *(run for run in amendments if run.record.interval_minutes == minutes)]
    roster = recall_roster(day_ahead)
    fleet = day_ahead.read("fleet").to_pydict() if "fleet" in day_ahead.record.tables else {}
    if known and known.layers.plans == tuple(run.record for run in runs[: len(known.layers.plans)]):
        layers = known.layers
    else:
        names = {
            "feeder": [""],
            "aggregator": [each.name for each in roster.aggregators],
            "household": roster.households,
            "device": fleet.get("device", []),
        }
        layers = _Layers(period_of(day_ahead), names)
    for run in runs[len(layers.plans) :]:
        layers = layers.under(run)
    devices: dict[str, list[int]] = {}
    for at, household in enumerate(fleet.get("household", [])):
        devices.setdefault(fold(household), []).append(at)
    ruling = precedent(site, day_ahead)
    paying = dict(zip(map(fold, roster.households), roster.aggregator.tolist(), strict=True))
    expected = community.roster.members_on(day)
    if any(fold(name) not in paying for name in np.array(community.roster.households)[expected]):
        paying = _with_newcomers(community, day_ahead, ruling)
    return DayPlan(day, site_as_of(site, ruling).settings, layers, paying, devices)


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
