"""Open-Meteo's hourly weather: its newest forecast, or for a past moment the one issued by then."""

import hashlib
import json
from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from fairfeeder.forecasts.interface import SourceUnavailableError
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import api_key, endpoint, json_object
from fairfeeder.forecasts.sources.service_cache import Allowance, Service
from fairfeeder.readers.timegrid import DAY, HOUR, MINUTE, moment_at

KEY_VARIABLE = "OPEN_METEO_API_KEY"
CREDIT = "Weather data by Open-Meteo.com (CC BY 4.0)"
_FREE = (Allowance(600, MINUTE), Allowance(5000, HOUR), Allowance(10_000, DAY))
_STILL_CURRENT = timedelta(hours=6)
"""Models run about this often, so a run that starts a little late asks for the newest."""
_NEWEST_REACHES_BACK = timedelta(days=92)
_LEADS_KEPT = 3
"""A plan and its look-ahead reach into the third day. The archive has seven."""


@dataclass(frozen=True)
class Reply:
    document: dict[str, Any]
    """As the newest forecast has it."""
    provenance: dict[str, str]
    warnings: list[str]
    is_as_issued: bool


class OpenMeteoClient:
    def __init__(self, role: Role, variables: tuple[str, ...]) -> None:
        self._role, self._variables = role, variables
        self._services: dict[str, Service] = {}
        self._months: dict[tuple[date, int], dict[str, Any]] = {}

    def url(self, is_archive: bool = False) -> str:
        host = "customer-" * bool(api_key(self._role, KEY_VARIABLE)) + "previous-runs-" * is_archive
        return endpoint(
            self._role.settings.base_url or f"https://{host}api.open-meteo.com", "/v1/forecast"
        )

    def _service(self, is_archive: bool) -> Service:
        url, allowances = self.url(is_archive), () if api_key(self._role, KEY_VARIABLE) else _FREE
        return self._services.setdefault(url, Service(self._role, url, allowances))

    def _ask(
        self, service: Service, variables: list[str], first: date, last: date
    ) -> dict[str, Any]:
        settings, key = self._role.settings, api_key(self._role, KEY_VARIABLE)
        query = {
            "latitude": str(settings.latitude),
            "longitude": str(settings.longitude),
            "hourly": ",".join(variables),
            "timeformat": "unixtime",
            "start_date": str(first),
            "end_date": str(last),
            **({"apikey": key} if key else {}),
        }
        return json_object(service.ask(query, key), service.shown)

    def weather(self, start: int, end: int, as_of: datetime) -> Reply:
        """For the whole UTC days that hold both moments."""
        first, last, now = moment_at(start).date(), moment_at(end).date(), datetime.now(UTC)
        warnings: list[str] = []
        is_replayed = as_of < now - _STILL_CURRENT and as_of.timestamp() < end
        service = self._service(is_replayed or first < (now - _NEWEST_REACHES_BACK).date())
        if is_replayed:
            document = self._as_issued(service, first, last, as_of, warnings)
        else:
            with service.turn():
                document = self._ask(service, list(self._variables), first, last)
        timeless = {key: value for key, value in document.items() if key != "generationtime_ms"}
        digest = hashlib.sha256(json.dumps(timeless).encode()).hexdigest()
        return Reply(
            document,
            {"url": service.shown, "credit": CREDIT, "sha256": digest},
            warnings,
            is_replayed and not warnings,
        )

    def _as_issued(
        self, service: Service, first: date, last: date, as_of: datetime, warnings: list[str]
    ) -> dict[str, Any]:
        """`temperature_2m_previous_day2` was forecast 48 hours before its own hour. Each hour gets
        the shortest such lead that had passed by `as_of`."""
        leads = min(max((last - as_of.astimezone(UTC).date()).days + 1, _LEADS_KEPT), 7)
        days = (first + timedelta(offset) for offset in range((last - first).days + 1))
        months = [
            self._month(service, at, leads) for at in dict.fromkeys(d.replace(day=1) for d in days)
        ]
        if f"{self._variables[0]}_previous_day1" not in months[0].get("hourly", ()):
            warnings.append(
                f"{service.shown} has no forecasts as they were issued, so the weather is what is "
                "known now. That is hindsight, and flatters a backtest."
            )
            return _joined(months)
        hourly = _joined(months)["hourly"]
        times = np.array(hourly["time"], np.int64)
        lead = np.maximum(np.ceil((times - as_of.timestamp()) / DAY), 1).astype(int)
        since = datetime(first.year, first.month, first.day, tzinfo=UTC).timestamp()
        until = since + ((last - first).days + 1) * DAY
        rows = np.flatnonzero((times >= since) & (times < until) & (lead <= leads)).tolist()
        chosen = {
            name: [hourly[f"{name}_previous_day{lead[row]}"][row] for row in rows]
            for name in self._variables
        }
        return {"hourly": {"time": times[rows].tolist(), **chosen}}

    def _month(self, service: Service, month: date, leads: int) -> dict[str, Any]:
        """A backtest asks at every check, so the archive is fetched by months and kept."""
        if (month, leads) in self._months:
            return self._months[month, leads]
        settings, today = self._role.settings, datetime.now(UTC).date()
        last = min(
            month.replace(day=monthrange(month.year, month.month)[1]), today + timedelta(leads)
        )
        names = [f"{name}_previous_day{n + 1}" for name in self._variables for n in range(leads)]
        # What is not yet over may still be added to, so it is kept only for the day.
        name = service.url, settings.latitude, settings.longitude, names, str(month)
        valid = "always" if last < today else str(today)
        with service.turn():
            kept = service.kept(*name) or {}
            document = (
                kept["reply"]
                if kept.get("valid") == valid
                else self._ask(service, names, month, last)
            )
            hourly = document.get("hourly")
            if not isinstance(hourly, dict) or not hourly.get("time"):
                raise SourceUnavailableError(f"{service.shown} answered without usable weather.")
            if names[0] in hourly and kept.get("valid") != valid:
                service.keep({"valid": valid, "reply": document}, *name)
        self._months[month, leads] = document
        return document


def _joined(months: list[dict[str, Any]]) -> dict[str, Any]:
    tables = [month["hourly"] for month in months]
    if all(table["time"] == tables[0]["time"] for table in tables):
        return months[0]
    return {
        "hourly": {name: [cell for table in tables for cell in table[name]] for name in tables[0]}
    }
