"""The page on the store, followed to the letter."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock, Timeout

from tests.support.cli import run
from tests.support.sites import DAY, SmallSite

PAGE = (Path(__file__).parents[2] / "docs" / "store.md").read_text("utf-8")
BACK_UP, RESTORE, VERIFY, COMPACT = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)

pytestmark = pytest.mark.skipif(not shutil.which("flock"), reason="needs flock")


def follow(block):
    for line in block.splitlines():
        if line.startswith("fairfeeder "):
            assert (ran := run(*line.split()[1:])).code == 0, ran.err
        else:
            subprocess.run(line.split(), check=True)
            ran = None
    return ran


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = SmallSite(tmp_path / "mill-lane", min_voltage=0.97)
    site.plan()
    return site


@pytest.mark.slow
def test_a_restored_site_gives_the_same_statements(site):
    for scale, clock in ((1.3, "10:00"), (1.7, "18:00")):
        site.meter(scale * site.demand, site.pv)
        site.correct(clock)
    site.settle()
    shown = re.search(r"```text\n\.\.\.(.*?)```", PAGE, re.DOTALL)[1]
    assert follow(VERIFY).out.endswith(shown)
    follow(COMPACT)
    state = "statements", site, "--month", f"{DAY:%Y-%m}", "--skip-unplanned"
    assert run(*state).code == 0
    before = site.table("statements")
    follow(BACK_UP)
    shutil.rmtree(site.store / "shared")
    assert run("verify", site).code == 1
    follow(RESTORE)
    site.settle()
    assert run(*state, "--close").code == 0
    assert site.table("statements").equals(before)


def test_the_backups_lock_is_the_one_that_writers_take(site):
    assert (site.store / ".lock").exists()
    waiting = [sys.executable, "-c", "print(flush=True); input()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*BACK_UP.split()[:2], *waiting], **pipes) as backup:
        backup.stdout.readline()
        with pytest.raises(Timeout), FileLock(site.store / ".lock", timeout=0.1):
            pass
        backup.communicate(b"\n")
