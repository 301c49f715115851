"""What each replayed day leaves to the next, under each policy and each fixed limit."""

from dataclasses import dataclass, field, replace

from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.forecasts.devices import Fleet


@dataclass(frozen=True)
class Night:
    actual: CarryOver = field(default_factory=CarryOver)
    foreseen: CarryOver = field(default_factory=CarryOver)
    """What the next day is planned on: as the plan in force at its gate closure expected it."""


class Nights:
    def __init__(self) -> None:
        self._nights: dict[str | float, Night] = {}
        self._fleet: Fleet | None = None

    def before(self, name: str | float) -> Night:
        return self._nights.get(name, Night())

    def keep(self, name: str | float, night: Night) -> None:
        self._nights[name] = night

    def forget(self) -> None:
        self._nights.clear()

    def hand_over_to(self, fleet: Fleet | None) -> None:
        """Devices come and go with their homes' membership."""
        old, self._fleet = self._fleet, fleet

        def moved(carried: CarryOver) -> CarryOver:
            state = carried.devices
            return replace(
                carried, devices=state.moved(old, fleet) if state and old and fleet else None
            )

        if fleet is not old:
            for name, night in self._nights.items():
                self._nights[name] = Night(moved(night.actual), moved(night.foreseen))
