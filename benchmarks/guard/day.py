"""A day in one-minute steps against the real service: whole, and with the service killed."""

import tempfile
import time
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import httpx
import numpy as np

from benchmarks.guard.service import SharedClock, kill, start
from benchmarks.guard.street import DAY, MINUTES, Limits, Played, Street, swings
from fairfeeder.storage.tokens import issue_token

_DEAD = [*range(11 * 60, 15 * 60), *range(19 * 60, MINUTES)]
"""Killed in the noon's peak, started again, and killed in the evening's."""
_FIELDS = ("device_limit_kw", "export_limit_kw", "discharge_kw", "refill_kw")
_PATIENCE_SECONDS = 120


class Controllers:
    """Each home sends its reading at the end of a minute. The answer has the limits of the step
    before, so they are a period late. It keeps them until their `valid_until`."""

    def __init__(self, street: Street, dead: Collection[int] = ()) -> None:
        self._site, self._dead = street.site, set(dead)
        self._first = street.site.period(DAY).first_second
        self._clock = SharedClock(street.site.folder / "clock")
        self._clock.set(self._first)
        tokens = (issue_token(street.site.store, name, self._clock()) for name in street.names)
        self._headers = [{"Authorization": f"Bearer {token}"} for token in tokens]
        self._kept: dict[int, tuple[float, Limits]] = {}
        self._start()

    def _start(self) -> None:
        self._process, port = start(
            "benchmarks.guard.service", str(self._site.folder), str(self._clock.file)
        )
        self._client = httpx.Client(
            base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False
        )

    def close(self) -> None:
        if self._process.returncode is None:
            kill(self._process)
        self._client.close()

    def __call__(self, minute: int, readings: dict[int, dict]) -> dict[int, Limits]:
        is_up, end = self._process.returncode is None, self._first + 60 * (minute + 1)
        self._clock.set(end - 10)
        if is_up and minute in self._dead:
            kill(self._process)
        elif not is_up and minute not in self._dead:
            self._client.close()
            self._start()
        # A controller cannot tell a dead service from a slow one, and keeps what it has.
        with suppress(httpx.TransportError):
            for home, reading in readings.items():
                self._keep(home, self._ask(home, "POST", "/v1/home/readings", reading)["limits"])
            self._clock.set(end)
            self._await_step(end, list(readings))
        return {home: limits for home, (until, limits) in self._kept.items() if until > end}

    def _ask(self, home: int, method: str, path: str, body: dict | None = None) -> dict:
        while (
            answer := self._client.request(method, path, json=body, headers=self._headers[home])
        ).status_code == 429:
            # The limit on requests goes by the real clock, which this one outruns.
            time.sleep(0.1)
        return answer.raise_for_status().json()

    def _keep(self, home: int, limits: dict) -> None:
        self._kept.pop(home, None)
        if limits["live"]:
            until = datetime.fromisoformat(limits["valid_until"]).timestamp()
            self._kept[home] = until, np.array([limits[name] for name in _FIELDS], float)

    def _await_step(self, second: float, homes: list[int]) -> None:
        """The clock stands still until the guard has stepped. The answers are thrown away."""
        deadline, lasting = time.monotonic() + _PATIENCE_SECONDS, 3 * 60
        while second < self._first + 60 * MINUTES:
            homes = [*homes[1:], homes[0]]
            until = self._ask(homes[0], "GET", "/v1/home")["now"]["valid_until"]
            if until and datetime.fromisoformat(until).timestamp() >= second + lasting - 10:
                return
            if time.monotonic() > deadline:
                raise SystemExit("The guard did not step.")
            time.sleep(0.01)


def _guarded(street: Street, dead: Collection[int] = ()) -> Played:
    controllers = Controllers(street, dead)
    try:
        return street.play(controllers)
    finally:
        controllers.close()


def run(homes: int, seed: int) -> None:
    with tempfile.TemporaryDirectory() as whole, tempfile.TemporaryDirectory() as killed:
        street = Street(Path(whole), homes, seed)
        days = {
            "No limits": street.play(with_plan=False),
            "The plan alone": street.play(),
            "The guard": _guarded(street),
            "The guard, killed twice": _guarded(Street(Path(killed), homes, seed), _DEAD),
        }
    print(f"{homes} synthetic homes, {street.is_silent.sum()} of them silent, seed {seed}.\n")
    print(
        "| | Minutes past a limit | Well past | Well past from 11 to 15 h and after 19 h "
        "| PV clipped, kWh | Cars' energy still due at midnight, kWh |\n|---|--:|--:|--:|--:|--:|"
    )
    for name, day in days.items():
        figures = day.past.sum(), day.well_past.sum(), day.well_past[_DEAD].sum()
        figures += day.clipped_kw.sum() / 60, day.undelivered_kwh
        print(f"| {name} | {' | '.join(f'{figure:,.0f}' for figure in figures)} |")
    count, hours = swings(days["The guard"])
    print(
        f"\nLimits held homes back for {hours:,.0f} home-hours. {count} times, one moved by 0.5 kW "
        "or more, back and again within five minutes."
    )
    live = days["The guard, killed twice"].live
    after = [int((live[first:] == 0).argmax()) for first in (11 * 60, 19 * 60)]
    print(f"Every home was back on the plan {after[0]} and {after[1]} minutes after the kills.")
