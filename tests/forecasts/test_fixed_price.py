from datetime import UTC, date, datetime

import numpy as np
import pytest
from pydantic import ValidationError

from fairfeeder.core.errors import InputError
from tests.support.sources import LATER, Site


@pytest.mark.parametrize("value", [0.081, 0, -0.02])
def test_every_interval_of_a_long_day_has_the_price(tmp_path, value):
    site = Site(tmp_path)
    source = site.forecast("price", source="fixed", value=value)
    assert source.read(site.day(date(2024, 10, 27), 15), LATER).values.tolist() == [value] * 100
    assert source.fingerprint() != site.forecast("price", source="fixed", value=0.1).fingerprint()


def test_as_a_measurement_it_counts_once_the_interval_has_ended(tmp_path):
    site = Site(tmp_path, zone="UTC")
    source = site.measurement("price", source="fixed", value=0.08)
    values = source.read(site.day(), datetime(2024, 5, 23, 6, 30, tzinfo=UTC)).values
    assert np.flatnonzero(values == 0.08).tolist() == list(range(6))


def test_it_needs_one_value_per_kwh_and_gives_only_a_price(tmp_path):
    site = Site(tmp_path)
    with pytest.raises(ValidationError, match="needs `value`"):
        site.forecast("price", source="fixed")
    with pytest.raises(InputError, match="not in cents"):
        site.forecast("price", source="fixed", value=8.1)
    with pytest.raises(InputError, match="fixed cannot serve here"):
        site.forecast("demand", source="fixed", value=0.5)
