"""The readings that a day is billed on, and what stands in for those that are missing."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.messages import listed
from fairfeeder.flows.billing.day import Estimates, Placement, filled
from fairfeeder.flows.site.inputs import Sources
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.recall import recall_roster
from fairfeeder.forecasts import profiles
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import Quantity
from fairfeeder.forecasts.sources.links import meter_ids
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import DAY, Period, delivery_day
from fairfeeder.storage.in_force import settlement_in_force
from fairfeeder.storage.matrices import matrices
from fairfeeder.storage.older_runs import borrowers
from fairfeeder.storage.store import StoredRun

_PAST_DAYS = 28
"""An estimate rests on so many days, up to the home's last reading."""
_SAME_KW = 1e-9
_METHODS = {"demand": profiles.DEMAND, "pv": profiles.PV}


def recall_readings(bills: StoredRun, roster: Roster, period: Period) -> Conditions:
    """What a settlement was made from, meter by meter, with NaN for the meters that it lacks."""
    table, billed = bills.read("readings"), recall_roster(bills)
    table = table.append_column("marked", table["estimated"].cast(pa.float64()))
    columns = "demand_kw", "pv_kw", "import_kw", "export_kw", "marked", "wholesale_price"
    *by_home, price = matrices(table, period, "household", billed.households, *columns)
    places = earlier_places(roster, billed)
    demand, pv, imported, exported, marked = (
        np.where(places < 0, np.nan, values[:, places]) for values in by_home
    )
    price = np.fmax.reduce(price, axis=1)
    return Conditions(period, demand, pv, price, (), {}, imported, exported, marked == 1)


def doubting_blank_exports(readings: Conditions, expected_kw: Floats, has_pv: Bools) -> Conditions:
    """An export column with nothing in it is 0 only where no export is to be expected."""
    if readings.blank_export is None or readings.import_kw is None or readings.export_kw is None:
        return readings
    unknown = readings.blank_export & has_pv & (readings.import_kw == 0)
    demand, pv, imported, exported = (np.where(unknown, np.nan, kw) for kw in _powers(readings))
    doubtful = readings.blank_export & ~unknown & (expected_kw > 0)
    return replace(
        readings,
        demand_kw=demand,
        pv_kw=pv,
        import_kw=imported,
        export_kw=exported,
        estimated=_marked(readings) | doubtful,
    )


def _powers(readings: Conditions) -> list[Floats]:
    unread = np.full(readings.demand_kw.shape, np.nan)
    grid = (unread if each is None else each for each in (readings.import_kw, readings.export_kw))
    return [readings.demand_kw, readings.pv_kw, *grid]


def _marked(readings: Conditions) -> Bools:
    marked = readings.estimated
    return np.zeros(readings.demand_kw.shape, bool) if marked is None else marked


def keeping_the_billed(readings: Conditions, billed: Conditions, roster: Roster) -> Conditions:
    """The readings, with those of the earlier bills where they have gone or become estimates."""
    (demand, pv, *grid), (old_demand, old_pv, *old_grid) = _powers(readings), _powers(billed)
    weakened = _marked(readings) & ~_marked(billed) & ~np.isnan(old_demand)
    lost = weakened | (np.isnan(demand) & ~np.isnan(old_demand))
    if readings.blank_export is not None:
        lost |= readings.blank_export & (old_grid[1] > 0)
    # Where a PV reading has gone, a grid meter's export stands in for it, and import for demand.
    is_same_flow = (grid[0] == old_grid[0]) & (grid[1] == old_grid[1])
    lost |= is_same_flow & (pv == grid[1]) & (demand == grid[0]) & (old_pv != pv)
    # Demand less PV must agree with import less export, so a grid reading is kept whole.
    lost_pv = (np.isnan(pv) & ~np.isnan(old_pv)) | weakened | (lost & ~np.isnan(old_grid[0]))
    lost_price = np.isnan(readings.price) & ~np.isnan(billed.price)
    affected = (lost | (lost_pv & (old_pv > 0))).any(axis=0)
    gone = [roster.households[at] for at in np.flatnonzero(affected)]
    gone += ["the wholesale price"] if lost_price.any() else []
    warning = (
        f"Readings that this day was billed on are gone, or are now estimates, for {listed(gone)}. "
        "The earlier ones are kept. --replace bills the day without them."
    )
    imported, exported = (np.where(lost, old, new) for old, new in zip(old_grid, grid, strict=True))
    return replace(
        readings,
        demand_kw=np.where(lost, old_demand, demand),
        pv_kw=np.where(lost_pv, old_pv, pv),
        price=filled(readings.price, billed.price),
        import_kw=imported,
        export_kw=exported,
        estimated=np.where(lost, _marked(billed), _marked(readings)),
        warnings=(warning, *readings.warnings) if gone else readings.warnings,
    )


