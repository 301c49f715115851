import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_three_days_of_trouble_end_in_the_statements_of_an_undisturbed_run():
    command = [sys.executable, "-m", "tests.flows.soak", "--days", "2", "--hours", "7", "19"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "statements equal those of the undisturbed run" in done.stdout
