"""The manual's scrape job and alerts, in Prometheus."""

import re

from tests.recipes.programs import PROGRAMS, RECIPES, example, free_port, running
from tests.support.sites import SmallSite
from tests.web.running import eventually


def test_the_alerts_fire_for_a_site_with_no_plan_and_for_a_service_that_is_down(
    tmp_path, today, serve
):
    site, port = SmallSite(tmp_path / "site", today), free_port()
    rules = (RECIPES / "prometheus-rules.yml").read_text()
    (tmp_path / "prometheus-rules.yml").write_text(re.sub(r"for: \w+", "for: 2s", rules))
    with serve(site) as web:
        (tmp_path / "fairfeeder-operator-token").write_text(web.token(None))
        job = example("web.md", "scrape_configs").replace("/etc/prometheus", str(tmp_path))
        job = job.replace("127.0.0.1:8420", web.url.removeprefix("http://"))
        pace = "global: {scrape_interval: 2s, evaluation_interval: 1s}\n"
        (tmp_path / "prometheus.yml").write_text(pace + job)
        command = [PROGRAMS / "prometheus/bin/prometheus", f"--web.listen-address=127.0.0.1:{port}"]
        with running(command, tmp_path, port, "/-/ready") as prometheus:

            def firing():
                alerts = prometheus.get("/api/v1/alerts").json()["data"]["alerts"]
                return {each["labels"]["alertname"] for each in alerts if each["state"] == "firing"}

            eventually(lambda: firing() == {"FairfeederNeedsAttention"}, 90)
            web.close()
            eventually(lambda: firing() == {"FairfeederDown"}, 90)
