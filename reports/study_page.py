"""The report of a study: a page with no scripts, which prints as a two-page handout."""

import base64
import json
from typing import Any

from markupsafe import Markup

from fairfeeder.flows.summaries.study import failures, future_in_words, safety, side_by_side
from fairfeeder.flows.summaries.study_findings import Findings, Row
from fairfeeder.flows.summaries.study_verdict import cautions, in_words, verdict_of
from fairfeeder.reports.page import PageTable, static_text, templates
from fairfeeder.reports.study_figures import study_figures
from fairfeeder.reports.wording import DASH, Units, capitalised, long_date, number, typeset
from fairfeeder.storage.store import StoredRun
from fairfeeder.storage.study_tables import AS_GIVEN, STRENGTHS

_PRINTED_OPTIONS, _PRINTED_FUTURES = 7, 4
_MEANINGS = {
    "nothing": "Homes pay as they do today, and nothing is limited.",
    "fixed-limit": "One limit for every home at all hours: the highest that is safe.",
    "volt-var": "Inverters take or give reactive power as the voltage moves{curve}.",
    "market": "Prices and limits by the hour, planned a day ahead.",
    "market-guard": "The market, with limits that follow live readings from the homes.",
}


def study_page(run: StoredRun, with_households: bool) -> str:
    found, record, units = Findings(run), run.record, Units.of(run.record)
    rows, choice = found.options(), found.choice()
    header, *lines = side_by_side(found)
    first = sorted(rows, key=lambda row: row is not choice and row["option"] != "nothing")
    figures = study_figures(found, with_households)
    worth = found.details["worth_per_kwh"]
    return (
        templates()
        .get_template("study.html")
        .render(
            record=record,
            style=Markup(static_text("study.css")),
            period=" to ".join(map(long_date, sorted({record.day, record.last_day}))),
            verdict=verdict_of(run, with_households),
            options=header[1:],
            printed=[row["option"] for row in first[:_PRINTED_OPTIONS]],
            chosen=choice and choice["option"],
            lines=[
                (label, [DASH if c == "-" else typeset(c) for c in cells])
                for label, *cells in lines
            ],
            meanings={row["option"]: _meaning(found, row) for row in rows},
            futures=_futures(found),
            printed_futures=_PRINTED_FUTURES,
            figures=figures,
            addresses={name: _address(figure.svg) for name, figure in figures.items()},
            worth={key: f"{units.price(price)} {units.currency}" for key, price in worth.items()},
            has_devices=any(
                row["car_undelivered_kwh"] or row["heat_unmet_kwh"] for row in found.rows
            ),
            cautions=cautions(found),
            warnings=[*failures(found), *record.warnings],
            every_row=_every_row(found),
            bills=_bills(found) if with_households else None,
            with_households=with_households,
        )
    )


def _address(svg: str) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"


def _meaning(found: Findings, row: Row) -> str:
    about: dict[str, Any] = found.details["options"][row["option"]]
    curve = f", by {about['volt_var'].upper()}" if isinstance(about["volt_var"], str) else ""
    text = _MEANINGS[row["based_on"]].format(curve=curve)
    if row["based_on"] == "nothing" and not about["keeps_contracts"]:
        text = "Homes pay the wholesale price, and nothing is limited."
    if row["option"] != row["based_on"]:
        text = "No market." if row["based_on"] == "nothing" else f"As “{row['based_on']}”."
    keys = ", ".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in about["set"].items())
    return f"{text} With {keys if len(keys) < 120 else keys[:119] + '…'}." if keys else text


def _futures(found: Findings) -> PageTable | None:
    """The cheapest safe option in each."""
    strengths = STRENGTHS if found.is_guessed else (AS_GIVEN,)
    if len(found.futures) == len(strengths) == 1:
        return None

    def cell(future: str, feeder: str) -> str:
        nothing, choice = found.options(future, feeder)[0], found.choice(future, feeder)
        if choice is nothing:
            return "Nothing is needed"
        if choice is None:
            return "No option is safe"
        cost = f"{number(choice['cost'], 2)} {found.run.record.currency}"
        return f"{capitalised(in_words(choice))}: {cost}"

    header = [f"Feeder {feeder}" for feeder in strengths] if found.is_guessed else ["Option"]
    rows = [
        (
            f"{future}: {future_in_words(found, future)}",
            *(cell(future, feeder) for feeder in strengths),
        )
        for future in found.futures
    ]
    return PageTable(("Future", *header), rows, len(header) + 1)


def _every_row(found: Findings) -> PageTable:
    money = found.run.record.currency
    figures = {
        "Hours well past a limit": ("past_margin_hours", 1),
        f"Cost, {money}": ("cost", 2),
        "PV lost, kWh": ("curtailed_kwh", 0),
        "Use given up, kWh": ("shed_kwh", 0),
        "Cars lack, kWh": ("car_undelivered_kwh", 0),
        f"All bills, {money}": ("bills", 2),
    }
    rows = [
        (
            row["future"],
            row["option"],
            safety(row),
            *(number(row[k], d) for k, d in figures.values()),
        )
        for row in found.rows
    ]
    return PageTable(("Future", "Option", "Safe", *figures), rows, 3)


def _bills(found: Findings) -> PageTable:
    nothing, *others = (found.bills(row["option"]) for row in found.options())
    columns = [
        [number(total, 2) for total in nothing.total],
        *([number(change, 2, signed=True) for change in bills.change] for bills in others),
    ]
    header = ["Home", *(row["option"] for row in found.options())]
    note = f"In {found.run.record.currency}: the bill with nothing done, and each option's change."
    return PageTable(header, list(zip(nothing.index, *columns, strict=True)), 1, note)
