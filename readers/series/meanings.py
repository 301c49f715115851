"""What a column's header, a channel's name or a file's name says that its values are."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from fairfeeder.readers.tables.names import fold

Flow = Literal["import", "export", "net", "consumption", "generation"]
"""`consumption` may be the home's whole demand or its import; `generation`, its PV or export."""

_GRID = r"(?:(?:the|het|das|dem|la|le|el) )?(?:grid|netz?|reseau|red|rete|rede)\b"
# In order of precedence: `PV export` is an export, and `net consumption` a net flow.
_FLOWS: dict[Flow, re.Pattern[str]] = {
    "export": re.compile(
        r"\bexport(?!at(?:eur|or))|feed.?in|fed in|einspeis|eingespeist|terug|inje[ck]|injec|immess"
        r"|immissi|vertid|excedent|surplus|uberschuss|inmatning|rue?ck(?:liefer|speis)|\breturn"
        r"|\breceived|\bsold\b|verkauf|\bvend[ui]|\bsalg|\bmyynti|verkkoon|\boddan[aey]\b|dodavka"
        r"|ylijaama|overskud|overskott"
        r"|outflow|betaplal|\b2\.(?:[5789]|29)\.\d|(?<![\w-])a-(?!\w)|(?<![\w-])-a\b"
        rf"|\b(?:to|ins|naar|vers|alla|in) {_GRID}|\bgrid out\b"
    ),
    "import": re.compile(
        r"\bimport|bezug|bezogen|afname|afgenomen|offtake|soutir|prel[ie]+v|withdraw|\bpurchas"
        r"|\bbought|\buttag|\buttak|\bkob\b|\bosto\b|\bpob(?:or|ran[aey])\b|odber|inflow|vetelez"
        r"|\b1\.(?:[5789]|29)\.\d|\ba\+|\+a\b"
        rf"|\b(?:from|vom|aus|van|uit|du|de|da|dalla) {_GRID}|\bgrid (?:in\b|consum|usage|use\b)"
    ),
    "net": re.compile(r"\bnet(?:to|te|a|o)?\b|\bsaldo|\b16\.[78]\.\d"),
    "consumption": re.compile(
        r"demand|\bload\b|consum|consomm|usage|\bused?\b|verbrauch|\blast\b|verbruik|f[oø]rbru"
        r"|kulutus|zuzycie|spotreba|fogyaszt|controlled|\bhome\b|\bhouse\b"
    ),
    "generation": re.compile(
        r"\bpv\b|solar|photovolt|fotovolt|generat(?:ion|ed)|genera[cd]|produ(?:[ck]ti|zi|cci|ced|ksj"
        r"|cao|cid|it\b|kcj)|prodott|erzeug|yield|opwek|opgewekt|ertrag|tuotanto|vyroba"
    ),
}
# A utility delivers to the home, but an inverter delivers to the grid.
_DELIVERED = re.compile(r"deliver|\b(?:ge)?lever|\b(?:ge)?liefer|\bsupplied")
_AT_THE_GRID = re.compile(r"\bgrid\b|\bnetz(?:leistung)?\b|\bmains\b")
_NOT_ENERGY = re.compile(
    r"\bgas\b|\bgaz\b|water|wasser|\bm3\b|therms?\b|reactiv|reattiv|reativ|blind|k?var ?h?\b"
    r"|apparent|volt(?:age|s)?\b(?<!otovolt)|spann[ui]ng|tension|frequen|\bhz\b|factor|temperat"
    r"|\bcosts?\b|kosten|coste|\bcout|price|preis|prijs|\bprix|precio|[€$£%]|\b(?:eur|usd|gbp)\b"
    r"|°[cf]"
    r"|co2|carbon|current ?[\[(]a|\bm(?:ax|in)(?:imum)?\b(?<!\d min)|inductiv|capacitiv|indutiv"
)
_A_SHARE = re.compile(
    r"self.?(?:consum|use)|auto.?(?:consum|consomm)|eigen(?:verbrauch|deckung)|direktverbrauch"
    r"|consumed direct|direct(?:ly)? consum|gemeinschaft|restnetz|zelfverbruik"
    r"|restverbrauch|ideeller anteil|\b2\.9\.0 g\.0[23]"
)
_AN_APPLIANCE = re.compile(r"batter|powerwall|\bev\b|wallbox|charg|heat ?pump|warmepumpe")
_PHASE = re.compile(r"\b(?:l ?|(?:phase|fase) ?l?)([123abc])\b|\(([abc])\)|^([abc])$")
_TARIFF = re.compile(
    r"\b[12]\.8\.([1-9])|\b(?:t|tariff?|tarief|tarifa|rate|register|zone|strefa|f|p) ?(\d)\b"
    r"|\b(?:electricity|import|export|delivered|returned) ?(\d)\b(?! ?(?:min|h\b|\.\d))"
)
_TARIFF_NAMES = {
    "controlled": r"controlled",
    "off-peak": r"off.?peak|\b(?:night|nacht|nuit|dal|laag|low|nt|hc|creuses?|valle|vazio|natt)\b"
    r"|niedertarif|daltarief|laagtarief|nachttarie?f",
    "shoulder": r"shoulder|mid.?peak|\b(?:llano|cheias?)\b",
    "peak": r"\b(?:peak|day|dag|tag|jour|normaal|normal|hoog|high|piek|ht|hp|pleines?)\b"
    r"|\bp[ou]nta\b|hochtarif|normaaltarief|dagtarief|tagtarif",
}
_CUMULATIVE = re.compile(
    r"cumul|kumul|z(?:a|ae)hlerstand|\b(?:meter)?stand\b|\bindex\b|lifetime|counter|running total"
    r"|meter reading|\btoday\b|\bheute\b|vandaag|\b[12]\.8\.\d"
)
PHASES = ("L1", "L2", "L3")


