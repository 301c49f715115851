"""What each section of the benchmark measures, and at which sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

from benchmarks.speed import processes, solvers
from benchmarks.speed.cases import Cases, site_cases
from benchmarks.speed.generated import DAY
from benchmarks.speed.markdown import Table
from fairfeeder.example.demo import write_demo_site


@dataclass(frozen=True)
class Sections:
    scratch: Path
    site: Path | None
    day: date | None
    feeder: Path | None
    quick: bool

    @property
    def _repeats(self) -> int:
        return 1 if self.quick else 3

    @property
    def _days(self) -> int:
        """How many days are searched for congested intervals."""
        return (40 if self.site else 10) // (10 if self.quick else 1)

    @cached_property
    def _site(self) -> Path:
        return self.site or write_demo_site(self.scratch / "demo", self.day or DAY, self._days)

    @cached_property
    def _cases(self) -> Cases:
        return site_cases(self._site, self.day or (None if self.site else DAY), self._days)

    def peers(self) -> Iterator[Table]:
        yield solvers.beside_peers(self._cases, self._repeats, 3 if self.quick else 40)

    def sizes(self) -> Iterator[Table]:
        bus_counts = (37, 100) if self.quick else (37, 100, 200, 500, 1000, 2000)
        yield solvers.beside_ipopt(bus_counts, self._repeats)

    def growth(self) -> Iterator[Table]:
        buses = (100, 300) if self.quick else (100, 1000, 10_000, 50_000)
        yield solvers.growth("Growth with buses", [(count, 50) for count in buses], self._repeats)
        aggregators = (30, 100) if self.quick else (30, 100, 300, 1000, 3000)
        sizes = [(2 * aggregators[-1], count) for count in aggregators]
        yield solvers.growth("Growth with aggregators", sizes, self._repeats)

    def households(self) -> Iterator[Table]:
        if self.quick:
            yield processes.by_households((100, 1000), ("csv",), 1)
        else:
            yield processes.by_households((1000, 10_000, 100_000), ("csv", "parquet"), 1)

    def large(self) -> Iterator[Table]:
        yield processes.large_feeder(self.feeder, 2000 if self.quick else 10_000)

    def commands(self) -> Iterator[Table]:
        day = self.day or self._cases.tightest_day
        yield processes.start_up(self._site, self._cases.name, day, self._repeats)
