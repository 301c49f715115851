"""Other makers' programs, run on loopback."""

import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import yaml

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(os.environ.get("FAIRFEEDER_RECIPES", ROOT / "build" / "recipes"))
RECIPES = ROOT / "docs" / "recipes"


def example(page, containing):
    """The manual's own block of YAML."""
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
    return next(block for block in blocks if containing in block)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def running(command, folder, port, ready, **environment):
    """A client of the program. One in Python is refused any other host, and must not try."""
    folder.mkdir(parents=True, exist_ok=True)
    refused = folder / "refused-hosts"
    guard = {"PYTHONPATH": str(ROOT / "tests/deployments/offline"), "REFUSED_HOSTS": str(refused)}
    environment = {"PATH": os.defpath, "HOME": str(folder), **guard, **environment}
    with ExitStack() as stack:
        log = stack.enter_context((folder / "output.log").open("w"))
        process = stack.enter_context(
            subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        )
        stack.callback(process.kill)
        client = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120))
        deadline = time.monotonic() + 300
        while True:
            with suppress(httpx.TransportError):
                if client.get(ready).is_success:
                    break
            is_starting = process.poll() is None and time.monotonic() < deadline
            assert is_starting, (folder / "output.log").read_text()
            time.sleep(0.2)
        yield client
    assert not refused.exists(), refused.read_text()


def home_assistant(folder, configuration=None, url=None, token=None):
    """With a service's address, it is set up as the manual says."""
    folder.mkdir(parents=True)
    text = yaml.safe_dump(configuration) if configuration else ""
    if url:
        text += example("controllers.md", "packages:")
        secrets = example("controllers.md", "fairfeeder_token:")
        secrets = secrets.replace("https://energy.example.org", url).replace("TOKEN", token)
        (folder / "secrets.yaml").write_text(secrets)
        shutil.copy(RECIPES / "fairfeeder-package.yaml", folder)
        (blueprints := folder / "blueprints/automation/fairfeeder").mkdir(parents=True)
        shutil.copy(RECIPES / "fairfeeder-blueprint.yaml", blueprints)
    (folder / "configuration.yaml").write_text(text or "rest_command: {}")
    port, launcher = free_port(), Path(__file__).with_name("home_assistant_core.py")
    command = [PROGRAMS / "home-assistant/bin/python", launcher, folder, str(port)]
    return running(command, folder, port, "/api/config")
