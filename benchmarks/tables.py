"""Writes each result as a table into the docs, between `<!-- NAME -->` and `<!-- end -->`."""

import json
import re
from pathlib import Path
from typing import Any

Row = dict[str, Any]

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
PLACE = re.compile(r"^<!-- (\w+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def table(rows: dict[str, Row]) -> str:
    """Markdown. Rows and columns whose names start with `_` are details for the JSON file alone."""
    keys = dict.fromkeys(key for row in rows.values() for key in row)
    columns = [key for key in keys if not key.startswith("_")]
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    for name, row in rows.items():
        if not name.startswith("_"):
            lines.append([name, *(_cell(row.get(column, "")) for column in columns)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def filled(page: str) -> str:
    def replacement(place: re.Match[str]) -> str:
        file = RESULTS / f"{place[1]}.json"
        if not file.exists():  # It is being measured again.
            return place[0]
        rows = json.loads(file.read_text("utf-8"))["rows"]
        return f"<!-- {place[1]} -->\n\n{table(rows)}\n\n<!-- end -->"

    return PLACE.sub(replacement, page)


def write() -> None:
    for page in DOCS.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value)) or "none"
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 0.1 or value == 0 else f"{value:.2g}"
    return f"{value:,}" if type(value) is int else str(value)


if __name__ == "__main__":
    write()
