import pytest
from prefect.client.schemas.filters import DeploymentFilter

from fairfeeder.flows.orchestration.alerts import WEBHOOK
from tests.deployments.live import LiveSite, Webhook


@pytest.fixture
def live(tmp_path):
    return LiveSite(tmp_path / "site")


@pytest.fixture(autouse=True)
def webhook(monkeypatch):
    """For every test, so that none calls the webhook of whoever runs them."""
    with Webhook() as server:
        monkeypatch.setenv(WEBHOOK, server.url)
        yield server
        server.shutdown()


@pytest.fixture
def client(through_prefect, tmp_path):
    yield through_prefect
    ours = DeploymentFilter(tags={"all_": ["fairfeeder"]})
    for deployment in through_prefect.read_deployments(deployment_filter=ours):
        if str(tmp_path) in deployment.parameters["site"]:
            through_prefect.delete_deployment(deployment.id)
