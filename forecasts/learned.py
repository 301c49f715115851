"""A demand forecast that corrects the plain weighted mean by a small linear model.

    demand = plain + sum over terms of weight * term

The weights are the same for every site, and `benchmarks/learned_demand.py --fit` finds them. How
strongly a home follows the temperature is learnt from its own readings, at each forecast.
"""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.forecasts import profiles
from fairfeeder.readers.timegrid import DAY, HOUR, Period

WEIGHTS = {
    "steady": 0.55,
    "smooth": 0.15,
    "last day": 0.15,
    "last week": 0.05,
    "own level": 0.27,
    "site level": -0.2,
    "site trend": 0.33,
    "temperature": 0.84,
}
_STEADY = replace(
    profiles.DEMAND,
    half_life_days=14.0,
    other_kind_of_day=0.15,
    last_day_share=0.0,
    persistence=0.0,
)
_RECENT = replace(_STEADY, half_life_days=0.7, other_kind_of_day=1.0)
_TREND_HOURS = 6
_HEATING_BELOW, _COOLING_ABOVE = 15.0, 21.0
"""Degrees Celsius, as degree days are commonly counted."""
_INERTIA_HOURS = 3
_RIDGE_SQUARE_KELVIN = 0.5
"""A past in which the weather varied by less than about this teaches little."""


def forecast(
    readings: Floats,
    past: Period,
    period: Period,
    may_rest: Bools | None = None,
    holidays: frozenset[int] = frozenset(),
    celsius: Floats | None = None,
) -> profiles.Profile:
    """As `profiles.own_profiles`. `celsius` has each interval from the past's first to the period's
    last; `holidays` are local days since 1970."""
    plain, found = terms(readings, past, period, may_rest, holidays, celsius)
    values = np.maximum(plain.values + sum(WEIGHTS[name] * term for name, term in found.items()), 0)
    return replace(plain, values=values)


def terms(
    readings: Floats,
    past: Period,
    period: Period,
    may_rest: Bools | None,
    holidays: frozenset[int],
    celsius: Floats | None,
) -> tuple[profiles.Profile, dict[str, Floats]]:
    """The plain forecast, and each term in kW, intervals by households; 0 where it is not known."""
    plain, found = _from_readings(readings, past, period, may_rest, holidays)
    found["temperature"] = np.zeros(plain.values.shape)
    if celsius is not None and len(past) * past.seconds >= 3 * DAY:
        degrees = _degrees(celsius, past.seconds)
        known, coming = degrees[: len(past)], degrees[-len(period) :]
        # The forecast already expects the weather of the days that it rests on. Only the surprise
        # is new. A kelvin is added so that mild days are not taken for a dead meter.
        usual, parts = _from_readings(known + 1, past, period, None, holidays)
        own = (name for name in parts if not name.startswith("site"))
        expected = usual.values - 1 + sum(WEIGHTS[name] * parts[name] for name in own)
        found["temperature"] = (coming - expected) @ _kw_per_kelvin(readings, known, past)
    return plain, {name: np.nan_to_num(term) * ~plain.silent for name, term in found.items()}


def _from_readings(
    readings: Floats, past: Period, period: Period, may_rest: Bools | None, holidays: frozenset[int]
) -> tuple[profiles.Profile, dict[str, Floats]]:
    day, hour = min(DAY // past.seconds, len(past)), HOUR // past.seconds
    lead = past.index(period.start) - len(past)
    # From the past's last day until an hour after the period.
    around = past.shifted(len(past) - day - hour, day + lead + len(period) + 2 * hour)
    first = day + hour + lead

    def profile(method: profiles.Method, when: Period) -> profiles.Profile:
        return profiles.own_profiles(
            readings, past, when, replace(method, holidays=holidays), may_rest
        )

    def neighbours(values: Floats) -> Floats:
        return (values[first - hour :][: len(period)] + values[first + hour :][: len(period)]) / 2

    plain = profile(profiles.DEMAND, period)
    steady, recent = profile(_STEADY, around).values, profile(_RECENT, around).values
    usual, expected, seen = steady[first:][: len(period)], steady[hour:][:day], readings[-day:]
    is_seen = ~np.isnan(seen + expected) & ~plain.silent
    expected, seen = np.where(is_seen, expected, 0), np.where(is_seen, seen, 0)
    fading = profiles.fading((lead + np.arange(len(period))) * past.seconds / DAY)[:, None]

    def site_departure(count: int) -> Floats:
        total = expected[-count:].sum()
        ratio = np.clip(seen[-count:].sum() / total, *profiles.LEVEL_RANGE) if total > 0 else 1.0
        return fading * usual * (ratio - 1) * is_seen[-count:].mean()

    week_ago = len(past) + lead + np.arange(len(period)) - 7 * DAY // past.seconds
    is_known = ((week_ago >= 0) & (week_ago < len(past)))[:, None]
    last_week = np.where(is_known, readings[np.clip(week_ago, 0, len(past) - 1)], np.nan)
    return plain, {
        "steady": usual - plain.values,
        "smooth": neighbours(steady) - usual,
        "last day": fading * (neighbours(recent) - neighbours(steady)),
        "last week": np.nan_to_num(last_week - usual),
        "own level": fading * (seen - expected).mean(axis=0),
        "site level": site_departure(day),
        "site trend": site_departure(_TREND_HOURS * hour),
    }


def _degrees(celsius: Floats, seconds: int) -> Floats:
    """Intervals by two: how far the last few hours call for heating, and for cooling."""
    size = _INERTIA_HOURS * HOUR // seconds
    felt = np.convolve(np.pad(celsius, (size - 1, 0), "edge"), np.ones(size) / size, "valid")
    return np.maximum(np.column_stack([_HEATING_BELOW - felt, felt - _COOLING_ABOVE]), 0)


def _kw_per_kelvin(readings: Floats, degrees: Floats, past: Period) -> Floats:
    """Two by households: the slope of each one's departures from its usual for the time of day."""
    day = DAY // past.seconds

    def departures(values: Floats) -> Floats:
        by_day = values[len(values) % day :].reshape(-1, day, values.shape[1])
        known = ~np.isnan(by_day)
        usual = np.where(known, by_day, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return np.where(known, by_day - usual, 0).reshape(-1, values.shape[1])

    x, y = departures(degrees), departures(readings)
    slopes = np.linalg.solve(x.T @ x + _RIDGE_SQUARE_KELVIN * len(x) * np.eye(2), x.T @ y)
    return np.maximum(slopes, 0)
