"""Loaded into a process, this stops it once its first chunk is saved, so that it can be killed.

Only the first process to get there stops: the one that creates the file named by HALTED.
"""

import os
import signal
from contextlib import suppress
from pathlib import Path

from fairfeeder.flows.backtest import checkpoints

save = checkpoints.save


def save_and_halt(*arguments):
    save(*arguments)
    with suppress(FileExistsError):
        Path(os.environ["HALTED"]).touch(exist_ok=False)
        os.kill(os.getpid(), signal.SIGSTOP)


checkpoints.save = save_and_halt

if __name__ == "__main__":
    from fairfeeder.cli import main

    main()
