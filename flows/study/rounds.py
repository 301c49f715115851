"""Running searches side by side, in rounds. Each round reads the days once for all its trials."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import batched
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from fairfeeder.flows.backtest import checkpoints
from fairfeeder.flows.backtest.checkpoints import digest
from fairfeeder.flows.backtest.dispatch import Tasks, dispatch, one_cluster
from fairfeeder.flows.backtest.job import nothing_replayed, spans_of
from fairfeeder.flows.backtest.request import Request
from fairfeeder.flows.backtest.synthetic import with_synthetic_devices
from fairfeeder.flows.backtest.totals import combine
from fairfeeder.flows.backtest.what_if import Street, weakened
from fairfeeder.flows.planning.day_count import days_done
from fairfeeder.flows.stored.device_tables import fleet_table
from fairfeeder.flows.study.batch import Batch, Variant, by_home, replay_batch
from fairfeeder.flows.study.trials import Outcome, Search, Trial
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.storage.backtest_tables import DAYS

_MOST_AT_ONCE = 24
"""Trials in a batch, each of which holds a factorised feeder."""

logger = logging.getLogger("fairfeeder")


@dataclass
class Streets:
    """Each trial's street. Homes are picked for synthetic devices once."""

    request: Request
    _fleets: dict[tuple[str, int, int], Fleet | None] = field(default_factory=dict)

    def of(self, trial: Trial) -> Street:
        market, keys = trial.option.market, trial.site.settings.backtest
        if (key := (trial.option.name, keys.cars, keys.batteries)) not in self._fleets:
            imagined = replace(market, site=trial.site)
            self._fleets[key] = with_synthetic_devices(imagined, self.request.first_day)
        feeder = weakened(market.feeder, keys.impedance_factor)
        return Street(trial.site, feeder, market.roster, self._fleets[key])


