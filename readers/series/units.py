"""Units of power, energy and price, in site files, headers and cells."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from fairfeeder.readers.tables.names import fold

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_DOLLARS = "USD AUD CAD NZD SGD HKD TWD MXN CLP COP ARS"
_CODES = (
    f"{_DOLLARS} EUR GBP CHF SEK NOK DKK ISK PLN CZK HUF RON BGN RSD UAH TRY JPY CNY KRW INR "
    "BRL ZAR ILS PHP THB MYR IDR"
)
# Each word's worth in the main unit, and the currencies that it can mean; none means any.
_MONEY = {
    **{code.lower(): (1.0, code) for code in _CODES.split()},
    **dict.fromkeys(("€", "euro", "euros"), (1.0, "EUR")),
    **dict.fromkeys(("$", "dollar", "dollars"), (1.0, _DOLLARS)),
    **{"us$": (1.0, "USD"), "a$": (1.0, "AUD"), "£": (1.0, "GBP"), "¥": (1.0, "JPY CNY")},
    **{"kr": (1.0, "SEK NOK DKK ISK"), "zł": (1.0, "PLN"), "kč": (1.0, "CZK"), "₹": (1.0, "INR")},
    **dict.fromkeys(("c", "ct", "cts", "cent", "cents", "¢"), (0.01, "")),
    **dict.fromkeys(("eurct", "ctseur", "eurcent", "eurocent", "€ct", "c€", "snt"), (0.01, "EUR")),
    **dict.fromkeys(("p", "pence"), (0.01, "GBP")),
    **dict.fromkeys(("öre", "øre", "ore"), (0.01, "SEK NOK DKK")),
    **{"rp": (0.01, "CHF"), "rappen": (0.01, "CHF"), "gr": (0.01, "PLN")},
}
_PHYSICAL = re.compile(r"([kmg]?)w(h|h/h|atts?)?")
_PRICE = re.compile(r"(.+?)\.? ?(?:/|_per_|_| per | pro | ) ?([kmg]?)wh")
_IN_TEXT = re.compile(
    r"(?:(?P<money>[^\W\d_]*[€$£¥¢₹][^\W\d_]*|[^\W\d_]+)\.? ?(?:/|_per_| per | pro |_| ) ?)?"
    r"(?<![^\W_])(?P<physical>[kmg]?wh(?:/h)?|[kmg]w|w(?=[\])]|$))(?![^\W_])"
)
_SPLIT_UNIT = re.compile(
    r"(?<![^\W_])([kmg]) ?(w)[ .\u00b7\u22c5*-]?(h)(?:rs?|ours?)?(?![^\W_])", re.IGNORECASE
)
_ELECTRIC = re.compile(r"(?:(?<=[kMG]Wh)|(?<=[kMG]W))_?el?\b")
_DECORATION = re.compile(r"\s*[\[(][^\])]*[\])]|[\s_]+(?:in )?[kmg]?wh?$", re.IGNORECASE)


@dataclass(frozen=True)
class Unit:
    label: str
    kind: Literal["power", "energy", "price"]
    scale: float
    """What one of it is in kW, kWh or main currency units per kWh."""
    currencies: frozenset[str] = frozenset()
    per_kwh: float = 1.0
    """For a price, the energy that it is quoted for."""

    def agrees_with(self, other: Unit) -> bool:
        if self.kind == "price" and other.kind == "energy":
            return math.isclose(self.per_kwh, other.scale)  # A header such as `price per kWh`.
        same = self.kind == other.kind and math.isclose(self.scale, other.scale)
        return same and _overlap(self.currencies, other.currencies)

    def is_in(self, currency: str) -> bool:
        return _overlap(self.currencies, currencies_of(currency))


def currencies_of(word: str) -> frozenset[str]:
    return frozenset(_MONEY.get(fold(word), (1.0, word.strip().upper()))[1].split())


def _overlap(first: frozenset[str], second: frozenset[str]) -> bool:
    return not first or not second or bool(first & second)


def _joined(text: str) -> str:
    """`kW h` and `kW-hr` as `kWh`, or they would pass for power; `MWhe` as `MWh`."""
    return _ELECTRIC.sub("", _SPLIT_UNIT.sub(r"\1\2\3", text))


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit | None:
    label = _joined(text).strip().strip("[]()").strip()
    folded = fold(label)
    if match := _PHYSICAL.fullmatch(folded):
        return Unit(label, "energy" if match[2] == "h" else "power", _PREFIXES[match[1]])
    match = _PRICE.fullmatch(folded)
    if match is None:
        return None
    money = match[1].replace(" ", "").replace("-", "")
    if money not in _MONEY and not re.fullmatch("[a-z]{3}", money):
        return None
    energy = _PREFIXES[match[2]]
    worth = _MONEY.get(money, (1.0, ""))[0]
    return Unit(label, "price", worth / energy, currencies_of(money), energy)


def unit_in(header: str) -> Unit | None:
    """The unit that a header mentions, as in `Load [kW]` or `price_eur_mwh`."""
    if "w" not in header and "W" not in header:
        return None
    found, header = None, _joined(header)
    folded = fold(header)
    for match in _IN_TEXT.finditer(folded):
        first = match.start("money" if match["money"] in _MONEY else "physical")
        written = header if len(header) == len(folded) else folded
        found = parse_unit(written[first : match.end()]) or parse_unit(match["physical"])
    return found


def foreign_money(header: str, currency: str) -> str | None:
    """Another currency than the site's, in a header such as `SpotPriceDKK` or `Price ($)`."""
    for word in re.findall(r"(?<![A-Z])[A-Z]{3}(?![A-Za-z])|[€$£¥₹]|(?<=[_(\[])[a-z]{3}\b", header):
        if fold(word) in _MONEY and not _overlap(currencies_of(word), currencies_of(currency)):
            return word
    return None


def without_unit(header: str) -> str:
    return _DECORATION.sub("", header).strip()


def remark_in(header: str) -> str:
    """What stands in a header's brackets, apart from a unit."""
    inside = " ".join(re.findall(r"[\[(]([^\])]*)[\])]", _joined(header)))
    return re.sub(r"(?i)(?:\bin )?\b[kmg]?w(?:h|atts?)?\b", "", inside).strip(" ,;/")


def fits_cell(unit: Unit, written: str) -> bool:
    """Whether what is typed beside a number, such as `kW` or `€`, is this unit."""
    if other := parse_unit(written):
        return unit.agrees_with(other)
    worth, _ = _MONEY.get(fold(written), (math.nan, ""))
    same_money = _overlap(unit.currencies, currencies_of(written))
    return unit.kind == "price" and same_money and math.isclose(worth, unit.scale * unit.per_kwh)
