"""How far the model's voltages are from those that homes measure. Cable data is often a guess.

With `v` the model's voltage and `idle` its voltage with no homes, the real one is taken to be

    idle + offset + factor * (v - idle)

Wrong cables give a factor, and a wrong voltage at the source an offset. Each is a median, so that
one bad voltmeter moves neither, and the one that explains the gaps better is used.
"""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats

LEAST_VOLTAGES = 3
# A smaller drop is lost in a voltmeter's error.
_LEAST_DROP_PU = 0.004
_MOST_OFFSET_PU = 0.06
_FACTORS = 0.5, 3.0


@dataclass(frozen=True)
class VoltageFit:
    error_pu: float
    """The median of measured less modelled."""
    offset_pu: float = 0.0
    factor: float = 1.0

    def in_model(self, real_pu: Floats, idle_pu: Floats) -> Floats:
        """The model's voltage at which the real one is this."""
        return idle_pu + (real_pu - self.offset_pu - idle_pu) / self.factor


def fit_voltages(
    measured_pu: Floats, model_pu: Floats, idle_pu: Floats, head_gap_pu: float = 0.0
) -> VoltageFit | None:
    """By home, with NaN where none is measured. `head_gap_pu` is the gap at the source."""
    known = ~np.isnan(measured_pu)
    if np.count_nonzero(known) < LEAST_VOLTAGES:
        return None
    gap_pu, change_pu = (measured_pu - model_pu)[known], (model_pu - idle_pu)[known]
    error_pu = float(np.median(gap_pu))
    offset_pu, head_pu = np.clip([error_pu, head_gap_pu], -_MOST_OFFSET_PU, _MOST_OFFSET_PU)
    fits = [VoltageFit(error_pu, float(offset_pu))]
    if np.count_nonzero(loaded := np.abs(change_pu) >= _LEAST_DROP_PU) >= LEAST_VOLTAGES:
        factor = 1 + np.median((gap_pu - head_pu)[loaded] / change_pu[loaded])
        fits.insert(0, VoltageFit(error_pu, float(head_pu), float(np.clip(factor, *_FACTORS))))

    def misfit(fit: VoltageFit) -> float:
        left_pu = gap_pu - fit.offset_pu - (fit.factor - 1) * change_pu
        return round(float(np.median(np.abs(left_pu))), 6)

    return min(fits, key=misfit)
