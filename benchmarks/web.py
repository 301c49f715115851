"""Homes polling the web service while plans are written, and then a kill among their reports.

    python -m benchmarks.web [--homes N] [--seconds S]

The service, the planner and this client are three processes on one machine. Each home asks for
`/v1/home`, the longest of the answers that are polled, every 10 s on a new connection. A poll is
timed from the moment that it was due, so a stall of the service cannot hide by slowing the client.
"""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import psutil

from fairfeeder.example.demo import TIMEZONE, write_demo_site
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.storage.device_reports import read_reports
from fairfeeder.storage.tokens import issue_token
from fairfeeder.web.members import Member, read_community

_POLL_SECONDS = 10
_SCRAPE_SECONDS = 15
_LONGEST_SECONDS = 1800
_REPORTS_BEFORE_KILL = 1000
_FAIRFEEDER = (sys.executable, "-m", "fairfeeder")


async def ask(
    port: int, token: str, path: str, body: str = "", method: str = "PUT"
) -> tuple[int, bytes]:
    """A bare client, since it shares the machine. Status 0 is no answer."""
    head = (
        f"{method if body else 'GET'} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n"
        f"Authorization: Bearer {token}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    with suppress(OSError, IndexError):
        async with asyncio.timeout(_POLL_SECONDS):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            try:
                writer.write((head + body).encode())
                answer = await reader.read()
            finally:
                writer.close()
        return int(answer.split(b" ", 2)[1]), answer.partition(b"\r\n\r\n")[2]
    return 0, b""


async def plan_repeatedly(site: Site, until: float) -> None:
    """Tomorrow, at least once, so that a plan is being made for as long as the homes poll."""
    while time.monotonic() < until:
        command = (*_FAIRFEEDER, "day-ahead", str(site.file), "--local")
        planner = await asyncio.create_subprocess_exec(
            *command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        if await planner.wait() not in (0, 3):
            raise SystemExit("Planning failed.")


async def poll(site: Site, port: int, tokens: list[str], operator: str, seconds: float) -> None:
    seen: dict[str, datetime] = {}
    statuses, waits, sizes = Counter[int](), list[float](), list[int]()

    async def one(token: str, due: float) -> None:
        status, body = await ask(port, token, "/v1/home")
        waits.append(time.monotonic() - due)
        statuses[status] += 1
        sizes.append(len(body))
        if status == 200:
            changed_at = body.partition(b'"changed_at":"')[2].partition(b'"')[0].decode()
            seen.setdefault(changed_at, datetime.now(UTC))

    async def scrape() -> None:
        statuses[(await ask(port, operator, "/metrics"))[0]] += 1

    began, step, end = time.monotonic(), _POLL_SECONDS / len(tokens), np.inf
    async with asyncio.TaskGroup() as tasks:
        planner = tasks.create_task(plan_repeatedly(site, began + seconds))
        for number in range(int(_LONGEST_SECONDS / step)):
            due = began + number * step
            if planner.done():
                # A few seconds more, in which the last plan is taken up.
                end = min(end, due + 3)
            if due > end:
                break
            await asyncio.sleep(due - time.monotonic())
            tasks.create_task(one(tokens[number % len(tokens)], due))
            if number % round(_SCRAPE_SECONDS / step) == 0:
                tasks.create_task(scrape())
    delays = [(at - datetime.fromisoformat(stored)).total_seconds() for stored, at in seen.items()]
    median, high, highest = np.percentile(waits, [50, 99, 100]) * 1000
    print(
        f"{len(waits):,} polls in {time.monotonic() - began:.0f} s, of up to {max(sizes):,} bytes"
    )
    print(f"Errors: {statuses.total() - statuses[200]} {dict(statuses)}")
    print(f"Median {median:.1f} ms, 99th percentile {high:.1f} ms, longest {highest:.0f} ms")
    print(
        f"New plans: {len(delays) - 1}, each served within {max(delays[1:], default=np.nan):.2f} s"
    )


async def kill_among_reports(
    site: Site, port: int, homes: list[tuple[Member, str]], service: subprocess.Popen[str]
) -> None:
    began, acknowledged = datetime.now(UTC) - timedelta(seconds=1), set[tuple[str, float]]()

    async def report(device: str, token: str) -> None:
        for level in (watt_hours / 1000 for watt_hours in range(100)):
            body = json.dumps({"stored_kwh": level})
            if (await ask(port, token, f"/v1/home/devices/{device}", body))[0] != 200:
                return
            acknowledged.add((device, level))
            if len(acknowledged) == _REPORTS_BEFORE_KILL:
                service.kill()

    batteries = [(d.name, token) for m, token in homes for d in m.devices if d.kind == "battery"]
    await asyncio.gather(*(report(*each) for each in batteries))
    stored = {(r.device, r.stored_kwh) for r in read_reports(site.store, began, datetime.now(UTC))}
    was_killed = len(acknowledged) >= _REPORTS_BEFORE_KILL
    print(
        f"{len(batteries)} batteries reporting at once, {'' if was_killed else 'NOT '}killed: "
        f"{len(acknowledged):,} acknowledged, {len(acknowledged - stored)} lost"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=120, help="Of polling, at least.")
    options = parser.parse_args()
    now = datetime.now(ZoneInfo(TIMEZONE))
    with tempfile.TemporaryDirectory() as folder:
        site = load_site(
            write_demo_site(Path(folder), now.date(), 2, homes=options.homes, interval_minutes=15)
        )
        today = (*_FAIRFEEDER, "day-ahead", folder, "--date", "today", "--local")
        if subprocess.run(today, capture_output=True).returncode not in (0, 3):
            raise SystemExit("Planning failed.")
        members = read_community(site).members.values()
        homes = [(member, issue_token(site.store, member.name, now)) for member in members]
        operator, tokens = issue_token(site.store, None, now), [token for _, token in homes]
        command = (*_FAIRFEEDER, "web", folder, "--port", "0")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
            try:
                assert service.stdout is not None
                port = int(service.stdout.readline().rpartition(":")[2].strip("/\n"))
                asyncio.run(ask(port, "", "/health"))
                process, load = psutil.Process(service.pid), os.getloadavg()[0]
                process.cpu_percent()
                asyncio.run(poll(site, port, tokens, operator, options.seconds))
                print(
                    f"The service took {process.cpu_percent():.0f}% of a core and "
                    f"{process.memory_info().rss / 1e6:.0f} MB. Load on {os.cpu_count()} cores: "
                    f"{load:.1f} before, {os.getloadavg()[0]:.1f} after"
                )
                asyncio.run(kill_among_reports(site, port, homes, service))
            finally:
                service.kill()


if __name__ == "__main__":
    main()
