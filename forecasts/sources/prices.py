"""Day-ahead prices from Energy-Charts and aWATTar. A day that is published is asked for once."""

import hashlib
import json
from datetime import UTC, date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.errors import InputError
from fairfeeder.core.messages import quoted
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources.auction import AUCTION_ZONE, FURTHEST_WEST
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import api_key, endpoint, json_object
from fairfeeder.forecasts.sources.series_source import Series, SeriesSource
from fairfeeder.forecasts.sources.service_cache import Allowance, Service
from fairfeeder.readers.series.file_unit import wrong_currency
from fairfeeder.readers.series.parts import ComputedPart
from fairfeeder.readers.series.reader import read_series
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.units import Unit, currencies_of
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.timegrid import DAY, MINUTE, Period, delivery_days, moment_at

_AWATTAR_HOSTS = {
    "DE": "https://api.awattar.de",
    "DE-LU": "https://api.awattar.de",
    "AT": "https://api.awattar.at",
}
# The zone goes without saying only where the site's clock has just one.
_ZONE_OF_CLOCK = {"Europe/Berlin": "DE-LU", "Europe/Luxembourg": "DE-LU", "Europe/Vienna": "AT"}
_COLUMNS = {
    "energy-charts": ("unix_seconds", "price"),
    "awattar": ("start_timestamp", "marketprice"),
}
_ALLOWANCES = {"energy-charts": [Allowance(2, MINUTE)], "awattar": [Allowance(100, DAY)]}
_PER_KWH = Unit("EUR/kWh", "price", 1.0)
_FIRST_ASKED_HOUR = 12
"""Before noon on the auction's clock, tomorrow's prices cannot exist."""

Day = dict[str, Any]
"""One day of the auction: its `rows` of start, end and price per kWh, and their `licence`."""


