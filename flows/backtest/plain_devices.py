"""Devices as they run at a flat price, where no hour is cheaper and nobody plans."""

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Needs
from fairfeeder.core.devices.running import power_range_kw, run_interval
from fairfeeder.flows.backtest.devices import Signals, SimulatedDevices


class PlainDevices(SimulatedDevices):
    """A car charges on arrival, heat is made as it is needed, and a battery stores its home's
    surplus and covers its use. A controller would spread all that evenly, which flatters a feeder.
    """

    def answer(self, needs: Needs, signals: Signals, is_linear: bool = True) -> Floats:
        devices, count, requests = self._fleet.devices, signals.demand_kw.shape[1], []
        battery_kw = devices.power_kw * devices.gives_back
        home_kw = devices.by_household(battery_kw, count)[devices.household]
        share = np.divide(battery_kw, home_kw, out=np.zeros(len(devices)), where=home_kw > 0)
        own_kw = signals.demand_kw - signals.pv_kw
        for net_kw, limit_kw in zip(own_kw, signals.device_limit_kw, strict=False):
            wanted_kw = np.where(devices.kind == "heat", needs.heat_kw[0], np.inf)
            wanted_kw = np.clip(wanted_kw, *power_range_kw(devices, needs)) * ~devices.gives_back
            net_kw = net_kw + devices.by_household(wanted_kw, count)
            requests.append(wanted_kw - share * net_kw[devices.household])
            _, needs = run_interval(devices, needs, requests[-1], limit_kw)
        return np.array(requests)
