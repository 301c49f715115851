"""The `prefect.yaml` route, with the guide's own commands."""

import re
import shlex

from prefect.client.schemas.filters import DeploymentFilter

from fairfeeder.deployments.definitions import define
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.overrides import parse_overrides
from tests.deployments.live import ROOT, started

FORMER = "deployments.entrypoints.day_ahead"


def guide():
    """The environment that the guide exports, and its Prefect commands."""
    text = (ROOT / "docs/operating.md").read_text("utf-8")
    (block,) = [b for b in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) if "worker start" in b]
    lines = [shlex.split(line) for line in block.splitlines()]
    exported = dict(word.split("=") for line in lines if line[0] == "export" for word in line[1:])
    del exported["PREFECT_API_URL"]
    return exported, [line for line in lines if line[0] == "prefect"]


def test_a_worker_runs_what_prefect_yaml_deploys(tmp_path, live, client, prefect_api_url, webhook):
    text = (ROOT / "prefect.yaml").read_text("utf-8")
    text = text.replace("/srv/fairfeeder/my-site", str(live)).replace("my-site", live.name)
    # As in a file that was copied from release 0.1.0.
    text = text.replace(f"fairfeeder.{FORMER}", FORMER)
    (tmp_path / "prefect.yaml").write_text(text.replace("Europe/Berlin", live.zone))
    environment, (*set_up, work) = guide()
    for command in set_up:
        with started(tmp_path, *command, **environment) as step:
            assert step.popen.wait(400) == 0, step.output()

    ours = DeploymentFilter(tags={"all_": ["fairfeeder", live.name]})
    deployed = {
        client.read_flow(each.flow_id).name: each
        for each in client.read_deployments(deployment_filter=ours)
    }
    served = define(load_site(live.path, parse_overrides(["schedule.gate_closure=14:00"])))
    assert set(deployed) == {definition.flow.name for definition in served}
    for definition in served:
        found, wanted = deployed[definition.flow.name], definition.deployment()
        assert found.name == wanted.name
        assert found.entrypoint == wanted.entrypoint.replace(f"fairfeeder.{FORMER}", FORMER)
        assert [(s.slug, s.schedule) for s in found.schedules] == [
            (s.slug, s.schedule) for s in wanted.schedules or []
        ]
        # Whatever the minute, the worker is to meet only the runs that are asked for below.
        for schedule in found.schedules:
            client.update_deployment_schedule(found.id, schedule.id, active=False)

    with started(tmp_path, *work, **environment) as worker:
        parameters = {"day": str(live.day)}
        client.create_flow_run_from_deployment(deployed["day-ahead"].id, parameters=parameters)
        (plan,) = worker.until(lambda: live.records("day-ahead"))
        live.meter(1.3 * live.demand, live.pv)
        client.create_flow_run_from_deployment(deployed["monitor"].id)
        (amendment, *_) = worker.until(lambda: live.records("real-time"))
        assert amendment.amends == plan.id
        done = {"name": {"any_": ["Completed"]}}
        (triggered, *_) = worker.until(lambda: live.flow_runs(client, "real-time", state=done))
        assert (triggered.created_by.type, triggered.work_pool_name) == ("AUTOMATION", "fairfeeder")
    assert webhook.posts == []
    assert not (tmp_path / "refused-hosts").exists()
