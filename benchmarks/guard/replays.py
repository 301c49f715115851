"""A site's backtest with the guard. Where it has devices, people ignore prices, and half of each
battery is callable.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from fairfeeder.flows.backtest.job import carry_out
from fairfeeder.flows.backtest.request import make_request
from fairfeeder.flows.site.loading import load_site

_COLUMNS = {
    "past_margin_hours": "Hours well past a limit",
    "curtailed_kwh": "PV lost, kWh",
    "car_undelivered_kwh": "Cars' energy undelivered, kWh",
    "car_possible_kwh": "Of possible, kWh",
    "heat_unmet_kwh": "Heat not delivered, kWh",
}


def run(path: Path, days: tuple[str, str], with_curve: bool, overrides: dict[str, Any]) -> None:
    site = load_site(path)
    with tempfile.TemporaryDirectory() as folder:
        keys: dict[str, Any] = {"guard.enabled": True, "store": f"{folder}/store"}
        if site.settings.devices:
            devices = pd.read_csv(site.path(site.settings.devices))
            devices["callable_kwh"] = devices.capacity_kwh.where(devices.kind == "battery") / 2
            devices.to_csv(f"{folder}/devices.csv", index=False)
            keys |= {"devices": f"{folder}/devices.csv", "backtest.people": "ignore"}
        if with_curve:
            low, high = site.settings.feeder.min_voltage_pu, site.settings.feeder.max_voltage_pu
            points = [[low, 0.44], [low + 0.01, 0], [high - 0.01, 0], [high, -0.44]]
            keys |= {"inverters.volt_var": points, "inverters.at_night": True}
        site, began = load_site(path, keys | overrides), time.process_time()
        stored = carry_out(site, make_request(site, *days, (), False, None, None)).run
        scores = stored.read("scores").to_pylist()
        acts = (
            stored.read("guard_acts").to_pandas() if "guard_acts" in stored.record.tables else None
        )
    print(f"| {scores[0]['hours']:,.0f} hours | {' | '.join(_COLUMNS.values())} |")
    print(f"|---|{'--:|' * len(_COLUMNS)}")
    for score in scores:
        print(f"| {score['policy']} | {' | '.join(f'{score[name]:,.0f}' for name in _COLUMNS)} |")
    for act, rows in acts.groupby("act") if acts is not None else ():
        print(f"{act}: {rows.interval_start.nunique():,} intervals, {rows.kwh.sum():,.0f} kWh")
    print(f"{time.process_time() - began:,.0f} s of CPU")
