"""Each member's sums for a settled day, which are what a statement is made of."""

import pandas as pd
import pyarrow as pa

from fairfeeder.core.settlement import supplier_price
from fairfeeder.flows.billing.charges import Charges
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.months import Month
from fairfeeder.readers.timegrid import delivery_day
from fairfeeder.storage.matrices import matrices
from fairfeeder.storage.older_runs import settlement_rows
from fairfeeder.storage.statement_tables import STATEMENT_DAYS
from fairfeeder.storage.store import Store, StoredRun

_COLUMNS = (
    *("day_ahead_amount", "real_time_amount", "rebate", "reserve", "billed_kwh"),
    *("import_kwh", "export_kwh", "estimated", "billed_price", "tariff_kwh"),
)


def day_sums(store: Store, bills: StoredRun, charges: Charges) -> pa.Table:
    """The rows of `statement_days` for one settlement."""
    record, table, roster = bills.record, settlement_rows(store, bills), bills.read("roster")
    period = delivery_day(record.day, record.timezone, record.interval_minutes)
    names, meters = roster["household"].to_pylist(), roster["meter"].to_pylist()
    place = table.column_names.index("estimated")
    table = table.set_column(place, "estimated", table["estimated"].cast(pa.float64()))
    billed = dict(
        zip(_COLUMNS, matrices(table, period, "household", names, *_COLUMNS), strict=True)
    )
    imported, exported = billed["import_kwh"], billed["export_kwh"]
    billing = BillingSettings.recorded(record.settings)
    wholesale = bills.read("operator")["day_ahead_price"].to_numpy()
    price = billed["billed_price"] - supplier_price(billing.rule, wholesale)
    tariff = 0.0 if billing.is_local else record.settings["market"]["tariff"]
    by_interval = {
        "import_kwh": imported,
        "export_kwh": exported,
        "estimated_kwh": (imported + exported) * billed["estimated"],
        "energy_amount": billed["day_ahead_amount"] + billed["real_time_amount"],
        "tariff_amount": billed["tariff_kwh"] * tariff,
        "rebate": billed["rebate"],
        "reserve": billed["reserve"],
        "tariff_kwh": billed["tariff_kwh"],
        "import_amount": imported * price,
        "export_amount": -exported * price,
        "wholesale_amount": billed["billed_kwh"] * wholesale[:, None],
    }
    return STATEMENT_DAYS.build(
        {
            "month": [str(Month.of(record.day))] * len(names),
            "day": [str(record.day)] * len(names),
            "household": names,
            **{name: values.sum(axis=0) for name, values in by_interval.items()},
            "standing_charge": [charges.on(record, "standing_charge")] * len(names),
            "lowest_price": price.min(axis=0),
            "highest_price": price.max(axis=0),
            "meter": [meter or name for meter, name in zip(meters, names, strict=True)],
        }
    )


def month_sums(store: Store, settlements: list[StoredRun], charges: Charges) -> pd.DataFrame:
    parts = [day_sums(store, bills, charges) for bills in settlements]
    return pa.concat_tables(parts or [STATEMENT_DAYS.schema.empty_table()]).to_pandas()
