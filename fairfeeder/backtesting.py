"""Starting a backtest, for the command and the API alike. Heavy imports wait for the call."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from fairfeeder.api import Overrides, Result, _result, _texts

if TYPE_CHECKING:
    from flows.backtest.request import Request
    from flows.site import Site
    from flows.steps import JobResult


def backtest(
    site: str | Path,
    first_day: dt.date | str,
    last_day: dt.date | str,
    *,
    policies: Sequence[str] = (),
    workers: int | None = None,
    dask: str | None = None,
    stored: bool = False,
    overrides: Overrides = None,
    local: bool = True,
) -> Result:
    """Replay past days, both ends included, under each policy and with no market."""
    from flows.backtest.request import make_request
    from flows.site import load_site

    texts = _texts(overrides)
    opened = load_site(site, texts)
    request = make_request(opened, first_day, last_day, policies, stored, workers, dask)
    return _result(start(opened, texts, request, local))


def start(site: Site, overrides: Sequence[str], request: Request, local: bool) -> JobResult:
    from flows.backtest.dispatch import require_dask
    from flows.backtest.job import carry_out

    if local:
        return carry_out(site, request)
    require_dask(request)

    from flows.backtest.prefect_flow import backtest_flow
    from flows.prefect_flows import conceal
    from flows.server import prefect_server

    options = {**vars(request), "policies": list(request.policies)}
    with prefect_server():
        # Called directly, a flow gives the data of the state that it ends in.
        result = backtest_flow(str(site.file), overrides=conceal(overrides), **options)
        return cast("JobResult", result)
