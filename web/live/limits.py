"""The limits that hold for a home at this moment: the guard's, or else the plan's."""

import math
from datetime import datetime

from pydantic import BaseModel, Field

from fairfeeder.readers.tables.names import fold
from fairfeeder.web.access import Home
from fairfeeder.web.day_plans import LIMITS, HomeDay
from fairfeeder.web.live.service import guard_of

_DECIMALS = 9
_LIVE_DECIMALS = 4


class PlanLimits(BaseModel):
    device_limit_kw: float | None = Field(description="For all devices. Null is no limit.")
    import_limit_kw: float | None
    export_limit_kw: float | None


class LimitsNow(PlanLimits):
    live: bool = Field(description="Whether the guard set these limits. If not, the plan did.")
    valid_until: datetime | None = Field(
        description="After this, go by the plan. Null unless live."
    )
    discharge_kw: float = Field(description="The batteries must give at least this; 0 is no call.")
    refill_kw: float = Field(description="The batteries should charge with at least this.")
    fallback: PlanLimits = Field(description="The plan's limits for this interval.")


async def limits_now(
    home: Home, listening: bool = True, today: HomeDay | None = None
) -> LimitsNow | None:
    """None if this moment has no plan.

    The guard counts on a home that is `listening` to do as it is told, so a page that only shows
    the limits is not. `today` spares looking the plan up again.
    """
    if (today := today or await home.day(home.today)) is None:
        return None
    guard, name, at = guard_of(home.live), fold(home.member.name), today.period.index(home.now)
    if listening:
        guard.note_asking(name, home.now)
    plan = PlanLimits(**{key: _or_none(today.limits_kw[key][at], _DECIMALS) for key in LIMITS})
    limits = guard.limits
    place = limits.places.get(name) if limits and home.now < limits.valid_until else None
    if limits is None or place is None or not limits.is_live[place]:
        return LimitsNow(
            **dict(plan), live=False, valid_until=None, discharge_kw=0, refill_kw=0, fallback=plan
        )
    return LimitsNow(
        device_limit_kw=_or_none(limits.ruling.device_limit_kw[place]),
        import_limit_kw=_or_none(limits.import_limit_kw[place]),
        export_limit_kw=_or_none(limits.ruling.export_limit_kw[place]),
        live=True,
        valid_until=limits.valid_until.astimezone(home.site.zone),
        discharge_kw=_or_none(limits.ruling.discharge_kw[place]) or 0,
        refill_kw=_or_none(limits.ruling.refill_kw[place]) or 0,
        fallback=plan,
    )


def _or_none(kw: float, decimals: int = _LIVE_DECIMALS) -> float | None:
    return None if math.isnan(kw) else float(round(kw, decimals)) + 0.0