def differ(readings: Conditions, billed: Conditions) -> bool:
    """Whether any reading has arrived or been corrected. A zero for no PV is no news."""
    (demand, pv, *grid), (old_demand, old_pv, *old_grid) = _powers(readings), _powers(billed)
    no_roof = np.isnan(old_pv).all(axis=0) & ~(pv > 0).any(axis=0)
    pairs = [(demand, old_demand), (pv[:, ~no_roof], old_pv[:, ~no_roof])]
    pairs += [*zip(grid, old_grid, strict=True), (readings.price, billed.price)]
    is_same = all(np.allclose(new, old, 0, _SAME_KW, equal_nan=True) for new, old in pairs)
    return not is_same or bool((_marked(readings) != _marked(billed)).any())


def estimate(
    market: Market,
    sources: Sources,
    readings: Conditions,
    as_of: datetime,
    plans: tuple[StoredRun, ...],
    placement: Placement,
    has_pv: Bools,
) -> Estimates:
    """Estimates from each home's own past, wherever its plan did not come from that."""
    roster, unplanned = market.roster, placement.household < 0
    unread = np.isnan(readings.demand_kw).all(axis=0) & ~(readings.pv_kw > 0).any(axis=0)
    found, never_read = [], np.array(unread)
    wanted: dict[Quantity, tuple[Floats, Bools]] = {
        "demand": (readings.demand_kw, np.ones_like(has_pv)),
        "pv": (readings.pv_kw, has_pv),
    }
    for quantity, (today, applies) in wanted.items():
        lacking = np.isnan(today).any(axis=0) & applies
        borrowed = [n for run in plans for n in borrowers(run.record, quantity, roster.households)]
        not_its_own = lacking & (unplanned | np.isin(roster.households, borrowed))
        past = OwnPast(market, sources, quantity, readings.period, as_of)
        usual = past.usual(today, not_its_own | (never_read & lacking))
        has_past = ~np.isnan(usual).all(axis=0) if quantity == "demand" else (usual > 0).any(axis=0)
        never_read &= ~has_past
        found.append(np.where(not_its_own, np.nan_to_num(usual), np.nan))
    return Estimates(found[0], found[1], never_read)


