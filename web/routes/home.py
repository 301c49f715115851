"""A home's prices, limits and schedule as plain JSON, and its reports."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, ValidationError
from pydantic_core import to_json

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.flows.site.months import parse_month
from fairfeeder.flows.site.times import parse_day
from fairfeeder.flows.statements import MonthStatements
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import FromController, Home, gate_of
from fairfeeder.web.day_plans import HomeDay
from fairfeeder.web.device_reports import Told, checked_report
from fairfeeder.web.live.limits import LimitsNow, limits_now
from fairfeeder.web.months import own_row
from fairfeeder.web.refusals import RefusalError, faults_in_words, no_plan
from fairfeeder.web.sites import LiveSite, in_thread

MOST_DAYS = 14
_DECIMALS = 9
"""Beyond them a price or a power is round-off, and only makes the answer longer."""

router = APIRouter(prefix="/v1/home", tags=["home"])
DayQuery = Annotated[
    str | None, Query(alias="date", description="One whole local day, as 2024-05-23.")
]


class HomeInterval(BaseModel):
    start: datetime
    end: datetime
    import_price: float = Field(description="Per kWh, as billed, with the tariff.")
    export_price: float = Field(description="Paid to the home for each kWh that it feeds in.")
    own_use_price: float = Field(description="Of using a kWh that would otherwise be fed in.")
    planned_kw: float | None = Field(description="Net import. Null if the home joined later.")
    device_limit_kw: float | None = Field(description="For all devices. Null is no limit.")
    import_limit_kw: float | None
    export_limit_kw: float | None
    devices: dict[str, float] = Field(description="Each one's planned kW; below 0 it discharges.")


class CurrentInterval(LimitsNow, HomeInterval):
    """With the limits that hold at this moment."""


class HomePlan(BaseModel):
    site: str
    household: str
    currency: str
    timezone: str
    changed_at: datetime = Field(description="When the newest of these plans was stored.")
    notice: str | None = Field(description="Says so if the current interval has no plan.")
    now: CurrentInterval | None = Field(description="The current interval, if it is among these.")
    intervals: list[HomeInterval] = Field(description="Always with the plan's limits.")


class HomeDevice(BaseModel):
    device: str
    kind: str
    power_kw: float
    capacity_kwh: float | None
    reports: list[DeviceReport] = Field(description="Its last level, or the sessions that stand.")


class QuickJson(JSONResponse):
    """Several times as fast as the standard library on long lists of numbers. NaN becomes null."""

    def render(self, content: Any) -> bytes:
        return to_json(content, inf_nan_mode="null")


@dataclass(frozen=True)
class Stretch:
    """A day's intervals from one on."""

    day: HomeDay
    first: int = 0

    @property
    def period(self) -> Period:
        return self.day.period[self.first :]

    def numbers(self, values: Floats) -> list[float]:
        return (values[self.first :].round(_DECIMALS) + 0.0).tolist()

    def edges(self) -> tuple[str, ...]:
        return _edges(self.day.period)[self.first :]


@lru_cache(maxsize=256)
def _edges(period: Period) -> tuple[str, ...]:
    zone = ZoneInfo(period.timezone)
    return tuple(datetime.fromtimestamp(at, zone).isoformat() for at in period.edges.tolist())


async def stretches(home: Home, given_day: str | None) -> list[Stretch]:
    """The whole of a given day, or from the current interval on. Never empty."""
    if given_day is not None:
        day = day_from(home.live, given_day)
        if (planned := await home.day(day)) is None:
            raise no_plan(day)
        return [Stretch(planned)]
    days = [day for day in home.live.planned_days() if day >= home.today][:MOST_DAYS]
    found = filter(None, [await home.day(day) for day in days])
    ahead = [Stretch(each, each.period.ended_by(home.now)) for each in found]
    if not ahead:
        raise no_plan(home.today)
    return ahead


def day_from(live: LiveSite, given: str) -> date:
    try:
        return parse_day(live.site, given[:40])
    except InputError as error:
        raise RefusalError(422, str(error)) from None


@router.get("", response_model=HomePlan)
async def prices_limits_and_schedule(home: FromController, day: DayQuery = None) -> JSONResponse:
    """From the current interval to the last planned. With no plan at all, the answer is 404."""
    found = await stretches(home, day)
    intervals = [interval for stretch in found for interval in _intervals(stretch)]
    at, record = found[0].period.index(home.now), found[0].day.plans[0]
    current = intervals[at] if 0 <= at < len(found[0].period) else None
    if current and (limits := await limits_now(home, today=found[0].day)):
        current = current | limits.model_dump()
    changed_at = max(stretch.day.changed_at for stretch in found)
    # Built by hand: checking each interval against the model would take most of the time.
    return QuickJson(
        {
            "site": home.site.settings.name,
            "household": home.member.name,
            "currency": record.currency,
            "timezone": record.timezone,
            "changed_at": changed_at.astimezone(home.site.zone).isoformat(),
            "notice": None if current or day else no_plan(home.today).detail,
            "now": current,
            "intervals": intervals,
        }
    )


