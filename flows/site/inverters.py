"""The `inverters` section of the site file, and the curves that standards prescribe."""

from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator

from fairfeeder.core.inverters import Curve, Curves
from fairfeeder.core.messages import did_you_mean
from fairfeeder.readers.sections import Section

type Points = tuple[tuple[float, float], ...]

MOST_POINTS = 20
_LOWEST_PU, _HIGHEST_PU = 0.5, 1.5
VOLT_VAR: dict[str, Points] = {
    # IEEE 1547-2018, category B.
    "ieee-1547": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
    # AS/NZS 4777.2:2020, Australia A, whose voltages are of 230 V.
    "as-4777": ((207 / 230, 0.44), (220 / 230, 0.0), (240 / 230, 0.0), (258 / 230, -0.60)),
    # VDE-AR-N 4105, above 4.6 kVA: a power factor of 0.9.
    "vde-4105": ((0.93, 0.436), (0.97, 0.0), (1.03, 0.0), (1.07, -0.436)),
}
VOLT_WATT: dict[str, Points] = {
    "ieee-1547": ((1.06, 1.0), (1.10, 0.0)),
    "as-4777": ((253 / 230, 1.0), (260 / 230, 0.2)),
    # This standard prescribes none.
    "vde-4105": ((1.0, 1.0),),
}


def _curve(given: Any, least_share: float, example: str) -> str | Points | None:
    # "none" lets one run, or an option of a study, do without a curve that the site file has.
    if given is None or (isinstance(given, str) and given.strip().lower() == "none"):
        return None
    if isinstance(given, str):
        if (name := given.strip().lower()) in VOLT_VAR:
            return name
        fix = did_you_mean(name, VOLT_VAR, f"Use {', '.join(VOLT_VAR)}, or points as in {example}.")
        raise ValueError(f"there is no curve {given[:40]!r}. {fix}")
    if not (isinstance(given, list | tuple) and 2 <= len(given) <= MOST_POINTS) or not all(
        isinstance(point, list | tuple)
        and len(point) == 2
        and all(type(number) in (int, float) for number in point)
        for point in given
    ):
        raise ValueError(
            f"give a standard's name, or 2 to {MOST_POINTS} points, each a voltage in pu and a "
            f"share of the rating, as in {example}"
        )
    points = tuple((float(voltage), float(share)) for voltage, share in given)
    for at, (voltage, share) in enumerate(points, 1):
        if not _LOWEST_PU <= voltage <= _HIGHEST_PU:
            raise ValueError(
                f"point {at} has a voltage of {voltage:g}. Give it in pu, from {_LOWEST_PU} to "
                f"{_HIGHEST_PU}: 253 V of 230 is 1.1"
            )
        if not least_share <= share <= 1:
            raise ValueError(
                f"point {at} has a share of {share:g}. Give it from {least_share:g} to 1: "
                "44% is 0.44"
            )
    for at, (before, point) in enumerate(pairwise(points), 2):
        if point[0] <= before[0]:
            raise ValueError(
                f"the curve is not monotonic: point {at}, at {point[0]:g} pu, is not above the "
                "one before. List the points by rising voltage, each voltage once"
            )
        if point[1] > before[1]:
            raise ValueError(
                f"the curve is not monotonic: it rises to {point[1]:g} at point {at}, which would "
                "drive a high voltage higher. Let the share fall as the voltage rises, "
                f"as in {example}"
            )
    return points


def _volt_var(given: Any) -> str | Points | None:
    return _curve(given, -1.0, "[[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]")


def _volt_watt(given: Any) -> str | Points | None:
    return _curve(given, 0.0, "[[1.06, 1], [1.10, 0.2]]")


class InverterSettings(Section):
    volt_var: Annotated[str | Points | None, BeforeValidator(_volt_var)] = None
    volt_watt: Annotated[str | Points | None, BeforeValidator(_volt_watt)] = None
    at_night: bool = False

    def curves(self) -> Curves | None:
        chosen = {
            key: Curve(named[given] if isinstance(given, str) else given)
            for key, named in (("volt_var", VOLT_VAR), ("volt_watt", VOLT_WATT))
            if (given := getattr(self, key))
        }
        return Curves(**chosen, at_night=self.at_night) if chosen else None
