"""Writing reports, and reading them back with or without a browser."""

import base64
import gzip
import html
import json
import re
from pathlib import Path

from tests.support.cli import run

HOSTILE = {
    "site": '</title></script><script>window.hacked = 1</script> {{ 7 * 7 }} "lane"',
    "near": "<b>x</b>&amp;",
    "far": "<a href='https://example.invalid/'>%{y} $x$</a>",
    "ash": "<img src=x onerror='window.hacked = 1'>",
    "birch": "</script><!--",
    "cedar": "__proto__",
}


class Report:
    def __init__(self, site, *options):
        ran = run("report", site, *options)
        assert ran.code == 0, ran.err
        self.path = Path(ran.out.strip())
        self.source = self.path.read_text("utf-8")
        packed = re.search(r'<script id="data"[^>]*>([^<]*)<', self.source)
        self.data = json.loads(gzip.decompress(base64.b64decode(packed[1])))
        self.markup = self.source[self.source.index("<body>") : packed.start()]
        self.text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", self.markup)).split())


def figures(text):
    """Every number in a text."""
    plain = text.replace("\N{MINUS SIGN}", "-").replace(",", "")
    return [float(found) for found in re.findall(r"-?\d+(?:\.\d+)?", plain)]


def span(start, end):
    return f"{start}\N{EN DASH}{end}"
