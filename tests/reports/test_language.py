"""The catalogues are whole, and numbers and dates are local."""

import re
from datetime import date
from functools import cache
from pathlib import Path

import pytest
from babel.messages.extract import extract_from_dir
from babel.messages.frontend import parse_mapping_cfg
from babel.messages.pofile import read_po

from fairfeeder.reports.language import phrase, words_in

ROOT = Path(__file__).resolve().parents[2]
LANGUAGES = ROOT / "reports" / "languages"


@cache
def messages():
    with (LANGUAGES / "mapping.ini").open() as file:
        methods, options = parse_mapping_cfg(file)
    keywords = {"say": None, "phrase": None, "plural": (1, 2)}
    folders = (ROOT / name for name in ("reports", "web"))
    return {each[2] for at in folders for each in extract_from_dir(at, methods, options, keywords)}


def fields(texts):
    return [
        sorted(re.findall(r"\{.*?\}", t)) for t in ([texts] if isinstance(texts, str) else texts)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("language", ["de", "nl"])
def test_a_catalogue_has_every_sentence_with_its_figures_and_no_other(language):
    with (LANGUAGES / f"{language}.po").open("rb") as file:
        entries = [entry for entry in read_po(file) if entry.id]
    assert {entry.id for entry in entries} == messages()
    assert {"Day by day", "Sign in", "Device limit"} <= messages()
    for entry in entries:
        assert entry.string and not entry.fuzzy, entry.id
        assert fields(entry.string) == fields(entry.id)


@pytest.mark.parametrize(
    ("language", "number", "days"),
    [
        ("en", "1,234.50", "1 March to 3 March and 9 March"),
        ("de", "1.234,50", "1. März bis 3. März und 9. März"),
        ("nl", "1.234,50", "1 maart t/m 3 maart en 9 maart"),
    ],
)
def test_numbers_and_dates_are_local(language, number, days):
    words = words_in(language)
    assert words.number(-1234.5, 2) == f"\N{MINUS SIGN}{number}"
    assert words.days(date(2024, 3, day) for day in (9, 1, 2, 3)) == days


def test_a_phrase_is_english_until_its_reader_is_known_and_names_stay_text():
    said = phrase("The arrival must be within {days} days of now.", days=1.5)
    assert said == "The arrival must be within 1.5 days of now."
    assert words_in("nl").of(said) == "De aankomst moet binnen 1,5 dagen van nu liggen."
    say = words_in("de").for_templates()["say"]
    assert say("{household}: electricity", household="<b>{x}") == "&lt;b&gt;{x}: Strom"
