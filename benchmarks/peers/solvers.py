"""IPOPT and SLSQP behind one interface. Both get exact derivatives from casadi."""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import minimize

from benchmarks.peers.programs import Program
from fairfeeder.core.arrays import Floats

# Limits are met as they stand, so that no welfare comes from overstepping them.
_PLAIN = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 500,
    "bound_relax_factor": 0.0,
    "acceptable_iter": 0,
}
# The fastest of some thirty sets tried on congested hours; plain options take about 1.5 times as
# long. The programs come scaled and with a good start, and their linear systems are benign.
_TUNED = _PLAIN | {
    "max_iter": 100,
    "nlp_scaling_method": "none",
    "mu_init": 1e-4,
    "mu_linear_decrease_factor": 0.05,
    "barrier_tol_factor": 100.0,
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 30,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-3,
    "warm_start_slack_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}


@dataclass(frozen=True)
class Task:
    """One solve of a program. Bounds are pairs of lower and upper."""

    parameters: Floats
    controls: Floats
    states: Floats
    control_bounds: tuple[Floats, Floats]
    row_bounds: tuple[Floats, Floats]
    equation_multipliers: Floats
    row_multipliers: Floats


@dataclass(frozen=True)
class Solution:
    solved: bool
    cost: float
    controls: Floats
    states: Floats
    rows: Floats
    pressure: Floats
    """How fast the cost would fall if each control rose; 0 unless a bound holds it."""
    equation_multipliers: Floats
    row_multipliers: Floats
    iterations: int


class _Buffered:
    """A casadi function on fixed arrays, which spares converting its arguments at every call."""

    def __init__(self, function: casadi.Function) -> None:
        self.buffer, self.run = function.buffer()
        self.inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()}
        self.outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()}
        for index, array in enumerate(self.inputs.values()):
            self.buffer.set_arg(index, memoryview(array))
        for index, array in enumerate(self.outputs.values()):
            self.buffer.set_res(index, memoryview(array))
        self._function = function

    def __call__(self, **inputs: Floats) -> dict[str, Floats]:
        for name, values in inputs.items():
            self.inputs[name][:] = values
        self.run()
        return {name: array.copy() for name, array in self.outputs.items()}


def _standard_form(program: Program) -> dict[str, casadi.SX]:
    return {
        "x": casadi.vertcat(program.controls, program.states),
        "p": program.parameters.vector(),
        "f": program.cost,
        "g": casadi.densify(casadi.vertcat(program.equations, program.rows)),
    }


class Ipopt:
    """Controls and states are all variables; the Jacobian and Hessian are sparse and exact.

    A task that fails under the tuned options is tried again under the plain ones.
    """

    def __init__(self, program: Program, tolerance: float) -> None:
        self.program, self._tolerance = program, tolerance
        self._tuned = self._build(_TUNED)

    @cached_property
    def _plain(self) -> _Buffered:
        return self._build(_PLAIN)

    def _build(self, own: dict[str, object]) -> _Buffered:
        options = {
            "ipopt": own | {"tol": self._tolerance},
            "print_time": False,
            "calc_lam_p": False,
            "inputs_check": False,
            "show_eval_warnings": False,
            "oracle_options": {"cse": True},
        }
        return _Buffered(casadi.nlpsol("peer", "ipopt", _standard_form(self.program), options))

    def __call__(self, task: Task) -> Solution:
        found = self._run(self._tuned, task)
        return found if found.solved else self._run(self._plain, task)

    @staticmethod
    def _run(solve: _Buffered, task: Task) -> Solution:
        controls, states = len(task.controls), len(task.states)
        free, zeros = np.full(states, np.inf), np.zeros(states)
        found = solve(
            x0=np.concatenate([task.controls, task.states]),
            p=task.parameters,
            lbx=np.concatenate([task.control_bounds[0], -free]),
            ubx=np.concatenate([task.control_bounds[1], free]),
            lbg=np.concatenate([zeros, task.row_bounds[0]]),
            ubg=np.concatenate([zeros, task.row_bounds[1]]),
            lam_g0=np.concatenate([task.equation_multipliers, task.row_multipliers]),
        )
        statistics = solve.buffer.stats()
        return Solution(
            solved=statistics["success"],
            cost=float(found["f"][0]),
            controls=found["x"][:controls],
            states=found["x"][controls:],
            rows=found["g"][states:],
            pressure=found["lam_x"][:controls],
            equation_multipliers=found["lam_g"][:states],
            row_multipliers=found["lam_g"][states:],
            iterations=statistics["iter_count"],
        )


