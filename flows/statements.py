"""The statements job: add up a month's bills, carry corrections forward, and close the month."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pandas as pd
import pyarrow as pa

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.core.statements import nearest_units
from fairfeeder.flows.billing.ledger import Ledger
from fairfeeder.flows.billing.letters import Letters
from fairfeeder.flows.billing.outdated import outdated_days, with_present_warnings
from fairfeeder.flows.settlement import audit_day
from fairfeeder.flows.site.billing import CHARGES, BillingSettings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt, store_problems
from fairfeeder.flows.site.months import Month
from fairfeeder.forecasts.households import natural_order
from fairfeeder.forecasts.sources.listing import one_listing
from fairfeeder.readers.days import listed_days
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.older_runs import recorded_section, statement_rows
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.statement_tables import (
    ADDRESSEES,
    CORRECTIONS,
    ENERGIES,
    LINES,
    STATEMENT_DAYS,
    STATEMENTS,
)
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.validation import validate

_KWH_DECIMALS = 3


@dataclass(frozen=True)
class MonthStatements:
    """A month's statements, stored or not. The record is a draft until the month is closed."""

    record: RunRecord
    tables: Mapping[str, pa.Table]
    letters: Letters

    @classmethod
    def of(cls, site: Site, run: StoredRun) -> MonthStatements:
        tables = {name: statement_rows(run, name) for name in run.record.tables}
        names = tables[STATEMENTS.name]["household"].to_pylist()
        if run.record.draft:
            return cls(run.record, tables, Letters.drafted(site, names))
        return cls(with_present_warnings(Ledger(site), run.record), tables, Letters.stored(run))


def month_so_far(site: Site, month: Month) -> MonthStatements:
    """A closed month as it was closed, or else its settled days as they stand. Stores nothing."""
    ledger = Ledger(site)
    if closed := ledger.closed.get(month):
        return MonthStatements.of(site, closed)
    return _draw_up(ledger, month, close=False)


def state_month(
    site: Site,
    month: Month,
    *,
    close: bool = False,
    draft: bool = False,
    skip_unplanned: bool = False,
) -> StoredRun:
    """Store a month's statements. With `draft`, days may be missing; with `close`, it is final."""
    ledger = Ledger(site, skip_unplanned)
    if close and draft:
        fix = "Leave out --draft to close the month, or --close to look at it."
        raise InputError(Problem("", "--close", "A draft cannot be closed.", fix))
    if month in ledger.closed and not close:
        return ledger.closed[month]
    problems = _closing_problems(ledger, month) if close else []
    if month not in ledger.closed:
        problems += _missing_days(ledger, month, draft)
    if close and not problems:
        problems = _misbilled_days(ledger, month)
    if problems := [*problems, *store_problems(site)]:
        raise InputError(problems)
    drawn = _draw_up(ledger, month, close)
    newest = next(site.store.runs(["statements"], month.first_day), None)
    if newest and not close and _says_the_same(newest.record, drawn.record):
        return newest
    with site.store.stage() as staged:
        staged.append(validate(drawn.tables))
        with site.store.lock():
            # Another process may have closed a month, and with it taken these corrections.
            if (now := Ledger(site, skip_unplanned)).closed.keys() != ledger.closed.keys():
                fix = "Run this again."
                changed = Problem(str(site.store.path), "", "A month was closed meanwhile.", fix)
                raise InputError(_closing_problems(now, month) or [changed])
            return staged.publish(drawn.record)


def _says_the_same(stored: RunRecord, new: RunRecord) -> bool:
    return (stored.site, stored.details, stored.warnings) == (new.site, new.details, new.warnings)


def month_to_draft(site: Site, now: datetime) -> Month | None:
    """Last month, if it is open and all settled, and has no draft of its bills as they stand."""
    ledger, month = Ledger(site), Month.of(site.day_of(now)).previous
    if month in ledger.closed or not ledger.settlements(month) or ledger.unsettled(month):
        return None
    newest = next(site.store.runs(["statements"], month.first_day), None)
    return None if newest and newest.record.details["basis"] == ledger.basis(month) else month


