"""Checks that a feeder was read rightly, made on every reading."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fairfeeder.core.errors import InputError, PowerFlowError, Problem
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.feeders.model import Feeder

# A tenth of what anyone would see in a voltage limit, and well above the engines' tolerances.
_AGREEMENT_PU = 1e-5


def base_case(feeder: Feeder, file: Path | str = "") -> PowerFlow:
    """The power flow with no households."""
    try:
        return Grid(feeder.network, []).base_case
    except PowerFlowError:
        raise no_solution(file) from None
    except RuntimeError:  # what SciPy raises for a singular matrix
        message = "The feeder's admittances leave some voltage undetermined."
        fix = "Look for a conductor or winding with no path to a source or to earth."
        raise InputError(Problem(str(file), "", message, fix)) from None


def no_solution(file: Path | str) -> InputError:
    message = "The power flow finds no solution with the file's own loads and generators."
    fix = 'Check their units and the impedances, or set feeder.existing_loads = "drop".'
    return InputError(Problem(str(file), "", message, fix))


def confirm_voltages(feeder: Feeder, expected_pu: Mapping[str, float], file: Path) -> None:
    """Refuse a feeder whose base case differs from the one that its own format's solver found."""
    names = feeder.network.voltages.names
    expected = np.array([expected_pu[name] for name in names])
    gaps = np.abs(base_case(feeder, file).voltage_pu - expected)
    if not gaps.max() <= _AGREEMENT_PU:
        worst = int(gaps.argmax())
        raise InputError(
            Problem(
                str(file),
                f"bus {names[worst]}",
                f"The voltage here is {gaps[worst]:.2g} pu from the {feeder.format} solution, "
                "so the model holds something that fairfeeder cannot represent.",
                "A transmission grid that relies on its generators to hold its voltage is the "
                "usual cause: replace them by sources.",
            )
        )
