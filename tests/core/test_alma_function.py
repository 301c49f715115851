"""The public solver, on problems whose fronts are known in closed form."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.alma.smooth import alma
from fairfeeder.core.errors import InputError


def two_hills(x):
    """The Pareto set is the segment from the origin to all ones."""
    return [-x @ x, -(x - 1) @ (x - 1)]


def fonseca(x):
    """A front that bulges the wrong way, so that no weighted sum finds its middle."""
    shift = 1 / np.sqrt(len(x))
    return [np.exp(-np.sum((x - shift) ** 2)), np.exp(-np.sum((x + shift) ** 2))]


def sphere(x):
    """DTLZ2, negated: three objectives whose front is an eighth of the unit sphere."""
    up, around = x[:2] * np.pi / 2
    radius = 1 + np.sum((x[2:] - 0.5) ** 2)
    return -radius * np.array(
        [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    )


def solved(*arguments, **options):
    result = alma(*arguments, **options)
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize("seed", range(10))
def test_common_ascent_ends_on_the_front_and_dominates_its_start(seed):
    start = np.random.default_rng(seed).normal(0.5, 1, 6)
    result = solved(two_hills, start)
    assert np.sqrt(-result.objectives).sum() == pytest.approx(np.sqrt(6), abs=1e-6)
    assert (result.objectives >= two_hills(start)).all()
    assert_allclose(result.objectives, two_hills(result.position))


@pytest.mark.parametrize("ratio", [0.01, 0.5, 1, 9, 400])
@pytest.mark.parametrize("with_gradients", [False, True])
def test_weights_steer_along_the_front(ratio, with_gradients):
    gradients = (lambda x: [-2 * x, 2 - 2 * x]) if with_gradients else None
    result = solved(two_hills, [3, -2], reference=[0, 0], weights=[ratio, 1], gradients=gradients)
    assert_allclose(result.position, 1 / (1 + np.sqrt(ratio)), atol=1e-6)


@pytest.mark.parametrize("along", [-0.8, -0.3, 0, 0.6])
def test_a_front_that_is_not_convex_is_reached(along):
    wanted = np.full(3, along / np.sqrt(3))
    result = solved(fonseca, [0.4, -0.5, 0.1], reference=np.array(fonseca(wanted)) + 0.2)
    assert_allclose(result.position, wanted, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_three_objectives(seed):
    rng = np.random.default_rng(seed)
    start, weights = rng.uniform(0.1, 0.9, 7), rng.uniform(0.3, 3, 3)
    free = solved(sphere, start, bounds=[(0, 1)] * 7)
    assert np.linalg.norm(free.objectives) == pytest.approx(1, abs=1e-9)
    steered = solved(sphere, start, bounds=[(0, 1)] * 7, reference=[0, 0, 0], weights=weights)
    assert_allclose(steered.objectives, -1 / weights / np.linalg.norm(1 / weights), atol=1e-6)


@pytest.mark.parametrize("kind", ["inequalities", "equalities"])
@pytest.mark.parametrize("start", [[0.1, 0.2, 0.3], [5, -4, 9]])
def test_a_curved_constraint_from_either_side(kind, start):
    result = solved(
        lambda x: x, start, reference=[0, 0, 0], weights=[6, 3, 2], **{kind: lambda x: x @ x - 14}
    )
    assert_allclose(result.position, [1, 2, 3], atol=1e-6)


def test_functions_are_never_called_outside_the_bounds():
    def zdt1(x):
        assert x.min() >= 0 and x.max() <= 1 and x[-1] == 0
        g = 1 + 9 * x[1:].mean()
        return [-x[0], -g * (1 - np.sqrt(x[0] / g))]

    bounds = [(0, 1)] * 29 + [(0, 0)]
    result = solved(zdt1, np.linspace(0.5, 2, 30), bounds=bounds, reference=[0, 0])
    assert_allclose(result.objectives, -(3 - np.sqrt(5)) / 2, atol=1e-7)


@pytest.mark.parametrize("reference", [None, [0, -100]])
def test_a_weakly_optimal_point_is_not_the_answer(reference):
    def objectives(x):
        return [-(x[0] ** 2), -((x[0] - 1) ** 2) - (x[1] - 3) ** 2 - (x[1] - 3) ** 4]

    result = solved(objectives, [0, 0], reference=reference)
    assert_allclose(result.position, [0, 3], atol=5e-3)


def test_a_flat_face_is_followed_to_its_corner():
    result = solved(lambda x: x, [1, 0.2], inequalities=lambda x: [x[0] - 1, x[0] + x[1] - 3])
    assert_allclose(result.position, [1, 2], atol=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    variables, sizes = 10 ** rng.uniform(-7, 7, 3), 10 ** rng.uniform(-9, 9, 3)
    offset = rng.choice([0, 1e3]) * sizes[:2]
    objectives = [two_hills, fonseca][seed % 2]
    wanted = np.full(3, 0.25)
    result = solved(
        lambda x: sizes[:2] * objectives(x / variables) + offset,
        variables * rng.uniform(-0.5, 0.5, 3) * (seed % 3 > 0),
        inequalities=lambda x: sizes[2] * (np.sum((x / variables) ** 2) - 2),
        reference=sizes[:2] * objectives(wanted) + offset,
        weights=1 / sizes[:2],
    )
    assert_allclose(result.position / variables, wanted, atol=2e-5)


@pytest.mark.parametrize("start", [[1e-13, -1e-13], [1e7, -3e6]])
def test_the_size_of_the_start_does_not_matter(start):
    result = solved(two_hills, start, reference=[0, 0], bounds=[(-1e20, 1e20)] * 2)
    assert_allclose(result.position, 0.5, atol=1e-6)


def test_a_narrow_curved_valley():
    def objectives(x):
        valley = 100 * np.sum((x[1:] - x[:-1] ** 2) ** 2)
        return [-valley - (x[0] - 1) ** 2, -valley - x[0] ** 2]

    result = solved(objectives, [-1.2, 1, 1], reference=[0, 0])
    assert_allclose(result.position, [0.5, 0.25, 0.0625], atol=1e-5)


def test_steps_out_of_the_domain_are_taken_back():
    result = solved(lambda x: np.log([x[0], 1 - x[0]]), [0.999], reference=[0, np.log(99)])
    assert result.position == pytest.approx([0.01], abs=1e-7)


def test_no_solution_is_a_status():
    apart = alma(two_hills, [0, 0], inequalities=lambda x: [x @ x - 1, 3 - x[0]])
    assert apart.status == "infeasible"
    assert alma(lambda x: x, [0, 0]).status == "not-converged"
    hurried = alma(fonseca, [0.9, -0.5, 0.1], reference=[1, 1], max_rounds=1)
    assert hurried.status == "not-converged"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": [abs, abs]}, "objectives: Expected a function"),
        ({"objectives": lambda x: x[0]}, "needs two or more"),
        ({"objectives": lambda x: None}, "flat sequence of real numbers"),
        ({"objectives": lambda x: x * 1j}, "flat sequence of real numbers"),
        ({"objectives": lambda x: np.log(-x)}, "Not finite at the start"),
        ({"objectives": lambda x: x if x[0] == 1 else x[:1]}, "2 number.s. at the start"),
        ({"start": [[1, 2]]}, "start: Expected a flat"),
        ({"start": ["1", "2"]}, "start: Expected a flat"),
        ({"start": [1, np.nan]}, "start: Every entry must be finite"),
        ({"start": np.zeros(5000)}, "the limit is 2000"),
        ({"bounds": (0, 1)}, "bounds: Expected 2 .lower, upper. pair"),
        ({"bounds": [(0, 1), (3, 2)]}, r"bounds\[1\]: No number lies from 3 to 2"),
        ({"weights": [1, 1]}, "Give a reference too"),
        ({"reference": [0, 0, 0]}, "reference: Expected 2 numbers"),
        ({"reference": [0, 0], "weights": [1, 0]}, "weights: Every entry must be above 0"),
        ({"gradients": lambda x: x}, r"shape \(2, 2\)"),
        ({"gradients": lambda x: [2 * x, 2 - 2 * x]}, r"gradients\[0, 1\]: Is 4 .* is -4"),
        ({"tolerance": 0, "max_rounds": 0.5}, "(?s)tolerance: .*max_rounds: "),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        alma(**{"objectives": two_hills, "start": [1, 2], **options})


def test_the_manuals_examples_print_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs" / "alma.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL)
    assert examples
    names = {}
    for code, printed in examples:
        exec(code, names)
        assert capsys.readouterr().out == printed
