"""Sites that live in the present, and the processes that serve them."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter

from fairfeeder.flows.site.loading import load_site
from tests.support.sites import HOMES, SmallSite

ROOT = Path(__file__).resolve().parents[2]
ONE_DAY = timedelta(days=1)
SECRET = "T0B0hunter2"


def eventually(read, accept=bool, seconds=400, explain=str):
    began = time.monotonic()
    while not accept(found := read()):
        waited = time.monotonic() - began
        assert waited < seconds, f"{found}\n{explain()}"
        time.sleep(min(0.2 + waited / 20, 2))
    return found


class LiveSite(SmallSite):
    """Three homes in whichever zone has noon now, with data for the days around today."""

    def __init__(self, path, name=None, **schedule):
        super().__init__(path)
        now = datetime.now(UTC)
        self.zone = f"Etc/GMT{now.hour - 12:+d}"
        self.name = name or f"lane-{uuid.uuid4().hex[:8]}"
        self.edit("site.toml", "Europe/Berlin", self.zone)
        self.edit("site.toml", '"lane"', json.dumps(self.name))
        keys = {"gate_closure": "23:00", "max_delay_minutes": 60, **schedule}
        with (path / "site.toml").open("a") as file:
            file.write("\n[schedule]\n")
            file.writelines(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        self.day = self.site.day_of(now)
        starts = pd.date_range(
            self.site.period(self.day - 12 * ONE_DAY).start, periods=360, freq="h"
        ).tz_convert(self.zone)  # In UTC, one zone's days would look like stamps of ends.
        self.demand = pd.DataFrame([[4.0, 3.0, 5.0]] * len(starts), starts, HOMES)
        self.pv = pd.DataFrame({"cedar": 1.0}, starts)
        self.price = pd.DataFrame({"price": 80.0}, starts)
        for series in ("demand", "pv", "price"):
            self.write(f"{series}.csv", getattr(self, series))
        self.meter(self.demand, self.pv)

    @property
    def site(self):
        return load_site(self.path)

    def write(self, name, frame):
        """In one step, since a run may be reading."""
        super().write(f".{name}", frame)
        (self.path / f".{name}").replace(self.path / name)

    def edit(self, name, old, new):
        text = (self.path / name).read_text()
        assert old in text
        (self.path / f".{name}").write_text(text.replace(old, new, 1))
        (self.path / f".{name}").replace(self.path / name)

    def records(self, kind):
        """Oldest first, drafts included."""
        return [run.record for run in self.site.store.runs([kind])][::-1]

    def days(self, kind):
        """Each run's day, counted from today."""
        return sorted((record.day - self.day).days for record in self.records(kind))

    def flow_runs(self, client, flow, **criteria):
        return client.read_flow_runs(
            flow_filter=FlowFilter(name={"any_": [flow]}),
            flow_run_filter=FlowRunFilter(tags={"all_": [self.name]}, **criteria),
            sort="EXPECTED_START_TIME_ASC",
        )


class Webhook(ThreadingHTTPServer):
    """Keeps what is posted to it, after answering each of `refusals` once."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Keep)
        self.posts, self.refusals = [], []
        self.url = f"http://127.0.0.1:{self.server_port}/hooks/{SECRET}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def states(self):
        return [(post["flow"], post["state"]) for post in self.posts]


class _Keep(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.refusals.pop(0) if self.server.refusals else 204
        if status == 204:
            self.server.posts.append(body)
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *arguments):
        pass


class Process:
    def __init__(self, popen, log):
        self.popen, self.log = popen, log

    def output(self):
        return self.log.read_text()

    def until(self, read, accept=bool):
        def while_alive():
            assert self.popen.poll() is None, self.output()
            return read()

        return eventually(while_alive, accept, explain=self.output)

    def until_said(self, text, times=1):
        self.until(lambda: self.output().count(text) >= times)

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(300)


def offline_environment(folder):
    """With no word on telemetry, so that the product has to turn it off itself."""
    about_telemetry = ("TELEMETRY", "ANALYTICS", "DO_NOT_TRACK")
    kept = {k: v for k, v in os.environ.items() if not any(word in k for word in about_telemetry)}
    paths = str(Path(__file__).parent / "offline"), kept.get("PYTHONPATH")
    return kept | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "REFUSED_HOSTS": str(folder / "refused-hosts"),
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        "PREFECT_WORKER_QUERY_SECONDS": "1",
    }


@contextmanager
def started(folder, *arguments, **environment):
    """`python -m ...` in a process group of its own, which ends with the block."""
    log = folder / f"{uuid.uuid4().hex}.log"
    with (
        log.open("w") as output,
        subprocess.Popen(
            [sys.executable, "-m", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=folder,
            env=offline_environment(folder) | environment,
            start_new_session=True,
        ) as popen,
    ):
        try:
            yield Process(popen, log)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(popen.pid, signal.SIGKILL)
