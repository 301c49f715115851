"""Day-ahead, real-time, settlement and backtest: plain steps, and thin Prefect flows over them."""

import os

# Prefect reads these when it is imported, which every module here does after this has run.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
os.environ.setdefault("PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS", "false")
# Importing pandera, as pandapower does too, sets this unless it is set. pyarrow would then take
# local times for UTC.
os.environ.setdefault("PYARROW_IGNORE_TIMEZONE", "")
