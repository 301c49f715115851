"""Time and memory of a study, with and without --hosting, beside one backtest of the same days.

python -m benchmarks.study SITE --from DAY --to DAY [--set KEY=VALUE]...
"""

import argparse
import tempfile

from benchmarks.backtest import measure

RUNS = {"backtest": [], "study": [], "study --hosting": ["--hosting"]}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site")
    parser.add_argument("--from", dest="first_day", required=True)
    parser.add_argument("--to", dest="last_day", required=True)
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args(arguments)
    shared = [given.site, "--from", given.first_day, "--to", given.last_day, "--local"]
    shared += [f"--set={text}" for text in given.set]
    print("| Command | Seconds | CPU seconds | Time ratio | CPU ratio | Peak MB |")
    print("|---|" + "---:|" * 5)
    first = None
    for name, options in RUNS.items():
        with tempfile.TemporaryDirectory() as scratch:
            command = [name.split()[0], *shared, *options, f"--set=store='{scratch}'"]
            cost = measure([*command, *([] if first is None else ["--output", scratch])])
        first = first or cost
        print(
            f"| `{name}` | {cost.seconds:.0f} | {cost.cpu_seconds:.0f} "
            f"| {cost.seconds / first.seconds:.1f} | {cost.cpu_seconds / first.cpu_seconds:.1f} "
            f"| {cost.megabytes:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