@dataclass(frozen=True)
class Meaning:
    flows: tuple[Flow, ...] = ()
    """All that the words allow, the likeliest first."""
    register: str = ""
    """A tariff register or one of `PHASES`; empty for the whole."""
    is_cumulative: bool = False
    is_aside: bool = False
    """Not the home's real power or energy: gas, a cost, or one appliance's share."""
    says_delivered: bool = False
    says_grid: bool = False

    @property
    def flow(self) -> Flow | None:
        return self.flows[0] if self.flows else None

    def contradicts(self, quantity: str) -> bool:
        """Whether the words name a flow, and none that could be the demand, or the PV."""
        fitting = {"demand": {"consumption", "import"}, "pv": {"generation"}}.get(quantity)
        return bool(fitting and self.flows and not fitting.intersection(self.flows))

    def affirms(self, quantity: str) -> bool:
        return quantity in ("demand", "pv") and bool(self.flows) and not self.contradicts(quantity)

    @property
    def in_words(self) -> str:
        names = {"net": "net flow", "consumption": "demand", "generation": "pv"}
        return names.get(self.flow or "", self.flow or "")


def plain_words(label: str) -> str:
    """In lower case and without accents, with `GridImport` and `grid_import` as two words."""
    text = fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", label))
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


@lru_cache(maxsize=4096)
def meaning_of(label: str) -> Meaning:
    text = plain_words(label)
    flows = [flow for flow, pattern in _FLOWS.items() if pattern.search(text)]
    if flows[:2] == ["export", "import"]:
        flows.insert(0, "net")
    # `Grid to battery` is part of the import, and must not be passed over.
    says_grid = bool(_AT_THE_GRID.search(text))
    is_share = _A_SHARE.search(text) or (_AN_APPLIANCE.search(text) and not says_grid)
    if re.search(r"\bgrid to\b", text):
        flows.insert(0, "import")
    return Meaning(
        tuple(flows),
        _register(text),
        bool(_CUMULATIVE.search(text)),
        bool(is_share or _NOT_ENERGY.search(text)),
        bool(_DELIVERED.search(text)),
        says_grid,
    )


def _register(text: str) -> str:
    if match := _PHASE.search(text):
        return PHASES["123abc".index(match[match.lastindex or 0]) % 3]
    if match := _TARIFF.search(text):
        return f"tariff {match[match.lastindex or 0]}"
    return next((name for name, words in _TARIFF_NAMES.items() if re.search(words, text)), "")
