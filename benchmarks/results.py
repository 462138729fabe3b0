"""Figures that are saved as they come, so that a stopped benchmark goes on where it was."""

import json
import os
import platform
from collections.abc import Callable
from fnmatch import fnmatchcase
from importlib import metadata
from pathlib import Path
from typing import Any

from absl import flags

from keras_aen.backbones.devices.hardware import fastest_precision

Row = dict[str, Any]

OUT = flags.DEFINE_string("out", str(Path(__file__).parent / "results"), "Folder for the figures.")
RESUME = flags.DEFINE_bool("resume", False, "Keep the rows that an earlier run finished.")
ONLY = flags.DEFINE_multi_string("only", None, "A pattern of the rows to measure, such as 'pacs*'.")
SKIP = flags.DEFINE_multi_string("skip", [], "A pattern of rows not to measure.")


class Results:
    """Writes `NAME.json` and the table `NAME.md`."""

    def __init__(self, name: str, **setting: Any) -> None:
        self.path = Path(OUT.value) / f"{name}.json"
        self.path.parent.mkdir(parents=True, exist_ok=True)  # Pictures come before the first row.
        self.setting = setting
        self.rows: dict[str, Row] = {}
        self._take_stored()

    def measure(self, name: str, run: Callable[[], Row]) -> None:
        is_wanted = _matches(name, ONLY.value or ["*"]) and not _matches(name, SKIP.value)
        if is_wanted and name not in self.rows:
            print(name, row := run(), flush=True)
            self._take_stored()  # Another process may be measuring other rows.
            self.rows[name] = row
            self.save()

    def _take_stored(self) -> None:
        if RESUME.value and self.path.exists():
            stored = json.loads(self.path.read_text())
            if stored["setting"] != json.loads(json.dumps(self.setting)):
                raise ValueError(f"{self.path} has another setting. Run without --resume.")
            self.rows = stored["rows"]

    def save(self) -> None:
        record = {"setting": self.setting, "machine": _machine(), "rows": self.rows}
        self.path.write_text(json.dumps(record, indent=1) + "\n")
        self.path.with_suffix(".md").write_text(self.table() + "\n")

    def table(self) -> str:
        """Rows and columns whose names start with `_` are details for the JSON file alone."""
        keys = dict.fromkeys(key for row in self.rows.values() for key in row)
        columns = [key for key in keys if not key.startswith("_")]
        lines = [["", *columns], ["---"] * (len(columns) + 1)]
        for name, row in self.rows.items():
            if not name.startswith("_"):
                lines.append([name, *(_cell(row.get(column, "")) for column in columns)])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value)) or "none"
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 0.1 or value == 0 else f"{value:.2g}"
    return f"{value:,}" if type(value) is int else str(value)


def _machine() -> Row:
    return {
        "processor": platform.machine(),
        "default_precision": fastest_precision(),
        "cores": len(os.sched_getaffinity(0)),
        **{package: metadata.version(package) for package in ("tensorflow", "keras")},
    }
