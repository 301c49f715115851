import gzip
import io
import math
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import decode_text, limits, match_names, read_table
from fairfeeder.readers.tables.numbers import parse_numbers

CLEAN = "name,r_ohm\n007,0.5\nMüller,1234.25\n"
CYRILLIC = "Жилищный"
NAMES = ("name", "r_ohm")


def content(data, **options):
    table = read_table(data, expect=NAMES, **options)
    columns = table.locate(NAMES)
    values, problems = table.numbers(columns["r_ohm"])
    assert not problems
    return table.text(columns["name"]), values.tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
SAME = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "german": "name;r_ohm\n007;0,5\nMüller;1.234,25\n",
    "french": "name;r_ohm\n007;0,5\nMüller;1\u202f234,25\n",
    "swiss": "name;r_ohm\n007;0.5\nMüller;1'234.25\n",
    "thousands": 'name,r_ohm\n007,0.5\nMüller,"1,234.25"\n',
    "quoted decimal commas": 'name,r_ohm\n007,"0,5"\nMüller,"1234,25"\n',
    "quotes": '"name","r_ohm"\n"007","0.5"\n"Müller","1234.25"\n',
    "spaces": ' NAME , "R (Ohm)"\n 007 , 0.5\nMüller\u00a0, 1234.25 \n',
    "titles": "Lines, as built\nExported,today\n\n" + CLEAN + ",,\n\n",
    "titles over semicolons": "Lines, built\nBy us, today\nname;r_ohm\n007;0,5\nMüller;1234,25\n",
    "declared separator": "sep=;\nname;r_ohm\n007;0.5\nMüller;1234.25\n",
    "units": "name,r_ohm\n,ohm\n007,0.5 ohm\nMüller,1.23425e3\n",
    "dashes for units": "name,r_ohm\n-,-\n007,0.5\nMüller,1234.25\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "comments and totals": "name,r_ohm\n007,0.5\n# a note, here\nMüller,1234.25\nTotal,1234.75\n",
    "joined files": "name,r_ohm\n007,0.5\n\ufeffname,r_ohm\nMüller,1234.25\n",
    "guarded zeros": 'name,r_ohm,\n="007",0.5,\nMüller,1234.25,\n',
    "line break in a note": 'name,note,r_ohm\n007,"two\n\nlines",0.5\nMüller,5" duct,1234.25\n',
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "xlsx": workbook(
        Notes=[["Read me"]], A=[["Title"], [], NAMES, ["007", "0,5"], ["Müller", 1234.25]]
    ),
    "a sheet each": workbook(A=[NAMES, ["007", 0.5]], B=[NAMES, ["Müller", 1234.25]]),
    "parquet": pd.DataFrame({"name": ["007", "Müller"], "r_ohm": [0.5, 1234.25]}).to_parquet(),
    "json": '{"data": [{"name": "007", "r_ohm": 0.5}, {"name": "Müller", "r_ohm": 1234.25}]}',
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_the_same_however_it_is_saved(form):
    data = SAME[form]
    assert content(data if isinstance(data, bytes) else data.encode()) == (
        ["007", "Müller"],
        [0.5, 1234.25],
    )


@pytest.mark.parametrize(
    ("cell", "value"),
    [("\u22121.5", -1.5), ("(1.5)", -1.5), ("1.5-", -1.5), ("+.5", 0.5), ("\uff11\uff12", 12)],
)
def test_numbers_in_other_dress(cell, value):
    assert content(f"name,r_ohm\na,{cell}\n".encode())[1] == [value]


@pytest.mark.parametrize("cell", ["", "n/a", "NaN", "-", "#N/A", "null"])
def test_missing_markers(cell):
    assert math.isnan(content(f"name,r_ohm\na,{cell}\n".encode())[1][0])


