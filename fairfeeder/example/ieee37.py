"""The lines of the IEEE PES 37-node test feeder, balanced, without its regulator or loads."""

import math

from fairfeeder.feeders.csv import Line

NOMINAL_KV = 4.8

AGGREGATOR_BUSES = (
    *("701", "712", "713", "714", "718", "720", "722", "724", "725"),
    *("730", "731", "733", "734", "737", "738", "742", "775"),
)

# By configuration: ohms per mile (mean self impedance less mean mutual) and the cable's amperes.
_CABLES = {
    721: (0.227167 + 0.233300j, 698.0),
    722: (0.316600 + 0.329433j, 483.0),
    723: (0.818900 + 0.466967j, 230.0),
    724: (1.587933 + 0.510500j, 156.0),
}

# From, to, feet and configuration.
_SEGMENTS = (
    *((799, 701, 1850, 721), (701, 702, 960, 722), (702, 703, 1320, 722), (702, 705, 400, 724)),
    *((702, 713, 360, 723), (703, 727, 240, 724), (703, 730, 600, 723), (704, 714, 80, 724)),
    *((704, 720, 800, 723), (705, 712, 240, 724), (705, 742, 320, 724), (706, 725, 280, 724)),
    *((707, 722, 120, 724), (707, 724, 760, 724), (708, 732, 320, 724), (708, 733, 320, 723)),
    *((709, 708, 320, 723), (709, 731, 600, 723), (710, 735, 200, 724), (710, 736, 1280, 724)),
    *((711, 740, 200, 724), (711, 741, 400, 723), (713, 704, 520, 723), (714, 718, 520, 724)),
    *((720, 706, 600, 723), (720, 707, 920, 724), (727, 744, 280, 723), (730, 709, 200, 723)),
    *((733, 734, 560, 723), (734, 710, 520, 724), (734, 737, 640, 723), (737, 738, 400, 723)),
    *((738, 711, 400, 723), (744, 728, 200, 724), (744, 729, 280, 724)),
)


def _cable(from_bus: int, to_bus: int, feet: int, configuration: int) -> Line:
    per_mile, rating = _CABLES[configuration]
    ohms = per_mile * feet / 5280
    return Line(str(from_bus), str(to_bus), round(ohms.real, 6), round(ohms.imag, 6), rating)


def _transformer(from_bus: str, to_bus: str, kva: float, percent: complex) -> Line:
    ohms = percent / 100 * 1000 * NOMINAL_KV**2 / kva
    rating = round(kva / math.sqrt(3) / NOMINAL_KV, 1)
    return Line(from_bus, to_bus, round(ohms.real, 6), round(ohms.imag, 6), rating)


LINES = (
    *(_cable(*segment) for segment in _SEGMENTS),
    _transformer("709", "775", 500, 0.09 + 1.81j),
)
