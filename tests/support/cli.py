"""Running the command line, in this process for speed or as a process of its own."""

import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import pandas as pd

from fairfeeder.cli import main


@dataclass
class Ran:
    code: int
    out: str
    err: str

    def csv(self, **options):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out), **options)


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    code = 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
    return Ran(code, out.getvalue(), err.getvalue())


def run_process(*arguments, **options):
    command = [sys.executable, "-m", "fairfeeder", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    return Ran(done.returncode, done.stdout, done.stderr)
