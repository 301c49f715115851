"""The guard in operation with no web service around it, for homes that answer it."""

from datetime import timedelta

import numpy as np

from fairfeeder.flows.live.outlook import read_errors
from fairfeeder.flows.live.samples import Sample
from fairfeeder.flows.live.watch import News, Watch
from fairfeeder.readers.tables.names import fold


class LateAnswers:
    """A controller for `Street.play`. Each reading is answered with the step before it."""

    def __init__(self, outlook):
        self.outlook, self.errors, self.watch, self.next = (
            outlook,
            read_errors(outlook),
            Watch(),
            {},
        )

    def __call__(self, minute, readings):
        at = self.outlook.plan.forecast.period.start + timedelta(minutes=minute, seconds=59)
        names = self.outlook.market.roster.households
        samples = {
            fold(names[home]): Sample(
                at.timestamp(), told["power_kw"], told.get("pv_kw"), None, told.get("devices", {})
            )
            for home, told in readings.items()
        }
        news = News(at, samples, None, set(), {})
        limits, self.state = self.watch.step(self.outlook, news, self.errors)
        ruling = limits.ruling
        rows = np.c_[
            ruling.device_limit_kw, ruling.export_limit_kw, ruling.discharge_kw, ruling.refill_kw
        ]
        late, self.next = self.next, {home: rows[home] for home in readings}
        return late
