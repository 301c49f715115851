"""Synthetic downloads in the shapes that suppliers and devices give them, all of one home."""

import json
import re
from dataclasses import dataclass, field
from datetime import UTC, date, timedelta
from itertools import pairwise

import numpy as np

from tests.support.sources import moments

FIRST = date(2024, 6, 3)
DAY = date(2024, 6, 4)
ID = "540000000000000017"


@dataclass
class Home:
    """Three days, in kWh for each interval."""

    minutes: int
    zone: str
    first: date = FIRST

    def __post_init__(self):
        self.edges = moments(self.first, 3, self.minutes, self.zone)
        hour = np.array([at.hour + at.minute / 60 for at in self.edges[:-1]])
        noise = np.random.default_rng(self.minutes).uniform(0.2, 1.2, len(hour))
        self.demand = np.round(noise * self.minutes / 60, 3)
        self.pv = np.round(np.maximum(3 - 0.07 * (hour - 13) ** 2, 0) * self.minutes / 60, 3)
        self.imports = np.round(np.maximum(self.demand - self.pv, 0), 3)
        self.exports = np.round(np.maximum(self.pv - self.demand, 0), 3)
        self.is_day = (hour >= 7) & (hour < 22)

    def hourly(self, kwh, day=DAY):
        chosen = [at.date() == day for at in self.edges[:-1]]
        return kwh[chosen].reshape(-1, 60 // self.minutes).sum(axis=1)

    def rows(self, template):
        """`a` and `b` are the edges, `i` and `e` import and export, `I` and `E` their totals."""
        lines = []
        for n, (a, b) in enumerate(pairwise(self.edges)):
            i, e, day = self.imports[n], self.exports[n], self.is_day
            cells = {"i": i, "e": e, "n": i - e, "d": self.demand[n], "p": self.pv[n]}
            cells |= {"i1": i * ~day[n], "i2": i * day[n], "e1": e * ~day[n], "e2": e * day[n]}
            cells |= {"I": 4100 + self.imports[:n].sum(), "E": 900 + self.exports[:n].sum()}
            cells |= {
                "I1": 2100 + self.imports[:n] @ ~day[:n],
                "I2": 70 + self.imports[:n] @ day[:n],
            }
            cells |= {f"{key}_kw": kwh * 60 / self.minutes for key, kwh in cells.items()}
            cells |= {f"{key}_k": 1000 * value for key, value in cells.items()}
            numbers = {key: f"{value:.3f}" for key, value in cells.items()}
            if ";" in template:
                numbers = {key: text.replace(".", ",") for key, text in numbers.items()}
            closing = f"{a:%F} 24:00" if not b.hour and not b.minute else f"{b:%F %R}"
            more = {"last": b - timedelta(seconds=1), "utc": a.astimezone(UTC), "closing": closing}
            more |= {"id": ID, "hour": a.hour + 1, "rate": "Dag" if day[n] else "Nacht"}
            lines.append(template.format(a=a, b=b, **numbers, **more))
        return "\n".join(lines) + "\n"


@dataclass
class Download:
    header: str
    row: str
    minutes: int = 15
    zone: str = "Europe/Berlin"
    name: str = "download.csv"
    keys: dict = field(default_factory=dict)
    has_export: bool = True
    has_pv: bool = False

    def content(self, home):
        return self.header.format(id=ID) + "\n" + home.rows(self.row)


def both(template):
    """A row for the import and one for the export, from `<import's|export's>`."""
    return "\n".join(re.sub(r"<(.*?)\|(.*?)>", rf"\{side}", template) for side in (1, 2))


DOWNLOADS = {
    "ESB Networks": Download(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        both("{id},31,<{i_kw}|{e_kw}>,Active <Import|Export> Interval (kW),{b:%d-%m-%Y %R}"),
        30,
        "Europe/Dublin",
    ),
    "Fluvius": Download(
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;"
        "Volume;Eenheid;Validatiestatus",
        both(
            '{a:%d-%m-%Y;%T};{b:%d-%m-%Y;%T};="{id}";1SAG1;Digitale meter;<Afname|Injectie> {rate};'
            "<{i}|{e}>;kWh;Uitgelezen"
        ),
    ),
    "Smart Meter Texas": Download(
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,"
        "CONSUMPTION_SURPLUSGENERATION",
        both(
            "'{id},{a:%m/%d/%Y},{a:%m/%d/%Y} 07:40:29, {a:%R}, {b:%R},<{i}|{e}>,A,"
            "<Consumption|Surplus Generation>"
        ),
        zone="America/Chicago",
    ),
    "e-distribución": Download(
        "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
        "{id};{a:%d/%m/%Y};{hour};{i};{e};0,000;R",
        60,
    ),
    "Tauron": Download(
        "Data; Strefa; Wartość kWh;Rodzaj;",
        both("{closing};T1;<{i}|{e}>;<pobór|oddanie>;"),
        60,
        name=f"{ID}.csv",
    ),
    "Netz NÖ": Download(
        "Messzeitpunkt;Einspeisung (kWh) Strom 001;Qualität Strom 001;Verbrauch (kWh) Strom 002;"
        "Qualität Strom 002;",
        "{b:%d.%m.%Y %R};{e};G;{i};G;",
        name=f"Jahresbilanz_{ID}.csv",
    ),
    "Netz Burgenland": Download(
        "Zählpunktbezeichnung;Kennzahl;Zählernummer;Exportiere ab;Exportiere bis;Exportiere ab;"
        "Exportiere bis\n{id};1-1:1.9.0 P.01;;03.06.2024;05.06.2024;00:00;00:00\nStartdatum;"
        "Startuhrzeit;Enddatum;Enduhrzeit;Verbrauch (in kWh);Zählerstand um 24 Uhr (in kWh);Status",
        "{a:%d.%m.%Y;%R};{b:%d.%m.%Y;%R};{i};-;Wahrer Wert",
        has_export=False,
    ),
    "Stromnetz Graz": Download(
        "Ablesezeitpunkt;Zaehlerstand Gesamt - 1.8.0;Zaehlerstand Hochtarif - 1.8.1;"
        "Zaehlerstand Niedertarif - 1.8.2;Verbrauch Gesamt - 1.8.0",
        "{b:%FT%T.000%z};{I};{I2};{I1};{i}",
        name=f"{ID}.csv",
        has_export=False,
    ),
    "SDG&E": Download(
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        '"{id}","{a:%m/%d/%Y}","{a:%I:%M %p}","60","{i}","{e}","{n}"',
        60,
        "America/Los_Angeles",
        keys={"unit": "kWh"},
    ),
    "Energienetze Steiermark": Download(
        "Anlagennummer;Zählpunkt;Tarif;Statistikzeitraum Beginn;Statistikzeitraum Ende;Wert;"
        "Einheit;Messwert: VAL...gemessen, EST...rechnerisch ermittelt",
        "0071;{id};;{a:%d.%m.%Y %R};{b:%d.%m.%Y %R};{i};KWH;VAL",
        has_export=False,
    ),
    "TIWAG": Download(
        "{id};;\n{id};;\nWirkenergie;;\nkWh;;\nDATE_FROM;DATE_TO;VALUE",
        "{a:%d.%m.%Y %T};{last:%d.%m.%Y %T};{i}",
        has_export=False,
    ),
    "Wiener Netze": Download(
        "Datum;Zeit von;Zeit bis;{id} (111) - Verbrauch [kWh];{id} (111) - Einspeiser [kWh]",
        "{a:%d.%m.%Y;%T};{b:%T};{i};{e}",
    ),
    "Fingrid Datahub": Download(
        "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;"
        "Määrä;Laatu",
        both("{id};8716867000030;PT15M;kWh;BN0<1|2>;{utc:%FT%T}Z;<{i}|0,001>;OK"),
        zone="Europe/Helsinki",
        has_export=False,
    ),
    "Eloverblik": Download(
        "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Kvalitet;Type",
        "{id};{a:%d-%m-%Y %T};{b:%d-%m-%Y %T};{i};KWH;Målt;Tidsserie",
        60,
        has_export=False,
    ),
    "Enedis": Download(
        "Identifiant PRM;Type de donnees;Date de debut;Grandeur metier;Unite\n"
        "{id};Courbe de charge;03/06/2024;Consommation;W\nHorodate;Valeur",
        "{b:%FT%T%z};{i_kw_k}",
        30,
        has_export=False,
    ),
    "PG&E": Download(
        "Name,A HOME\nAccount Number,{id}\n\nTYPE,DATE,START TIME,END TIME,IMPORT (kWh),"
        "EXPORT (kWh),COST,NOTES",
        "Electric usage,{a:%F,%R},{last:%R},{i},{e},$0.10,",
        60,
        "America/Los_Angeles",
    ),
    "Octopus Energy": Download(
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        "{i}, 3.1, {a:%FT%T%z}, {b:%FT%T%z}",
        30,
        "Europe/London",
        f"{ID}/consumption.csv",
        has_export=False,
    ),
    "HomeWizard": Download(
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W,L2 max W,L3 max W",
        "{a:%F %R},{I1},{I2},{E},12.000,510,20,3",
        name=f"P1e-{ID}-2024-6-3.csv",
    ),
    "DSMR-reader": Download(
        "Hour Start,Electricity 1 (Dutch Users: Low Tariff),Electricity 2 (Dutch Users: Normal "
        "Tariff),Electricity 1 Returned (Dutch Users: Low Tariff),Electricity 2 Returned (Dutch "
        "Users: Normal Tariff),Gas",
        "{a:%FT%T%z},{i1},{i2},{e1},{e2},0.02",
        60,
        name=f"dsmrreader-data-export-{ID}.csv",
    ),
    "Home Assistant": Download(
        "entity_id,state,last_changed",
        both("sensor.grid_<import|export>,<{I}|{E}>,{utc:%FT%T}.000Z"),
        name=f"{ID}.csv",
        keys={"unit": "kWh"},
    ),
    "Enphase": Download(
        "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),"
        "Imported from Grid (Wh)",
        "{a:%m/%d/%Y %R},{p_k},{d_k},{e_k},{i_k}",
        name=f"{ID}_custom_report.csv",
        keys={"day_first": False},
        has_pv=True,
    ),
    "Fronius": Download(
        "Datum und Uhrzeit,Gesamt Erzeugung,Gesamt Verbrauch,Eigenverbrauch,Energie ins Netz "
        "eingespeist,Energie vom Netz bezogen\n[dd.MM.yyyy HH:mm],[Wh],[Wh],[Wh],[Wh],[Wh]",
        "{a:%d.%m.%Y %R},{p_k},{d_k},1.0,{e_k},{i_k}",
        name=f"{ID}.csv",
        has_pv=True,
    ),
    "Tesla": Download(
        "Date time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW),Energy Remaining (%)",
        "{a:%FT%T%z},{d_kw},{p_kw},0,{n_kw},50",
        5,
        name=f"{ID}.csv",
        has_pv=True,
    ),
}


def nem12(home, quality="A"):
    lines = ["100,NEM12,202406070100,MDP,RETAILER"]
    channels = {"E1": home.imports * 0.75, "E2": home.imports * 0.25, "B1": home.exports}
    for suffix, kwh in (channels | {"Q1": home.demand}).items():
        lines.append(f"200,{ID},E1E2B1Q1,1,{suffix},,M1,{'kVArh' if suffix == 'Q1' else 'Wh'},30,")
        for offset, day in enumerate(kwh.reshape(3, -1)):
            values = ",".join(f"{1000 * value:.2f}" for value in day)
            lines.append(
                f"300,{FIRST + timedelta(offset):%Y%m%d},{values},{quality},,,20240607010000,"
            )
            if quality == "V":
                lines += ["400,1,2,S14,,", "400,3,48,A,,"]
    return "\n".join([*lines, "900"]) + "\n"


def green_button_xml(home):
    """Its types come last, and only links say which readings are of which."""
    point, entries = f"https://utility.test/UsagePoint/{ID}", []
    channels = {1: (home.imports, 1, 72), 2: (home.exports, 19, 72), 3: (home.demand, 1, 169)}

    def entry(content, **links):
        tags = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in links.items())
        entries.append(f"<entry>{tags}<content>{content}</content></entry>")

    for n, (kwh, _, _) in channels.items():
        entry("<e:MeterReading/>", self=f"{point}/MeterReading/{n}", related=f"ReadingType/{n}")
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>{60 * home.minutes}</e:duration>"
            f"<e:start>{at.timestamp():.0f}</e:start></e:timePeriod>"
            f"<e:value>{1e6 * value:.0f}</e:value></e:IntervalReading>"
            for at, value in zip(home.edges, kwh, strict=False)
        )
        block = f"<e:IntervalBlock>{readings}</e:IntervalBlock>"
        entry(block, self=f"{point}/MeterReading/{n}/IntervalBlock/1")
    for n, (_, direction, unit) in channels.items():
        entry(
            f"<e:ReadingType><e:flowDirection>{direction}</e:flowDirection><e:uom>{unit}</e:uom>"
            "<e:powerOfTenMultiplier>-3</e:powerOfTenMultiplier></e:ReadingType>",
            self=f"ReadingType/{n}",
        )
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f"<feed {spaces}>{''.join(entries)}</feed>"


def green_button_blocks(home):
    lines = ["Energy Usage Information", f'"For location: {ID}"', ""]
    for way, value in (("Delivered", "{i}"), ("Received", "{e}")):
        lines.append(
            f"Energy {way} time period,Usage {way}(Real energy in kilowatt-hours),Reading quality"
        )
        lines.append(home.rows(f'"{{a:%F %T}}\u00a0to {{b:%F %T}}","{value}",""'))
    return "\n".join(lines)


def solaredge_details(home):
    def values(kwh):
        dated = ({"date": f"{at:%F %T}"} for at in home.edges)
        return [
            row | ({"value": 1000 * v} if v else {}) for row, v in zip(dated, kwh, strict=False)
        ]

    kinds = {"Purchased": home.imports, "FeedIn": home.exports}
    meters = [{"type": kind, "values": values(kwh)} for kind, kwh in kinds.items()]
    return json.dumps({"energyDetails": {"timeUnit": "HOUR", "unit": "Wh", "meters": meters}})
