"""The command line, with the hourly schedules moved to half an hour from now.

Otherwise a test that happened to span their minute would meet runs that it did not ask for.
"""

import runpy
from datetime import UTC, datetime
from unittest.mock import patch

from fairfeeder import terminal

LATER = f"{(datetime.now(UTC).minute + 30) % 60} * * * *"

terminal.quiet_prefect()
with patch.multiple(
    "fairfeeder.deployments.definitions", _CATCH_UP=LATER, _every_interval=lambda _: LATER
):
    runpy.run_module("fairfeeder", run_name="__main__")