def _intervals(stretch: Stretch) -> Iterator[dict[str, Any]]:
    day, edges = stretch.day, stretch.edges()
    columns = {
        "import_price": day.import_price,
        "export_price": day.price,
        "own_use_price": day.own_use_price,
        "planned_kw": day.planned_kw,
        **day.limits_kw,
    }
    names = "start", "end", *columns
    rows = zip(edges[:-1], edges[1:], *map(stretch.numbers, columns.values()), strict=True)
    powers = {name: stretch.numbers(device.power_kw) for name, device in day.devices.items()}
    for at, row in enumerate(rows):
        devices = {name: power_kw[at] for name, power_kw in powers.items()}
        yield dict(zip(names, row, strict=True), devices=devices)


@router.get("/devices")
async def devices(home: FromController) -> list[HomeDevice]:
    """The home's devices, with what has been reported of them."""
    reports = await standing_reports(home)
    return [
        HomeDevice(
            device=each.name,
            kind=each.kind,
            power_kw=each.power_kw,
            capacity_kwh=each.capacity_kwh,
            reports=[report for report in reports if report.device == each.name],
        )
        for each in home.member.devices
    ]


async def standing_reports(home: Home) -> Sequence[DeviceReport]:
    if not (names := [each.name for each in home.member.devices]):
        return []
    threads, book = home.service.threads.reports, home.live.reports
    reports = await in_thread(threads, book.standing, home.site.store, names, home.now)
    first = home.member.spells[0][0] if home.member.spells else date.min
    joined = None if first == date.min else home.site.period(first).start
    return [report for report in reports if report.is_of(home.member.name, joined)]


_TOLD = {"required": True, "content": {"application/json": {"schema": Told.model_json_schema()}}}


@router.put(
    "/devices/{device:path}", openapi_extra={"requestBody": _TOLD}, response_model_exclude_none=True
)
async def report(home: FromController, device: str, request: Request) -> DeviceReport:
    """Report a level or a session. It is on disk before the answer, and the next check uses it."""
    # Read here and not by FastAPI, which would look at the body before the token.
    try:
        told = Told.model_validate_json(await request.body())
    except ValidationError as error:
        raise RefusalError(422, faults_in_words(error.errors())) from None
    return await store_report(request, home, device, told)


async def store_report(request: Request, home: Home, name: str, told: Told) -> DeviceReport:
    if (device := home.member.device(name)) is None:
        own = listed_in_quotes(each.name for each in home.member.devices) or "none"
        raise RefusalError(404, f"This home has no such device. It has {own}.")
    standing = await standing_reports(home)
    checked = checked_report(home.member, device, told, home.now, standing)
    gate_of(request).reports.take(home.key)
    if checked.departure and checked in standing:
        return checked
    await in_thread(home.service.threads.reports, home.live.reports.add, home.site.store, checked)
    return checked


class Statement(BaseModel):
    month: str
    household: str
    currency: str
    closed: bool = Field(description="Until then it covers the days that are settled so far.")
    import_kwh: float
    export_kwh: float
    estimated_kwh: float
    energy_amount: float
    tariff_amount: float
    rebate: float
    correction: float
    standing_charge: float
    reserve: float = Field(description="Paid to the home for its batteries on call.")
    vat: float
    total: float = Field(description="The other amounts, less the rebate and the reserve.")


@router.get("/statements/{month}")
async def statement(home: FromController, month: str) -> Statement:
    """The home's bill for a month, written as 2024-05."""
    statements = await statements_of(home.live, month)
    row, record = stated_row(statements, home.member.name), statements.record
    return Statement(**row, currency=record.currency, closed=not record.draft)


async def statements_of(live: LiveSite, given: str) -> MonthStatements:
    try:
        month = parse_month(given)
    except InputError as error:
        raise RefusalError(422, str(error)) from None
    if all(each.month != month for each in await live.months()):
        raise RefusalError(404, f"No day of {month} is billed yet.")
    return await live.statements(month)


def stated_row(statements: MonthStatements, household: str) -> dict[str, Any]:
    if (row := own_row(statements, household)) is None:
        raise RefusalError(404, f"{quoted(household)} has no statement for that month.")
    return row
