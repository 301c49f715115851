"""What a plan does with its devices, its margins and its homes' limits, in an operator's terms."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import LIMIT_KINDS, count
from fairfeeder.flows.summaries.layout import Rows
from fairfeeder.storage.store import StoredRun

When = Callable[[Iterable[pd.Timestamp]], str]
"""Puts intervals' starts as stretches of local time."""

NOTICEABLE_KWH = 0.05
_MAIN_SHARE = 0.75


def device_sentences(devices: pd.DataFrame, hours: float, when: When) -> list[str]:
    """What each kind moves, and when it moves most of it. `devices` is that table."""

    def moved(kind: str, column: str) -> str:
        kwh = devices[devices.kind == kind].groupby("interval_start")[column].sum() * hours
        if kwh.sum() < NOTICEABLE_KWH:
            return "nothing"
        ranked = kwh.sort_values(ascending=False, kind="stable")
        main = ranked.index[ranked.cumsum() - ranked < _MAIN_SHARE * kwh.sum()]
        return f"{kwh.sum():,.1f} kWh, mostly in {when(main)}"

    numbers, sentences = devices.groupby("kind").device.nunique(), []
    if number := numbers.get("battery"):
        who = "1 battery" if number == 1 else f"{number:,} batteries"
        sentences.append(
            f"{who}: in {moved('battery', 'charge_kw')}; out {moved('battery', 'discharge_kw')}"
        )
    for kind, noun in (("ev", "car"), ("heat", "heat device")):
        if number := numbers.get(kind):
            sentences.append(f"{count(number, noun)}: {moved(kind, 'charge_kw')}")
    return sentences


def undelivered_sentence(devices: pd.DataFrame, look_ahead: pd.DataFrame) -> str | None:
    """A car that leaves tomorrow morning lacks its energy in the look-ahead."""
    rows = pd.concat([part[["device", "unmet_kwh"]] for part in (devices, look_ahead)])
    lacking = rows.groupby("device").unmet_kwh.sum().sort_values(ascending=False, kind="stable")
    lacking = lacking[lacking >= NOTICEABLE_KWH]
    if lacking.empty:
        return None
    names = listed((f"{name} ({kwh:,.1f})" for name, kwh in lacking.items()), 4)
    return f"{lacking.sum():,.1f} kWh that was needed cannot be delivered: {names}"


def envelope_sentences(envelopes: pd.DataFrame, when: When) -> list[str]:
    sentences = []
    for column, what in (("device_limit_kw", "devices' draw"), ("export_limit_kw", "export")):
        limited = envelopes.dropna(subset=column)
        if len(limited):
            sentences.append(
                f"{when(limited.interval_start)}: {what} is limited at up to "
                f"{count(limited.groupby('interval_start').size().max(), 'home')}, "
                f"to between {limited[column].min():,.1f} and {limited[column].max():,.1f} kW"
            )
    return sentences


def margin_sentences(limits: pd.DataFrame, when: When) -> list[str]:
    """For the limits that bind before they are reached. `limits` is that table."""
    sentences = []
    for kind, rows in limits[(limits.margin > 0) & ~limits.broken].groupby("kind"):
        words = LIMIT_KINDS[kind]
        name = words.name.format(listed(rows.element.unique(), 3))
        widest = max(rows.margin.max(), 10.0**-words.digits)  # So that "up to" is never 0.
        sentences.append(
            f"{when(rows.interval_start)}: up to {widest:,.{words.digits}f} "
            f"{words.unit} is kept free of the {name}, for forecast error"
        )
    return sentences


def device_rows(run: StoredRun, when: When) -> Rows:
    record, rows = run.record, []
    if "devices" in record.tables:
        devices, regret = run.read("devices").to_pandas(), run.read("regret")["regret"].to_numpy()
        rows += [
            ("Devices", text)
            for text in device_sentences(devices, record.interval_minutes / 60, when)
        ]
        lacking = undelivered_sentence(devices, run.read("look_ahead").to_pandas())
        rows.append(("Devices", lacking or "every need is met"))
        rounding = np.nansum(run.read("regret")["rounding_cost"].to_numpy())
        rows.append(
            (
                "Devices",
                f"no home could save over {regret.max():.4f} {record.currency} by rescheduling"
                + f", but for {rounding:.4f} in all that devices' least powers cost"
                * bool(rounding),
            )
        )
    rows += [("Margins", text) for text in margin_sentences(run.read("limits").to_pandas(), when)]
    if "envelopes" in record.tables:
        rows += [
            ("Envelopes", text)
            for text in envelope_sentences(run.read("envelopes").to_pandas(), when)
        ]
    return rows
