"""Figures that are saved as they come, so that a stopped benchmark goes on where it was."""

import json
import os
import platform
import subprocess
from collections.abc import Callable
from fnmatch import fnmatchcase
from importlib import metadata
from pathlib import Path
from typing import Any

from absl import flags

from benchmarks import tables
from benchmarks.tables import Row
from keras_aen.backbones.devices.hardware import fastest_precision

OUT = flags.DEFINE_string("out", str(tables.RESULTS), "Folder for the figures.")
RESUME = flags.DEFINE_bool("resume", False, "Keep the rows that an earlier run finished.")
ONLY = flags.DEFINE_multi_string("only", None, "A pattern of the rows to measure, such as 'pacs*'.")
SKIP = flags.DEFINE_multi_string("skip", [], "A pattern of rows not to measure.")

CHECKOUT = Path(__file__).parents[1]


class Results:
    """The rows of one table, each with the commit that made it, kept in `NAME.json`."""

    def __init__(self, name: str, **setting: Any) -> None:
        self.path = Path(OUT.value) / f"{name}.json"
        self.path.parent.mkdir(parents=True, exist_ok=True)  # Pictures come before the first row.
        self.setting = setting
        self.rows: dict[str, Row] = {}
        self._commits: dict[str, str] = {}
        self._commit = current_commit()  # Now, since the checkout may move on during a long run.
        self._take_stored()

    def measure(self, name: str, run: Callable[[], Row]) -> None:
        """Runs and stores a row, if it is wanted."""
        if self.is_wanted(name):
            row = run()
            print(name, row, flush=True)
            self._take_stored()  # Another process may be measuring other rows.
            self.put(name, row)

    def is_wanted(self, name: str) -> bool:
        """A row is not, if it is there already or the flags leave it out."""
        is_chosen = _matches(name, ONLY.value or ["*"]) and not _matches(name, SKIP.value)
        return is_chosen and name not in self.rows

    def put(self, name: str, row: Row) -> None:
        self.rows[name] = row
        self._commits[name] = self._commit
        self.save()

    def save(self) -> None:
        record = {
            "setting": self.setting,
            "machine": _machine(),
            "commits": {name: self._commits.get(name, self._commit) for name in self.rows},
            "rows": self.rows,
        }
        self.path.write_text(json.dumps(record, indent=1) + "\n")

    def table(self) -> str:
        return tables.table(self.rows)

    def _take_stored(self) -> None:
        if RESUME.value and self.path.exists():
            stored = json.loads(self.path.read_text())
            if stored["setting"] != json.loads(json.dumps(self.setting)):
                raise ValueError(f"{self.path} has another setting. Run without --resume.")
            self.rows = stored["rows"]
            self._commits = stored["commits"]


def current_commit() -> str:
    """The checkout's commit, which ends in `-dirty` if the code that runs differs from it."""
    try:
        commit = _git("rev-parse", "--short", "HEAD")
        changes = _git("status", "--porcelain", "--", "keras_aen", "benchmarks/*.py")
    except (OSError, subprocess.CalledProcessError):  # A copy without its history.
        return "unknown"
    return f"{commit}-dirty" if changes else commit


def _git(*arguments: str) -> str:
    line = ["git", *arguments]
    return subprocess.check_output(line, cwd=CHECKOUT, text=True, stderr=subprocess.DEVNULL).strip()


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _machine() -> Row:
    return {
        "processor": platform.machine(),
        "default_precision": fastest_precision(),
        "cores": len(os.sched_getaffinity(0)),
        **{package: metadata.version(package) for package in ("tensorflow", "keras")},
    }
