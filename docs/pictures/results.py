"""Pictures that the commands draw themselves, and the demo site that several pictures show."""

from datetime import date, timedelta
from functools import cache
from pathlib import Path

import fairfeeder
from fairfeeder.example.demo import write_demo_site
from tests.support.cli import run

DEMO_DAY = date(2026, 6, 17)


def command(*arguments: object) -> str:
    """What a command prints. A picture of a failure is not wanted."""
    ran = run(*arguments)
    if ran.code:
        raise SystemExit(ran.err)
    return ran.out.strip()


@cache
def demo_site() -> Path:
    """Yesterday is billed, and today and tomorrow are planned, as on any afternoon."""
    site = write_demo_site(Path("demo"), DEMO_DAY, days=2).parent
    for offset in (-1, 0, 1):
        fairfeeder.day_ahead(site, DEMO_DAY + timedelta(offset))
    fairfeeder.settle(site, DEMO_DAY - timedelta(1))
    return site


def front() -> bytes:
    command("front", demo_site(), "--at", f"{DEMO_DAY}T21:00", "--output", "front.png")
    return Path("front.png").read_bytes()


def paper_figure(number: int) -> bytes:
    if not Path("paper").exists():
        command("paper", "paper")
    return Path("paper", f"figure{number}.png").read_bytes()
