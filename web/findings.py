"""A site's status in words, for the terminal and the operator's page alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime

from fairfeeder.core.messages import listed, quoted
from fairfeeder.flows.checking.meter_habits import METER_DAYS
from fairfeeder.flows.site.wording import count
from fairfeeder.flows.summaries.bills import FINDINGS
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.readers.days import listed_days
from fairfeeder.reports.guard_acts import acts_in_all
from fairfeeder.reports.page import Tone
from fairfeeder.reports.wording import amount, capitalised, number
from fairfeeder.web.members import OLD_LINKS
from fairfeeder.web.pages.times import moment_in_words
from fairfeeder.web.status import Billing, SiteStatus

_LABELS = {
    "files": "Files",
    "store": "Store",
    "planning": "Planned",
    "checking": "Checked",
    "guarding": "Guarded",
    "metering": "Metered",
    "billing": "Billed",
    "outlook": "Tight",
}
_FAULTS = {"files": "A file has a mistake.", "store": "It is empty, lost or damaged."}
_DOUBTS = ("marked_estimated", "stuck_at_zero", "dark_roof", "no_member")
_LIMITS_SHOWN = 3
_NOTICED_KWH = 0.05


@dataclass(frozen=True)
class Finding:
    part: str
    tone: Tone
    """Only `bad` asks the operator to act."""
    answer: str
    details: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return _LABELS[self.part]


def findings(status: SiteStatus) -> list[Finding]:
    found = {
        part: Finding(
            part,
            "bad",
            _FAULTS.get(part, "Cannot be read."),
            (fault, *[OLD_LINKS] * (part == "files")),
        )
        for part, fault in status.faults.items()
    }
    for describe in (_planning, _checking, _guarding, _metering, _billing, _outlook):
        for finding in describe(status):
            found.setdefault(finding.part, finding)
    return [found[part] for part in _LABELS if part in found]


def is_well(status: SiteStatus) -> bool:
    return all(finding.tone != "bad" for finding in findings(status))


def status_summary(status: SiteStatus) -> Summary:
    rows, bad = [], []
    for each in findings(status):
        rows += [(each.label, line) for line in (each.answer, *each.details)]
        bad += [each.label.lower()] if each.tone == "bad" else []
    verdict = f"needs attention ({', '.join(bad)})" if bad else "all is well"
    return Summary(f"{status.site.settings.name}: {verdict}", tuple(rows))


def _when(status: SiteStatus, moment: datetime) -> str:
    return moment_in_words(moment, status.site.day_of(status.at), status.site.zone)


def _planning(status: SiteStatus) -> Iterator[Finding]:
    if (plans := status.planning) is None:
        return
    due = _when(status, plans.tomorrow_due)
    if plans.today and plans.tomorrow:
        answer = "Today and tomorrow are planned."
    elif plans.tomorrow:
        answer = "Today has no plan. Tomorrow is planned."
    elif not plans.today:
        answer = "Neither today nor tomorrow has a plan."
    elif plans.is_late:
        answer = f"Tomorrow has no plan. It was due {due}."
    else:
        answer = f"Today is planned. Tomorrow's plan is due {due}."
    day = "tomorrow" if plans.today else "today"
    details = [f"Plan it with `fairfeeder day-ahead SITE --date {day}`."] if plans.is_late else []
    if plans.gaps:
        days = f"--date {plans.gaps[0]}"
        details.append(f"Never planned, and so not billed: {listed_days(plans.gaps)}.")
        details.append(
            f"Bill each at the wholesale price, as with `fairfeeder settle SITE {days} "
            "--wholesale`, or close its month with `--skip-unplanned`."
            if status.site.settings.measurements.has_meters
            else f"Plan each, as with `fairfeeder day-ahead SITE {days}`."
        )
    tone: Tone = "bad" if plans.is_late or plans.gaps else "good"
    yield Finding("planning", tone, answer, tuple(details))


def _checking(status: SiteStatus) -> Iterator[Finding]:
    if (checks := status.checking) is None:
        yield Finding("checking", "good", "There are no meters or devices to check.")
        return
    answer = "No check has run today or yesterday."
    if checks.last:
        answer = f"The last check was {_when(status, checks.last)}."
    if checks.is_late:
        yield Finding("checking", "bad", answer, ("Is `fairfeeder serve` running?",))
        return
    counts = {"amendment": checks.amendments, "rescheduling": checks.reschedulings}
    changes = listed(count(how_many, noun) for noun, how_many in counts.items() if how_many)
    amended = f"Today has {changes}." if changes else ""
    details = tuple(filter(None, (amended, checks.warnings)))
    yield Finding("checking", "caution" if checks.warnings else "good", answer, details)


def _guarding(status: SiteStatus) -> Iterator[Finding]:
    if (guard := status.guarding) is None:
        return
    state, site = guard.state, status.site
    acts = acts_in_all(guard.acts, site.day_of(status.at), site.zone)
    if state is None or state.valid_until < status.at:
        answer = f"The guard stopped {_when(status, state.at)}." if state else "No guard has run."
        fix = "Homes go by the plan's limits. It runs in `fairfeeder web` and `serve --web-port`."
        yield Finding("guarding", "bad", answer, (fix, *acts))
        return
    if state.problem:
        yield Finding("guarding", "bad", "The guard sets no limits.", (state.problem, *acts))
        return
    heard = state.homes - len(state.silent)
    answer = f"The guard hears {heard:,} of {count(state.homes, 'home')}"
    answer += " and the feeder's head." if state.has_head else "."
    details = [f"Silent: {listed(state.silent)}."] if state.silent and heard else []
    if state.limited or state.called:
        details.append(
            f"It now limits {count(state.limited, 'home')}, and calls on the batteries of "
            f"{state.called:,}."
        )
    is_off = abs(state.voltage_error_pu or 0) > site.settings.real_time.voltage_margin_pu
    if state.voltage_error_pu is not None:
        details.append(
            f"Measured voltages lie {number(state.voltage_error_pu, 4, signed=True)} pu from the "
            "feeder's model"
            + (
                f", whose drop is taken {state.drop_factor:.2f} times."
                if state.drop_factor
                else "."
            )
        )
    if state.unrelieved:
        fault = (
            f"The guard can do no more, and a limit is still broken at {quoted(state.unrelieved)}."
        )
        yield Finding("guarding", "bad", fault, (answer, *details, *acts))
    elif not (heard or state.has_head):
        fix = "No live reading arrives, so homes go by the plan's limits."
        yield Finding("guarding", "bad", answer, (fix, *acts))
    else:
        tone: Tone = "caution" if state.silent or is_off else "good"
        yield Finding("guarding", tone, answer, (*details, *acts))


def _metering(status: SiteStatus) -> Iterator[Finding]:
    if (meters := status.metering) is None:
        yield Finding("metering", "good", "The site has no meters.")
    elif meters.newest is None:
        tone: Tone = "bad" if meters.silent else "caution"
        yield Finding("metering", tone, f"There is no reading of the last {METER_DAYS} days.")
    else:
        newest = f"The newest reading ends {_when(status, meters.newest)}."
        if not meters.silent:
            yield Finding("metering", "good", "No meter is late.", (newest,))
        elif len(meters.silent) == meters.members:
            yield Finding("metering", "bad", "All readings are late.", (newest,))
        else:
            answer = f"Readings are late for {len(meters.silent):,} of {meters.members:,} homes."
            yield Finding("metering", "bad", answer, (f"{listed(meters.silent)}.", newest))


def _billing(status: SiteStatus) -> Iterator[Finding]:
    if (bills := status.billing) is None:
        yield Finding("billing", "good", "Without meters there are no bills.")
        return
    faults, doubts = list(_billing_faults(bills)), []
    for kind in _DOUBTS:
        if names := bills.doubts.get(kind):
            doubts.append(f"{FINDINGS[kind][0]}, in open months: {listed(names)}.")
    if bills.past_margin_hours:
        doubts.append(
            f"By its readings, the feeder was well past a limit for "
            f"{count(bills.past_margin_hours, 'hour')} on {bills.last}. See that day's report."
        )
    if faults:
        yield Finding("billing", "bad", faults[0], (*faults[1:], *doubts))
    elif "store" in status.faults:
        yield Finding("billing", "bad", "It is not known which bills are due.")
    elif bills.last is None:
        yield Finding(
            "billing", "good", "No bill is due yet.", (f"The store begins on {bills.first}.",)
        )
    else:
        tone: Tone = "caution" if doubts else "good"
        yield Finding("billing", tone, f"Billed up to {bills.last}.", tuple(doubts))


def _billing_faults(bills: Billing) -> Iterator[str]:
    """Each fault, followed by its remedy."""

    def settle(days: Sequence[date]) -> str:
        return f"as with `fairfeeder settle SITE --date {days[0]}`"

    if bills.unbilled:
        yield f"Not billed: {listed_days(bills.unbilled)}."
        yield f"Settle each, {settle(bills.unbilled)}."
    if bills.replanned:
        yield f"Planned again after they were billed: {listed_days(bills.replanned)}."
        yield f"Settle each again, {settle(bills.replanned)}."
    if bills.estimated:
        homes = [name for kind in ("missing", "never_read") for name in bills.doubts.get(kind, ())]
        whose = f", of {listed(dict.fromkeys(homes))}" if homes else ""
        yield f"Billed on estimates, for want of readings{whose}: {listed_days(bills.estimated)}."
        yield (
            f"When they arrive, settle each day again, {settle(bills.estimated)}. Closing the "
            "month accepts the estimates."
        )


def _outlook(status: SiteStatus) -> Iterator[Finding]:
    if (outlook := status.outlook) is None or not outlook.intervals:
        return
    details = [
        f"{capitalised(limit.name)}: "
        f"{'broken' if limit.broken_hours else 'reached'} for "
        f"{count(limit.broken_hours or limit.hours, 'hour')}, first "
        f"{_when(status, limit.first)}."
        for limit in outlook.limits[:_LIMITS_SHOWN]
    ]
    if more := outlook.limits[_LIMITS_SHOWN:]:
        details.append(f"The day's report has {count(len(more), 'more limit')}.")
    is_short = outlook.unmet_kwh >= _NOTICED_KWH
    details += [f"Devices get {amount(outlook.unmet_kwh)} kWh less than they need."] * is_short
    faults = []
    if outlook.not_optimal:
        faults.append(f"The plan is not optimal in {count(outlook.not_optimal, 'interval')} ahead.")
    if outlook.unrelieved:
        faults.append(
            f"A limit is broken in {count(outlook.unrelieved, 'interval')} ahead, by up to "
            f"{amount(outlook.unrelieved_kw)} kW, even at `market.max_premium`."
        )
    if faults:
        yield Finding("outlook", "bad", faults[0], (*faults[1:], *details))
    elif outlook.limits:
        answer = f"The feeder reaches {count(len(outlook.limits), 'limit')} in the plans ahead."
        yield Finding("outlook", "caution", answer, tuple(details))
    else:
        answer = "No limit is reached in the plans ahead."
        yield Finding("outlook", "caution" if is_short else "good", answer, tuple(details))
