"""Running a daily job for one day, or for a range of them."""

from pathlib import Path

import typer

from fairfeeder import terminal
from fairfeeder.core.errors import FairfeederError, InputError, Problem
from fairfeeder.flows.site.overrides import Overrides

_BAD_INPUT = 2


def run_days(
    job_name: str,
    site: Path,
    overrides: Overrides,
    days: tuple[str | None, str | None, str | None],
    options: tuple[bool, bool, bool],
) -> None:
    """`days` are --date, --from and --to, and `options` --draft, --replace and --local."""
    date, first_day, last_day = days
    if [day is not None for day in days] not in ([True, False, False], [False, True, True]):
        fix = "Give --date DAY, or both --from DAY and --to DAY."
        raise InputError(Problem("", "--date", "It is not clear which days are meant.", fix))
    with terminal.prefect_starting(options[-1]):
        from fairfeeder.flows import jobs
        from fairfeeder.readers.days import listed_days

        job = getattr(jobs, job_name)
        if first_day is None or last_day is None:
            terminal.finish(job(site, overrides, date, *options))
            return
        failed, not_optimal, said = [], 0, set[str]()
        for day, result in jobs.day_by_day(job, site, overrides, (first_day, last_day), *options):
            if isinstance(result, FairfeederError):
                failed.append(day)
                terminal.complain(f"{day}: {result}")
                continue
            assert result.run is not None
            record, not_optimal = result.run.record, not_optimal + result.not_optimal
            remarks = [", as a draft"] * record.draft
            remarks += [f", {result.not_optimal} intervals not optimal"] * bool(result.not_optimal)
            terminal.say(f"{day}: stored run {record.id}{''.join(remarks)}")
            for warning in (text for text in record.warnings if text not in said):
                terminal.complain(f"Warning, {day}: {warning}")
            said.update(record.warnings)
    if failed:
        terminal.complain(f"Nothing was stored for {listed_days(failed)}.")
    if failed or not_optimal:
        raise typer.Exit(_BAD_INPUT if failed else terminal.NOT_OPTIMAL)