def _closing_problems(ledger: Ledger, month: Month) -> list[Problem]:
    def problem(message: str, fix: str) -> list[Problem]:
        return [Problem(str(ledger.site.store.path), str(month), message, fix)]

    if closed := ledger.closed.get(month):
        return problem(
            f"This month is closed already, by run {closed.record.id}.",
            "Leave out --close to write its statements again. To change a bill, settle its day "
            "again: the difference goes on the next open month.",
        )
    if (end := ledger.site.period(month.days[-1]).end) > datetime.now(UTC):
        return problem(
            "This month is still running, and a closed month never changes.",
            f"Close it from {ledger.site.day_of(end)} on. --draft shows it as it stands.",
        )
    if later := [each for each in ledger.closed if each > month]:
        return problem(
            f"A later month, {later[0]}, is closed already, and months are closed in order.",
            "Leave out --close to write its statements without closing it.",
        )
    if earlier := ledger.open_before(month):
        return problem(
            f"Months are closed in order, and these are still open: {listed(map(str, earlier))}.",
            f"Close {earlier[0]} first. If billing began later, give the households a `from` day. "
            "--skip-unplanned passes over a month that has no plan.",
        )
    return []


def _misbilled_days(ledger: Ledger, month: Month) -> list[Problem]:
    """A day whose files cannot be read, or whose plan is gone, stands as it was billed."""
    problems = []
    with one_listing():
        for day in (bills.record.day for bills in ledger.settlements(month)):
            if faults := attempt([], audit_day, ledger.site, day):
                message = f"The bills are not those of the meters: {listed(faults, most=3)}."
                fix = f"Run `fairfeeder settle SITE --date {day}`, and then close the month."
                problems.append(Problem(str(ledger.site.store.path), str(day), message, fix))
    return problems


def _missing_days(ledger: Ledger, month: Month, draft: bool) -> list[Problem]:
    where = str(ledger.site.store.path), str(month)
    unsettled, settle = ledger.unsettled(month), "`fairfeeder settle SITE --date DAY`"
    if not ledger.settlements(month):
        days = f": {listed_days(unsettled)}" if unsettled else ""
        fix = f"Check the month, or settle its days with {settle}."
        return [Problem(*where, f"No day of this month is settled{days}.", fix)]
    if draft or not unsettled:
        return []
    fix = f"Settle each with {settle}, or ask for a --draft."
    if not all(map(ledger.is_planned, unsettled)):
        fix += (
            " If the market did not run on days that have no plan, `settle --wholesale` bills them "
            "at the wholesale price, and --skip-unplanned leaves them unbilled."
        )
    return [Problem(*where, f"These days are not settled: {listed_days(unsettled)}.", fix)]


def _draw_up(ledger: Ledger, month: Month, close: bool) -> MonthStatements:
    daily, scale = ledger.daily(month), ledger.per_major_unit
    corrections, warnings = _corrections(ledger, month)
    own, spelling = (
        ledger.rounded(daily),
        ledger.spelling([*corrections.household, *daily.household]),
    )
    corrections["household"] = [spelling[fold(name)] for name in corrections.household]
    if ledger.is_passed_over(month):
        warnings.append(
            "A later month is closed, so these bills go on the next open month as a correction. "
            "Do not send these pages."
        )
    names = sorted({*own.index, *corrections.household}, key=natural_order)
    rows = own.reindex(names, fill_value=0)
    rows["correction"] = corrections.groupby("household").amount.sum().reindex(names, fill_value=0)
    settlements, charges = (
        [bills.record for bills in ledger.settlements(month)],
        ledger.charges(month),
    )
    vat_pct, net = charges.vat_pct(settlements), rows.total + rows.correction
    rows["vat"] = nearest_units(net.to_numpy(float) * vat_pct / 100)
    rows["total"] = net + rows.vat
    tables = {
        STATEMENTS.name: STATEMENTS.build(
            {
                "month": [str(month)] * len(names),
                "household": names,
                **{name: rows[name].to_numpy(float).round(_KWH_DECIMALS) for name in ENERGIES},
                **{
                    n: rows[n].to_numpy(float) / scale
                    for n in (*LINES, "correction", "vat", "total")
                },
            }
        ),
        STATEMENT_DAYS.name: pa.Table.from_pandas(daily, STATEMENT_DAYS.schema, False),
        CORRECTIONS.name: CORRECTIONS.build(
            {
                "month": [str(month)] * len(corrections),
                "household": corrections.household.tolist(),
                "corrected_month": corrections.month.tolist(),
                "amount": corrections.amount.to_numpy(float) / scale,
            }
        ),
    }
    now, letters = datetime.now(UTC), Letters.drafted(ledger.site, names)
    if close:
        letters = letters.closed(ledger.site, month, ledger.site.day_of(now))
        tables[ADDRESSEES.name] = letters.as_table(month)
    record = ledger.site.record(
        "statements",
        month.first_day,
        now,
        last_day=month.days[-1],
        draft=not close,
        intervals=sum(bills.intervals for bills in settlements),
        not_optimal=sum(bills.not_optimal for bills in settlements),
        based_on=tuple(bills.id for bills in settlements),
        warnings=(*warnings, *outdated_days(ledger, month, daily), *charges.warnings(settlements)),
        details={
            "basis": ledger.basis(month),
            "unsettled": [str(day) for day in ledger.unsettled(month)],
            "unbilled": _unbilled_days(ledger, month, daily, settlements),
            "terms": _terms(settlements),
            "findings": _findings(settlements),
            "charges": charges.as_details(),
            "vat_pct": vat_pct,
            **({"letters": letters.as_details()} if close else {}),
        },
    )
    return MonthStatements(record, tables, letters)


