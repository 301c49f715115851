"""However the chunks are handed out, and whoever is killed on the way, the results are the same."""

import json
import os
import socket
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.backtest import dispatch
from fairfeeder.flows.backtest.chunk import replay_chunk
from tests.flows.backtest.streets import Street, assert_same_tables, newest_tables
from tests.support.cli import run

pytest.importorskip("prefect_dask", reason="needs the dask extra")
psutil = pytest.importorskip("psutil")

DAYS = 8
PATIENCE_SECONDS = 600
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    site = Street(tmp_path_factory.mktemp("street"), DAYS)
    site.backtest()
    return newest_tables(site.path)


@pytest.fixture
def site(tmp_path):
    return Street(tmp_path / "street", DAYS)


@contextmanager
def started(log, *arguments):
    """A Python module as a process, which is gone after the block along with its children."""
    command = [sys.executable, "-m", *map(str, arguments)]
    with log.open("w") as output, psutil.Popen(command, stdout=output, stderr=output) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for each in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()


def until(found, process, log):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := found()):
        assert process.poll() is None, log.read_text()
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.01)
    return value


def saved(site):
    with suppress(OSError):
        return list(site.store.glob(".backtests/*/2*/chunk.json"))


def succeeds(process, log):
    assert process.wait(PATIENCE_SECONDS) == 0, log.read_text()
    assert "Traceback" not in log.read_text()


@pytest.fixture
def halted(tmp_path, monkeypatch):
    """The file that appears when a process that has loaded `halting` stops."""
    monkeypatch.setenv("HALTED", str(tmp_path / "halted"))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    return tmp_path / "halted"


def test_a_run_that_is_killed_resumes(site, expected, tmp_path, halted):
    log = tmp_path / "log"
    with started(log, "halting", *site.arguments, "--local") as process:
        until(halted.exists, process, log)
        process.kill()
    assert not (site.store / "backtest").exists()
    assert "Resuming: 2 of 8 days" in run(*site.arguments, "--local").err
    assert_same_tables(newest_tables(site.path), expected)
    assert not list(site.store.glob(".*/*"))


def test_one_worker_on_loopback_is_replaced_when_killed(
    site, expected, tmp_path, halted, monkeypatch
):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", '["halting"]')
    log = tmp_path / "log"
    with started(log, "fairfeeder", *site.arguments, "--local", "--workers", 1) as process:
        until(halted.exists, process, log)
        (worker,) = (c for c in process.children() if "spawn_main" in " ".join(c.cmdline()))
        assert len(saved(site)) == 1
        sockets = [*process.net_connections(), *worker.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        worker.kill()
        succeeds(process, log)
    assert_same_tables(newest_tables(site.path), expected)


def completed_tasks(client, site):
    flow_runs = client.read_flow_runs()
    (ours,) = (each for each in flow_runs if each.parameters.get("site", "").startswith(str(site)))
    assert ours.state.is_completed()
    runs = (each for each in client.read_task_runs() if each.flow_run_id == ours.id)
    return {each.name for each in runs if each.state.is_completed()}


def test_two_workers_through_prefect(site, expected, tmp_path, through_prefect):
    log = tmp_path / "log"
    with started(log, "fairfeeder", *site.arguments, "--workers", 2) as process:
        succeeds(process, log)
    assert_same_tables(newest_tables(site.path), expected)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while len(names := completed_tasks(through_prefect, site)) < 4 and time.monotonic() < deadline:
        time.sleep(0.5)
    assert len(names) == 4
    assert "2024-05-23 to 2024-05-24" in names


def test_a_separate_scheduler_that_loses_a_worker(site, expected, tmp_path, through_prefect):
    log, contact = tmp_path / "log", tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def dask(name, role, *options):
            command = "dask", role, *ON_LOOPBACK, "--scheduler-file", contact, *options
            return stack.enter_context(started(tmp_path / name, *command))

        scheduler = dask("scheduler", "scheduler", "--port", 0)
        until(
            lambda: contact.exists() and contact.read_text().endswith("}"),
            scheduler,
            tmp_path / "scheduler",
        )
        workers = [dask(name, "worker", "--no-nanny", "--nthreads", 1) for name in "ab"]
        for name, worker in zip("ab", workers, strict=True):
            file = tmp_path / name
            until(lambda file=file: "Registered to" in file.read_text(), worker, file)
        # Frozen, this worker is handed chunks that it never finishes.
        workers[0].suspend()
        address = json.loads(contact.read_text())["address"]
        with started(log, "fairfeeder", *site.arguments, "--dask", address) as process:
            until(lambda: saved(site) or process.poll(), workers[1], tmp_path / "b")
            workers[0].kill()
            succeeds(process, log)
    assert_same_tables(newest_tables(site.path), expected)


def test_the_flow_runs_chunks_as_tasks_without_dask(tmp_path, through_prefect):
    site = Street(tmp_path, days=2)
    local = site.backtest()
    expected = newest_tables(site.path)
    assert site.backtest(local=False).run != local.run
    assert_same_tables(newest_tables(site.path), expected)
    artifacts = [each.data for each in through_prefect.read_artifacts()]
    assert any("| no-market | balanced |" in str(text) for text in artifacts)


def test_a_scheduler_that_does_not_answer_is_explained(site, monkeypatch):
    monkeypatch.setattr(dispatch, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        ran = run(*site.arguments, "--local", "--dask", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert ran.code == 1
    assert "Cannot reach the Dask scheduler" in ran.err


def test_workers_without_the_extra_name_it(site, monkeypatch):
    monkeypatch.setattr(dispatch, "find_spec", lambda name: None)
    ran = run(*site.arguments, "--workers", 2)
    assert ran.code == 1
    assert "fairfeeder[dask]" in ran.err


@pytest.mark.parametrize(
    ("difference", "words"),
    [
        (lambda chunk: {"stamp": chunk.stamp | {"software": "0.0.1"}}, "the same release"),
        (lambda chunk: {"folder": chunk.folder / "unmounted" / "days"}, "cannot see the store"),
    ],
)
def test_a_worker_says_what_it_does_not_share(site, monkeypatch, difference, words):
    def elsewhere(chunk, *more):
        replay_chunk(replace(chunk, **difference(chunk)), *more)

    monkeypatch.setattr(dispatch, "replay_chunk", elsewhere)
    with pytest.raises(FairfeederError, match=words):
        site.backtest()
