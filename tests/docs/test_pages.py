"""What the manual points at exists: links, anchors, files and messages."""

import re
import tomllib
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PACKAGES = ["fairfeeder", *(p.name for p in (ROOT / "fairfeeder").iterdir() if p.is_symlink())]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {
        f"{slug}-{repeats}" if (repeats := slugs[:at].count(slug)) else slug
        for at, slug in enumerate(slugs)
    }


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_resolves(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`\n[1](#a-b) [2](page.md#c) ![3](gone.png) [4](https://example.org)\n")
    assert broken_links(page) == ["page.md#c", "gone.png"]


def test_the_architecture_names_real_files():
    page = prose(DOCS / "architecture.md")
    paths = re.findall(rf"`((?:{'|'.join(PACKAGES)})(?:/[\w./]+)?)`", page)
    assert set(PACKAGES) <= set(paths)
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_troubleshooting_quotes_real_messages():
    files = (file for package in PACKAGES for file in (ROOT / package).rglob("*.py"))
    # A message may run over several lines of source.
    texts = re.sub(r'"\n +f?"', "", "\n".join(file.read_text("utf-8") for file in files))
    page = prose(DOCS / "troubleshooting.md")
    messages = re.findall(r"^\| (?:A warning says )?`([^`]+)`", page, re.MULTILINE)
    parts = [part.strip() for message in messages for part in message.split("…")]
    assert parts
    assert [part for part in parts if part not in texts] == []
