"""The devices' state at the start of a horizon, and what they are asked for in it."""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.devices.model import Needs, Sessions
from fairfeeder.flows.homes.callable_energy import called_kwh
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import DAY, Period

LONGEST_STAY_SECONDS = 14 * DAY
"""How far back a charger's power is followed. Before that, a car is taken to charge evenly."""


@dataclass(frozen=True)
class DeviceState:
    level_kwh: Floats
    """By device; NaN for a car."""
    past: Period
    """The intervals before the horizon."""
    past_kw: Floats
    """What each device drew in them; NaN where nothing says."""

    @classmethod
    def initial(cls, fleet: Fleet, horizon: Period) -> DeviceState:
        return cls(fleet.initial_kwh, horizon[:0], np.zeros((0, len(fleet))))

    def after(self, power_kw: Floats, level_kwh: Floats) -> DeviceState:
        """The state once the devices have drawn this power, intervals by devices."""
        past_kw = np.vstack([self.past_kw, power_kw])
        dropped = max(len(past_kw) - LONGEST_STAY_SECONDS // self.past.seconds, 0)
        past = self.past.shifted(dropped, len(past_kw) - dropped)
        return DeviceState(
            np.where(np.isnan(self.level_kwh), np.nan, level_kwh), past, past_kw[dropped:]
        )

    def moved(self, old: Fleet, new: Fleet) -> DeviceState:
        """For the devices of another day's members. A new one starts from its initial level."""
        places = np.array([old.names.index(n) if n in old.names else -1 for n in new.names])
        return DeviceState(
            np.where(places < 0, new.initial_kwh, self.level_kwh[places]),
            self.past,
            np.where(places < 0, np.nan, self.past_kw[:, places]),
        )

    def delivered_kwh(self, fleet: Fleet, log: SessionLog) -> Floats:
        """By session, what it has had by now; 0 for one that is over or still to come.

        A charger's energy goes first to the car that leaves first. For the time in which its power
        is not known, a session has had its share of the energy.
        """
        now, delivered = self.past.end.timestamp(), np.zeros(len(log))
        is_plugged = (log.arrival < now) & (log.departure > now)
        for device in np.unique(log.device[is_plugged]).tolist():
            own = log.device == device
            since = log.arrival[own & is_plugged].min() - self.past.seconds
            sharing = np.flatnonzero(own & (log.departure > since) & (log.arrival < now))
            sharing = sharing[np.argsort(log.departure[sharing], kind="stable")]
            delivered[sharing] = self._shared_out(fleet, device, log, sharing)
        return delivered * is_plugged

    def _shared_out(self, fleet: Fleet, device: int, log: SessionLog, sharing: Ints) -> list[float]:
        edges, power_kw = self.past.edges, self.past_kw[:, device]
        is_known = ~np.isnan(power_kw)
        left_kwh = np.where(is_known, np.maximum(power_kw, 0), 0) * self.past.hours
        delivered = []
        for arrival, departure, energy_kwh in zip(
            log.arrival[sharing], log.departure[sharing], log.energy_kwh[sharing], strict=True
        ):
            seconds = np.diff(np.clip(edges, arrival, departure))
            unknown = min(edges[-1], departure) - arrival - seconds[is_known].sum()
            assumed_kwh = energy_kwh * unknown / max(departure - arrival, 1.0)
            offered_kwh = np.minimum(left_kwh, fleet.devices.power_kw[device] * seconds / 3600)
            running_kwh = np.minimum(np.cumsum(offered_kwh), energy_kwh - assumed_kwh)
            taken_kwh = np.diff(running_kwh, prepend=0.0)
            left_kwh -= taken_kwh
            delivered.append(assumed_kwh + taken_kwh.sum())
        return delivered


def needs_of(
    fleet: Fleet,
    state: DeviceState,
    horizon: Period,
    log: SessionLog,
    heat_kw: Floats,
) -> tuple[Needs, SessionLog]:
    """The needs, and the sessions of the log that they hold, in the same order."""
    start, end = horizon.first_second, horizon.end.timestamp()
    log = log.during(start - LONGEST_STAY_SECONDS, end)
    is_ahead = log.departure > start
    delivered_kwh, ahead = state.delivered_kwh(fleet, log)[is_ahead], log[is_ahead]
    sessions = Sessions(
        ahead.device,
        (ahead.arrival - start) / horizon.seconds,
        (ahead.departure - start) / horizon.seconds,
        np.maximum(ahead.energy_kwh - delivered_kwh, 0),
        delivered_kwh,
    )
    heat_kw, level_kwh = np.nan_to_num(heat_kw), np.nan_to_num(state.level_kwh)
    level_kwh = level_kwh + called_kwh(fleet, level_kwh)
    return Needs(horizon.hours, level_kwh, heat_kw, sessions, fleet.devices.reserve_kwh), ahead
