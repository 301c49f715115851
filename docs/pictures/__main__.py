"""Redraw the manual's pictures, all of them or those named. Screenshots need Chromium.

python -m docs.pictures [NAME]...
"""

import argparse
import io
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

from PIL import Image

from docs.pictures import diagrams, results, screenshots

IMAGES = Path(__file__).resolve().parents[1] / "images"
PICTURES: dict[str, Callable[[], bytes]] = {
    "loop": diagrams.loop,
    "timeline": diagrams.timeline,
    "data-flow": diagrams.data_flow,
    "front": results.front,
    "figure7": lambda: results.paper_figure(7),
    "figure8": lambda: results.paper_figure(8),
    "figure9": lambda: results.paper_figure(9),
    "demo": screenshots.report,
    "home-page": screenshots.home_page,
    "operator-page": screenshots.operator_page,
    "study": screenshots.study,
    "statement": screenshots.statement,
}


def save_small(png: bytes, path: Path) -> None:
    """Flat colours and text lose nothing visible in a palette, which is a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    palette = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.pictures", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PICTURES))
    names = parser.parse_args().names or list(PICTURES)
    if unknown := [name for name in names if name not in PICTURES]:
        parser.error(f"no picture is called {unknown[0]}; choose from {', '.join(PICTURES)}")
    # The sites that the pictures show are written into the working folder.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in names:
            path = IMAGES / f"{name}.png"
            save_small(PICTURES[name](), path)
            print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
