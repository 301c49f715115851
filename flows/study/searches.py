"""What takes several trials to find: the best fixed limits, and the most PV that is hosted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fairfeeder.core.devices.model import unmet_price
from fairfeeder.flows.backtest.fixed_limits import RUNGS_PER_KW
from fairfeeder.flows.backtest.synthetic import added_kw
from fairfeeder.flows.study.trials import Outcome, Search, Trial

_LEAST_FACTOR, _MOST_FACTOR = 1 / 16, 64.0
_CLOSE_ENOUGH = 1.05
"""The ratio of the least PV that was not hosted to the most that was."""


def outcome_of(trial: Trial) -> Search[Outcome]:
    if trial.option.based_on == "fixed-limit":
        return (yield from _under_best_limits(trial))
    (outcome,) = yield [trial]
    return outcome


def _under_best_limits(trial: Trial) -> Search[Outcome]:
    """The highest limits that are safe or, if none are, that leave the fewest hours.

    The ladder says where they lie. Whole replays then confirm them, since with devices or taps the
    ladder is only near. A limit that the option itself gives stays as it is.
    """
    (climbed,) = yield [replace(trial, is_ladder=True)]
    if climbed.ladder is None:
        (failed,) = yield [trial]
        return failed
    ladder, given = climbed.ladder, trial.site.settings.backtest
    guess = _from_ladder(trial, ladder, climbed.allowed_hours)
    top, least_exporting = len(ladder) - 1, float(ladder.exporting_hours.min())
    allowed_hours = guess.allowed_hours
    if (most_kw := _most_drawn_kw(trial)) and given.device_limit_kw is None:
        export_kw = given.export_limit_kw
        export_kw = _limit_kw(guess.export_rung, top) if export_kw is None else export_kw
        highest = math.ceil(most_kw * RUNGS_PER_KW)
        found = yield from _highest(
            lambda rung: trial.imagining(
                device_limit_kw=_limit_kw(rung, highest), export_limit_kw=export_kw
            ),
            lambda outcome: max(outcome.importing_hours - guess.importing_hours, 0),
            min(guess.device_rung, highest),
            highest,
        )
        trial = trial.imagining(device_limit_kw=found.trial.site.settings.backtest.device_limit_kw)
        allowed_hours = max(climbed.allowed_hours, found.importing_hours + least_exporting)
    if given.export_limit_kw is not None:
        (outcome,) = yield [trial]
        return outcome
    return (
        yield from _highest(
            lambda rung: trial.imagining(export_limit_kw=_limit_kw(rung, top)),
            lambda outcome: max(outcome.hours_past - allowed_hours, 0),
            guess.export_rung,
            top,
        )
    )


@dataclass(frozen=True)
class _Guess:
    export_rung: int
    device_rung: int
    allowed_hours: float
    importing_hours: float
    """The part of them that is left to too much draw."""


def _from_ladder(trial: Trial, ladder: pd.DataFrame, allowed_hours: float) -> _Guess:
    """The hours that are allowed go to whichever limit costs more to lower."""
    exporting, rules = ladder.exporting_hours.to_numpy(), trial.site.settings.rules()
    if not _most_drawn_kw(trial):
        hours = exporting + ladder.importing_hours.to_numpy()
        allowed_hours = max(allowed_hours, hours.min())
        return _Guess(int(np.flatnonzero(hours <= allowed_hours)[-1]), 0, allowed_hours, np.inf)
    drawing = ladder.groupby("device_limit_kw").min()
    allowed_hours = max(allowed_hours, drawing.importing_hours.min() + exporting.min())
    choices = []
    for limit_kw, row in drawing.iterrows():
        if len(rungs := np.flatnonzero(exporting + row.importing_hours <= allowed_hours)):
            lacking_kwh = row.car_undelivered_kwh + row.heat_unmet_kwh
            cost = (
                unmet_price(rules) * lacking_kwh + rules.usual_dlmp * ladder.clipped_kwh[rungs[-1]]
            )
            choices.append((-round(cost, 2), round(limit_kw * RUNGS_PER_KW), int(rungs[-1])))
    _, device_rung, export_rung = max(choices)
    return _Guess(export_rung, device_rung, allowed_hours, allowed_hours - exporting[export_rung])


def _most_drawn_kw(trial: Trial) -> float:
    """No home's devices draw more. It is 0 on a street with none."""
    keys = trial.site.settings.backtest
    return float(trial.option.market.device_ratings_kw[0].max()) + added_kw(keys)


def _limit_kw(rung: int, top: int) -> float | None:
    return None if rung >= top else rung / RUNGS_PER_KW


def _highest(
    at: Callable[[int], Trial], excess: Callable[[Outcome], float], guess: int, top: int
) -> Search[Outcome]:
    """The highest rung with no excess, by growing steps from the guess and then by halves.

    If even the lowest has some, it is the highest of those tried that has least.
    """
    tried: dict[int, Outcome] = {}
    wanted, step = sorted({guess, min(guess + 1, top)}), 1
    while wanted:
        tried |= dict(zip(wanted, (yield [at(rung) for rung in wanted]), strict=True))
        good = max((rung for rung in tried if excess(tried[rung]) == 0), default=-1)
        bad = min((rung for rung in tried if rung > good), default=top + 1)
        step *= 3
        if bad - good == 1:
            break
        if good < 0 or bad > top:
            wanted = [max(bad - step, 0) if good < 0 else min(good + step, top)]
        else:
            wanted = [(good + bad) // 2]
    return tried[
        min(tried, key=lambda rung: (np.nan_to_num(excess(tried[rung]), nan=np.inf), -rung))
    ]


def is_hosted(outcome: Outcome) -> bool:
    most_pct = outcome.trial.site.settings.study.max_pv_lost_pct
    return outcome.is_safe and outcome.pv_lost_pct <= most_pct + 1e-9


def hosting(trial: Trial) -> Search[dict[float, Outcome]]:
    """By the factor on every roof's PV, which is doubled or halved, and then bisected."""
    tried: dict[float, Outcome] = {}
    factor = 1.0
    while _LEAST_FACTOR <= factor <= _MOST_FACTOR:
        outcome = tried[factor] = yield from outcome_of(trial.imagining(pv_factor=factor))
        good = max((each for each in tried if is_hosted(tried[each])), default=0.0)
        bad = min((each for each in tried if each > good), default=math.inf)
        # Less PV is no cure for too much draw.
        is_hopeless = not good and not outcome.importing_hours <= outcome.allowed_hours
        if is_hopeless or not outcome.figures["pv_kwh"] > 0 or bad <= good * _CLOSE_ENOUGH:
            break
        is_bracketed = good > 0 and bad < math.inf
        factor = round(math.sqrt(good * bad), 4) if is_bracketed else 2 * good or bad / 2
    return dict(sorted(tried.items()))
