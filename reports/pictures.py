"""What the pictures of `front` and `paper` share. None needs a screen or pyplot's global state."""

import io
import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator

from fairfeeder.core.arrays import Floats

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
EFFICIENT, CHOSEN, FRONT = "#0072B2", "#E69F00", "#555555"


def new_figure(
    title: str, rows: int = 1, columns: int = 1, width: float = 7.5
) -> tuple[Figure, list[Axes]]:
    """Panels above one another share their horizontal axis."""
    figure = Figure((width, 2.6 + 1.9 * rows), dpi=130, layout="constrained")
    figure.suptitle(textwrap.fill(title, int(11 * width)), parse_math=False)
    panels = list(figure.subplots(rows, columns, sharex="col", squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plain_ticks(panel: Axes) -> None:
    """Whole values and few of them: a front can span only the fourth decimal."""
    panel.ticklabel_format(useOffset=False, style="plain")
    panel.xaxis.set_major_locator(MaxNLocator(5))


def price_scale(panel: Axes, prices: Floats) -> None:
    """Near the fairest point one price can dwarf the rest."""
    if 0 < 10 * prices.min() < prices.max():
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter(FormatStrFormatter("%g"))


def rendered(figure: Figure, file_format: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format)
    return buffer.getvalue()
