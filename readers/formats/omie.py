"""The day-ahead prices of OMIE, the Iberian market: its daily report, and `marginalpdbc`."""

import re
from datetime import date, datetime

import numpy as np

from fairfeeder.readers.formats.building import FormatSource, first_rows
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.timegrid import delivery_day

_FORM = "OMIE's day-ahead prices"
_MARKET_ZONE = "Europe/Madrid"
"""Portugal's periods, too, are counted from midnight in Spain."""
_SPAIN, _PORTUGAL = "Precio español, Spain", "Precio portugués, Portugal"
_OF_CLOCK = {"Europe/Madrid": _SPAIN, "Europe/Lisbon": _PORTUGAL}
_DATE = re.compile(r"\d\d?/\d\d?/\d{4}")


def read(source: FormatSource, cells: Cells) -> Table | None:
    first = first_rows(cells, 1)[0][0].upper()
    is_report = first.startswith("OMIE") and "MERCADO" in first
    is_list = first == "MARGINALPDBC" and not (source.settings.column or "").startswith("column")
    if not (is_report or is_list):
        return None
    rows = first_rows(cells, cells.count)
    with source.reading("as " + _FORM):
        day, prices = _report(rows) if is_report else _list(rows)
        count = len(next(iter(prices.values()), ()))
        periods = (delivery_day(day, _MARKET_ZONE, minutes) for minutes in (60, 15))
        period = next((each for each in periods if len(each) == count), None)
        if period is None or any(len(row) != count for row in prices.values()):
            raise ValueError(f"{count} prices do not fill {day}")
    own = _OF_CLOCK.get(source.timezone)
    if source.settings.column is None and own in prices:
        prices = {own: prices[own]}
    columns = {f"{name} (EUR/MWh)": row for name, row in prices.items()}
    return source.table(_FORM, period.edges[:-1], period.edges[1:], columns)


def _number(text: str) -> float:
    return float(text.replace(".", "").replace(",", ".") if "," in text else text or np.nan)


def _report(rows: list[list[str]]) -> tuple[date, dict[str, list[float]]]:
    """The title gives the day of issue, and then by itself the day of delivery."""
    dates = [cell for cell in rows[0] if _DATE.fullmatch(cell)]
    if not dates:
        raise ValueError("the title has no day of delivery")
    prices = {}
    for label, *values in rows[1:]:
        if label.lower().startswith("precio marginal") and "eur/mwh" in label.lower():
            while values and not values[-1]:
                values.pop()
            prices[_PORTUGAL if "portugu" in label.lower() else _SPAIN] = list(map(_number, values))
    return datetime.strptime(dates[0], "%d/%m/%Y").date(), prices


def _list(rows: list[list[str]]) -> tuple[date, dict[str, list[float]]]:
    """Each row has the year, month, day and period, then Portugal's price and Spain's."""
    rows = [row for row in rows if row[0].isdecimal()]
    if [int(row[3]) for row in rows] != list(range(1, len(rows) + 1)):
        raise ValueError("the periods do not count up through one day")
    prices = {
        name: [_number(row[at]) for row in rows] for name, at in ((_PORTUGAL, 4), (_SPAIN, 5))
    }
    return date(*map(int, rows[0][:3])), prices
