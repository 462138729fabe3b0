"""Copies the tables in `results/` into the docs, between `<!-- NAME -->` and `<!-- end -->`."""

import re
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
_PLACE = re.compile(r"^<!-- (\w+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def filled(text: str, results: Path = RESULTS) -> str:
    def table(place: re.Match[str]) -> str:
        if not (file := results / f"{place[1]}.md").exists():  # It has yet to be measured.
            return place[0]
        rows = file.read_text("utf-8")
        return f"<!-- {place[1]} -->\n\n{rows}\n<!-- end -->"

    return _PLACE.sub(table, text)


def write() -> None:
    for page in DOCS.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    write()
