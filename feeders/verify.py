"""Checks that a feeder was read rightly, made on every reading."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.core.controls.settling import settled_base_case
from fairfeeder.core.errors import InputError, PowerFlowError, Problem
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.messages import listed
from fairfeeder.feeders.model import Feeder

# A tenth of what anyone would see in a voltage limit, and well above the engines' tolerances.
_AGREEMENT_PU = 1e-5
# A wrongly connected winding gives 0.58 or 1.73 pu, or half or twice. A voltage that sags or is
# boosted that far has neighbours on the way, and a wrong nominal voltage affects most of a feeder.
_STRAY_PU, _GAP_PU, _FEW = 0.25, 0.1, 0.34


def base_case(feeder: Feeder, file: Path | str = "", settled: bool = False) -> PowerFlow:
    """The power flow with no households: with controls as in the file, or `settled`."""
    try:
        grid = Grid(feeder.network, [])
        return settled_base_case(grid) if settled else grid.base_case
    except PowerFlowError:
        raise no_solution(file) from None
    except RuntimeError:  # what SciPy raises for a singular matrix
        message = "The feeder's admittances leave some voltage undetermined."
        fix = "Look for a conductor or winding with no path to a source or to earth."
        raise InputError(Problem(str(file), "", message, fix)) from None


def stray_voltages(flow: PowerFlow) -> Bools:
    """The few voltages, if any, that lie too far from nominal for load or taps to explain."""
    stray = np.abs(flow.voltage_pu - 1) > _STRAY_PU
    explained = (np.abs(np.abs(flow.voltage_pu - 1) - _STRAY_PU) < _GAP_PU).any()
    return stray & (not explained and stray.mean() <= _FEW)


def stray_warnings(feeder: Feeder, flow: PowerFlow) -> list[str]:
    names = feeder.network.voltages.names
    rows = np.flatnonzero(stray_voltages(flow)).tolist()
    where = listed((f"{names[row]} ({flow.voltage_pu[row]:.2f} pu)" for row in rows), 4)
    warning = (
        f"The voltage at {where} is far from the rest, which is likely a mistake in the model. "
        "Check the phases and windings there: no interval can be optimal while it is out of band."
    )
    return [warning] if rows else []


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
