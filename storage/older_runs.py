"""Runs that an earlier release wrote, in today's terms. All conversion of old stores is here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.messages import quoted
from fairfeeder.storage.disk import StoreError
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.statement_tables import LATER_LINES
from fairfeeder.storage.store import Store, StoredRun

_BEFORE_THEIR_KEYS = {"feeder": {"controls": "frozen"}, "market": {"tariff_on": "consumption"}}
"""What release 0.1.0 did where it had no key. It had no `billing` section at all."""
_ROW = ["interval_start", "household"]


def recorded_section(settings: Mapping[str, Any], name: str) -> dict[str, Any]:
    """One section of the settings that a run recorded."""
    return _BEFORE_THEIR_KEYS.get(name, {}) | settings.get(name, {})


def borrowers(plan: RunRecord, quantity: str, households: Sequence[str]) -> set[str]:
    """The households whose forecast the plan took from their neighbours' past."""
    source = plan.inputs.get("forecasts", {}).get(quantity, {})
    if "borrowed" in source:
        return set(source["borrowed"])
    # Release 0.1.0 only warned of it, and cut the list of names short.
    warned = [text for text in plan.warnings if f"too little past {quantity}" in text]
    return {
        name
        for text in warned
        for name in households
        if " more, so " in text or quoted(name) in text
    }


def roster_meters(roster: pa.Table) -> list[str]:
    """Release 0.1.0 read every household under its own name."""
    return pc.coalesce(roster["meter"], roster["household"]).to_pylist()


def billed_by_products(bills: RunRecord) -> bool:
    """Whether these bills charge the DLMPs of intervals that are not optimal, as 0.1.0 did."""
    return bool(bills.not_optimal) and "findings" not in bills.details


def statement_rows(statements: StoredRun, name: str) -> pa.Table:
    """One of a month's tables, with 0 for the lines that release 0.2.0 did not have."""
    return _zero_where_null(statements.read(name), (*LATER_LINES, "vat"))


def _zero_where_null(table: pa.Table, columns: Sequence[str]) -> pa.Table:
    for at, name in enumerate(table.column_names):
        if name in columns:
            table = table.set_column(at, name, table[name].fill_null(0.0))
    return table


def settlement_rows(store: Store, bills: StoredRun) -> pa.Table:
    """A run's `settlement` table, with the columns filled in that earlier releases lacked."""
    table = _zero_where_null(bills.read("settlement"), ["reserve"])
    if not table["billed_price"].null_count:
        return table
    rows = table.to_pandas().set_index(_ROW)
    demand_kw = _demand_kw(store, bills).reindex(rows.index)
    rows = rows.assign(
        import_kwh=np.maximum(rows.billed_kwh, 0),
        export_kwh=np.maximum(-rows.billed_kwh, 0),
        estimated=rows.metered_kwh.isna(),
        billed_price=rows.real_time_dlmp,
        billed_day_ahead_price=rows.day_ahead_dlmp,
        tariff_kwh=demand_kw * bills.record.interval_minutes / 60,
    )
    return pa.Table.from_pandas(rows.reset_index(), table.schema, preserve_index=False)


def _demand_kw(store: Store, bills: StoredRun) -> pd.Series:
    """As it was read, or else as the plan in force had it."""
    demand_kw = bills.read("readings").to_pandas().set_index(_ROW).demand_kw
    if not demand_kw.isna().any():
        return demand_kw
    plans = [store.run(plan, bills.record.day) for plan in bills.record.based_on]
    found = [plan for plan in plans if plan]
    if len(found) < len(plans):
        raise StoreError(f"A plan behind run {bills.record.id} is gone. Settle its day again.")
    planned = Overlay(found).read("households").to_pandas().set_index(_ROW)
    return demand_kw.fillna(planned.consumption_kw)
