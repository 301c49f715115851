"""Leads an editable install to the clone's `fairfeeder`, without a symbolic link."""

from pathlib import Path

_REAL = Path(__file__).resolve().parents[2] / "fairfeeder" / "__init__.py"
__path__[:] = [str(_REAL.parent)]
exec(compile(_REAL.read_text("utf-8"), _REAL, "exec"))
