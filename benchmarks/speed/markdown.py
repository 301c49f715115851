"""Results as Markdown tables."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    title: str
    method: str
    rows: list[dict[str, object]]

    def __str__(self) -> str:
        lines = [f"## {self.title}", "", self.method, ""]
        if self.rows:
            columns = list(self.rows[0])
            cells = [[_cell(row.get(column)) for column in columns] for row in self.rows]
            rule = ["---"] + ["---:"] * (len(columns) - 1)
            lines += [f"| {' | '.join(row)} |" for row in (columns, rule, *cells)]
        return "\n".join(lines) + "\n"


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int) or (isinstance(value, float) and abs(value) >= 100):
        return f"{value:,.0f}"
    if isinstance(value, float):
        return f"{value:.0e}" if 0 < abs(value) < 1e-3 else f"{value:#.3g}"
    return str(value).replace("|", "\\|")
