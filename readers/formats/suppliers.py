"""Downloads that are ordinary tables but leave something unsaid: known by their headers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.names import column_key

_SET_ASIDE = "self-consumption"
"""Words that set a column aside."""


@dataclass(frozen=True)
class Supplier:
    name: str
    headers: tuple[str, ...]
    """Each begins a column's name or a title, without case and punctuation."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """They apply where the site file does not set them."""
    glossary: Mapping[str, str] = field(default_factory=dict)
    """Plain words for a header or a cell, by its name without case and punctuation."""
    logs_changes: bool = False
    """Whether a value is written only when it changes."""

    def settings(self, given: FileSettings) -> FileSettings:
        unset = {key: value for key, value in self.keys.items() if getattr(given, key) is None}
        return given.model_copy(update=unset) if unset else given


UNKNOWN = Supplier("", ())
_DAY_FIRST = {"day_first": True}
_ENDS = {"stamps": "end"}
_SUPPLIERS = (
    Supplier(
        "Enedis",
        ("horodate", "valeur", "identifiantprm"),
        _ENDS | {"time_column": "Horodate"},
        {"cons": "import", "prod": "export"},
    ),
    Supplier("Fluvius", ("ean", "register", "volume", "meter"), _DAY_FIRST),
    Supplier("ESB Networks", ("mprn", "readvalue", "readtype"), _DAY_FIRST),
    Supplier(
        "Smart Meter Texas",
        ("esiid", "usagedate", "usagestarttime"),
        {"day_first": False, "time_column": ("USAGE_DATE", "USAGE_START_TIME")},
    ),
    Supplier(
        "a Spanish distributor",
        ("cups", "fecha", "hora"),
        _DAY_FIRST,
        {"aekwh": "import", "askwh": "export", "consumokwh": "import", "generacionwh": "export"},
    ),
    Supplier(
        "Tauron",
        ("data", "wartość", "rodzaj"),
        {},
        {
            "oddanie": "export",
            "pobranapozbilansowaniu": _SET_ASIDE,
            "oddanapozbilansowaniu": _SET_ASIDE,
        },
    ),
    Supplier("Eloverblik", ("målepunktsid", "fradato", "mængde"), _DAY_FIRST | {"unit": "kWh"}),
    Supplier("e-distribuzione", ("giorno", "00000015"), _DAY_FIRST | {"unit": "kWh"}),
    Supplier("Netz NÖ", ("messzeitpunkt",), _ENDS),
    Supplier(
        "Stromnetz Graz",
        ("ablesezeitpunkt", "zaehlerstandgesamt180", "verbrauchgesamt180"),
        _ENDS | {"unit": "kWh"},
        {
            "verbrauchgesamt180": "import",
            "zaehlerstandgesamt180": _SET_ASIDE,
            "zaehlerstandhochtarif181": _SET_ASIDE,
            "zaehlerstandniedertarif182": _SET_ASIDE,
        },
    ),
    Supplier(
        "SDG&E",
        ("meternumber", "starttime", "duration", "consumption", "generation", "net"),
        {"day_first": False},
        {"consumption": "import", "generation": "export"},
    ),
    Supplier(
        "Fingrid Datahub",
        ("mittauspisteentunnus", "lukemantyyppi"),
        {},
        {"bn01": "consumption", "bn02": _SET_ASIDE, "bn03": _SET_ASIDE},
    ),
    Supplier("DSMR-reader", ("hourstart", "electricity1", "electricity2"), {"unit": "kWh"}),
    Supplier(
        "GivEnergy",
        ("powergridpower", "totalgridimport"),
        {
            "unit": "kWh",
            "cumulative": True,
            "import_column": "total grid import",
            "export_column": "total grid export",
        },
    ),
    Supplier("Home Assistant", ("entityid", "state", "lastchanged"), logs_changes=True),
    Supplier(
        "SMA",
        ("versioncsv",),
        _ENDS,
        {
            "meteringtotwhout": "PV counter",
            "meteringgridmstotwhin": "import counter",
            "meteringgridmstotwhout": "export counter",
        },
    ),
)


def supplier_of(table: Table) -> Supplier:
    names = [column_key(name) for name in (*table.columns[:40], *table.titles[:40])]

    def fits(supplier: Supplier) -> bool:
        return all(any(name.startswith(part) for name in names) for part in supplier.headers)

    return next(filter(fits, _SUPPLIERS), UNKNOWN)
