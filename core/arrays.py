"""Names for the array types, and quick reductions for short arrays.

On the short arrays of a round, NumPy's `any`, `max` and `min` spend most of their time setting up.
`count_nonzero`, `largest` and `smallest` stand in for them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

type Floats = NDArray[np.floating[Any]]
type Complexes = NDArray[np.complexfloating[Any, Any]]
type Ints = NDArray[np.integer[Any]]
type Bools = NDArray[np.bool_]


count_nonzero = np.count_nonzero


def sums(group: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of the values in each of at least `count` groups."""
    return np.bincount(group, values, count).astype(float, copy=False)


def largest(values: Floats) -> float:
    """0 if there are none."""
    return float(values[values.argmax()]) if len(values) else 0.0


def smallest(values: Floats) -> float:
    return float(values[values.argmin()])


def but_last[ArrayT: NDArray[Any]](values: ArrayT) -> ArrayT:
    """A view without the last column, to pair each column with the next in `values[..., 1:]`."""
    return values[..., :-1]  # type: ignore[return-value]


def sums_by(groups: Ints, values: Floats, count: int) -> Floats:
    """`sums` over the first axis, for values that may have a second."""
    if values.ndim == 1:
        return sums(groups, values, count)
    members = csc_array(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups))
    )
    return members @ values