class OwnPast:
    """Households' own earlier readings: in the meter files, or else in earlier settlements."""

    def __init__(
        self, market: Market, sources: Sources, quantity: Quantity, day: Period, as_of: datetime
    ) -> None:
        self._market, self._quantity, self._day, self._as_of = market, quantity, day, as_of
        self._source = sources.measurements.get(quantity)
        self._length = _PAST_DAYS * DAY // day.seconds

    def usual(self, today: Floats, wanted: Bools) -> Floats:
        """Intervals by households; NaN for those not wanted, and those that have no past."""
        usual, wanted = np.full(today.shape, np.nan), wanted.copy()
        end = len(self._day)
        while wanted.any() and (window := self._window(end, today, wanted)) is not None:
            past = self._day.shifted(end - len(window), len(window))
            # A home is taken from the first window whose later half holds a reading of it.
            for at in np.flatnonzero(wanted & ~np.isnan(window[self._length :]).all(axis=0)):
                usual[:, at], wanted[at] = self._profile(window[:, at], past), False
            end -= self._length
        return usual

    def _profile(self, readings: Floats, past: Period) -> Floats:
        last = int(np.flatnonzero(~np.isnan(readings))[-1]) + 1
        own = slice(last - self._length, last)
        method = _METHODS[self._quantity]
        values = profiles.own_profiles(readings[own, None], past[own], self._day, method).values
        # At a time of day that was never read, a home uses its mean, and a roof gives nothing.
        mean = float(np.nanmean(readings[own])) if self._quantity == "demand" else 0.0
        return np.nan_to_num(values[:, 0], nan=mean)

    def _window(self, end: int, today: Floats, wanted: Bools) -> Floats | None:
        """Twice `_PAST_DAYS` of readings, up to an interval of the day. None before all data."""
        period = self._day.shifted(end - 2 * self._length, 2 * self._length)
        values = np.full((len(period), len(wanted)), np.nan)
        has_older = False
        if self._source:
            reading = self._source.read(period, self._as_of)
            is_there = wanted if reading.absent is None else wanted & ~reading.absent
            values[:, is_there] = reading.values[:, is_there]
            has_older = bool(is_there.any() and reading.span and reading.span[0] < period.end)
        if end == len(self._day):
            values[-end:] = today
        for first, stored in self._stored(period, wanted):
            rows = slice(max(first, 0), min(first + len(stored), len(period)))
            stored = stored[rows.start - first : rows.stop - first]
            values[rows, wanted] = filled(values[rows, wanted], stored)
        settled = self._market.site.store.days("settlement")
        has_older |= bool(settled) and settled[0] <= self._market.site.day_of(period.end)
        return values if has_older or end == len(self._day) else None

    def _stored(self, period: Period, wanted: Bools) -> Iterator[tuple[int, Floats]]:
        """Earlier days' billed readings of the wanted households, each with its first interval."""
        site, roster = self._market.site, self._market.roster
        first_day, last_day = site.day_of(period.start), site.day_of(period[-1:].start)
        for day in site.store.days("settlement"):
            if not first_day <= day <= last_day or day >= site.day_of(self._day.start):
                continue
            if bills := settlement_in_force(site.store, day):
                own = delivery_day(day, period.timezone, bills.record.interval_minutes)
                then = replace(roster, meter=_meters_on(roster, day))
                values = getattr(recall_readings(bills, then, own), f"{self._quantity}_kw")[
                    :, wanted
                ]
                yield period.index(own.start), _resampled(values, own.minutes, period.minutes)


def _meters_on(roster: Roster, day: date) -> tuple[str, ...]:
    then = {link.household: link.meter for link in roster.meters if link.covers(day)}
    return tuple(then.get(at, meter) for at, meter in enumerate(roster.meter))


def _resampled(power_kw: Floats, minutes: int, wanted_minutes: int) -> Floats:
    if minutes >= wanted_minutes:
        return power_kw.repeat(minutes // wanted_minutes, axis=0)
    return power_kw.reshape(-1, wanted_minutes // minutes, power_kw.shape[1]).mean(axis=1)


def earlier_places(now: Roster, billed: Roster) -> Ints:
    """For each household, whose earlier readings are its own: their place in `billed`, or -1.

    Readings belong to the meter. They stay with the household only if it was, or is now, read
    under its own name, and nobody else has taken its meter.
    """
    by_meter = {meter_ids(meter): at for at, meter in enumerate(billed.meter)}
    by_name = {fold(name): at for at, name in enumerate(billed.households)}
    taken = {key: at for at, meter in enumerate(now.meter) for key in meter_ids(meter)}

    def place(at: int) -> int:
        name, meter = fold(now.households[at]), meter_ids(now.meter[at])
        if meter in by_meter or name not in by_name:
            return by_meter.get(meter, -1)
        old = meter_ids(billed.meter[by_name[name]])
        is_free = all(taken.get(key, at) == at for key in old)
        return by_name[name] if is_free and (old & meter or name in old | meter) else -1

    return np.array([place(at) for at in range(len(now.households))], int)


def net_kw(readings: Conditions) -> Floats:
    """As read at each connection; NaN where it was not."""
    net = readings.demand_kw - np.nan_to_num(readings.pv_kw)
    if readings.import_kw is None or readings.export_kw is None:
        return net
    metered = readings.import_kw - readings.export_kw
    return np.where(np.isnan(metered), net, metered)
