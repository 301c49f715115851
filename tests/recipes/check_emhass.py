"""The manual's script, between the real service and EMHASS's own web server."""

import json
import os
import subprocess
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.example.demo import write_demo_site
from tests.recipes.programs import PROGRAMS, RECIPES, free_port, home_assistant, running
from tests.support.sites import Folder
from tests.web.running import eventually

# Otherwise EMHASS's defaults, which include a load of 3 kW for four hours.
BATTERY = {"set_use_battery": True, "set_use_pv": True}


@pytest.fixture
def programs(tmp_path):
    folder, port = tmp_path / "emhass", free_port()
    with home_assistant(tmp_path / "hass") as hass:
        folder.mkdir()
        (folder / "config.json").write_text(json.dumps(BATTERY))
        secrets = {
            "server_ip": "127.0.0.1",
            "hass_url": f"{hass.base_url}/",
            "long_lived_token": "-",
        }
        (folder / "secrets.yaml").write_text(json.dumps(secrets | {"time_zone": "Europe/Madrid"}))
        files = {"CONFIG": "config.json", "SECRETS": "secrets.yaml", "OPTIONS": "none", "DATA": ""}
        paths = {f"{key}_PATH": str(folder / name) for key, name in files.items()}
        command = [PROGRAMS / "emhass/bin/python", "-m", "emhass.web_server"]
        with running(command, folder, port, "/api/v1/last-run", PORT=str(port), **paths) as emhass:
            yield emhass, hass


def test_homes_find_a_schedule_within_their_limits_on_a_tight_day(tmp_path, today, serve, programs):
    emhass, hass = programs
    site = Folder(write_demo_site(tmp_path / "demo", today, 2).parent, today)
    site.plan(), fairfeeder.day_ahead(site.path, today + timedelta(1))
    limits = site.table("envelopes", in_force=True).groupby("household")
    tightest = [
        name
        for column in ("import_limit_kw", "export_limit_kw")
        for name in limits[column].count().nlargest(8).index
    ]

    def run_script(token, *keys):
        settings = {"FAIRFEEDER_URL": web.url, "FAIRFEEDER_TOKEN": token, "CONNECTION_W": "17000"}
        settings |= {"EMHASS_ADDRESS": str(emhass.base_url), "HOME": str(tmp_path)}
        command = ["sh", RECIPES / "emhass.sh", *keys]
        return subprocess.run(
            command, env=settings | {"PATH": os.defpath}, capture_output=True, text=True
        )

    def published():
        return hass.get("/api/states").json()["sensor.p_grid_forecast"]

    with serve(site) as web:
        reached = set()
        for name in tightest:
            token = web.token(name)
            done = run_script(token, '"soc_init": 0.5')
            assert done.returncode == 0, (name, done.stderr)
            sent = json.loads((tmp_path / ".fairfeeder-emhass.json").read_text())
            plan = pd.DataFrame(emhass.get("/api/v1/plan").json()["plan"])
            assert plan["unit_load_cost"].tolist() == pytest.approx(
                list(sent["load_cost_forecast"].values()), abs=1e-4
            )
            for way, sign in (("from", 1), ("to", -1)):
                room_w = np.array(sent[f"maximum_power_{way}_grid"]) - sign * plan["P_grid"]
                assert room_w.min() > -1
                # The export limit is reached, and the import limit leaves no room for that load.
                reached |= {way} if room_w.min() < (3000 if way == "from" else 1) else set()
            assert float(published()["state"]) == pytest.approx(plan["P_grid"][0], abs=0.01)
        assert reached == {"from", "to"}

        # Nothing is done until the plan changes, and a failure publishes nothing.
        before = emhass.get("/api/v1/last-run").json()
        assert run_script(token).returncode == 0
        assert emhass.get("/api/v1/last-run").json() == before
        client, answer = web.client(token), published()
        site.plan(replace=True, overrides={"market.tariff": 0.15})
        eventually(lambda: client.get("/v1/home/emhass?connection_w=17000").json() != sent)
        failed = run_script(token, '"nominal_power_of_deferrable_loads": [900000, 750]')
        assert (failed.returncode, "no schedule" in failed.stderr) == (1, True)
        assert published() == answer
        assert run_script(token).returncode == 0
        assert published() != answer

        # EMHASS's least horizon, as late on an evening with no plan for tomorrow.
        short = client.get("/v1/home/emhass?horizon=2").json()
        short["operating_hours_of_each_deferrable_load"] = [0, 0]
        emhass.post("/action/naive-mpc-optim", json=short).raise_for_status()
        assert emhass.get("/api/v1/last-run").json()["status"] == "ok"
