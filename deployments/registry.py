"""Keeping a server's deployments in step with the site files."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import UUID

import httpx
from prefect.client.schemas.responses import DeploymentResponse
from prefect.deployments.runner import DeploymentApplyError
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.states import Scheduled

from fairfeeder.core.errors import FairfeederError, InputError
from fairfeeder.deployments import entrypoints
from fairfeeder.deployments.definitions import Definition, define
from fairfeeder.deployments.hosting import Host
from fairfeeder.deployments.sites import OWN_NAME, ServedSite, clashes, is_served
from fairfeeder.flows.orchestration import backlog, recovery
from fairfeeder.flows.orchestration.alerts import Alert, note, raise_alert
from fairfeeder.flows.orchestration.names import TAG, deployment_name
from fairfeeder.flows.orchestration.parameters import revealed
from fairfeeder.flows.orchestration.server import ServerError
from fairfeeder.flows.site.loading import Site, load_site, read_site

_LONGEST_REASON = 300


class DeploymentRefusedError(ServerError):
    """The server will not take a further deployment."""


class Registration:
    """One site's deployments on one server."""

    def __init__(self, served: ServedSite, host: Host, runner: Runner) -> None:
        self.served = served
        self._host, self._client, self._runner = host, host.client, runner
        self._ids: dict[Definition, UUID] = {}
        self._wanted: list[Definition] = []
        self._complaint: str | None = None

    def require_free_name(self, site: Site) -> None:
        name = deployment_name(site)
        if any(definition.name == name for definition in self._ids):
            return
        with suppress(ObjectNotFound):
            existing = self._client.read_deployment_by_name(f"day-ahead/{name}")
            if holder := self._holder(existing, site):
                message = f"The deployment day-ahead/{name} on this server belongs to {holder}."
                fix = f"{OWN_NAME} Or delete the other's deployments."
                raise InputError(site.problem("name", message, fix))

    def _holder(self, existing: DeploymentResponse, site: Site) -> str | None:
        if existing.work_pool_name:
            return f"the work pool {existing.work_pool_name}"
        if TAG not in existing.tags:
            return "another program"
        file = existing.parameters.get("site", "")
        if Path(file) == site.file:
            return None
        other, _ = read_site(file, revealed(existing.parameters.get("overrides")))
        if other is None:
            # It has moved, unless it is being served from another machine.
            polled = self._host.is_configured and existing.status == "READY"
            return f"{file}, which was being served a minute ago" if polled else None
        if deployment_name(other) != existing.name:
            return None
        return file if self._host.is_configured or is_served(other) else None

    def start(self) -> None:
        """Register, close what an outage left open, and ask for whatever it left undone."""
        site, now = self.served.site, datetime.now(UTC)
        recovery.crash_interrupted(self._client, deployment_name(site))
        self._register(define(site, self.served.overrides))
        ids = {definition.flow.name: found for definition, found in self._ids.items()}
        recovery.skip_waiting(self._client, ids["catch-up"], now)
        if self._is_active(ids["catch-up"]):
            at_once = {"head_start_minutes": 0}
            self._client.create_flow_run_from_deployment(ids["catch-up"], parameters=at_once)
        if "monitor" not in ids:
            return
        recovery.skip_waiting(self._client, ids["monitor"], now)
        # This interval's check, or the event that it emitted, may have been lost.
        at = backlog.interval_start(site, now)
        in_time = not backlog.is_stale(site, at, now + timedelta(minutes=1))
        if in_time and self._is_active(ids["monitor"]):
            self._client.create_flow_run_from_deployment(
                ids["monitor"], state=Scheduled(scheduled_time=at)
            )

    def _is_active(self, deployment_id: UUID) -> bool:
        return any(each.active for each in self._client.read_deployment(deployment_id).schedules)

    def refresh(self, others: Sequence[Site]) -> None:
        """Follow an edit of the site file. A faulty one leaves the schedules as they are."""
        file = self.served.site.file
        try:
            site = load_site(file, self.served.overrides)
            if problems := clashes(site, others):
                raise InputError(problems)
            self.require_free_name(site)
            definitions = define(site, self.served.overrides)
            self.served.change_to(site)
        except (FairfeederError, OSError) as error:
            self._complain(" ".join(str(error).splitlines()))
            return
        if self._complaint:
            note(f"{file} is in order again.")
        self._complaint = None
        if definitions != self._wanted:
            self._register(definitions)
            note(f"{file} has changed. {timetable(site)}")

    def restore(self) -> None:
        """Register again what the server has lost: it would schedule nothing, and say nothing."""
        for definition, deployment_id in list(self._ids.items()):
            try:
                self._client.read_deployment(deployment_id)
            except ObjectNotFound:
                self._ids[definition] = self._add(definition)
                note(f"{definition.flow.name}/{definition.name} was missing, and is back.")

    def _complain(self, message: str) -> None:
        if message != self._complaint:
            raise_alert(Alert(str(self.served.site.file), "serve", "BadInput", message))
        self._complaint = message

    def _register(self, definitions: Sequence[Definition]) -> None:
        """Only what has changed, since registering deletes a deployment's coming runs."""
        before, ids = self._ids, {}
        for each in definitions:
            try:
                ids[each] = before.get(each) or self._add(each)
            except DeploymentRefusedError as refusal:
                if each.flow is not entrypoints.backtest:
                    raise
                note(f"{refusal} The site is served without it: use `fairfeeder backtest`.")
        self._ids, self._wanted = ids, list(definitions)
        for dropped in set(before.values()) - set(self._ids.values()):
            with suppress(ObjectNotFound):
                self._client.pause_deployment(dropped)

    def _add(self, definition: Definition) -> UUID:
        try:
            deployment_id = self._runner.add_deployment(definition.deployment())
        except DeploymentApplyError as error:
            cause = error.__cause__
            if isinstance(cause, httpx.HTTPStatusError) and cause.response.status_code == 403:
                raise DeploymentRefusedError(_refusal(definition, cause.response)) from None
            raise
        assert isinstance(deployment_id, UUID)
        recovery.drop_strangers(self._client, deployment_id, definition.site_file)
        return deployment_id


def _refusal(definition: Definition, response: httpx.Response) -> str:
    reason = ""
    with suppress(ValueError, TypeError, KeyError):
        reason = f": {str(response.json()['detail'])[:_LONGEST_REASON].rstrip('.')}"
    return (
        f"Prefect refused the deployment {definition.flow.name}/{definition.name}{reason}. "
        "Prefect Cloud's free tier allows five deployments, which is what one site with meters "
        "needs. For more, delete others, raise the limit, or use a server of your own."
    )


def timetable(site: Site) -> str:
    settings, schedule = site.settings, site.settings.schedule
    plans = f"{deployment_name(site)}: plans at {schedule.gate_closure:%H:%M}"
    if not settings.measurements.has_meters:
        return (
            f"{plans} ({settings.timezone}). With no [measurements], nothing is checked or billed."
        )
    return (
        f"{plans}, checks every {settings.interval_minutes} minutes and settles at "
        f"{schedule.settlement:%H:%M} ({settings.timezone})."
    )
