"""Each interval's agent parameters, from the roster and the forecasts."""

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.terms import Households
from fairfeeder.forecasts.households import Roster


def agent_parameters(
    roster: Roster, demand_kw: Floats, pv_kw: Floats | None, default_elasticity: float
) -> list[Households]:
    """One `Households` for each row of the forecasts, which are intervals by households."""
    demand = np.ascontiguousarray(demand_kw, float)
    pv = np.zeros_like(demand) if pv_kw is None else np.ascontiguousarray(pv_kw, float)
    for name, values in (("demand", demand), ("PV", pv)):
        if values.shape != (len(demand), len(roster.households)):
            raise ValueError(f"The {name} forecast is not intervals by households.")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"The {name} forecast is negative or not finite.")
    elasticity = np.where(np.isnan(roster.elasticity), default_elasticity, roster.elasticity)
    utility_a, utility_b = (
        None if np.isnan(given).all() else given for given in (roster.utility_a, roster.utility_b)
    )
    controlled = None if roster.has_controller.all() else roster.has_controller
    return [
        Households(
            roster.aggregator,
            demand_row,
            pv_row,
            elasticity,
            utility_a,
            utility_b,
            None,
            controlled,
        )
        for demand_row, pv_row in zip(demand, pv, strict=True)
    ]
