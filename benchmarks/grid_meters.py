"""What a site loses by having only grid meters, and no reading of its PV.

    python -m benchmarks.grid_meters SITE --from DAY --to DAY

The site's demand and PV files are rewritten as each home's cumulative import and export registers.
Both versions are backtested on `history` forecasts, and the last day is planned and settled. The
exit code is 1 unless they read the same net flows and bill the same energy.
"""

import argparse
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import fairfeeder

_SCORES = {
    "violation_hours": "Hours past a limit",
    "past_margin_hours": "Hours well past a limit",
    "curtailed_kwh": "PV curtailed, kWh",
    "shed_kwh": "Demand shed, kWh",
    "tight_price_spread": "Spread of prices in tight hours",
}


def write_registers(folder: Path, keys: dict) -> None:
    demand, pv = (
        pd.read_csv(folder / keys[name]["path"], index_col=0, parse_dates=True, dtype=str)
        for name in ("demand", "pv")
    )
    hours = (demand.index[1] - demand.index[0]) / pd.Timedelta(hours=1)
    net_kwh = hours * demand.astype(float).sub(pv.astype(float), fill_value=0)
    net_kwh.loc[net_kwh.index[-1] + pd.Timedelta(hours=hours)] = 0.0
    (folder / "meters").mkdir()
    for home, kwh in net_kwh.items():
        flows = pd.DataFrame({"Import kWh": kwh.clip(0), "Export kWh": (-kwh).clip(0)})
        totals = 5000 + flows.cumsum().shift(fill_value=0)
        totals.round(6).to_csv(folder / "meters" / f"{home}.csv")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("site", type=Path, help="a folder whose demand and PV are wide files in kW")
    parser.add_argument("--from", dest="first", required=True)
    parser.add_argument("--to", dest="last", required=True)
    given = parser.parse_args()
    text = (given.site / "site.toml").read_text("utf-8")
    keys = tomllib.loads(text)["forecasts"]
    text = text.replace("[forecasts.demand]", "[measurements.demand]")
    whole = text.replace("[forecasts.pv]", "[measurements.pv]")
    history = "".join(f'\n[forecasts.{name}]\nsource = "history"\n' for name in ("demand", "pv"))
    grid = whole[: whole.index("[measurements.demand]")] + whole[whole.index("[forecasts.price]") :]
    versions = {
        "demand and PV": whole + history,
        "grid": grid + '\n[measurements.grid]\npath = "meters"\n',
    }
    scores, net, billed = {}, [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name, site_text in versions.items():
            folder = Path(scratch, name)
            shutil.copytree(given.site, folder, copy_function=shutil.copyfile)
            folder.chmod(0o700)
            (folder / "site.toml").write_text(site_text, "utf-8")
            if name == "grid":
                write_registers(folder, keys)
            fairfeeder.backtest(folder, given.first, given.last)
            found = fairfeeder.load_table(folder, "scores", kind="backtest").set_index("policy")
            scores |= {f"{name}, {policy}": row for policy, row in found.iterrows()}
            baseline = fairfeeder.load_table(folder, "baseline", kind="backtest")
            net.append((baseline["demand_kw"] - baseline["pv_kw"]).to_numpy())
            fairfeeder.day_ahead(folder, given.last)
            fairfeeder.settle(folder, given.last)
            bills = fairfeeder.load_table(folder, "settlement", kind="settlement")
            billed.append(bills["billed_kwh"].to_numpy())
    print(f"| | {' | '.join(scores)} |\n|---|{'--:|' * len(scores)}")
    for column, label in _SCORES.items():
        print(f"| {label} | {' | '.join(f'{row[column]:,.5g}' for row in scores.values())} |")
    net_kw, billed_kwh = (np.abs(first - second).max() for first, second in (net, billed))
    print(f"{len(net[0]):,} net flows differ by at most {net_kw:.1g} kW.")
    print(f"{len(billed[0]):,} billed energies differ by at most {billed_kwh:.1g} kWh.")
    return 0 if max(net_kw, billed_kwh) < 1e-5 else 1


if __name__ == "__main__":
    sys.exit(main())
