"""A site's deployments: which flows, when, and on what event. `prefect.yaml` says the same."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, time
from importlib.metadata import version

from prefect import Flow
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.events import DeploymentEventTrigger

from fairfeeder.deployments import entrypoints
from fairfeeder.flows.orchestration.names import DEVIATION_EVENT, TAG, deployment_name
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.overrides import Overrides

_CATCH_UP = "37 * * * *"
"""Between two monitors, whatever the interval."""


@dataclass(frozen=True)
class Definition:
    flow: Flow
    name: str
    site_file: str
    overrides: Overrides = field(hash=False)
    cron: str | None = None
    timezone: str = "UTC"

    def deployment(self) -> RunnerDeployment:
        parameters: dict[str, object] = {"site": self.site_file}
        if self.overrides:
            parameters["overrides"] = dict(self.overrides)
        schedules = None
        if self.cron:
            # By its slug, a schedule that was switched off in Prefect stays off after a restart.
            cron = CronSchedule(cron=self.cron, timezone=self.timezone)
            schedules = [DeploymentScheduleCreate(schedule=cron, slug=self.flow.name)]
        on_deviation = DeploymentEventTrigger(
            name=f"Amend {self.name} on a deviation",
            expect={DEVIATION_EVENT},
            match={"prefect.resource.name": self.name},
            parameters={"at": "{{ event.payload.at }}"},
        )
        deployment = RunnerDeployment.from_flow(
            self.flow,
            name=self.name,
            schedules=schedules,
            triggers=[on_deviation] if self.flow is entrypoints.real_time else [],
            # Backtests are long, and must not take the processes that the other runs need.
            concurrency_limit=1 if self.flow is entrypoints.backtest else None,
            parameters=parameters,
            description=(self.flow.description or "").splitlines()[0],
            tags=[TAG, self.name],
            version=version("fairfeeder"),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        # Where the flow is defined may change, and this name may not.
        deployment.entrypoint = f"{entrypoints.__name__}.{self.flow.fn.__name__}"
        return deployment


def define(site: Site, overrides: Overrides | None = None) -> list[Definition]:
    schedule, zone = site.settings.schedule, site.settings.timezone
    shared = deployment_name(site), str(site.file), overrides or {}
    definitions = [Definition(entrypoints.day_ahead, *shared, _daily(schedule.gate_closure), zone)]
    if site.settings.is_monitored:
        definitions += [
            Definition(entrypoints.monitor, *shared, _every_interval(site)),
            Definition(entrypoints.real_time, *shared),
        ]
    if site.settings.measurements.has_meters:
        definitions.append(
            Definition(entrypoints.settlement, *shared, _daily(schedule.settlement), zone)
        )
    definitions.append(Definition(entrypoints.catch_up, *shared, _CATCH_UP))
    return [*definitions, Definition(entrypoints.backtest, *shared)]


def _daily(clock: time) -> str:
    return f"{clock.minute} {clock.hour} * * *"


def _every_interval(site: Site) -> str:
    """In UTC, since a schedule in local time would skip the hour that autumn repeats."""
    minutes = site.settings.interval_minutes
    midnight = site.period(site.day_of(datetime.now(UTC))).start
    return ",".join(map(str, range(midnight.minute % minutes, 60, minutes))) + " * * * *"
