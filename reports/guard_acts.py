"""What the guard did, in words: to one home for its member, and to all for the operator."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import clock, count
from fairfeeder.reports.language import ENGLISH, NO_BREAK, Words, phrase
from fairfeeder.reports.limits import limit_name
from fairfeeder.reports.page import PageTable, Verdict
from fairfeeder.reports.wording import DASH, amount, capitalised, number

_KWH = f"{NO_BREAK}kWh"
_SPANS_SHOWN = 4
_MOST_ROWS = 1000
_TO_A_MEMBER = {
    "limited_export": phrase(
        "{when}: the local lines were full, so your feed-in was held to {power}."
    ),
    "limited_devices": phrase(
        "{when}: the local lines were full, so your devices were held to {power}."
    ),
    "called": phrase("{when}: your battery was asked for {energy}, to relieve the local lines."),
    "refilled": phrase("{when}: your battery was asked to take back {energy}."),
    "raised_export": phrase("{when}: there was room, so you could feed in more than planned."),
    "raised_devices": phrase(
        "{when}: there was room, so your devices could draw more than planned."
    ),
}
_TO_THE_OPERATOR = {
    "limited_export": "limited export",
    "limited_devices": "limited devices",
    "called": "called on batteries",
    "refilled": "refilled batteries",
    "raised_export": "raised the feed-in limit",
    "raised_devices": "raised the device limit",
}
_RELIEVING = ("limited_export", "limited_devices", "called")


def _when(acts: pd.DataFrame, day: date, zone: ZoneInfo, words: Words) -> str:
    """Acts that overlap, or lie within a minute of each other, make one span."""
    spans: list[list[datetime]] = []
    for start, end in sorted(zip(acts.start, acts.end, strict=True)):
        if spans and start <= spans[-1][1] + timedelta(minutes=1):
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    shown = (DASH.join(dict.fromkeys(clock(at, day, zone) for at in span)) for span in spans)
    return words.listed(shown, _SPANS_SHOWN)


def _power(acts: pd.DataFrame, words: Words) -> str:
    ends = (words.amount(end) for end in (acts.limit_kw.min(), acts.limit_kw.max()))
    return f"{words.between(*ends)}{NO_BREAK}kW"


def _by_kind(acts: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    return ((act, own) for act in _TO_A_MEMBER if len(own := acts[acts.act == act]))


def acts_on_a_home(acts: pd.DataFrame, day: date, zone: ZoneInfo, words: Words) -> list[str]:
    """`acts` are one home's rows of `guard_acts`, of one day."""
    return [
        words.say(
            _TO_A_MEMBER[act],
            when=_when(own, day, zone, words),
            power=_power(own, words),
            energy=words.number(own.kwh.sum(), 2) + _KWH,
        )
        for act, own in _by_kind(acts)
    ]


def acts_in_all(acts: pd.DataFrame, day: date, zone: ZoneInfo) -> list[str]:
    """These name no home."""
    sentences = []
    for act, own in _by_kind(acts):
        text = (
            f"The guard {_TO_THE_OPERATOR[act]} at {count(own.household.nunique(), 'home')} "
            f"during {_when(own, day, zone, ENGLISH)}"
        )
        if not act.startswith("raised"):
            text += f", by {'about ' * act.startswith('limited')}{amount(own.kwh.sum())} kWh"
        sentences.append(f"{text}, for the {_causes(own)}." if act in _RELIEVING else f"{text}.")
    return sentences


def with_the_guards_part(
    verdict: Verdict, acts: pd.DataFrame, day: date, zone: ZoneInfo
) -> Verdict:
    """A day on which the guard had to step in did not go as planned."""
    if (relieving := acts[acts.act.isin(_RELIEVING)]).empty:
        return verdict
    sentence = f"The guard had to step in during {_when(relieving, day, zone, ENGLISH)}."
    tone = "caution" if verdict.tone == "good" else verdict.tone
    return Verdict(tone, verdict.headline, [sentence, *verdict.sentences])


def _causes(acts: pd.DataFrame) -> str:
    by_kind = acts.dropna(subset="kind").groupby("kind").element.unique()
    return listed(limit_name(str(kind), *names) for kind, names in by_kind.items()) or "feeder"


def acts_table(acts: pd.DataFrame, day: date, zone: ZoneInfo) -> PageTable:
    """A row for each home and kind of act, with the most energy first."""
    kinds = pd.Categorical(acts.act, list(_TO_A_MEMBER), ordered=True)
    groups = acts.assign(act=kinds).groupby(["act", "household"], observed=True)
    ranked = groups.kwh.sum().reset_index().sort_values(["act", "kwh"], ascending=[True, False])
    rows = []
    for act, household, kwh in ranked.head(_MOST_ROWS).itertuples(index=False):
        own = groups.get_group((act, household))
        rows.append(
            [
                household,
                capitalised(_TO_THE_OPERATOR[act]),
                _when(own, day, zone, ENGLISH),
                _power(own, ENGLISH)
                if own.limit_kw.notna().any()
                else "no limit" * ("raised" in act),
                "" if act.startswith("raised") else number(kwh, 2),
            ]
        )
    note = "The energy that a limit held back is an estimate."
    if more := len(ranked) - len(rows):
        note += f" The guard_acts table has {count(more, 'more case')}."
    return PageTable(("Home", "The guard", "When", "To", "Energy (kWh)"), rows, 4, note)
