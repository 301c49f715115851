"""The programs of each day's plan, solved by the interior-point code and by PIQP."""

import tempfile
import time
from datetime import date, timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
import piqp
from scipy import sparse

from benchmarks.devices.days import plan
from benchmarks.speed.markdown import Table
from fairfeeder.core.devices import horizon, interior
from fairfeeder.core.devices.program import Variables
from fairfeeder.flows.site.loading import load_site


def with_piqp(program, prices, others, coupling) -> tuple[float, np.ndarray]:
    """The seconds that it takes to set up and solve, and the power by interval and aggregator.

    The power is NaN if PIQP fails. Each cell's power is a variable of its own, so that the
    coupling rows stay sparse.
    """
    variables, rows = Variables.joined([program.variables, *others]), len(coupling.target)
    count, cells = len(variables.upper), prices.size
    by_cell = sparse.csr_array(
        (variables.sign, (variables.cell, np.arange(count))), (cells + rows, count)
    )
    places = coupling.interval[:, None] * prices.shape[1] + np.arange(prices.shape[1])
    entries = coupling.slopes.ravel(), (np.arange(rows).repeat(prices.shape[1]), places.ravel())
    homes = program.matrix.copy()
    homes.resize((homes.shape[0], count))
    give = sparse.diags_array(np.sqrt(coupling.softness))
    matrix = sparse.block_array(
        [
            [homes, None, None],
            [by_cell[:cells], -sparse.eye_array(cells), None],
            [by_cell[cells:], sparse.csr_array(entries, (rows, cells)), -give],
        ]
    )
    free = np.full(cells + rows, np.inf)
    given = (
        sparse.diags(np.r_[variables.curvature, np.zeros(cells), np.ones(rows)], format="csc"),
        np.r_[variables.cost, prices.ravel(), np.zeros(rows)],
        sparse.csc_matrix(matrix),
        np.r_[program.target, np.zeros(cells), coupling.target],
        *(None, None, None),
        np.r_[np.zeros(count), -free],
        np.r_[variables.upper, free],
    )
    solver, began = piqp.SparseSolver(), time.process_time()
    solver.setup(*given)
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    seconds, power_kw = time.process_time() - began, solver.result.x[count:][:cells]
    return seconds, np.where(is_solved, power_kw, np.nan).reshape(prices.shape)


def beside_piqp(path: Path, first_day: date, last_day: date) -> Table:
    found = []

    def both(program, prices, usual_price, others, coupling, near=None):
        began = time.process_time()
        ours = interior.solve(program, prices, usual_price, others, coupling, near)
        seconds = time.process_time() - began
        theirs, power_kw = with_piqp(program, prices, others, coupling)
        found.append((seconds, theirs, np.abs(power_kw - ours.power_kw).max()))
        return ours

    with tempfile.TemporaryDirectory() as store, patch.object(horizon, "solve", both):
        site = load_site(path, {"store": store})
        for offset in range((last_day - first_day).days + 1):
            plan(site, first_day + timedelta(offset))
    ours, theirs, gaps = np.array([each for each in found if np.isfinite(each[2])]).T
    row = {
        "Programs": len(found),
        "PIQP failed on": len(found) - len(ours),
        "fairfeeder, s": ours.sum(),
        "PIQP, s": theirs.sum(),
        "Times fairfeeder's": theirs.sum() / ours.sum(),
        "In its best program": (theirs / ours).min(),
        "In the median one": np.median(theirs / ours),
        "Largest gap, kW": gaps.max(),
    }
    method = "Times are of the programs that PIQP solved, and leave out building its matrices."
    return Table("The same programs", method, [row])
