"""Limits that fall at once and rise slowly, so that they do not swing.

A home answers late, and its use jumps with every kettle. So the limit that it is given is the
lowest of the last few rulings, and a call the highest.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.guard.model import Cause, Ruling

HOLD_PERIODS = 5
_LEAST_EASING_KW = 0.2


class Steadier:
    def __init__(self) -> None:
        self._recent = deque[tuple[float, Ruling]]()
        self._given: Ruling | None = None

    def steadied(self, ruling: Ruling, second: float, period_seconds: float) -> Ruling:
        since = second - (HOLD_PERIODS - 0.5) * period_seconds
        self._recent = deque(each for each in self._recent if since < each[0] < second)
        given = self._given if self._recent else None
        self._recent.append((second, ruling))
        rulings = [each for _, each in self._recent]

        def strictest(name: str, sign: float = 1.0) -> Floats:
            kw = np.fmin.reduce([sign * getattr(each, name) for each in rulings])
            if given is not None:
                before_kw = sign * getattr(given, name)
                is_slight = (kw > before_kw) & (kw < before_kw + _LEAST_EASING_KW) & (kw != 0)
                kw = np.where(is_slight, before_kw, kw)
            return sign * kw + 0.0

        def causes(name: str) -> dict[int, Cause]:
            return {home: cause for each in rulings for home, cause in getattr(each, name).items()}

        self._given = replace(
            ruling,
            device_limit_kw=strictest("device_limit_kw"),
            export_limit_kw=strictest("export_limit_kw"),
            discharge_kw=strictest("discharge_kw", -1.0),
            refill_kw=strictest("refill_kw"),
            import_causes=causes("import_causes"),
            export_causes=causes("export_causes"),
        )
        return self._given
