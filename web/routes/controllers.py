"""The same plan in the forms that evcc and EMHASS take."""

import math
from collections.abc import Callable
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from fairfeeder.core.arrays import Floats
from fairfeeder.web.access import FromController
from fairfeeder.web.day_plans import HomeDay
from fairfeeder.web.refusals import no_plan
from fairfeeder.web.routes.home import DayQuery, QuickJson, Stretch, stretches

_AMPLE_W = 100_000
"""EMHASS has no word for no limit. Its solver scales by the limit, so this is not larger."""

router = APIRouter(prefix="/v1/home", tags=["evcc and EMHASS"])


class Rate(BaseModel):
    start: datetime
    end: datetime
    value: float


class EmhassParameters(BaseModel):
    optimization_time_step: int
    method_ts_round: Literal["first"]
    prediction_horizon: int
    load_cost_forecast: dict[datetime, float]
    prod_price_forecast: dict[datetime, float]
    maximum_power_from_grid: list[int]
    maximum_power_to_grid: list[int]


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

    With no plan the answer is 404, on which evcc keeps its last limit.
    """
    if (day := await home.day(home.today)) is None:
        raise no_plan(home.today)
    limit_kw = float(day.limits_kw["device_limit_kw"][day.period.index(home.now)])
    return 0 if math.isnan(limit_kw) else max(_watts(limit_kw), 1)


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
) -> JSONResponse:
    """The body for EMHASS's `naive-mpc-optim`. Its lists begin with the current interval."""
    found = await stretches(home, None)
    if found[0].day.day != home.today:
        raise no_plan(home.today)
    # The lists carry no times, so they end where a day has no plan or other intervals.
    unbroken = found[:1]
    for earlier, later in pairwise(each.period for each in found):
        if (earlier.end, earlier.minutes) != (later.start, later.minutes):
            break
        unbroken.append(found[len(unbroken)])
    starts = [start for each in unbroken for start in each.edges()[:-1]][:horizon]

    def values(of: Callable[[HomeDay], Floats]) -> list[float]:
        return [value for each in unbroken for value in each.numbers(of(each.day))][: len(starts)]

    def limits_w(name: str) -> list[int]:
        given = [
            None if math.isnan(kw) else _watts(kw) for kw in values(lambda day: day.limits_kw[name])
        ]
        ample_w = connection_w or max([_AMPLE_W, *filter(None, given)])
        return [ample_w if watts is None else min(watts, ample_w) for watts in given]

    return QuickJson(
        {
            "optimization_time_step": found[0].period.minutes,
            # By default EMHASS starts at the nearest interval, which may be the next one.
            "method_ts_round": "first",
            "prediction_horizon": len(starts),
            "load_cost_forecast": dict(zip(starts, values(lambda d: d.import_price), strict=True)),
            "prod_price_forecast": dict(zip(starts, values(lambda d: d.price), strict=True)),
            "maximum_power_from_grid": limits_w("import_limit_kw"),
            "maximum_power_to_grid": limits_w("export_limit_kw"),
        }
    )