class Rounds:
    """The first trial that is asked for says which days count: those that it could replay."""

    def __init__(
        self, streets: Streets, tasks: Tasks, stamp: dict[str, str], folder: Path, held: ExitStack
    ) -> None:
        """Workers, once they are needed, are `held` until the study ends."""
        self._streets, self._request = streets, streets.request
        self._tasks, self._stamp, self._folder, self._held = tasks, stamp, folder, held
        self._outcomes: dict[str, Outcome] = {}
        self._readers: dict[str, dict[Any, Any]] = {}
        self._count, self._skipped = 0, list[str]()
        self.days = DAYS.schema.empty_table()
        self.known_in_advance: set[str] = set()
        self._forget_what_is_outdated()

    def _forget_what_is_outdated(self) -> None:
        changed = set()
        for folder in list(self._folder.iterdir()):
            note = checkpoints.intact_note(folder)
            if note is None or note.stamp != self._stamp:
                shutil.rmtree(folder, ignore_errors=True)
                found = note.stamp if note else self._stamp
                changed |= {key for key, _ in set(found.items()) ^ set(self._stamp.items())}
        if changed:
            logger.warning(
                "Changed since this study was interrupted: %s. Its days are replayed again.",
                ", ".join(sorted(changed)),
            )

    def answers(self, searches: Sequence[Search[Any]]) -> list[Any]:
        answers: list[Any] = [None] * len(searches)
        asked = {at: next(search) for at, search in enumerate(searches)}
        while asked:
            trials = {trial.key: trial for each in asked.values() for trial in each}
            if new := [trial for key, trial in trials.items() if key not in self._outcomes]:
                self._run(new)
            for at, own in list(asked.items()):
                try:
                    outcomes = [replace(self._outcomes[trial.key], trial=trial) for trial in own]
                    asked[at] = searches[at].send(outcomes)
                except StopIteration as ended:
                    answers[at] = ended.value
                    del asked[at]
        return answers

    def _run(self, trials: list[Trial]) -> None:
        groups: dict[str, list[tuple[Trial, Street]]] = defaultdict(list)
        for trial in trials:
            street = self._streets.of(trial)
            groups[_reading_key(trial, street)].append((trial, street))
        work = [
            (group, self._batches(key, group))
            for key, whole in groups.items()
            for group in batched(whole, _MOST_AT_ONCE, strict=False)
        ]
        self._count += 1
        self._replay([batch for _, batches in work for batch in batches], len(trials))
        for group, batches in work:
            for at, (trial, _) in enumerate(group):
                outcome = _gathered(trial, at, batches)
                if not self._outcomes:
                    self._count_the_days_of(outcome, batches)
                self._outcomes[trial.key] = outcome.without(self._skipped)
        # Each holds its files' readings, so only those of the site as it is are worth keeping.
        self._readers = dict(list(self._readers.items())[:1])

    def _batches(self, key: str, group: Sequence[tuple[Trial, Street]]) -> list[Batch]:
        reading, request = group[0][0].option.reading, self._request
        variants = tuple(
            Variant(street, trial.policy, trial.option.contracts, trial.is_ladder)
            for trial, street in group
        )
        name = digest([self._stamp, [trial.key for trial, _ in group]])
        spans = spans_of(group[0][1], replace(request, policies=("balanced",)))
        readers = self._readers.setdefault(key, {})
        return [
            Batch(
                reading,
                variants,
                days,
                days[0] == request.first_day,
                self._stamp,
                self._folder / f"{days[0]}-{name}",
                {} if request.is_parallel else readers,
            )
            for days in spans
        ]

    def _replay(self, batches: list[Batch], trial_count: int) -> None:
        left = [batch for batch in batches if not batch.folder.is_dir()]
        total = sum(len(batch.days) for batch in batches)
        if done := total - sum(len(batch.days) for batch in left):
            logger.info("Resuming round %d: %d of %d days are done.", self._count, done, total)
        if not left:
            return
        self._request = self._held.enter_context(one_cluster(self._request))
        label = f"Study, round {self._count} ({trial_count} replay{'s' * (trial_count > 1)})"
        with (
            days_done(label, total, done) as advance,
            closing(dispatch(self._request, left, self._tasks, advance, replay_batch)) as work,
        ):
            for _ in work:
                pass

    def _count_the_days_of(self, reference: Outcome, batches: list[Batch]) -> None:
        read = pa.concat_tables(checkpoints.read_table(each.folder, "days") for each in batches)
        problems = reference.problems.to_dict()
        rows = [
            row | {"replayed": row["day"] not in problems, "problem": problems.get(row["day"])}
            for row in read.to_pylist()
        ]
        self.days, self._skipped = pa.Table.from_pylist(rows, DAYS.schema), list(problems)
        for batch in batches:
            self.known_in_advance.update(checkpoints.read_note(batch.folder).known_in_advance)
        if len(problems) == len(rows):
            # A source that did not answer may do so next time, so there is nothing to resume.
            shutil.rmtree(self._folder)
            self._folder.mkdir()
            raise nothing_replayed(self.days)


def _reading_key(trial: Trial, street: Street) -> str:
    fleet = street.fleet
    devices = fleet and (fleet_table(fleet).to_pydict(), trial.site.settings.feeder.path)
    return digest([trial.option.reading.settings.model_dump(), devices])


def _gathered(trial: Trial, at: int, batches: list[Batch]) -> Outcome:
    def parts(name: str) -> list[pa.Table]:
        return [
            checkpoints.read_table(batch.folder, f"{at}-{name}")
            for batch, tables in zip(batches, saved, strict=True)
            if f"{at}-{name}" in tables
        ]

    saved = [checkpoints.read_note(batch.folder).checksums for batch in batches]
    days = pa.concat_tables(parts("figures")).to_pandas().set_index("day")
    count = len(trial.option.market.roster.households)
    totals = {day: part[day].to_numpy() for part in parts("bills") for day in part.column_names}
    bills = pd.DataFrame(list(totals.values()), list(totals), range(count), float)
    homes = [part.to_pandas() for part in parts("homes")]
    unknown = pd.DataFrame(float("nan"), range(count), ["pv_kwh", "highest_pv_kw", "is_net"])
    ladders = parts("ladder")
    ladder = combine("fixed_limits", ladders).to_pandas() if ladders else None
    return Outcome(trial, days, bills, by_home(homes) if homes else unknown, ladder)
