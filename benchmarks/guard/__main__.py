"""The guard's three benchmarks.

    python -m benchmarks.guard backtest SITE FIRST_DAY LAST_DAY [--curve] [--set KEY=VALUE]
    python -m benchmarks.guard day [--homes N] [--seed N]
    python -m benchmarks.guard load [--homes N] [--seconds S] [--period S]

`--curve` gives every inverter volt-var over the last 0.01 pu of the site's band, at night too.
"""

import argparse
from pathlib import Path

from benchmarks.guard import day, load, replays
from fairfeeder.flows.site.overrides import parse_overrides

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
commands = parser.add_subparsers(dest="command", required=True)
replaying, playing, loading = map(commands.add_parser, ("backtest", "day", "load"))
replaying.add_argument("site", type=Path)
replaying.add_argument("days", nargs=2)
replaying.add_argument("--curve", action="store_true")
replaying.add_argument("--set", action="append")
playing.add_argument("--homes", type=int, default=30)
playing.add_argument("--seed", type=int, default=0)
loading.add_argument("--homes", type=int, default=1000)
loading.add_argument("--seconds", type=float, default=120)
loading.add_argument("--period", type=float, default=10)
loading.add_argument("--own-kw", type=float, default=1.5, help="Each home's use, on average.")
options = parser.parse_args()
if options.command == "backtest":
    replays.run(options.site, options.days, options.curve, dict(parse_overrides(options.set)))
elif options.command == "day":
    day.run(options.homes, options.seed)
else:
    load.run(options.homes, options.seconds, options.period, options.own_kw)
