"""Clear a winter week and a summer week on SimBench grids, and confirm them with pandapower.

    python examples/simbench_weeks.py FOLDER [GRID...]

Needs `pip install simbench`. The grids and their profiles are SimBench's (simbench.de, Open
Database License); the prices are synthetic, as SimBench has none.
"""

import math
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
import simbench

import fairfeeder

GRIDS = ("1-LV-rural1--2-sw", "1-MV-rural--2-sw")
WEEKS = {"winter": date(2016, 1, 18), "summer": date(2016, 7, 18)}
POWER_FACTOR = 0.95

SITE = """\
name = "{name}"
timezone = "Europe/Berlin"
currency = "EUR"
interval_minutes = 15
households = "households.csv"

[feeder]
path = "feeder.json"
existing_loads = "drop"  # they come back as households
min_voltage_pu = {low}
max_voltage_pu = {high}

[market]
retail_price = 0.30
tariff = 0.20
power_factor = {power_factor}

[forecasts]
demand = {{ path = "demand.parquet", unit = "kW" }}
pv = {{ path = "pv.parquet", unit = "kW" }}
price = {{ path = "price.parquet", unit = "EUR/MWh" }}
"""


def write_site(code, folder):
    """Make a site of a grid: each load and each generator is a household with its own profile."""
    net = simbench.get_simbench_net(code)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    steps = len(profiles["load", "p_mw"])
    starts = pd.date_range("2016-01-01", periods=steps, freq="15min", tz="Europe/Berlin")
    loads = 1000 * profiles["load", "p_mw"].clip(lower=0).add_prefix("load ")
    plants = 1000 * profiles["sgen", "p_mw"].clip(lower=0).add_prefix("plant ")
    demand = pd.concat([loads, 0 * plants], axis=1)
    price = pd.DataFrame({"price": 80 + 40 * np.cos((starts.hour - 19) * np.pi / 6)})

    folder.mkdir(parents=True, exist_ok=True)
    for name, table in {"demand": demand, "pv": plants, "price": price}.items():
        table.insert(0, "interval_start", starts)
        table.to_parquet(folder / f"{name}.parquet", index=False)
    buses = net.bus.name[[*net.load.bus, *net.sgen.bus]].to_numpy()
    households = pd.DataFrame({"household": demand.columns[1:], "bus": buses})
    households.to_csv(folder / "households.csv", index=False)
    del net["profiles"]
    pandapower.to_json(net, str(folder / "feeder.json"))
    low, high = net.bus.min_vm_pu[net.load.bus].max(), net.bus.max_vm_pu[net.load.bus].min()
    text = SITE.format(name=code, low=low, high=high, power_factor=POWER_FACTOR)
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return net, (low, high)


def plan(folder, days):
    """Plan these days, and return their metrics and allocations."""
    runs = [fairfeeder.day_ahead(folder, day).run for day in days]
    return [
        pd.concat(fairfeeder.load_table(folder, table, run=run) for run in runs)
        for table in ("metrics", "allocations")
    ]


def replay(net, allocations):
    """pandapower's own voltages, loading and import for each interval's allocation."""
    for table in ("load", "sgen", "storage"):
        net[table] = net[table].iloc[:0]
    by_bus = allocations.pivot(index="interval_start", columns="bus")
    index_of = dict(zip(net.bus.name, net.bus.index, strict=True))
    pandapower.create_loads(net, [index_of[bus] for bus in by_bus.power_kw.columns], p_mw=0)
    results = {}
    for start in by_bus.index:
        net.load["p_mw"] = by_bus.power_kw.loc[start].to_numpy(float) / 1000
        demand_mw = by_bus.demand_forecast_kw.loc[start].to_numpy(float) / 1000
        net.load["q_mvar"] = demand_mw * math.tan(math.acos(POWER_FACTOR))
        pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
        loading = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
        results[start] = {
            "min_voltage_pu": net.res_bus.vm_pu.min(),
            "max_voltage_pu": net.res_bus.vm_pu.max(),
            "max_loading_pct": loading.max(),
            "import_kw": 1000 * net.res_ext_grid.p_mw.sum(),
        }
    return pd.DataFrame.from_dict(results, orient="index")


def summarise(metrics, allocations, replayed):
    gaps = (metrics.set_index("interval_start")[replayed.columns] - replayed).abs().max()
    return {
        "intervals optimal": f"{(metrics.status == 'optimal').sum()} of {len(metrics)}",
        "demand (MWh)": f"{allocations.demand_forecast_kw.sum() / 4000:.1f}",
        "generation (MWh)": f"{allocations.pv_forecast_kw.sum() / 4000:.1f}",
        "curtailed (MWh)": f"{allocations.curtailed_kw.sum() / 4000:.2f}",
        "pandapower: lowest voltage (pu)": f"{replayed.min_voltage_pu.min():.5f}",
        "pandapower: highest voltage (pu)": f"{replayed.max_voltage_pu.max():.5f}",
        "pandapower: highest loading (%)": f"{replayed.max_loading_pct.max():.3f}",
        "largest gap in voltage (pu)": f"{gaps.filter(like='voltage').max():.0e}",
        "largest gap in import (kW)": f"{gaps.import_kw:.0e}",
    }


def main(folder, *codes):
    for code in codes or GRIDS:
        site = Path(folder) / code
        net, (low, high) = write_site(code, site)
        weeks = {}
        for season, monday in WEEKS.items():
            metrics, allocations = plan(site, [monday + timedelta(day) for day in range(7)])
            weeks[season] = summarise(metrics, allocations, replay(net, allocations))
        print(f"\n{code}, {low} to {high} pu\n{pd.DataFrame(weeks)}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
