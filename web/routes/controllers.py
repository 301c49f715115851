"""The same plan in the forms that evcc and EMHASS take."""

import math
from collections.abc import Callable
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from fairfeeder.core.arrays import Floats
from fairfeeder.web.access import FromController, Home
from fairfeeder.web.day_plans import HomeDay
from fairfeeder.web.live.limits import LimitsNow, limits_now
from fairfeeder.web.refusals import RefusalError, no_plan
from fairfeeder.web.routes.home import DayQuery, QuickJson, Stretch, stretches

_AMPLE_W = 100_000
"""EMHASS has no word for no limit. Its solver scales by the limit, so this is not larger."""
_SHORTEST_HORIZON = 5
"""EMHASS refuses fewer intervals."""

router = APIRouter(prefix="/v1/home", tags=["evcc and EMHASS"])


class Rate(BaseModel):
    start: datetime
    end: datetime
    value: float


class EmhassParameters(BaseModel):
    optimization_time_step: int
    method_ts_round: Literal["first"]
    prediction_horizon: int
    compute_curtailment: Literal[True]
    load_cost_forecast: dict[datetime, float]
    prod_price_forecast: dict[datetime, float]
    maximum_power_from_grid: list[int]
    maximum_power_to_grid: list[int]
    load_power_forecast: list[int] | None = None
    pv_power_forecast: list[int] | None = None


@router.get("/evcc/grid", response_model=list[Rate])
async def evcc_import_prices(home: FromController, day: DayQuery = None) -> JSONResponse:
    """A forecast for evcc's `grid` tariff."""
    return _rates(await stretches(home, day), lambda each: each.import_price)


@router.get("/evcc/feedin", response_model=list[Rate])
async def evcc_export_prices(home: FromController, day: DayQuery = None) -> JSONResponse:
    """A forecast for evcc's `feedin` tariff."""
    return _rates(await stretches(home, day), lambda each: each.price)


def _rates(found: list[Stretch], prices: Callable[[HomeDay], Floats]) -> JSONResponse:
    return QuickJson(
        [
            {"start": start, "end": end, "value": value}
            for each in found
            for (start, end), value in zip(
                pairwise(each.edges()), each.numbers(prices(each.day)), strict=True
            )
        ]
    )


@router.get("/evcc/limit")
async def evcc_device_limit(home: FromController) -> int:
    """The devices' limit now, in W. To evcc 0 is no limit, so a limit of nothing is 1.

    Any limit stops evcc from charging a battery from the grid, so one that the home's devices
    cannot reach is sent as none. With no plan the answer is 404, and evcc keeps its last limit.
    """
    limit_kw = (await _limits(home)).device_limit_kw
    rating_kw = sum(device.power_kw for device in home.member.devices)
    if limit_kw is None or 0 < _watts(rating_kw) <= _watts(limit_kw):
        return 0
    return max(_watts(limit_kw), 1)


@router.get("/evcc/curtailment")
async def evcc_curtailment(
    home: FromController,
    nominal_w: Annotated[
        int | None,
        Query(ge=1, le=10**9, description="evcc's `productionnominalmax`; else the home's pv_kwp."),
    ] = None,
    own_use_w: Annotated[
        int, Query(ge=0, le=10**9, description="What the home always uses, and may produce too.")
    ] = 0,
) -> int:
    """The export limit now, as a whole percentage of the PV's size. 100 is no limit."""
    limit_kw, roster = (await _limits(home)).export_limit_kw, home.live.community.roster
    size_w = nominal_w or 1000 * float(roster.pv_kwp[roster.households.index(home.member.name)])
    if limit_kw is None:
        return 100
    if not size_w > 0:
        detail = "The size of this home's PV is not known. Add `?nominal_w=`, with it in W."
        raise RefusalError(422, detail)
    return min(math.floor(100 * (_watts(limit_kw) + own_use_w) / size_w + 1e-9), 100)


async def _limits(home: Home) -> LimitsNow:
    if (limits := await limits_now(home)) is None:
        raise no_plan(home.today)
    return limits


def _watts(kw: float) -> int:
    """Rounded down, so that the limit is kept, but not by round-off."""
    return math.floor(kw * 1000 + 1e-6)


@router.get("/emhass", response_model=EmhassParameters)
async def emhass_parameters(
    home: FromController,
    horizon: Annotated[int | None, Query(ge=1, description="At most this many intervals.")] = None,
    connection_w: Annotated[
        int | None, Query(ge=1, description="The home's own rating, which no limit exceeds.")
    ] = None,
    forecasts: Annotated[
        bool, Query(description="Send the operator's forecast of the home's load and PV.")
    ] = True,
) -> JSONResponse:
    """The body for EMHASS's `naive-mpc-optim`. Its lists begin with the current interval.

    A set-point holds for a whole interval, so the limits are the plan's, and never live ones.
    """
    found = await stretches(home, None)
    if found[0].day.day != home.today:
        raise no_plan(home.today)
    # The lists carry no times, so they end where a day has no plan or other intervals.
    unbroken = found[:1]
    for earlier, later in pairwise(each.period for each in found):
        if (earlier.end, earlier.minutes) != (later.start, later.minutes):
            break
        unbroken.append(found[len(unbroken)])
    planned = sum(len(each.period) for each in unbroken)
    count = max(min(planned, horizon or planned), _SHORTEST_HORIZON)
    starts = [
        at.isoformat() for at in found[0].period.shifted(0, count).starts.tz_convert(home.site.zone)
    ]

    def values(of: Callable[[HomeDay], Floats]) -> Floats:
        """Past the end of the plan, its last interval repeats."""
        known = np.concatenate([each.numbers(of(each.day)) for each in unbroken])
        return known[np.minimum(np.arange(count), planned - 1)]

    def by_time(of: Callable[[HomeDay], Floats]) -> dict[str, float]:
        return dict(zip(starts, values(of).tolist(), strict=True))

    def limits_w(name: str) -> Floats:
        given_w = np.floor(1000 * values(lambda day: day.limits_kw[name]) + 1e-6)
        return np.fmin(given_w, connection_w or np.fmax.reduce(given_w, initial=_AMPLE_W))

    load_w, pv_w = (
        np.round(1000 * values(of)) for of in (lambda d: d.demand_kw, lambda d: d.pv_kw)
    )
    watts = {
        # EMHASS cannot shed people's own use, and finds no schedule at all under a lower limit.
        "maximum_power_from_grid": np.fmax(limits_w("import_limit_kw"), load_w - pv_w),
        "maximum_power_to_grid": limits_w("export_limit_kw"),
    }
    if forecasts and not np.isnan(load_w).any():
        watts |= {"load_power_forecast": load_w, "pv_power_forecast": pv_w}
    return QuickJson(
        {
            "optimization_time_step": found[0].period.minutes,
            # By default EMHASS starts at the nearest interval, which may be the next one.
            "method_ts_round": "first",
            "prediction_horizon": count,
            # Without this it has no way to keep an export limit.
            "compute_curtailment": True,
            "load_cost_forecast": by_time(lambda day: day.import_price),
            "prod_price_forecast": by_time(lambda day: day.price),
            **{name: each.astype(int).tolist() for name, each in watts.items()},
        }
    )
