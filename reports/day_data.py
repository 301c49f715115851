"""A day's numbers, as the scripts take them. Matrices are by interval first."""

from typing import Any

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.results import COMPONENTS
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.wording import LIMIT_KINDS, count
from fairfeeder.reports.day import ReportDay
from fairfeeder.reports.feeder import feeder_data
from fairfeeder.reports.limits import breach, limit_name, quantity, ranked, with_margin
from fairfeeder.reports.page import rounded
from fairfeeder.reports.wording import capitalised

_POWERS = ("demand_forecast_kw", "consumption_kw", "pv_forecast_kw", "curtailed_kw")
_MOST_LIMITS = 40
_NOTICED_KVAR = 0.05


def billed_data(
    day: ReportDay, billing: BillingSettings, bills: pd.DataFrame | None
) -> dict[str, Any]:
    """The prices that homes pay, which the cap, the floor and a failure part from the DLMPs."""
    prices = day.billed_prices(billing)
    if bills is not None:
        billed = day.spread(bills, "billed_price", "aggregator", day.aggregators.index)
        prices = np.where(np.isnan(billed), prices, billed)
    digits = day.units.price_digits + 3
    # Most days have nothing to add.
    differs = not np.array_equal(prices, day.matrix("dlmp"), equal_nan=True)
    return {
        "billed": rounded(prices, digits) if differs else None,
        "unpublished": day.unpublished(billing).tolist(),
        "isLocal": billing.is_local,
    }


def day_data(day: ReportDay) -> dict[str, Any]:
    metrics, settings, digits = day.metrics, day.settings, day.units.price_digits + 3
    feeder = feeder_data(day.plans[-1])
    buses, index = pd.Index(feeder["buses"]), f"jain_{settings['fairness']['basis']}"
    band = [settings["feeder"][key] for key in ("min_voltage_pu", "max_voltage_pu")]
    prices, kvar = day.matrix("dlmp"), day.matrix("inverter_kvar")
    first_interval = _most_telling(day)
    from_wholesale = np.abs(prices[first_interval] - metrics.wholesale_price[first_interval])
    return {
        "edges": day.edges,
        "intervalHours": day.units.interval_hours,
        "firstChoice": {
            "interval": first_interval,
            "aggregator": int(np.nanargmax(from_wholesale)),
        },
        "status": metrics.status.tolist(),
        "tight": day.tight.tolist(),
        "unrelievedKw": rounded(metrics.unrelieved_kw.where(day.unrelieved, 0.0), 3),
        "inverterKvar": rounded(kvar, 2) if (np.abs(kvar) >= _NOTICED_KVAR).any() else None,
        "tariff": settings["market"]["tariff"],
        "supplyMode": settings["supply"]["mode"],
        "aggregators": _aggregators(day, buses),
        "power": {name: rounded(day.total_kw(name), 3) for name in _POWERS},
        "deviceKw": rounded(day.total_kw("device_kw"), 3),
        "importKw": rounded(metrics.import_kw, 3),
        "wholesale": rounded(metrics.wholesale_price, digits),
        "meanPrice": rounded(day.mean_prices(), digits),
        "dlmp": rounded(prices, digits),
        "efficientDlmp": rounded(day.matrix("efficient_dlmp"), digits),
        "components": {name: rounded(day.matrix(name), digits) for name in COMPONENTS},
        "fairness": {
            "target": settings["fairness"]["target"],
            "index": [rounded(metrics[name], 5) for name in (f"efficient_{index}", index)],
            "gap": [
                rounded(metrics[name], digits)
                for name in ("efficient_price_spread", "price_spread")
            ],
        },
        "feeder": feeder,
        "voltageBand": band,
        "voltage": rounded(_voltages(day, buses, sum(band) / 2), 4),
        "limits": [_limits(day, interval) for interval in range(len(metrics))],
    }


def amendment_data(day: ReportDay, planned: ReportDay) -> dict[str, Any]:
    decided = [plan.record.as_of.timestamp() for plan in day.plans[1:]]
    since_midnight = np.array(decided) - day.starts[0].timestamp()
    return {
        "decidedAt": rounded(since_midnight / 3600 / day.units.interval_hours, 3),
        "importKw": rounded(planned.metrics.import_kw, 3),
        "meanPrice": rounded(planned.mean_prices(), day.units.price_digits + 3),
    }


def _most_telling(day: ReportDay) -> int:
    """The page opens on the first failure, else on the widest gap, a tight interval's if any."""
    if (is_amiss := day.failed | day.unrelieved).any():
        return int(is_amiss.argmax())
    return int(np.lexsort((day.metrics.efficient_price_spread, day.tight))[-1])


def _aggregators(day: ReportDay, buses: pd.Index) -> dict[str, Any]:
    rows = day.aggregators
    members = day.plans[-1].read("roster").to_pandas().groupby("aggregator")
    return {
        "names": rows.index.tolist(),
        "bus": buses.get_indexer(rows.bus).tolist(),
        "busNames": rows.bus.tolist(),
        "phase": members.phase.first().reindex(rows.index).fillna("").tolist(),
        "households": members.size().reindex(rows.index, fill_value=0).tolist(),
        "distance": rounded(rows.distance_ohm, 6),
    }


def _voltages(day: ReportDay, buses: pd.Index, middle: float) -> Floats:
    """Of a bus's phases, the one that is nearest a limit."""
    groups = day.read("voltages").groupby(["interval_start", "bus"], sort=False)
    extremes = groups.voltage_pu.agg(["min", "max"]).reset_index()
    low, high = (day.spread(extremes, end, "bus", buses) for end in ("min", "max"))
    return np.where(high - middle > middle - low, high, low)


def _limits(day: ReportDay, interval: int) -> dict[str, Any]:
    rows = day.limits[day.limits.interval == interval]
    rows = rows[(rows.kind != "supply") | rows.broken]
    if rows.empty:
        return {"shown": [], "buses": [], "branches": [], "more": ""}
    rows = ranked(rows)
    more = len(rows) - _MOST_LIMITS
    return {
        "shown": [
            {
                "kind": row.kind,
                "element": row.element,
                "broken": bool(row.broken),
                "margin": quantity(LIMIT_KINDS[row.kind], row.margin) if row.margin > 0 else None,
                "text": _limit_text(day, row),
            }
            for row in rows.head(_MOST_LIMITS).itertuples()
        ],
        "buses": rows.bus.dropna().unique().tolist(),
        "branches": rows.branch.dropna().unique().tolist(),
        "more": f"And {count(more, 'more limit')}." if more > 0 else "",
    }


def _limit_text(day: ReportDay, row: Any) -> str:
    kind, name = LIMIT_KINDS[row.kind], capitalised(limit_name(row.kind, row.element))
    if row.kind == "budget":
        short = f"is short by {day.units.money(-row.value)}"
        return f"{name} {short if row.broken else 'only just balances'}."
    if row.broken:
        return f"{name} is broken: {breach(row)}."
    text = f"{name} binds at {quantity(kind, row.limit)}{with_margin(row)}."
    if np.isnan(row.worth):
        return text
    return f"{text} Another {kind.relief} of room would be worth {day.units.money(row.worth)}."