def _unbilled_days(
    ledger: Ledger, month: Month, daily: pd.DataFrame, settlements: list[RunRecord]
) -> dict[str, list[str]]:
    """By household: the days on which it was a member, and for which it has no bill."""
    roster, billed = ledger.roster, set(zip(daily.day, daily.household, strict=True))
    for bills in settlements:
        unread = set(map(fold, bills.details.get("findings", {}).get("never_read", ())))
        billed -= {pair for pair in billed if pair[0] == str(bills.day) and fold(pair[1]) in unread}
    meters = {
        (day, fold(meter))
        for day, name, meter in zip(daily.day, daily.household, daily.meter, strict=True)
        if (day, name) in billed
    }
    names, found = set(daily.household), dict[str, list[str]]()
    for link in roster.meters if roster else ():
        assert roster is not None
        name = roster.households[link.household]
        for day in map(str, filter(link.covers, month.days)):
            if (
                name in names
                and (day, name) not in billed
                and (day, fold(link.meter)) not in meters
            ):
                found.setdefault(name, []).append(day)
    return {name: sorted(days) for name, days in found.items()}


def _corrections(ledger: Ledger, month: Month) -> tuple[pd.DataFrame, list[str]]:
    """In minor units. Only the next month to be closed has any, so that each is carried once."""
    rows, warnings = [], []
    for closed in ledger.changed_since_stated() if ledger.is_next_to_close(month) else ():
        if not (lost := ledger.lost_days(closed)):
            rows += [(name, str(closed), n) for name, n in ledger.corrections(closed).items()]
        elif ledger.settlements(closed):
            warnings.append(
                f"{closed} cannot be corrected, since the store no longer has the settlements of "
                f"{listed_days(lost)}. Restore them from a backup."
            )
    return pd.DataFrame(rows, columns=["household", "month", "amount"]), warnings


def _terms(settlements: list[RunRecord]) -> list[dict[str, Any]]:
    """Each set of rules and tariff that some day was billed under, with its first day."""
    found: dict[str, dict[str, Any]] = {}
    for bills in settlements:
        market = recorded_section(bills.settings, "market")
        terms = {
            **BillingSettings.recorded(bills.settings).model_dump(exclude=set(CHARGES)),
            "tariff": market["tariff"],
            "tariff_on": market["tariff_on"],
        }
        found.setdefault(str(terms), {**terms, "from": str(bills.day)})
    return list(found.values())


def _findings(settlements: list[RunRecord]) -> dict[str, dict[str, int]]:
    """By kind of finding, then by household or meter: on how many days it was made."""
    days: dict[str, Counter[str]] = {}
    for bills in settlements:
        for kind, cases in bills.details.get("findings", {}).items():
            days.setdefault(kind, Counter()).update(cases.keys())
    return {kind: dict(counts.most_common()) for kind, counts in days.items()}
