"""The sites' status for Prometheus. A figure that a site does not have is left out, never 0."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from fairfeeder.storage.disk import StoreError
from fairfeeder.storage.live import count_acts, read_state
from fairfeeder.web.findings import is_well
from fairfeeder.web.status import SiteStatus

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
GAUGES = {
    "all_well": "1 if `fairfeeder status` would exit with 0.",
    "unreadable_parts": "Parts of the status that could not be read.",
    "today_planned": "1 if a plan is in force for today.",
    "tomorrow_planned": "1 if a plan is in force for tomorrow.",
    "plan_late": "1 if a plan that is due is missing.",
    "check_late": "1 if the real-time checks have stopped.",
    "last_check_timestamp_seconds": "The last real-time check, of today or yesterday.",
    "amendments_today": "Amendments to today's plan.",
    "late_meters": "Members whose readings are late.",
    "last_reading_timestamp_seconds": "The end of the newest meter reading.",
    "unbilled_days": "Planned days whose settlement is overdue.",
    "tight_limits": "Limits of the feeder that the plans ahead reach.",
    "not_optimal_intervals": "Intervals ahead that are not optimal.",
}
GUARD_GAUGES = {
    "guard_running": "1 if the guard is stepping, and can set limits.",
    "guard_last_step_timestamp_seconds": "The guard's last step.",
    "guard_silent_homes": "Homes with no fresh live reading.",
    "guard_limited_homes": "Homes that a live limit holds back now.",
    "guard_called_homes": "Homes whose batteries are called now.",
    "guard_unrelieved": "1 if a limit is broken although the guard has done all that it can.",
    "guard_voltage_error_pu": "The median of the homes' voltages less the model's.",
    "guard_acts_today": "Acts of the guard, one for each home and unbroken stretch of an interval.",
}


def _figures(status: SiteStatus) -> Iterator[tuple[str, float]]:
    yield "all_well", is_well(status)
    yield "unreadable_parts", len(status.faults)
    if plans := status.planning:
        yield "today_planned", plans.today
        yield "tomorrow_planned", plans.tomorrow
        yield "plan_late", plans.is_late
    if checks := status.checking:
        yield "check_late", checks.is_late
        yield "amendments_today", checks.amendments
        if checks.last:
            yield "last_check_timestamp_seconds", checks.last.timestamp()
    if meters := status.metering:
        yield "late_meters", len(meters.silent)
        if meters.newest:
            yield "last_reading_timestamp_seconds", meters.newest.timestamp()
    if bills := status.billing:
        yield "unbilled_days", len(bills.unbilled)
    if (outlook := status.outlook) and outlook.intervals:
        yield "tight_limits", len(outlook.limits)
        yield "not_optimal_intervals", outlook.not_optimal
    if status.site.settings.guard.enabled:
        with suppress(StoreError):
            yield from _guard_figures(status)


def _guard_figures(status: SiteStatus) -> Iterator[tuple[str, float]]:
    site, state = status.site, read_state(status.site.store)
    is_running = state is not None and status.at < state.valid_until and state.problem is None
    yield "guard_running", is_running
    if state:
        yield "guard_last_step_timestamp_seconds", state.at.timestamp()
    if state and is_running:
        yield "guard_silent_homes", len(state.silent)
        yield "guard_limited_homes", state.limited
        yield "guard_called_homes", state.called
        yield "guard_unrelieved", state.unrelieved is not None
        if state.voltage_error_pu is not None:
            yield "guard_voltage_error_pu", state.voltage_error_pu
    yield "guard_acts_today", count_acts(site.store, site.day_of(status.at))


class _Answers(Collector):
    def __init__(self, answered: Counter[int]) -> None:
        self._answered = answered

    def collect(self) -> Iterator[CounterMetricFamily]:
        family = CounterMetricFamily("fairfeeder_http_requests", "Answered.", labels=["status"])
        for status, count in sorted(self._answered.items()):
            family.add_metric([str(status)], count)
        yield family


def metrics_text(statuses: Sequence[SiteStatus], answered: Counter[int]) -> bytes:
    registry, seen = CollectorRegistry(), Counter[str]()
    registry.register(_Answers(answered))
    gauges = {
        name: Gauge(f"fairfeeder_{name}", meaning, ["site"], registry=registry)
        for name, meaning in (GAUGES | GUARD_GAUGES).items()
    }
    for status in statuses:
        seen[name := status.site.settings.name] += 1
        label = name if seen[name] == 1 else f"{name} ({seen[name]})"
        for gauge, value in _figures(status):
            gauges[gauge].labels(label).set(value)
    return generate_latest(registry)
