"""What is installed, and that it works beside a user's own modules."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

from tests.support.sites import DAY, SmallSite

ROOT = Path(__file__).resolve().parents[2]
LINKS = sorted(path.name for path in (ROOT / "fairfeeder").iterdir() if path.is_symlink())

USERS_SCRIPT = f"""
import core, storage, flows.mine
import fairfeeder
from deployments.entrypoints import day_ahead
from fairfeeder.deployments import entrypoints

assert (core.OWNER, storage.OWNER, flows.mine.OWNER) == ("user",) * 3
assert day_ahead is entrypoints.day_ahead
assert fairfeeder.day_ahead("site", "{DAY}").optimal
print(fairfeeder.__file__)
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, and unpacked."""
    folder = tmp_path_factory.mktemp("built")
    (sdist,) = SdistBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with tarfile.open(sdist) as archive:
        archive.extractall(folder / "source", filter="data")
    (source,) = (folder / "source").iterdir()
    (built,) = WheelBuilder(str(source)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(built) as archive:
        archive.extractall(folder / "installed")
    return folder / "installed"


def files_in(folder):
    found = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix() for path in found if path.is_file()}


@pytest.mark.slow
def test_the_wheel_holds_every_package_under_one_name(wheel):
    outside = {name for name in files_in(wheel) if not name.startswith("fairfeeder")}
    assert outside == {"deployments/entrypoints.py"}
    assert (wheel / "fairfeeder" / "py.typed").is_file()
    assert {"core", "flows", "forecasts", "storage", "deployments"} <= set(LINKS)
    for package in LINKS:
        assert files_in(wheel / "fairfeeder" / package) == files_in(ROOT / package)


@pytest.mark.slow
@pytest.mark.parametrize("install", ["wheel", "editable"])
def test_it_runs_beside_a_users_own_modules(tmp_path, wheel, install):
    SmallSite(tmp_path / "site")
    (tmp_path / "flows").mkdir()
    for name in ("core.py", "storage.py", "flows/mine.py"):
        (tmp_path / name).write_text("OWNER = 'user'\n")
    installed = wheel if install == "wheel" else ROOT / ".editable"
    ran = subprocess.run(
        [sys.executable, "-c", USERS_SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed)},
        capture_output=True,
        text=True,
    )
    assert ran.stdout.startswith(str(installed)), ran.stderr


@pytest.mark.slow
@pytest.mark.parametrize("start", ["root", "editable"])
def test_a_checkout_without_links_plans_a_day_and_writes_its_report(tmp_path, start):
    root, ignored = tmp_path / "checkout", shutil.ignore_patterns("__pycache__")
    for name in ("fairfeeder", ".editable", *LINKS):
        shutil.copytree(ROOT / name, root / name, symlinks=True, ignore=ignored)
    for link in [path for path in root.rglob("*") if path.is_symlink()]:
        target = str(link.readlink())
        link.unlink()
        link.write_text(target)  # As git writes a link on Windows.
    site = SmallSite(tmp_path / "site")
    where = {"cwd": root} if start == "root" else {"cwd": tmp_path}
    where["env"] = os.environ | {"PYTHONPATH": "" if start == "root" else str(root / ".editable")}
    for arguments in (
        ["-m", "fairfeeder", "day-ahead", site.path, "--date", str(DAY), "--local"],
        ["-m", "fairfeeder", "report", site.path, "--output", tmp_path / "day.html"],
        ["-c", "import fairfeeder.flows as flows; print(flows.__file__)"],
    ):
        ran = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **where)
        assert ran.returncode == 0, ran.stderr
    assert Path(ran.stdout.strip()) == root / "flows" / "__init__.py"
    assert "lane" in (tmp_path / "day.html").read_text("utf-8")


@pytest.mark.slow
def test_import_linter_sees_into_the_linked_packages(tmp_path):
    if shutil.which("lint-imports", path=Path(sys.executable).parent) is None:
        pytest.skip("needs import-linter, from the dev extra")
    for name in ("fairfeeder", *LINKS):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True, ignore=ignored)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "storage" / "planted.py").write_text("import fairfeeder.flows.day_ahead\n")
    command = [Path(sys.executable).parent / "lint-imports", "--no-cache"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 1
    assert "fairfeeder.storage.planted -> fairfeeder.flows.day_ahead" in ran.stdout
