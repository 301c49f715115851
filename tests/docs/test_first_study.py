"""The first tutorial, followed to the letter, and the example notebook."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest

import fairfeeder
from tests.docs.following import DOCS, ROOT, follow

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _as_in_a_readers_shell(monkeypatch):
    """`serve` sets this for its process, so an earlier test may have left it."""
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)


def test_three_commands_and_one_table_give_the_handout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = follow(DOCS / "first-study.md", until="## Where to go next")

    init, _, study = (command for command in printed if command.startswith("fairfeeder"))
    assert study.removesuffix(" --local") in printed[init].out
    handout = Path(printed[study].out.split()[-1]).read_text("utf-8")
    assert "The cheapest safe option is" in handout
    bills = fairfeeder.load_table("mill-lane", "study_bills").groupby("household").present_total
    for home, present in bills.first().items():
        read = pd.read_csv(f"downloads/{home}.csv", sep=";", decimal=",", index_col=0)
        assert present == pytest.approx(read.loc["04.06.2024 00:00":].sum() @ [0.32, -0.081])


def test_the_notebook_runs(tmp_path, monkeypatch):
    # In a process of its own, as its client leaves an event loop behind.
    script = (
        "import sys, nbclient, nbformat\n"
        "book = nbformat.read('study.ipynb', 4)\n"
        "nbclient.NotebookClient(book, timeout=600, startup_timeout=300).execute()\n"
        "nbformat.write(book, sys.argv[1])"
    )
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    command = [sys.executable, "-c", script, tmp_path / "run.ipynb"]
    done = subprocess.run(command, cwd=ROOT / "examples", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    cells = nbformat.read(tmp_path / "run.ipynb", 4).cells
    outputs = str([cell.outputs for cell in cells if cell.cell_type == "code"])
    assert "This street is in trouble" in outputs and "thicker cable" in outputs
    assert "PV on the street, kWp" in outputs
