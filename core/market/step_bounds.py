"""Which breakpoints a step must stop at.

A step stops where an aggregator's slope changes by orders of magnitude: where it begins or ceases
to respond, or to curtail. It runs past the many mild breakpoints of single households, until the
aggregator turns back over one: the optimum may lie on that one.
"""

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.aggregators import Aggregators
from fairfeeder.core.market.pieces import Pieces


class StepBounds:
    def __init__(self, aggregators: Aggregators, smooth: bool) -> None:
        """`smooth` says that the gradients have no jumps, as when only welfare counts.

        A step may then run on into the PV back-off, where it can only fall short.
        """
        table = aggregators.table
        self._table, self._s_shaped, self._smooth = table, aggregators.s_shaped, smooth
        self._stops = table.response_changes.copy()
        """(aggregators, pieces): whether a step stops at the start of the piece."""
        if not smooth:
            self._stops |= table.curtailment_changes
        self._heading = np.zeros(len(self._stops), int)
        self._bounded: Pieces | None = None
        self._bounds: tuple[Floats, Floats]

    def note_move(self, before: Pieces, after: Pieces) -> None:
        """Where an aggregator turned back, add a stop half way: a bisection for the kink."""
        heading = np.sign(after.index - before.index)
        turned = (heading * self._heading < 0).nonzero()[0]
        self._stops[turned, (before.index[turned] + after.index[turned] + 1) // 2] = True
        self._heading = np.where(heading != 0, heading, self._heading)
        self._bounded = None

    def around(self, pieces: Pieces) -> tuple[Floats, Floats]:
        """The nearest stops below and above, by aggregator, as offsets in kW."""
        if self._bounded is not pieces:
            self._bounded, self._bounds = pieces, self._nearest_stops(pieces)
        return self._bounds

    def _nearest_stops(self, pieces: Pieces) -> tuple[Floats, Floats]:
        table, stops, everyone = self._table, self._stops, self._table.aggregators
        if self._smooth:
            curtailing = table.curtailing[everyone, pieces.index]
            stops = stops | (table.curtailment_changes & curtailing[:, None])
        index = np.arange(stops.shape[1])
        behind = index <= pieces.index[:, None]
        # Piece 0 always starts with a stop, and is never ahead, so 0 can stand for none ahead.
        last_behind = ((stops & behind) * index).argmax(axis=1)
        first_ahead = (stops & ~behind).argmax(axis=1)
        lower = table.starts_kw[everyone, last_behind] - pieces.flexible_kw
        upper = np.where(first_ahead, table.starts_kw[everyone, first_ahead], np.inf)
        upper = np.minimum(upper, table.most_kw) - pieces.flexible_kw
        if self._s_shaped:
            jumping = pieces.slope == 0
            return np.where(jumping, pieces.lower, lower), np.where(jumping, pieces.upper, upper)
        return lower, upper
