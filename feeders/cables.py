"""Common cables and overhead lines, at 50 Hz and 20 degrees Celsius.

The figures are those of pandapower's standard types, and of pylovo's catalogue for the low-voltage
sizes that pandapower lacks.
"""

import re
from typing import NamedTuple

from fairfeeder.core.messages import did_you_mean, listed
from fairfeeder.readers.tables.names import column_key, fold


class Cable(NamedTuple):
    r_ohm_per_km: float
    x_ohm_per_km: float
    max_current_a: float
    highest_kv: float = 1.0


CABLES = {
    "NAYY 4x50": Cable(0.642, 0.083, 142),
    "NAYY 4x70": Cable(0.443, 0.082, 173),
    "NAYY 4x95": Cable(0.320, 0.082, 215),
    "NAYY 4x120": Cable(0.225, 0.080, 242),
    "NAYY 4x150": Cable(0.208, 0.080, 270),
    "NAYY 4x185": Cable(0.164, 0.080, 313),
    "NAYY 4x240": Cable(0.127, 0.080, 357),
    "NAYY 4x300": Cable(0.100, 0.080, 425),
    "NYY 4x16": Cable(1.150, 0.090, 103),
    "NYY 4x35": Cable(0.524, 0.085, 159),
    "NYY 4x70": Cable(0.268, 0.082, 232),
    "NYY 4x95": Cable(0.193, 0.082, 280),
    "15-AL1/3-ST1A 0.4": Cable(1.8769, 0.350, 105),
    "24-AL1/4-ST1A 0.4": Cable(1.2012, 0.335, 140),
    "48-AL1/8-ST1A 0.4": Cable(0.5939, 0.300, 210),
    "94-AL1/15-ST1A 0.4": Cable(0.306, 0.290, 350),
    "NA2XS2Y 1x70 RM/25 6/10 kV": Cable(0.443, 0.123, 217, 12),
    "NA2XS2Y 1x95 RM/25 6/10 kV": Cable(0.313, 0.123, 249, 12),
    "NA2XS2Y 1x120 RM/25 6/10 kV": Cable(0.253, 0.113, 280, 12),
    "NA2XS2Y 1x150 RM/25 6/10 kV": Cable(0.206, 0.110, 315, 12),
    "NA2XS2Y 1x185 RM/25 6/10 kV": Cable(0.161, 0.110, 358, 12),
    "NA2XS2Y 1x240 RM/25 6/10 kV": Cable(0.122, 0.105, 416, 12),
    "NA2XS2Y 1x70 RM/25 12/20 kV": Cable(0.443, 0.132, 220, 24),
    "NA2XS2Y 1x95 RM/25 12/20 kV": Cable(0.313, 0.132, 252, 24),
    "NA2XS2Y 1x120 RM/25 12/20 kV": Cable(0.253, 0.119, 283, 24),
    "NA2XS2Y 1x150 RM/25 12/20 kV": Cable(0.206, 0.116, 319, 24),
    "NA2XS2Y 1x185 RM/25 12/20 kV": Cable(0.161, 0.117, 362, 24),
    "NA2XS2Y 1x240 RM/25 12/20 kV": Cable(0.122, 0.112, 421, 24),
}
_BY_KEY = {column_key(name): name for name in CABLES}
_METALS = {
    "NAYY": r"(?:e-?)?n?ay2?y(?:-?[jo])?|al|alu|alumini?um",
    "NYY": r"nyy(?:-?[jo])?|e-?yy|cu|copper|kupfer|koper",
}
# The cores and their area in mm2, then what changes no figure: the cores' shape and the insulation.
_SIZE = r"(?:[345](?:x1)?x)?(\d+)(?:mm2)?(?:[sr][em])?(?:mm2)?(?:0[.,]6/1kv)?"
_BY_HAND = "For any other, leave `cable` empty and give r_ohm and x_ohm."


def find_cable(text: str) -> Cable | None:
    """By its name, as in `NAYY-J 4x150 SE`, or by its metal and size, as in `150 mm2 Al`."""
    name = _underground(text) or _BY_KEY.get(column_key(text))
    return CABLES.get(name or "")


def other_cables(text: str) -> str:
    """What to write in place of a name that is not known. A near size would be another cable."""
    if name := _underground(text):
        family = name.partition(" ")[0]
        sizes = [known.partition("x")[2] for known in CABLES if known.startswith(f"{family} ")]
        return f"The sizes of {family} are {listed(sizes, len(sizes))} mm2. {_BY_HAND}"
    near = did_you_mean(text, [name for name in CABLES if _numbers(name) >= _numbers(text)])
    return f"{near or 'Write it like NAYY 4x150, Al 95 or Cu 35.'} {_BY_HAND}"


def _numbers(text: str) -> set[str]:
    return set(re.findall(r"\d{2,}", text))


def _underground(text: str) -> str | None:
    plain = re.sub(r"[\s_]", "", re.sub(r"(?<=\d)[*\u00d7_]\s*(?=\d)", "x", fold(text)))
    plain = plain.replace("\u00d7", "x")
    for family, metal in _METALS.items():
        if match := re.fullmatch(rf"(?:{metal}){_SIZE}|{_SIZE}(?:{metal})", plain):
            return f"{family} 4x{match[1] or match[2]}"
    return None
