from datetime import date

import numpy as np
import pytest

from fairfeeder.readers.series import resample as module
from fairfeeder.readers.series.parts import ComputedPart, Origin
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.timegrid import delivery_day

PERIOD = delivery_day(date(2024, 5, 23), "UTC", 60)


def random_part(random, delivery):
    step, count = random.choice([3600, 3600, 3600, 900]), random.integers(2, 14)
    starts = PERIOD.first_second + 3600 * random.integers(-4, 24) + step * np.arange(count)
    values = random.uniform(0, 2, (count, 1))
    values[0] = random.choice([1, 1, 1, np.nan, -3])
    span = f"{delivery}.csv", starts, starts + step, random.integers(0, 4, 1)
    flags = random.choice([0, 0, 0.5]) > random.random((count, 1))
    origin = Origin(delivery=delivery // 2)
    return ComputedPart(*span, Unit("kWh", "energy", 1.0), values, flags, origin=origin)


@pytest.mark.parametrize("seed", range(30))
def test_the_quick_way_to_lay_a_file_changes_nothing(seed, monkeypatch):
    random = np.random.default_rng(seed)
    parts = [random_part(random, delivery) for delivery in range(12)]
    rules = module.ResamplingRules(np.zeros(4), known_until=PERIOD.edges[20])
    quick = module.resample(parts, PERIOD, rules)
    monkeypatch.setattr(module._Canvas, "lay_on_free_cells", lambda *_: False)
    plain = module.resample(parts, PERIOD, rules)
    for name in ("values", "gaps", "estimated"):
        np.testing.assert_array_equal(getattr(quick, name), getattr(plain, name))
    assert quick.problems == plain.problems
    assert repr(quick.tallies) == repr(plain.tallies)
