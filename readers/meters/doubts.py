"""Signs that a grid meter's files are not all of it, or not what they were taken for."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.meters.flows import with_flow
from fairfeeder.readers.meters.survey import Points, sampled
from fairfeeder.readers.series.meanings import PHASES, meaning_of
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.timegrid import DAY, HOUR, wall_clock

_MORE = "If the meter has more, add their files."
_RESTING_SHARE = 0.25
_SUNNY_SHARE = 0.25
"""Of the midday readings. In winter a roof exports in no more of them."""
_TRICKLE_SHARE = 0.05
"""Of the midday mean. A battery that holds the connection at 0 exports a little all night."""


def doubts(source: str, parts: Sequence[Part], request: SeriesRequest) -> list[str]:
    by_register: dict[str, list[Part]] = defaultdict(list)
    for part in with_flow(parts, "import", "net"):
        by_register[part.origin.channel.register].append(part)
    by_meter: dict[int, dict[str, Points]] = defaultdict(dict)
    for register, group in by_register.items():
        for meter, points in sampled(group).items():
            by_meter[meter][register] = points
    exports = sampled(with_flow(parts, "export")) if set(by_register) - {""} else {}
    confirmed = {at for p in parts if p.origin.channel.said == "key" for at in p.targets.tolist()}
    labelled = {at for p in parts if meaning_of(p.origin.label).flows for at in p.targets.tolist()}
    found: dict[str, list[str]] = defaultdict(list)
    for meter, registers in by_meter.items():
        if meter not in confirmed and (
            doubt := _doubt(registers, exports.get(meter), meter not in labelled, request.timezone)
        ):
            found[doubt].append(request.households[meter])
    return [f"{source}: {text.format(listed_in_quotes(who))}" for text, who in found.items()]


def _doubt(
    registers: dict[str, Points], export: Points | None, is_unlabelled: bool, timezone: str
) -> str | None:
    if "" not in registers and sum(name in PHASES for name in registers) == 2:
        return "there are only two phases for {}. " + _MORE
    (name, points), *others = registers.items()
    if others or not len(points.values):
        return None
    if name and name not in PHASES:
        is_exporting = np.isin(points.seconds, export.seconds[export.values > 0] if export else [])
        rests = ((points.values == 0) & ~is_exporting).mean() >= _RESTING_SHARE
        return "there is only one tariff register for {}. " + _MORE if rests else None
    clock = wall_clock(points.seconds, timezone) % DAY
    night, noon = (
        points.values[(clock + ahead) % DAY < 6 * HOUR] for ahead in (2 * HOUR, -9 * HOUR)
    )
    is_a_day = points.seconds[-1] - points.seconds[0] >= 20 * HOUR and len(night) and len(noon)
    if not is_a_day or (noon > 0).mean() <= _SUNNY_SHARE:
        return None
    if np.abs(night).mean() <= (_TRICKLE_SHARE * noon.mean() if is_unlabelled else 0):
        return (
            "the values of {} were read as import, but they are about 0 all night, as an export "
            "is. Name their column with `export_column` or `import_column`, in a "
            "[[measurements.grid]] of their own."
        )
    return None
