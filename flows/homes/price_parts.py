"""A home's price, split into the causes that its members are told."""

from collections.abc import Sequence

import numpy as np

from fairfeeder.core.arrays import Bools, Floats

PRICE_COLUMNS = ("dlmp", "loss", "budget", "fairness")


def price_parts(
    billed: Floats, wholesale: Floats, is_priced: Bools, columns: Sequence[Floats]
) -> dict[str, Floats]:
    """They add up to the billed price. `columns` are the aggregator's `PRICE_COLUMNS`.

    `is_priced` is false where the wholesale price is billed in place of the plan's.
    """
    dlmp, loss, budget, fairness = columns
    uncapped = np.where(is_priced, dlmp, wholesale)
    loss, sharing = (np.nan_to_num(part) * is_priced for part in (loss, budget + fairness))
    # The rest is every limit: voltage, current, and the substation's, which lies in `energy`.
    return {
        "wholesale": wholesale,
        "losses": loss,
        "feeder": uncapped - wholesale - loss - sharing,
        "sharing": sharing,
        "cap": billed - uncapped,
    }