@pytest.mark.parametrize(
    "cell",
    ["inf", "1e999", "about 5", "5 mA", "20%", "1.2.3", "#DIV/0!", "--5", "5²", "1 2", "0,7"],
)
def test_an_unreadable_number_is_named_with_its_line(cell):
    data = f'Title\n\nname;r_ohm\n"a\nb";0.25\n\nc;0.75\nd;{cell}\n'.encode()
    values, (problem,) = read_table(data, expect=NAMES).numbers(1)
    assert problem.place == "line 8, column 'r_ohm'"
    assert repr(cell) in problem.message
    np.testing.assert_array_equal(values, [0.25, 0.75, np.nan])


def test_a_number_that_reads_two_ways_needs_evidence_or_a_key():
    data = b"name;r_ohm\na;1.234\n"
    assert "two ways" in read_table(data).numbers(1)[1][0].message
    assert content(data, decimal=",")[1] == [1234]
    assert content(data, decimal=".")[1] == [1.234]
    assert content(b"name;r_ohm;x\na;1.234;0,5\n")[1] == [1234]
    assert content(b"name,r_ohm\na,1.234\n")[1] == [1.234]
    assert "two ways" in read_table(b'name,r_ohm\na,"1,234"\n').numbers(1)[1][0].message


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no rows"),
        (b"name,r_ohm\na,0,5\n", "line 2: The row has 3 cells"),
        (b"name,r_ohm,\na,0,5,\n", "line 2: The row has 4 cells"),
        (b"name,r_ohn\na,1\n", "Did you mean 'r_ohm'"),
        (b"name,r_ohm,R_OHM\na,1,2\n", "Two columns"),
        (b"name,r_ohm\n,kohm\na,1\n", "is in 'kohm'"),
        (b"name,other\na,1\n", "no column 'r_ohm'"),
        (f"name,r_ohm\n{CYRILLIC},1\n".encode("cp1251"), "line 2: The text is not valid UTF-8"),
        (CLEAN.encode() + b"\xe9,1\n", "line 4: The text is not valid UTF-8"),
        (b"<!DOCTYPE html><p>Log in", "web page"),
        (b"\xd0\xcf\x11\xe0 and so on", "old or password-protected"),
        (b"ab\0cd,efghij\n", "not a text file"),
        (SAME["xlsx"][:900], "damaged"),
        (SAME["parquet"][:100], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "archive of 2 files"),
        (workbook(A=[NAMES, ["a", 1]], B=[NAMES[::-1], [1, "a"]]), "different tables"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        content(data)


def test_a_guessed_code_page_is_noted_and_a_stated_one_is_used():
    assert "cp1252" in read_table(CLEAN.encode("cp1252")).notes[0]
    assert content(f"name,r_ohm\n{CYRILLIC},1\n".encode("cp1251"), encoding="cp1251")[0] == [
        CYRILLIC
    ]
    assert decode_text("a = 'é'\r\n".encode("utf-16"), "site.toml") == "a = 'é'\n"


def test_names_match_loosely_only_where_that_is_unambiguous():
    assert match_names(["h1", "7", "7.0", "08", "x"], ["H1", "007", "8"]) == [0, 1, 1, 2, -1]
    assert match_names(["7", "07"], ["007", "07"]) == [-1, 1]


def test_a_file_past_the_limit_is_refused_without_being_read(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="the limit here is"):
        read_table(path)


def test_too_many_columns_or_cells_are_refused(monkeypatch):
    assert limits.MAX_CELLS > 5 * 366 * 96 * 10_000
    with pytest.raises(InputError, match="1,000,001 columns"):
        read_table(b"a," * limits.MAX_COLUMNS + b"a\n1\n")
    monkeypatch.setattr(limits, "MAX_CELLS", 3)
    for form in ("utf-8", "parquet", "xlsx"):
        with pytest.raises(InputError, match="4 cells"):
            content(SAME[form])


@pytest.mark.parametrize("grouper", " \u00a0\u2009\u202f'\u2019")
@pytest.mark.parametrize("mark", ".,")
def test_a_space_between_thousands_shows_that_the_other_mark_is_the_decimal_one(grouper, mark):
    cells = pa.array([f"4{grouper}100{mark}049", f"12{mark}345"])
    parsed = parse_numbers(cells, None, lambda: None)
    assert (parsed.values.tolist(), parsed.faults) == ([4100.049, 12.345], {})
