"""Bills that rest on plans, members or rules that no longer hold."""

import pandas as pd

from fairfeeder.core.errors import InputError
from fairfeeder.flows.billing.ledger import Ledger
from fairfeeder.flows.site.months import Month
from fairfeeder.readers.days import listed_days
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.in_force import settlement_in_force
from fairfeeder.storage.older_runs import billed_by_products
from fairfeeder.storage.records import PLAN_KINDS, RunRecord
from fairfeeder.storage.store import Store

_SETTLE_THEM = "Settle them again."
_UNTIL_BILLED = {
    f"The day is settled. Settle it again to bill this {it}." for it in ("plan", "amendment")
}
"""What a plan is warned of when it is stored."""


def standing_warnings(store: Store, run: RunRecord) -> list[str]:
    """A run's warnings, less the one that later bills have met."""
    bills = settlement_in_force(store, run.day) if _UNTIL_BILLED & {*run.warnings} else None
    is_billed = bills is not None and bills.record.id > run.id
    return [text for text in run.warnings if not (is_billed and text in _UNTIL_BILLED)]


def with_present_warnings(ledger: Ledger, closed: RunRecord) -> RunRecord:
    """A closed month's record, which asks for no day to be settled again that since has been."""
    month, kept = Month(closed.day), [w for w in closed.warnings if not w.endswith(_SETTLE_THEM)]
    if len(kept) == len(closed.warnings):
        return closed
    try:
        if ledger.lost_days(month):
            return closed
        present = outdated_days(ledger, month, ledger.daily(month))
    except InputError:
        return closed  # A closed month can be read whatever has become of the site's files.
    return closed.model_copy(update={"warnings": (*kept, *present)})


def is_replanned(store: Store, bills: RunRecord) -> bool:
    """Whether the day was planned or amended after these bills were made."""
    standing = (run for run in store.runs(PLAN_KINDS, bills.day) if not run.record.draft)
    newest = next(standing, None)
    return newest is not None and newest.record.id > bills.id


def outdated_days(ledger: Ledger, month: Month, daily: pd.DataFrame) -> list[str]:
    roster, billed = ledger.roster, daily.groupby("day").household.agg(list)
    replanned, other_members, by_products = [], [], []
    for bills in ledger.settlements(month):
        day = bills.record.day
        if is_replanned(ledger.site.store, bills.record):
            replanned.append(day)
        if billed_by_products(bills.record):
            by_products.append(day)
        if roster:
            names = set(map(fold, billed[str(day)]))
            is_billed = [fold(name) in names for name in roster.households]
            is_member = roster.members_on(day)
            # A row with no `from` may have been added since, and says nothing of this day.
            has_joined = {link.household for link in roster.meters if link.first_day}
            if any(
                was != is_now and (was or at in has_joined)
                for at, (was, is_now) in enumerate(zip(is_billed, is_member, strict=True))
            ):
                other_members.append(day)
    reasons = {
        "were planned or amended after they were settled": replanned,
        "were billed to other members than the households file now gives": other_members,
        "were billed by release 0.1.0 at the prices of a plan that is not optimal": by_products,
    }
    return [
        f"These days {reason}: {listed_days(days)}. {_SETTLE_THEM}"
        for reason, days in reasons.items()
        if days
    ]
