"""Doing what a tutorial says, block by block, in the working folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.support.cli import run

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
# Each block of code, with the last words in backticks before it if they end their paragraph.
_BLOCK = re.compile(
    r"(?:`([^`\n]+)`(:| with:| so that it reads:|)\n\n)?```(\w*)\n(.*?)```", re.DOTALL
)


def follow(page, until=None):
    """Follow a page, up to the heading `until`, and give what each fairfeeder command printed.

    A block of `sh` is run, and one of `text` is what the last command prints, with `...` for lines
    that are left out. Any other is added to the file named before it, or after "Replace `[a]`
    with:" takes the place of that section of the site file. After "so that it reads:" it is the
    whole file.
    """
    text = page.read_text("utf-8")
    printed, ran = {}, None
    for name, verb, language, block in _BLOCK.findall(text[: text.index(until) if until else None]):
        if language == "sh":
            for command in block.splitlines():
                ran = printed[command] = _run(command)
        elif language == "text":
            shown = ".*".join(re.escape(part) for part in block.split("...\n"))
            assert re.match(shown, ran.out, re.DOTALL), ran.out
        elif verb == " with:":
            (site,) = Path().glob("*/site.toml")
            section = re.escape(name) + r"[^\[]*"
            site.write_text(re.sub(section, block + "\n", site.read_text("utf-8")), "utf-8")
        else:
            Path(name).parent.mkdir(exist_ok=True)
            with Path(name).open("w" if "reads" in verb else "a", encoding="utf-8") as file:
                file.write(block)
    return printed


def _run(command):
    program, *arguments = shlex.split(command)
    if program == "fairfeeder":
        ran = run(*arguments)
        assert ran.code == 0, ran.err
        return ran
    if program == "python":
        # A reader works in the clone.
        script = ROOT / arguments[0] if arguments[0].startswith("examples/") else arguments[0]
        command = shlex.join([sys.executable, str(script), *arguments[1:]])
    subprocess.run(command, shell=True, check=True, stdout=subprocess.DEVNULL)
    return None
