"""Names for the array types, and quick reductions for short arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


# On the short arrays of a round, NumPy's own reductions spend most of their time setting up.
count_nonzero = np.count_nonzero


def sums(group: Ints, values: Floats, count: int = 0) -> Floats:
    return np.bincount(group, values, count).astype(float, copy=False)


def largest(values: Floats) -> float:
    return float(values[values.argmax()]) if len(values) else 0.0


def smallest(values: Floats) -> float:
    return float(values[values.argmin()])
