"""A fair, unattended energy market for a constrained distribution feeder."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

# A checkout reaches its packages through links here. On Windows, in a ZIP and in an sdist there
# are none, and the packages are found beside this folder.
if not Path(__path__[0], "core").is_dir():
    __path__.append(str(Path(__path__[0]).parent))

from fairfeeder.api import (
    Result,
    Statements,
    Study,
    backtest,
    day_ahead,
    list_runs,
    load_table,
    real_time,
    settle,
    statements,
    study,
)
from fairfeeder.core.errors import FairfeederError, InputError

if TYPE_CHECKING:
    from fairfeeder.core.alma.smooth import alma

__all__ = [
    "FairfeederError",
    "InputError",
    "Result",
    "Statements",
    "Study",
    "alma",
    "backtest",
    "day_ahead",
    "list_runs",
    "load_table",
    "real_time",
    "settle",
    "statements",
    "study",
]

# Imported on first use, since the command line imports this package before it shows its help.
_LAZY = {"alma": "fairfeeder.core.alma.smooth"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'fairfeeder' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
