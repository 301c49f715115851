"""What really happened on a settled day, by a power flow on its readings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Bools
from fairfeeder.flows.summaries.bills import FINDINGS
from fairfeeder.reports.day import ReportDay
from fairfeeder.reports.households import metered_import_kw
from fairfeeder.reports.page import Tone, Verdict
from fairfeeder.reports.wording import amount, number
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import StoredRun

_DOUBTS = ("stuck_at_zero", "dark_roof", "no_member", "marked_estimated")


@dataclass(frozen=True)
class MeteredDay:
    day: ReportDay
    record: RunRecord
    rows: pd.DataFrame
    """The table `operator`."""
    violated: Bools
    past_margin: Bools

    @classmethod
    def of(cls, day: ReportDay, bills: StoredRun, operator: pd.DataFrame) -> MeteredDay:
        if operator.violated.notna().all():
            flags = (operator[name].to_numpy(bool) for name in ("violated", "past_margin"))
            return cls(day, bills.record, operator, *flags)
        # Earlier releases kept only the import, so that alone is judged.
        settings, import_kw = bills.record.settings, metered_import_kw(day, bills)
        low, high = _supply_limits(bills.record)
        held_kw = np.clip(import_kw, low, high)
        tolerance = settings["real_time"]
        allowed_kw = np.maximum(
            tolerance["loading_margin"] * np.abs(held_kw), tolerance["floor_kw"]
        )
        is_past = np.abs(import_kw - held_kw) > allowed_kw
        return cls(day, bills.record, operator.assign(import_kw=import_kw), is_past, is_past)

    def judged(self, bills: Verdict, homes_past_limits: Sequence[str]) -> Verdict:
        """The verdict on the bills, with what the meters say of the feeder and the homes."""
        day, findings = self.day, self.record.details.get("findings", {})
        doubts = [
            f"{FINDINGS[kind][0]}: {len(findings[kind])}." for kind in _DOUBTS if kind in findings
        ]
        found = [*self._breaches(), *homes_past_limits]
        if day.unrelieved.any():
            found.append(f"The plan itself left a limit broken during {day.when(day.unrelieved)}.")
        if self.past_margin.any():
            hours = day.units.duration(self.past_margin.sum())
            headline = f"By the meters, the feeder was well past a limit for {hours}."
            return Verdict("bad", headline, [*found, bills.headline, *bills.sentences, *doubts])
        tone: Tone = "caution" if bills.tone == "good" and (found or doubts) else bills.tone
        return Verdict(
            tone, bills.headline, [*(found or self._all_held()), *bills.sentences, *doubts]
        )

    def _all_held(self) -> list[str]:
        if self.rows.min_voltage_pu.isna().any():
            return ["These bills record no voltages. Settling the day again gives them."]
        basis = "readings and estimates" if self.rows.missing_readings.any() else "meters"
        return [f"By the {basis}, the feeder kept within its limits."]

    def _breaches(self) -> Iterator[str]:
        rows, when, band = self.rows, self.day.when, self.record.settings["feeder"]
        supply, (low, high) = self.record.settings["supply"], _supply_limits(self.record)
        for name, power_kw, most_kw in (
            ("import", rows.import_kw, high),
            ("export", -rows.import_kw, -low),
        ):
            if (during := self._where(power_kw > most_kw)).any():
                yield (
                    f"The {name} reached {amount(power_kw.max())} kW against a limit of "
                    f"{amount(most_kw)} kW, and was past it during {when(during)}."
                )
        for key, verb, sign in (("min_voltage_pu", "fell", -1), ("max_voltage_pu", "rose", 1)):
            if (during := self._where(sign * (rows[key] - band[key]) > 0)).any():
                worst = number(sign * (sign * rows[key]).max(), 4)
                yield (
                    f"The voltage {verb} to {worst} pu against a limit of "
                    f"{number(band[key], 4)} pu, and was past it during {when(during)}."
                )
        if (during := self._where(rows.max_loading_pct > 100)).any():
            yield (
                f"A line or transformer reached {number(rows.max_loading_pct.max())}% of its "
                f"rating, and was past it during {when(during)}."
            )
        if supply["mode"] != "market":
            fixed_kw = (supply["contracted_kw"] or 0.0) * (supply["mode"] == "contracted")
            if (during := self.past_margin & (rows.import_kw != fixed_kw).to_numpy()).any():
                missed = amount((rows.import_kw[during] - fixed_kw).abs().max())
                yield f"The fixed supply was missed by up to {missed} kW during {when(during)}."

    def _where(self, is_past: pd.Series) -> Bools:
        return is_past.to_numpy(bool) & self.violated


def _supply_limits(bills: RunRecord) -> tuple[float, float]:
    most = (bills.settings["supply"][key] for key in ("max_export_kw", "max_import_kw"))
    export_kw, import_kw = (math.inf if kw is None else kw for kw in most)
    return -export_kw, import_kw
