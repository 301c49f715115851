"""Schedules, triggers and serving."""

import fairfeeder.flows  # noqa: F401  Turns Prefect's telemetry off before any module here imports it.
