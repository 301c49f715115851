import json
import logging
import os
import re
import socket
from dataclasses import replace

import pytest
from prefect.settings import PREFECT_HOME, temporary_settings

from fairfeeder.flows.orchestration.alerts import WEBHOOK, Alert, raise_alert
from tests.deployments.live import ROOT, SECRET

ALERT = Alert("/srv/lane", "monitor", "Failed", "No file at 10:15.", "lane 2024-05-23 10:15 CEST")


@pytest.fixture(autouse=True)
def home(tmp_path):
    with temporary_settings({PREFECT_HOME: tmp_path}):
        yield tmp_path


def test_the_post_has_the_fields_that_the_guide_shows(webhook):
    raise_alert(ALERT)
    guide = (ROOT / "docs/operating.md").read_text("utf-8")
    assert list(webhook.posts[0]) == list(json.loads(re.search("```json(.*?)```", guide, re.S)[1]))


def test_the_same_trouble_is_posted_once_in_six_hours(webhook, home):
    raise_alert(ALERT)
    raise_alert(replace(ALERT, message="No file at 10:30.", run="lane 2024-05-23 10:30 CEST"))
    assert len(webhook.posts) == 1
    raise_alert(replace(ALERT, run="lane 2024-05-24 10:15 CEST"))
    raise_alert(replace(ALERT, site="/srv/other"))
    raise_alert(replace(ALERT, message="The disk is full."))
    assert len(webhook.posts) == 4
    for marker in home.glob("fairfeeder/alerts/*"):
        os.utime(marker, (0, marker.stat().st_mtime - 6 * 3600))
    raise_alert(ALERT)
    assert (len(webhook.posts), len(list(home.glob("fairfeeder/alerts/*")))) == (5, 1)


def test_a_busy_webhook_is_tried_again_and_a_refused_alert_is_not_forgotten(
    webhook, capsys, caplog
):
    caplog.set_level(logging.DEBUG, "httpx")
    webhook.refusals += [404, 503]
    raise_alert(ALERT)
    assert webhook.posts == []
    raise_alert(ALERT)
    assert len(webhook.posts) == 1
    said = capsys.readouterr().err
    assert "status 404" in said
    assert SECRET not in said + caplog.text


@pytest.mark.slow
def test_a_webhook_that_is_down_or_misspelt_costs_a_line(monkeypatch, capsys):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        for start in (f"http://me:{SECRET}@127.0.0.1:{unanswered.getsockname()[1]}", "hooks"):
            monkeypatch.setenv(WEBHOOK, f"{start}/{SECRET}")
            raise_alert(ALERT)
    said = capsys.readouterr().err
    assert ("cannot be reached" in said, "not a web address" in said) == (True, True)
    assert SECRET not in said


def test_names_stay_text(webhook, capsys):
    raise_alert(replace(ALERT, message="Home <!channel> \x1b[2J is unknown."))
    assert "&lt;!channel&gt;" in webhook.posts[0]["text"]
    assert "\x1b" not in capsys.readouterr().err + webhook.posts[0]["text"]
