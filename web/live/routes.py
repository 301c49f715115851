"""Where homes, and the meter at the feeder's head, send their readings."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from fastapi import APIRouter, Request
from pydantic import BaseModel, Field, ValidationError

from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.flows.live.outlook import VOLTAGE_SPAN, Outlook, per_unit
from fairfeeder.readers.tables.names import fold
from fairfeeder.web.access import FromController, FromOperator, Operator
from fairfeeder.web.live.limits import LimitsNow, limits_now
from fairfeeder.web.live.readings import (
    USUAL_KW,
    HeadReading,
    HomeReading,
    Meter,
    Plausible,
    Reading,
    checked_parts,
    implausible,
    plausible_for,
)
from fairfeeder.web.live.service import guard_of
from fairfeeder.web.members import Community
from fairfeeder.web.refusals import RefusalError, faults_in_words
from fairfeeder.web.sites import LiveSite

_HOME_VOLTS, _HEAD_VOLTS = (80, 1000), (80, 200_000)

router = APIRouter(prefix="/v1", tags=["live"])


class Receipt(BaseModel):
    used: bool = Field(description="False for one that is late, or the first of its registers.")
    notice: str | None = Field(description="Why it is not used.")


class HomeReceipt(Receipt):
    limits: LimitsNow | None = Field(description="From the guard's last step. Null with no plan.")


def _described(model: type[Reading]) -> dict[str, Any]:
    content = {"application/json": {"schema": model.model_json_schema()}}
    return {"requestBody": {"required": True, "content": content}}


async def _body[T: Reading](request: Request, model: type[T]) -> T:
    """Read here and not by FastAPI, which would look at the body before the token."""
    try:
        return model.model_validate_json(await request.body())
    except ValidationError as error:
        raise RefusalError(422, faults_in_words(error.errors())) from None


@router.post("/home/readings", openapi_extra=_described(HomeReading))
async def home_reading(home: FromController, request: Request) -> HomeReceipt:
    """Say what the home draws now. It feeds the guard and the checks, and never a bill."""
    guard, name = guard_of(home.live), fold(home.member.name)
    guard.rate.take(name)
    reading, today = await _body(request, HomeReading), await home.day(home.today)
    peak_kw = float(np.fmax.reduce(np.abs(today.planned_kw), initial=0.0)) if today else 0.0
    bounds = plausible_for(home.member, peak_kw, _pv_ratings_kw(home.live.community).get(name))
    _require_voltage(reading.voltage_v, _HOME_VOLTS, guard.outlook, name)
    parts = checked_parts(reading, home.member, bounds)
    meter, keep = guard.meters.setdefault(name, Meter()), partial(guard.keep, home.member.name)
    notice = meter.take(reading, home.service.now(), bounds, keep, *parts)
    limits = await limits_now(home, today=today)
    return HomeReceipt(used=notice is None, notice=notice, limits=limits)


@router.post("/feeder/readings", openapi_extra=_described(HeadReading))
async def head_reading(
    operator: FromOperator, request: Request, site: str | None = None
) -> Receipt:
    """Say what the whole feeder draws now. The guard corrects the homes' sum by it."""
    reading = await _body(request, HeadReading)
    live = _site_named(operator, reading.site or site)
    guard, community = guard_of(live), await live.refresh()
    guard.rate.take(None)
    _require_voltage(reading.voltage_v, _HEAD_VOLTS)
    most_kw = USUAL_KW * len(community.members)
    if guard.outlook:
        planned_kw = [each.published.import_kw for each in guard.outlook.plan.intervals]
        most_kw = float(np.fmax.reduce(4 * np.abs(planned_kw), initial=most_kw))
    bounds, keep = Plausible(most_kw, most_kw), partial(guard.keep, None)
    notice = guard.head.take(reading, operator.service.now(), bounds, keep)
    return Receipt(used=notice is None, notice=notice)


def _site_named(operator: Operator, name: str | None) -> LiveSite:
    sites = operator.service.sites
    found = [each for each in sites if name is None or fold(each.site.settings.name) == fold(name)]
    if len(found) != 1:
        names = listed_in_quotes(each.site.settings.name for each in sites)
        raise RefusalError(422 if found else 404, f"`site` must name one of the sites: {names}.")
    return found[0]


@lru_cache(maxsize=64)
def _pv_ratings_kw(community: Community) -> dict[str, float]:
    """By folded name, for the homes whose rows give one."""
    roster = community.roster
    rated = zip(
        roster.households, np.fmax(roster.inverter_kva, roster.pv_kwp).tolist(), strict=True
    )
    return {fold(name): kw for name, kw in rated if not math.isnan(kw)}


def _require_voltage(
    volts: float | None, span: tuple[int, int], outlook: Outlook | None = None, name: str = ""
) -> None:
    if volts is None:
        return
    if not span[0] <= volts <= span[1]:
        raise implausible(f"`voltage_v` is {volts:g}, and must be from {span[0]} to {span[1]:,} V.")
    nominal_v = outlook.nominal_v[outlook.places[name]] if outlook and name in outlook.places else 0
    if nominal_v > 0 and np.isnan(per_unit(np.array(volts), np.array(nominal_v))):
        raise implausible(
            f"`voltage_v` is {volts:g}, which is over {VOLTAGE_SPAN:.0%} from this home's "
            f"{nominal_v:.0f} V. On three phases, give their mean."
        )
