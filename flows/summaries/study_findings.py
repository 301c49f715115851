"""What a stored study shows, as numbers and choices. Words are made from these."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import pandas as pd

from fairfeeder.flows.site.study import NOW
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.study_tables import AS_GIVEN, STRONG, WEAK

type Row = dict[str, Any]

MARKETS = ("market", "market-guard")
LEAST_CHANGE = 0.005
"""A bill that moves by less than half a cent has not changed."""
_SIMPLEST_FIRST = ("nothing", "volt-var", "fixed-limit", *MARKETS)


@dataclass(frozen=True)
class Findings:
    run: StoredRun

    @cached_property
    def rows(self) -> list[Row]:
        return self.run.read("study").to_pylist()

    @property
    def details(self) -> dict[str, Any]:
        return self.run.record.details

    @cached_property
    def futures(self) -> list[str]:
        """Without those of a weak or a strong feeder."""
        return list(dict.fromkeys(row["future"] for row in self.rows if row["feeder"] == AS_GIVEN))

    @cached_property
    def is_guessed(self) -> bool:
        return any(row["feeder"] != AS_GIVEN for row in self.rows)

    @cached_property
    def days(self) -> list[date]:
        rows = self.run.read("days").to_pylist()
        return [date.fromisoformat(row["day"]) for row in rows if row["replayed"]]

    def options(self, future: str = NOW, feeder: str = AS_GIVEN) -> list[Row]:
        """`nothing` comes first."""
        name = future if feeder == AS_GIVEN else f"{future}, {feeder} feeder"
        return [row for row in self.rows if row["future"] == name]

    def choice(self, future: str = NOW, feeder: str = AS_GIVEN) -> Row | None:
        """`nothing` if that is safe, and otherwise the cheapest option that is."""
        nothing, *others = self.options(future, feeder)
        return nothing if nothing["safe"] else _cheapest([row for row in others if row["safe"]])

    def nearest_to_safe(self, future: str = NOW, feeder: str = AS_GIVEN) -> Row | None:
        whole = [row for row in self.options(future, feeder) if not row["failed_days"]]
        least = min((row["past_margin_hours"] for row in whole), default=None)
        return _cheapest([row for row in whole if row["past_margin_hours"] == least])

    def best_market(self) -> Row | None:
        markets = [row for row in self.options() if row["based_on"] in MARKETS]
        lived = [row for row in markets if row["hours"]]
        return _cheapest([row for row in lived if row["safe"]]) or min(
            lived, key=lambda row: (row["failed_days"], row["past_margin_hours"]), default=None
        )

    def disagreeing(self, future: str = NOW) -> list[str]:
        """The strengths of a guessed feeder on which the choice is another."""

        def name(feeder: str) -> str | None:
            return (self.choice(future, feeder) or {}).get("option")

        others = (WEAK, STRONG) if self.is_guessed else ()
        return [feeder for feeder in others if name(feeder) != name(AS_GIVEN)]

    @cached_property
    def _bills(self) -> pd.DataFrame:
        rows = self.run.read("study_bills", [("future", "=", NOW)]).to_pandas()
        return rows.assign(change=rows.total - rows.present_total).set_index("household")

    def bills(self, option: str) -> pd.DataFrame:
        """By household, on the street as it is, with the `change` against today."""
        return self._bills[self._bills.option == option]

    @cached_property
    def hosting(self) -> pd.DataFrame | None:
        if "study_hosting" not in self.run.record.tables:
            return None
        return self.run.read("study_hosting").to_pandas()

    def hosts_even_more(self, option: str) -> bool:
        """Whether the search ended before the option's hosting capacity did."""
        assert self.hosting is not None
        own = self.hosting[self.hosting.option == option]
        return bool(own.hosted[own.pv_factor.idxmax()])


def _cheapest(rows: list[Row]) -> Row | None:
    def rank(row: Row) -> tuple[float, int, int]:
        cost = float("inf") if row["cost"] is None else round(row["cost"], 2)
        return cost, round(row["curtailed_kwh"]), _SIMPLEST_FIRST.index(row["based_on"])

    return min(rows, key=rank, default=None)
