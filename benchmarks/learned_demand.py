"""The learned demand forecast beside the plain one, on days and homes that it was not fitted to.

    python -m benchmarks.learned_demand SITE[,COUNTRY[,TEMPERATURES]]... [--simbench] [--fit]

Each day is forecast at noon of the day before. Weights are fitted to every second aggregator on the
first half of the days, and errors are of the other aggregators' totals on the second half, as a
share of their mean. SimBench's business and street profiles are not fitted to at all, and are
scored on every day. TEMPERATURES is a file of one measured value for each row of the site's demand;
each day's gets a random error of 1.5 K, as a forecast's would. Such a site is used to fit the
temperature's weight alone.
"""

import argparse
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fairfeeder.forecasts import learned, profiles
from fairfeeder.forecasts.calendar import holidays_in
from fairfeeder.forecasts.households import read_roster
from fairfeeder.readers.timegrid import DAY, HOUR, Period, wall_clock

_WARM_UP_DAYS = 8
_LOOKBACK_HOURS = 28 * 24
_FORECAST_ERROR_KELVIN = 1.5
_RIDGE = 0.01


@dataclass(frozen=True)
class Homes:
    name: str
    demand: pd.DataFrame
    """Hourly, in kW."""
    aggregator: np.ndarray
    timezone: str
    country: str | None = None
    celsius: np.ndarray | None = None
    is_fitted_to: bool = True


def of_site(text: str) -> Homes:
    folder, country, temperatures = [*text.split(","), None, None][:3]
    keys = tomllib.loads(Path(folder, "site.toml").read_text("utf-8"))
    roster = read_roster(Path(folder, keys["households"]))
    demand = pd.read_csv(Path(folder, keys["forecasts"]["demand"]["path"]), index_col=0)
    demand.index = pd.to_datetime(demand.index, utc=True)
    celsius = np.loadtxt(temperatures) if temperatures else None
    hourly = demand[list(roster.households)]
    return Homes(Path(folder).name, hourly, roster.aggregator, keys["timezone"], country, celsius)


def of_simbench() -> Iterator[Homes]:
    import simbench

    path = (
        Path(simbench.__file__).parent / "networks/1-complete_data-mixed-all-0-sw/LoadProfile.csv"
    )
    table = pd.read_csv(
        path,
        sep=";",
        usecols=lambda name: name.endswith("pload") and name[:2] in ("H0", "G0", "G1", "lv"),
    )
    table.index = pd.date_range("2015-12-31 23:00", periods=len(table), freq="15min", tz="UTC")
    hourly = table.resample("h").mean()
    for name, is_home in (("SimBench homes", True), ("SimBench businesses and streets", False)):
        own = hourly.loc[:, hourly.columns.str.startswith("H0") == is_home]
        yield Homes(name, own, np.arange(own.shape[1]), "Europe/Berlin", "DE", None, is_home)


def days_of(homes: Homes, to_fit: bool) -> Iterator[tuple[tuple, tuple, np.ndarray, np.ndarray]]:
    """For each day: the forecast's arguments, its holidays and temperatures, the truth, and the
    matrix that sums homes into the chosen aggregators."""
    values, random = homes.demand.to_numpy(), np.random.default_rng(0)
    whole = Period(int(homes.demand.index[0].timestamp()), len(values), 60, homes.timezone)
    starts = np.flatnonzero(wall_clock(whole.edges[:-24], homes.timezone) % DAY < HOUR)[
        _WARM_UP_DAYS:
    ]
    members = np.eye(homes.aggregator.max() + 1)[homes.aggregator]
    if homes.is_fitted_to:
        starts = np.array_split(starts, 2)[not to_fit]
        members = members[:, int(not to_fit) :: 2] if members.shape[1] > 1 else members
    holidays = holidays_in(homes.country, whole) if homes.country else frozenset()
    for start in starts.tolist():
        past, celsius = slice(max(start - 12 - _LOOKBACK_HOURS, 0), start - 12), None
        if homes.celsius is not None:
            celsius = homes.celsius[past.start : start + 24].copy()
            celsius[-36:] += random.normal(0, _FORECAST_ERROR_KELVIN)
        asked = values[past], whole[past], whole[start : start + 24]
        yield asked, (holidays, celsius), values[start : start + 24], members


def fit(sets: list[Homes], names: list[str]) -> dict[str, float]:
    """Least squares, for these terms with the others as they are. Each set's error counts alike."""
    rows, misses = [], []
    for homes in (each for each in sets if each.is_fitted_to):
        terms, missed = [], []
        for asked, known, truth, members in days_of(homes, to_fit=True):
            plain, found = learned.terms(*asked, None, *known)
            terms.append(np.column_stack([(found[name] @ members).ravel() for name in names]))
            others = sum(
                learned.WEIGHTS[n] * found[n]
                for n in found
                if n not in names and n != "temperature"
            )
            missed.append(np.nan_to_num((truth - plain.values - others) @ members).ravel())
        size = np.linalg.norm(missed)
        rows.append(np.vstack(terms) / size)
        misses.append(np.concatenate(missed) / size)
    x, y = np.vstack(rows), np.concatenate(misses)
    weights = np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ y)
    return dict(zip(names, weights.round(2).tolist(), strict=True))


def score(homes: Homes) -> None:
    errors, totals, is_holiday = [], [], []
    for asked, (holidays, celsius), truth, members in days_of(homes, to_fit=False):
        forecasts = [
            profiles.own_profiles(*asked, profiles.DEMAND),
            learned.forecast(*asked),
            learned.forecast(*asked, None, holidays),
            learned.forecast(*asked, None, holidays, celsius),
        ]
        errors.append([np.nan_to_num(each.values - truth) @ members for each in forecasts])
        totals.append(truth @ members)
        is_holiday.append(int(wall_clock(asked[2].edges[:1], homes.timezone)[0]) // DAY in holidays)
    shown = [True, True, homes.country is not None, homes.celsius is not None]
    for name, days in (
        (homes.name, np.ones(len(totals), bool)),
        ("on public holidays", np.array(is_holiday)),
    ):
        if days.any():
            shares = np.array(errors)[days] / np.array(totals)[days].mean()
            sizes = np.abs(shares).mean(axis=(0, 2, 3)), np.sqrt((shares**2).mean(axis=(0, 2, 3)))
            cells = (f"{a:.1%}, {b:.1%}" * on for a, b, on in zip(*sizes, shown, strict=True))
            print(f"| {name} | {days.sum()} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sites", nargs="+", metavar="SITE[,COUNTRY[,TEMPERATURES]]")
    parser.add_argument("--simbench", action="store_true")
    parser.add_argument("--fit", action="store_true", help="print new weights instead of errors")
    given = parser.parse_args()
    sets = [*map(of_site, given.sites), *(of_simbench() if given.simbench else ())]
    if given.fit:
        of_readings = [name for name in learned.WEIGHTS if name != "temperature"]
        learned.WEIGHTS.update(fit([each for each in sets if each.celsius is None], of_readings))
        if with_weather := [each for each in sets if each.celsius is not None]:
            learned.WEIGHTS.update(fit(with_weather, ["temperature"]))
        print(learned.WEIGHTS)
        return
    print("| Demand | Days | Plain | Learned | With holidays | And temperature |")
    print("|---|--:|--:|--:|--:|--:|")
    for homes in sets:
        score(homes)


if __name__ == "__main__":
    main()
