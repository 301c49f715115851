"""What margins and envelopes gain and cost, on a measured site that must forecast for itself.

    python -m benchmarks.safety SITE FIRST_DAY LAST_DAY [--confidence none 0.95] [--set KEY=VALUE]

The site's forecast files become its measurements, demand, PV, heat and sessions are forecast from
history, and cars are known only on arrival. Each confidence is one backtest, and one row.
"""

import argparse
import tempfile
import time
from pathlib import Path

from fairfeeder.flows.backtest.job import carry_out
from fairfeeder.flows.backtest.request import make_request
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.overrides import parse_overrides

_COLUMNS = {
    "past_margin_hours": ("Hours well past a limit", ",.0f"),
    "shed_kwh": ("Demand shed, kWh", ",.0f"),
    "curtailed_kwh": ("PV curtailed, kWh", ",.0f"),
    "clipped_kwh": ("Of it by export limits", ",.0f"),
    "car_undelivered_kwh": ("Cars' energy undelivered, kWh", ",.0f"),
    "car_possible_kwh": ("Of possible, kWh", ",.0f"),
    "margin_exceeded_pct": ("Margins exceeded, %", ".1f"),
    "reoptimisations": ("Amendments", ","),
    "not_optimal": ("Not optimal", ","),
    "fixed_device_limit_kw": ("Fixed limit on devices, kW", "g"),
    "fixed_car_undelivered_kwh": ("Its undelivered kWh", ",.0f"),
    "fixed_export_limit_kw": ("Fixed limit on export, kW", "g"),
    "fixed_curtailed_kwh": ("Its PV curtailed, kWh", ",.0f"),
}


def forecasting_for_itself(path: Path) -> dict:
    """The overrides that turn a site's forecast files into its measurements."""
    forecasts, overrides = load_site(path).settings.forecasts, {"real_time.trigger": "unusual"}
    for name in ("demand", "pv", "heat", "sessions"):
        if (source := getattr(forecasts, name)) and source.source != "history":
            overrides[f"measurements.{name}"] = source.model_dump(exclude_defaults=True)
            overrides[f"forecasts.{name}"] = {"source": "history"}
    return overrides


def row(label: str, score: dict) -> str:
    cells = (
        "-" if score[name] is None else format(score[name], form)
        for name, (_, form) in _COLUMNS.items()
    )
    return f"| {label} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("site", type=Path)
    parser.add_argument("first_day")
    parser.add_argument("last_day")
    parser.add_argument("--confidence", nargs="+", default=["none", "0.8", "0.95", "0.99"])
    parser.add_argument("--workers", type=int)
    parser.add_argument("--dask", help="a running scheduler, in place of --workers")
    parser.add_argument("--store", help="keep the runs here")
    parser.add_argument("--set", action="append")
    options = parser.parse_args()
    print(f"| | {' | '.join(title for title, _ in _COLUMNS.values())} |")
    print(f"|---|{'--:|' * len(_COLUMNS)}")
    for at, confidence in enumerate(options.confidence):
        with tempfile.TemporaryDirectory() as store:
            overrides = forecasting_for_itself(options.site) | {"store": options.store or store}
            overrides |= {} if confidence == "none" else {"margins.confidence": float(confidence)}
            site = load_site(options.site, overrides | parse_overrides(options.set))
            asked = options.first_day, options.last_day, (), False, options.workers, options.dask
            began, cpu = time.perf_counter(), time.process_time()
            run = carry_out(site, make_request(site, *asked)).run
            took = f"{time.perf_counter() - began:.0f} s, {time.process_time() - cpu:.0f} s of CPU"
            no_market, market = run.read("scores").to_pylist()
        if not at:
            print(row(f"No market, {no_market['hours']:,.0f} hours", no_market))
        print(row(f"Confidence {confidence} ({took})", market), flush=True)


if __name__ == "__main__":
    main()
