"""What befell a source's values on their way to the time grid, in words."""

from collections.abc import Sequence

from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.meters.deliveries import RULE
from fairfeeder.readers.series.resampled import Event, Tally
from fairfeeder.readers.timegrid import local_label

_NOTES: dict[Event, str] = {
    "clipped": "slightly negative PV values clipped to 0: {count}.",
    "dark": "PV values that are blank or absent at night were taken as 0: {count}.",
    "confirmed": "later readings replace estimates for {who}. Values replaced: {count}, {first}.",
}
_WARNINGS: dict[Event, str] = {
    "filled": "filled gaps by interpolation. Values filled: {count}, {first}{whose}.",
    "held": (
        "the prices leave out repeats, so each holds until the next. Values filled: {count}, "
        "{first}."
    ),
    "replaced": "{detail} for {who}. Values replaced: {count}, {first}. " + RULE,
    "estimated": "readings of {who} are estimated, not measured: {count}, {first}.",
    "blank_export": (
        "the export column of {who} has no value at all, {first}, and is read as 0. If the home "
        "does export, download the file again."
    ),
    "impossible": (
        "{detail} is more than a home's connection carries, so it counts as missing. Such readings "
        "of {who}: {count}, {first}. If they are real, set `max_kw` above them."
    ),
}
ROUTINE: tuple[Event, ...] = ("replaced", "estimated", "blank_export")
"""Expected in weeks of readings, and so not repeated by a forecast that is made from them."""


def in_words(
    tallies: dict[Event, Tally], source: str, names: Sequence[str], timezone: str
) -> tuple[list[str], dict[Event, str]]:
    """The notes, and the warnings. `names` are those of the tallies' columns; a price has none."""

    def filled_in(text: str, tally: Tally) -> str:
        moment, column = tally.first
        return f"{source}: " + text.format(
            count=f"{tally.count:,}",
            first=f"the first at {local_label(moment, timezone)}",
            who=listed_in_quotes(names[at] for at in sorted(tally.columns)) if names else "prices",
            whose=f" for {listed_in_quotes(names[column:][:1])}" if names else "",
            detail=tally.detail,
        )

    notes = [filled_in(text, tallies[event]) for event, text in _NOTES.items() if event in tallies]
    return notes, {e: filled_in(text, tallies[e]) for e, text in _WARNINGS.items() if e in tallies}
