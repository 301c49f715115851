"""The flags that files put beside their readings."""

import re
from enum import IntEnum

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.readers.series.meanings import plain_words
from fairfeeder.readers.tables import Table

_HEADER = re.compile(
    r"\bstat(?:us|ut|o)\b|qualit|kwalit|kvalit|calidad|\blaatu|jakosc|valida|\bflag|estim|\bestado"
    r"|ersatzwert|rechnerisch|\bmetodo"
    r"|\bnotes?\b|\bread(?:ing)? method|\btipo (?:de )?(?:lectura|dato)"
)
_ASKS_IF_ESTIMATED = re.compile(r"estim|ersatzwert")
_YES = frozenset({"y", "yes", "true", "1", "x", "ja", "si", "oui"})


class Quality(IntEnum):
    MEASURED = 0
    ESTIMATED = 1
    NO_CONSUMPTION = 2
    """A blank beside it is 0."""
    NOT_READ = 3
    """A 0 beside it is a blank."""


_CELLS = {
    Quality.NO_CONSUMPTION: re.compile(
        r"\b(?:no|zero|geen|kein|pas de|sin|nessun|sem) (?:consum|consomm|usage|verbruik|verbrauch)"
    ),
    Quality.NOT_READ: re.compile(
        r"missing|\bno (?:data|read)|not (?:read|available)|geen gegevens|ontbre|fehl(?:t|end)"
        r"|keine daten|manquant|pas de donnee|puuttu|mangler|saknas|invalid|ungultig|^(?:null|l0)$"
    ),
    Quality.ESTIMATED: re.compile(
        r"(?<!not )(?<!non )estim|stimat|geschat|schatt|schatz|ersatz|substitu|interpol|provis"
        r"|vorlaufig|voorlopig|arvioi|uppskatt|beraknad|anslatt|szacow|rechnerisch"
        r"|^(?:[esf]\d\d|e|s|est|l[23])$"
    ),
}


def is_quality_header(header: str) -> bool:
    return _HEADER.search(plain_words(header)) is not None


def quality_of(cell: str, header: str) -> Quality:
    text = plain_words(cell).strip()
    if text in _YES and _ASKS_IF_ESTIMATED.search(plain_words(header)):
        return Quality.ESTIMATED
    return next((kind for kind, words in _CELLS.items() if words.search(text)), Quality.MEASURED)


def read_quality(table: Table, rows: Ints, columns: Ints) -> Ints:
    """Rows by columns. A column of -1 stands for values that have no flags."""
    found = np.zeros((len(rows), len(columns)), np.int8)
    for column in np.unique(columns[columns >= 0]).tolist():
        cells = table.cells(rows, [column]).dictionary_encode()
        kinds = [quality_of(text, table.columns[column]) for text in cells.dictionary.to_pylist()]
        found[:, columns == column] = np.array(kinds, np.int8)[cells.indices.to_numpy(), None]
    return found
