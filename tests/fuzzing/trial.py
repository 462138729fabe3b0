"""One changed input, and the verdict on what it gave."""

import contextlib
import io
import random
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from tests.fuzzing.data_files import Annotations, Records, Tables, Workbooks, Yolo
from tests.fuzzing.model_files import Stores, TaskFiles


class Target(Protocol):
    def changed(self, random: random.Random, folder: Path) -> Callable[[], object]:
        """Writes one input into `folder`, and returns what a user would do with it."""


# Each is made with a folder for its good files.
TARGETS: dict[str, Callable[[Path], Target]] = {
    "task": TaskFiles,
    "store": Stores,
    "csv": Tables,
    "xml": Annotations,
    "json": Records,
    "xlsx": Workbooks,
    "yolo": Yolo,
}


def is_clear(error: Exception, folder: Path) -> bool:
    """A refusal of ours: of an expected type, raised by keras-aen itself, and short."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    source = Path(trace.tb_frame.f_code.co_filename)
    line = source.read_text().splitlines()[trace.tb_lineno - 1] if source.is_file() else ""
    is_ours = "keras_aen" in source.parts and line.strip().startswith("raise")
    length = len(str(error).replace(str(folder), ""))
    return isinstance(error, ValueError | OSError) and is_ours and 20 < length < 2000


def outcome(target: Target, seed: int, number: int, folder: Path) -> str:
    """The word `result` or `error`, or else what went wrong."""
    folder.mkdir()
    try:
        use = target.changed(random.Random(f"{seed} {number}"), folder)
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            try:
                use()
            except Exception as error:
                if is_clear(error, folder):
                    return "error"
                return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        return "result"
    finally:
        shutil.rmtree(folder)
