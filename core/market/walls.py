"""Which breakpoints a step must stop at.

A step stops where an aggregator's slope changes sharply. It runs past the many mild breakpoints of
single households, until the aggregator turns back over one: the optimum may lie on that one.
"""

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.aggregators import Aggregators, Pieces


class Walls:
    def __init__(self, aggregators: Aggregators, smooth: bool) -> None:
        """`smooth` says that the gradients have no jumps, as when only welfare counts.

        A step may then run on into the PV back-off, where it can only fall short.
        """
        self._aggregators, self._smooth = aggregators, smooth
        self._stops = (aggregators.sheer if smooth else aggregators.sharp).copy()
        self._heading = np.zeros(len(self._stops), int)
        self._known: tuple[Pieces, Floats, Floats] | None = None

    def note_move(self, before: Pieces, after: Pieces) -> None:
        heading = np.sign(after.index - before.index)
        turned = (heading * self._heading < 0).nonzero()[0]
        self._stops[turned, (before.index[turned] + after.index[turned] + 1) // 2] = True
        self._heading = np.where(heading != 0, heading, self._heading)
        self._known = None

    def around(self, pieces: Pieces) -> tuple[Floats, Floats]:
        if self._known is None or self._known[0] is not pieces:
            aggregators = self._aggregators
            edges = aggregators.edges
            behind = np.arange(edges.shape[1]) <= pieces.index[:, None]
            stops = self._stops
            if self._smooth:
                backing_off = aggregators.backing_off[aggregators.rows, pieces.index]
                stops = stops | (aggregators.sharp & backing_off[:, None])
            # A row's first edge is always a stop, and always behind.
            last_behind = (stops & behind)[:, ::-1].argmax(axis=1)
            lower = edges[aggregators.rows, -1 - last_behind] - pieces.uptake
            ahead = stops > behind
            first_ahead = ahead.argmax(axis=1)
            upper = np.where(first_ahead, edges[aggregators.rows, first_ahead], np.inf)
            upper = np.minimum(upper, aggregators.ends) - pieces.uptake
            if aggregators.stepped:
                jumping = pieces.slope == 0
                lower = np.where(jumping, pieces.lower, lower)
                upper = np.where(jumping, pieces.upper, upper)
            self._known = pieces, lower, upper
        return self._known[1:]
