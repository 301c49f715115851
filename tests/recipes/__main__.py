"""Run the manual's recipes in the real Home Assistant, EMHASS and Prometheus.

    python -m tests.recipes [pytest's options]

The first run installs the newest release of each into `build/recipes`, or the folder that
FAIRFEEDER_RECIPES names. That needs `micromamba`. Delete the folder to take newer releases.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.recipes.programs import PROGRAMS

# EMHASS holds NumPy below 2.3, which has no build for a later Python.
_FROM_CONDA = {
    "home-assistant": ["python=3.14", "pip"],
    "emhass": ["python=3.13", "pip"],
    "prometheus": ["prometheus"],
}
_FROM_PYPI = {"home-assistant": "homeassistant", "emhass": "emhass"}


def install(name: str) -> None:
    folder = PROGRAMS / name
    if (done := folder / "installed").exists():
        return
    if not shutil.which("micromamba"):
        sys.exit("This needs micromamba, to install each program in an environment of its own.")
    print(f"Installing {name} in {folder}", flush=True)
    create = ["micromamba", "create", "-qy", "-p", folder, "-c", "conda-forge"]
    subprocess.run([*create, *_FROM_CONDA[name]], check=True)
    if name in _FROM_PYPI:
        pip = [folder / "bin/python", "-m", "pip", "install", "-q", "--no-compile"]
        subprocess.run([*pip, _FROM_PYPI[name]], check=True)
    done.touch()


if __name__ == "__main__":
    for each in _FROM_CONDA:
        install(each)
    # The files are not named `test_`, so that the default run leaves them out.
    checks = sorted(Path(__file__).parent.glob("check_*.py"))
    sys.exit(pytest.main([*map(str, checks), *sys.argv[1:]]))
