"""The tables that only a study has."""

from fairfeeder.storage.columns import Column, TableSpec

_ROUND_OFF = 1e-6
_OPTION, _FUTURE = Column("option", "text"), Column("future", "text")
STRENGTHS = WEAK, AS_GIVEN, STRONG = "weak", "as given", "strong"
"""In `feeder`. One that is only guessed is studied all three ways."""


def _sizes(names: str) -> list[Column]:
    """Null where the option failed on every day."""
    return [Column(name, nullable=True, minimum=-_ROUND_OFF) for name in names.split()]


def _money(names: str) -> list[Column]:
    return [Column(name, nullable=True) for name in names.split()]


STUDY = TableSpec(
    "study",
    ("option", "future"),
    (
        *(_OPTION, _FUTURE),
        *_sizes("past_margin_hours curtailed_kwh shed_kwh car_undelivered_kwh"),
        *_money("bills"),
        Column("safe", "flag"),
        *_sizes("export_limit_kw device_limit_kw hosting_kwp"),
        *_money("present_bills settled cost outlay"),
        *_sizes("hours exporting_hours pv_kwh curtailed_anyway_kwh demand_kwh heat_unmet_kwh"),
        *_sizes("min_voltage_pu max_voltage_pu max_loading_pct"),
        *(Column(name, "count", minimum=0) for name in ("not_optimal", "failed_days")),
        Column("problem", "text", nullable=True),
        Column("feeder", "text", choices=STRENGTHS),
        *(Column(name, "text") for name in ("based_on", "policy", "overrides")),
    ),
)
STUDY_BILLS = TableSpec(
    "study_bills",
    ("option", "future", "household"),
    (
        *(_OPTION, _FUTURE, Column("household", "text")),
        *_money("total present_total"),
        *_sizes("pv_kwh"),
    ),
)
STUDY_HOSTING = TableSpec(
    "study_hosting",
    ("option", "pv_factor"),
    (
        _OPTION,
        *_sizes("pv_factor pv_kwp past_margin_hours pv_kwh curtailed_kwh curtailed_anyway_kwh"),
        *_sizes("pv_lost_pct export_limit_kw"),
        *(Column(name, "flag") for name in ("safe", "hosted")),
        Column("failed_days", "count", minimum=0),
    ),
)

STUDY_TABLES = (STUDY, STUDY_BILLS, STUDY_HOSTING)