class PriceService(SeriesSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        settings, context = role.settings, role.context
        if "EUR" not in currencies_of(context.currency):
            raise InputError(wrong_currency(context.site_file, role.key, "EUR", context.currency))
        zone = settings.bidding_zone or _ZONE_OF_CLOCK.get(context.timezone, "")
        self._zone = zone.strip()
        if settings.source == "energy-charts":
            host, path = "https://api.energy-charts.info", "/price"
            known, choices = bool(zone), "such as DE-LU, AT, FR or NL"
        else:
            host, path = _AWATTAR_HOSTS.get(self._zone.upper(), ""), "/v1/marketdata"
            known, choices = bool(host or settings.base_url), "DE or AT"
        if not known:
            message = f"{settings.source} needs a bidding zone that it serves."
            raise role.error(message, f"Set one, {choices}.", "bidding_zone")
        url = endpoint(settings.base_url or host, path)
        self._service = Service(role, url, _ALLOWANCES[settings.source])
        self._about = {"url": self._service.shown, "bidding zone": self._zone or "as the host's"}

    def _series_as_of(self, period: Period, as_of: datetime) -> Series:
        first, last = (_auction_day(at) for at in (period.first_second, int(period.edges[-1]) - 1))
        needed = _days(first, max(first, last))
        # A gap is filled from its neighbours, which may be another day's.
        around = _days(first - timedelta(1), last + timedelta(1))
        days = self._kept(around)
        # A day is asked for only once its auction can have been held.
        asked = [day for day in needed if day <= _latest_published()] or needed[:1] * (not days)
        if not days.keys() >= set(asked):
            with self._service.turn():
                days = self._kept(around)
                if lacking := [day for day in asked if day not in days]:
                    days = self._fetch(*self._range(lacking[0], lacking[-1])) | days
        last_hours = period.edges[-1] - FURTHEST_WEST
        for day in (day for day in needed if day not in days and day not in asked):
            auction = delivery_days(day - timedelta(1), day - timedelta(1), AUCTION_ZONE, 60)
            if auction.edges[-1] < last_hours or not days:
                wait = float(auction.edges[_FIRST_ASKED_HOUR]) - datetime.now(UTC).timestamp()
                message = f"{self._service.shown} has not published the prices of {day} yet."
                raise SourceUnavailableError(message, wait)
        return self._as_series([days[day] for day in around if day in days], period)

    def _month(self, day: date) -> tuple[str, ...]:
        return self._service.url, self._zone.upper(), f"{day:%Y-%m}"

    def _kept(self, days: list[date]) -> dict[date, Day]:
        months = {name: self._service.kept(*name) or {} for name in set(map(self._month, days))}
        found = {day: months[self._month(day)].get(str(day)) for day in days}
        return {day: prices for day, prices in found.items() if prices}

    def _range(self, first: date, last: date) -> tuple[date, date]:
        """Whoever asks for an old day is replaying the past, and will ask for those around it."""
        today = datetime.now(ZoneInfo(AUCTION_ZONE)).date()
        if first >= today - timedelta(1):
            return first, last
        year = _days(date(first.year, 1, 1), min(date(last.year, 12, 31), today))
        lacking = set(year) - self._kept(year).keys()
        while first - timedelta(1) in lacking:
            first -= timedelta(1)
        while last + timedelta(1) in lacking:
            last += timedelta(1)
        return first, last

    def _fetch(self, first: date, last: date) -> dict[date, Day]:
        """All that the service has of these days. The whole ones are kept."""
        role, shown = self.role, self._service.shown
        start, end = delivery_days(first, last, AUCTION_ZONE, 60).edges[[0, -1]].tolist()
        if role.settings.source == "awattar":
            query = {"start": str(start * 1000), "end": str(end * 1000)}
        else:
            since, until = (f"{moment_at(edge):%Y-%m-%dT%H:%MZ}" for edge in (start, end))
            query = {"bzn": self._zone, "start": since, "end": until}
        body = self._service.ask(query, api_key(role))
        licence = str(json_object(body, shown).get("license_info") or "")[:1000]
        time_column, column = _COLUMNS[role.settings.source]
        settings = SourceSettings(
            path=shown, time_column=time_column, column=column, stamps="start"
        )
        request = SeriesRequest("price", (), AUCTION_ZONE, role.context.currency, 15 * MINUTE)
        try:
            parts = read_series(body, shown, settings, request).parts
        except EmptyTableError:
            return {}
        except InputError as error:
            raise SourceUnavailableError(f"The reply cannot be used. {error}") from None
        days: dict[date, Day] = {}
        for part in parts:
            prices = part.load(0, len(part.starts)).values[:, 0]
            for row in zip(part.starts.tolist(), part.ends.tolist(), prices.tolist(), strict=True):
                days.setdefault(_auction_day(row[0]), {"rows": [], "licence": licence})[
                    "rows"
                ].append(row)
        whole = {day: prices for day, prices in days.items() if _is_published(day, prices["rows"])}
        for month in set(map(self._month, whole)):
            own = {str(day): prices for day, prices in whole.items() if self._month(day) == month}
            self._service.keep(own | (self._service.kept(*month) or {}), *month)
        return days

    def _as_series(self, days: list[Day], period: Period) -> Series:
        shown, rows = self._service.shown, [row for day in days for row in day["rows"]]
        if not rows:
            raise SourceUnavailableError(
                f"{shown} has not published the prices from {period.label(0)} yet."
            )
        starts, ends, prices = np.array(rows).T
        spans = starts.astype(np.int64), ends.astype(np.int64)
        part = ComputedPart(shown, *spans, np.zeros(1, int), _PER_KWH, prices[:, None])
        own = [row for row in rows if period.first_second < row[1] and row[0] < period.edges[-1]]
        provenance = {**self._about, "sha256": hashlib.sha256(json.dumps(own).encode()).hexdigest()}
        notes, warnings = [], []
        for licence in filter(None, dict.fromkeys(day["licence"] for day in days)):
            if licence.upper().startswith(("CC BY 4", "CC0")):
                provenance["credit"] = f"Prices by Energy-Charts.info, {licence}"
                notes.append(f"{provenance['credit']}.")
            else:
                provenance["licence"] = licence
                warnings.append(
                    f"{shown}: the licence of the prices for {self._zone} is not open: "
                    f"{quoted(licence)} Billing from them, or showing them to members, may not be "
                    "allowed. Get permission, or take the prices from your supplier or exchange."
                )
        return Series(shown, [part], self._about, provenance, notes, warnings)

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        api_key(self.role)
        return self._described(minutes, as_of, {**self._about, "unit": "EUR/MWh"})


def _auction_day(second: int) -> date:
    return moment_at(second).astimezone(ZoneInfo(AUCTION_ZONE)).date()


def _days(first: date, last: date) -> list[date]:
    return [first + timedelta(offset) for offset in range((last - first).days + 1)]


def _latest_published() -> date:
    now = datetime.now(UTC).astimezone(ZoneInfo(AUCTION_ZONE))
    return now.date() + timedelta(int(now.hour >= _FIRST_ASKED_HOUR))


def _is_published(day: date, rows: list[tuple[int, int, float]]) -> bool:
    """Whether it is whole. A day of zeros may stand for prices that are still to come."""
    starts, ends, prices = np.array(rows).T
    first, last = delivery_days(day, day, AUCTION_ZONE, 60).edges[[0, -1]]
    is_whole = np.array_equal([*starts, last], [first, *ends])
    return bool(is_whole and not np.isnan(prices).any() and prices.any())