class Slsqp:
    """SLSQP is dense, so it sees only the free controls; Newton's method settles the states."""

    def __init__(self, program: Program, tolerance: float) -> None:
        self.program, self._tolerance = program, tolerance
        form = _standard_form(program)
        values = casadi.vertcat(form["g"], form["f"])
        slopes = casadi.densify(casadi.jacobian(values, form["x"]).T)
        self._values, self._slopes = (
            _Buffered(casadi.Function("peer", [form["x"], form["p"]], [out], ["x", "p"], ["out"]))
            for out in (values, slopes)
        )

    def __call__(self, task: Task) -> Solution:
        self._values.inputs["p"][:] = self._slopes.inputs["p"][:] = task.parameters
        (lowest, highest), (lower, upper) = task.control_bounds, task.row_bounds
        free = lowest < highest
        start = np.clip(task.controls, lowest, highest)
        reduced = _Reduced(self._values, self._slopes, start, task.states, free)
        equal = lower == upper
        sides = [equal, np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal]
        rows = np.concatenate([side.nonzero()[0] for side in sides])
        sign = np.repeat([1.0, 1.0, -1.0], [np.count_nonzero(side) for side in sides])
        bound = np.where(sign > 0, lower[rows], upper[rows])
        equalities = np.count_nonzero(equal)

        def constraint(kind: str, part: slice) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda x: sign[part] * (reduced.values(x)[rows[part]] - bound[part]),
                "jac": lambda x: sign[part, None] * reduced.slopes(x)[rows[part]][:, free],
            }

        found = minimize(
            lambda x: reduced.values(x)[-1],
            start[free],
            jac=lambda x: reduced.slopes(x)[-1, free],
            method="SLSQP",
            bounds=np.column_stack([lowest, highest])[free],
            constraints=[
                constraint("eq", slice(equalities)),
                constraint("ineq", slice(equalities, None)),
            ],
            # The cost is flat at its least, so its error is the square of the prices'.
            options={"ftol": max(self._tolerance**2 * 100, 1e-13), "maxiter": 500},
        )
        values, slopes = reduced.values(found.x), reduced.slopes(found.x)
        multipliers = np.bincount(rows, -sign * found.multipliers, len(lower))
        # Status 8 is a line search that round-off has stopped, as happens at the solution.
        feasible = (np.abs(values[:-1] - np.clip(values[:-1], lower, upper)) < 1e-7).all()
        return Solution(
            solved=bool(feasible and found.status in (0, 8)),
            cost=float(values[-1]),
            controls=reduced.controls.copy(),
            states=reduced.states.copy(),
            rows=values[:-1],
            pressure=-(slopes[-1] + multipliers @ slopes[:-1]),
            equation_multipliers=task.equation_multipliers,
            row_multipliers=multipliers,
            iterations=found.nit,
        )


class _Reduced:
    """A program's rows and then its cost, as functions of the controls alone."""

    def __init__(
        self, values: _Buffered, slopes: _Buffered, controls: Floats, states: Floats, free: Floats
    ) -> None:
        self._evaluate, self._differentiate, self._free = values, slopes, free
        self._point = np.concatenate([controls, states])
        self.controls, self.states = np.split(self._point, [len(controls)])
        self._values: Floats | None = None
        self._slopes: Floats | None = None
        self._factorise()

    def _factorise(self) -> Floats:
        jacobian = self._differentiate(x=self._point)["out"].reshape(-1, len(self._point))
        square = jacobian[: len(self.states), len(self.controls) :]
        self._factors = lu_factor(square, check_finite=False)
        return jacobian

    def values(self, x: Floats) -> Floats:
        if self._values is None or not np.array_equal(x, self.controls[self._free]):
            self.controls[self._free] = x
            for iteration in range(1, 40):
                values = self._evaluate(x=self._point)["out"]
                step = lu_solve(self._factors, values[: len(self.states)], check_finite=False)
                if np.abs(step).max() < 1e-14:
                    break
                self.states -= step
                if iteration % 6 == 0:
                    self._factorise()
            self._values, self._slopes = values[len(self.states) :], None
        return self._values

    def slopes(self, x: Floats) -> Floats:
        self.values(x)
        if self._slopes is None:
            jacobian, controls, states = self._factorise(), len(self.controls), len(self.states)
            moves = lu_solve(self._factors, jacobian[:states, :controls], check_finite=False)
            self._slopes = jacobian[states:, :controls] - jacobian[states:, controls:] @ moves
        return self._slopes
