"""A day's devices, margins and envelopes: their sentences, and their numbers for the scripts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fairfeeder.flows.site.wording import LIMIT_KINDS
from fairfeeder.flows.stored.device_tables import last_scheduled
from fairfeeder.flows.summaries import devices as words
from fairfeeder.reports.day import ReportDay
from fairfeeder.reports.page import rounded
from fairfeeder.reports.wording import capitalised, share
from fairfeeder.storage.in_force import Overlay

_MOST_HOMES = 1000
"""Beyond so many homes with devices, the page holds those that move most."""


@dataclass(frozen=True)
class DeviceSection:
    sentences: list[str]
    data: dict[str, Any]


def _has(day: ReportDay, table: str) -> bool:
    return all(table in plan.record.tables for plan in day.plans)


def _when(day: ReportDay) -> words.When:
    def when(starts: Iterable[pd.Timestamp]) -> str:
        return day.when(day.starts.isin(list(starts)))

    return when


def _sentences(texts: Iterable[str | None]) -> list[str]:
    return [f"{capitalised(text)}." for text in texts if text]


def devices_section(day: ReportDay, with_households: bool) -> DeviceSection | None:
    if not _has(day, "devices"):
        return None
    rows = day.read("devices")
    scheduled = last_scheduled(Overlay(day.plans))
    assert scheduled is not None
    lacking = words.undelivered_sentence(rows, scheduled.read("look_ahead").to_pandas())
    if lacking and not with_households:
        lacking = lacking.partition(":")[0]
    moved = words.device_sentences(rows, day.units.interval_hours, _when(day))
    by_kind = rows.groupby(["kind", "interval_start"]).power_kw.sum()
    data: dict[str, Any] = {
        "kinds": {
            kind: rounded(by_kind[kind].reindex(day.starts), 3) for kind in rows.kind.unique()
        }
    }
    if with_households:
        data["homes"] = _homes(day, rows)
    return DeviceSection(_sentences([*moved, lacking or "every need is met"]), data)


def _homes(day: ReportDay, rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Those that move most come first."""
    moved = rows.power_kw.abs().groupby(rows.household).sum()
    names = moved.sort_values(ascending=False, kind="stable").index[:_MOST_HOMES]
    planned, fleet = day.read("households"), rows.drop_duplicates("device").set_index("device")
    use, pv = (
        day.spread(planned, column, "household", names) for column in ("consumption_kw", "pv_kw")
    )
    limit = day.spread(day.read("envelopes"), "device_limit_kw", "household", names)
    power, level = (
        day.spread(rows, column, "device", fleet.index) for column in ("power_kw", "stored_kwh")
    )
    owners = planned.drop_duplicates("household").set_index("household").aggregator.reindex(names)
    aggregators, places = (
        day.aggregators.index.get_indexer(owners),
        fleet.groupby("household").indices,
    )
    return [
        {
            "name": name,
            "aggregator": int(aggregators[at]),
            "use": rounded(use[:, at], 2),
            "pv": rounded(pv[:, at], 2),
            "limit": rounded(limit[:, at], 2),
            "devices": [
                {
                    "name": fleet.index[own],
                    "kind": fleet.kind.iloc[own],
                    "power": rounded(power[:, own], 2),
                    "level": rounded(level[:, own], 2),
                }
                for own in places[name]
            ],
        }
        for at, name in enumerate(names)
    ]


def safety_section(day: ReportDay) -> DeviceSection | None:
    """Margins and envelopes. None if the day has neither."""
    if not _has(day, "envelopes"):
        return None
    envelopes, data = day.read("envelopes"), dict[str, Any]()
    typical = envelopes.groupby("interval_start")[["device_limit_kw", "export_limit_kw"]].median()
    if typical.notna().any(axis=None):
        data["limits"] = {name: rounded(typical[name].reindex(day.starts), 2) for name in typical}
    sentences = _sentences(words.envelope_sentences(envelopes, _when(day)))
    confidence = day.settings.get("margins", {}).get("confidence")
    if confidence and _has(day, "margins") and len(margins := day.read("margins")):
        kind = margins.kind.mode().iloc[0]
        unit = LIMIT_KINDS[kind].unit
        alike = margins[[LIMIT_KINDS[each].unit == unit for each in margins.kind]]
        largest = alike.groupby("interval_start").margin.max().reindex(day.starts)
        data["margin"] = {
            "unit": unit,
            "digits": LIMIT_KINDS[kind].digits,
            "values": rounded(largest, 5),
        }
        held = words.margin_sentences(day.limits, _when(day)) or ["no margin holds anyone back"]
        opening = f"Each limit's margin covers {share(confidence, 1)} of past forecast errors."
        sentences = [opening, *_sentences(held), *sentences]
    return DeviceSection(sentences, data) if data else None
