"""Check and time a site's plans with devices. The site is only read, and needs a CSV feeder.

  days      plan every day; check regret with another solver, and the limits with pandapower
  markets   one day under each policy, utility, supply mode and interval length
  peers     one day's efficient plan beside IPOPT and, if it is installed, PyPSA with HiGHS
  piqp      every day's programs, solved by the interior-point code and by PIQP
  growth    one day with more and more homes, and as a whole process

The one day is the first, unless --date names another.
"""

import argparse
import os
from datetime import date
from pathlib import Path

SECTIONS = ("days", "markets", "peers", "piqp", "growth")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.devices",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("site", type=Path)
    parser.add_argument("first_day", type=date.fromisoformat)
    parser.add_argument("last_day", type=date.fromisoformat)
    parser.add_argument("--date", type=date.fromisoformat)
    parser.add_argument("--only", action="append", choices=SECTIONS, help="may be repeated")
    parser.add_argument("--times", type=int, nargs="+", default=[10], help="for `growth`")
    options = parser.parse_args(arguments)
    # BLAS reads these as it loads, so NumPy and casadi are imported only afterwards.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    from benchmarks.devices import days, one_day, same_programs

    site, day = options.site, options.date or options.first_day
    sections = {
        "days": lambda: [days.every_day(site, options.first_day, options.last_day)],
        "markets": lambda: [days.every_market(site, day)],
        "peers": lambda: [one_day.beside_peers(site, day)],
        "piqp": lambda: [same_programs.beside_piqp(site, options.first_day, options.last_day)],
        "growth": lambda: [one_day.growth(site, day, options.times), one_day.whole(site, day)],
    }
    for name in options.only or SECTIONS:
        print(*sections[name](), sep="\n", flush=True)


if __name__ == "__main__":
    main()
