"""Time fairfeeder beside general solvers and at scale, and print Markdown tables."""

import argparse
import os
import platform
import sys
import tempfile
from collections.abc import Sequence
from datetime import date
from importlib.metadata import version
from pathlib import Path

SECTIONS = {
    "peers": "congested intervals of the site beside IPOPT, SLSQP and pandapower",
    "sizes": "beside IPOPT from 37 to 2,000 buses",
    "growth": "growth with buses and with aggregators",
    "households": "the whole process from 1,000 to 100,000 households",
    "large": "the whole process for 10,000 homes on a large feeder",
    "commands": "the whole process of --help, and of day-ahead --local on the site",
}
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LIBRARIES = ("numpy", "scipy", "casadi", "pandapower")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:12}{text}" for name, text in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("site", nargs="?", type=Path, help="a site, which is only read (default: the demo)")
    add("--only", action="append", choices=SECTIONS, metavar="SECTION", help="may be repeated")
    add(
        "--date",
        type=date.fromisoformat,
        metavar="DAY",
        help="the day to plan, and the first of 40 to search for congested intervals "
        "(default: search from the first day with forecasts, and plan the tightest)",
    )
    add(
        "--feeder",
        type=Path,
        metavar="FILE",
        help="for `large`: an OpenDSS, pandapower or "
        "MATPOWER file with loads (default: a synthetic feeder)",
    )
    add("--quick", action="store_true", help="small sizes, to see that everything runs")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    # BLAS reads these as it loads, so NumPy and casadi are imported only afterwards.
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    from benchmarks.speed.sections import Sections
    from fairfeeder.core.errors import FairfeederError, InputError

    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    print(
        f"{_processor()}, {os.cpu_count()} cores, one BLAS thread; {platform.system()}, "
        f"Python {platform.python_version()}, {libraries}.\n"
    )
    with tempfile.TemporaryDirectory() as scratch:
        sections = Sections(
            Path(scratch), options.site, options.date, options.feeder, options.quick
        )
        try:
            for name in options.only or SECTIONS:
                for table in getattr(sections, name)():
                    print(table, flush=True)
        except FairfeederError as error:
            print(error, file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
    return 0


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


if __name__ == "__main__":
    sys.exit(main())
