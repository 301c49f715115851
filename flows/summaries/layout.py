"""Labelled lines of text, laid out for the terminal and for Prefect."""

import textwrap
from dataclasses import dataclass

from fairfeeder.flows.summaries.text import plain_markdown, printable

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class Summary:
    title: str
    rows: tuple[tuple[str, str], ...]
    """A label and a line of plain text. A label is shown once for the rows that repeat it."""
    warnings: tuple[str, ...] = ()
    location: str = ""

    def _labelled(self) -> Rows:
        rows = [*self.rows, *(("Warning", warning) for warning in self.warnings)]
        rows += [("Results", self.location)] if self.location else []
        above = ["", *(label for label, _ in rows)]
        return [
            ("" if label == last != "Warning" else label, text)
            for (label, text), last in zip(rows, above, strict=False)
        ]

    def text(self, width: int = 100) -> str:
        rows = self._labelled()
        indent = max((len(label) for label, _ in rows), default=0) + 2
        lines = [printable(self.title), ""]
        for label, text in rows:
            wrapper = textwrap.TextWrapper(
                # A path must stay in one piece to be copied.
                width=10_000 if text == self.location else max(width, indent + 40),
                initial_indent=label.ljust(indent),
                subsequent_indent=" " * (indent + 2),
                break_long_words=False,
                break_on_hyphens=False,
            )
            lines.append(wrapper.fill(printable(text)))
        return "\n".join(lines)

    def markdown(self) -> str:
        rows = (f"| {label} | {plain_markdown(text)} |" for label, text in self._labelled())
        return "\n".join([f"## {plain_markdown(self.title)}", "", "| | |", "|---|---|", *rows])
