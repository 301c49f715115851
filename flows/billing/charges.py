"""The standing charge and the rate of VAT that a month's statements go by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from fairfeeder.flows.site.billing import CHARGES, BillingSettings
from fairfeeder.flows.site.loading import Site
from fairfeeder.readers.days import listed_days
from fairfeeder.storage.records import RunRecord


@dataclass(frozen=True)
class Charges:
    """A day keeps the values that it was settled with, so a new rate changes no earlier day."""

    given: Mapping[str, float]
    """By key: the site's values, for days that were settled without one."""
    overriding: Sequence[str] = ()
    """The keys that were given with --set, and so hold for every day."""

    @classmethod
    def of(cls, site: Site) -> Self:
        given = site.settings.billing.model_dump(include=set(CHARGES), exclude_none=True)
        return cls(
            given, [key for key in given if {"billing", f"billing.{key}"} & {*site.overridden}]
        )

    @classmethod
    def recorded(cls, statements: RunRecord) -> Self:
        return cls(**statements.details.get("charges", {"given": {}}))

    def as_details(self) -> dict[str, Any]:
        return {"given": dict(self.given), "overriding": list(self.overriding)}

    def on(self, bills: RunRecord, key: str) -> float:
        own = getattr(BillingSettings.recorded(bills.settings), key)
        return self.given.get(key, 0.0) if own is None or key in self.overriding else own

    def vat_pct(self, settlements: Sequence[RunRecord]) -> float:
        """A statement has one rate: that of the month's last day."""
        return self.on(settlements[-1], "vat_pct") if settlements else self.given.get("vat_pct", 0)

    def warnings(self, settlements: Sequence[RunRecord]) -> list[str]:
        fix = "To apply the site's value to the whole month, give it with --set."
        found = []
        if kept := [
            bills.day
            for bills in settlements
            if self.on(bills, "standing_charge") != self.given.get("standing_charge", 0)
        ]:
            found.append(
                f"These days keep the standing charge that they were settled with: "
                f"{listed_days(kept)}. {fix}"
            )
        if (rate := self.vat_pct(settlements)) != self.given.get("vat_pct", 0):
            found.append(f"VAT is {rate:g}%, as when the month's last day was settled. {fix}")
        return found
