"""Finding the files of a store that hold what a task has been told to forget."""

import itertools
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open

from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Config, Data
from keras_aen.data.feeds.streams import is_read_once
from keras_aen.data.opening import applying
from keras_aen.data.source import as_source
from keras_aen.data.strings import warn
from keras_aen.files.store_layout import StoreLayout
from keras_aen.tasks.account import counted
from keras_aen.tasks.task import Task, parts_of

_NO_DIGESTS = np.zeros(0, "uint64")


@dataclass(frozen=True)
class Unwanted:
    """The samples to forget: by their digests, and by the name of their source if it was given."""

    digests: np.ndarray
    source: str | None

    @classmethod
    def of(
        cls, before: Task, after: Task, data: tuple[Data, Data], source: str | None, options: Config
    ) -> "Unwanted":
        """What left the task between two versions, and all of `data`, if that was given."""
        gone = np.setdiff1d(_digests_in(before), _digests_in(after))
        x, y = data
        if x is None:
            return cls(gone, source)
        with applying(x) as x:
            given = FitArguments(x=x, y=y, steps_per_epoch=options.get("steps_per_epoch"))
            return cls(np.union1d(gone, parts_of(before).kind.digests(before, given)), None)

    def is_in(self, file: Path) -> bool | None:
        """`None` if the file cannot tell: it is damaged, or its format lists no samples."""
        try:
            with safe_open(file, "numpy") as arrays:
                if np.isin(arrays.get_tensor("routing/ledger_digests"), self.digests).any():
                    return True
                if "routing/names" not in arrays.keys():  # noqa: SIM118  It is no dict.
                    return False
                names = json.loads(arrays.get_tensor("routing/names").tobytes())
            return self.source in names["sources"]
        except (SafetensorError, OSError, ValueError, LookupError, TypeError, RecursionError):
            return None


def spares_of(folder: StoreLayout, task: str) -> list[Path]:
    """The task's spare files, and those of tasks that have gone."""
    others = set(map(folder.owner_of, folder.task_files())) - {task}
    return [file for file in folder.spare_files() if folder.owner_of(file) not in others]


def warn_of_holders(folder: StoreLayout, unwanted: Unwanted) -> None:
    files = [*folder.task_files(), *folder.spare_files()]
    for name in sorted({folder.owner_of(file) for file in files if unwanted.is_in(file)}):
        warn(
            f"The task {name!r} still holds some of this data, or an earlier version of it does. "
            "Run `forget` on that task too, or delete it."
        )


def account_of_purge(spares: int, was_current: bool) -> str:
    """`was_current` tells whether the task itself held the samples."""
    versions = counted(spares + was_current, "earlier version")
    deleted = f"Deleted {versions} that could hold this data"
    if was_current:
        return f"{deleted}, so `undo` cannot bring it back."
    return f"{deleted}. The task itself held none of it."


def _digests_in(task: Task) -> np.ndarray:
    return parts_of(task).statistics.get("ledger_digests", _NO_DIGESTS)


def read_twice(x: Data) -> tuple[Data, Data]:
    """A generator gives its samples only once, so they are kept for the second reader."""
    source = as_source(x)
    if not is_read_once(source.data):
        return x, x
    first, second = itertools.tee(source.data)
    return replace(source, data=first), replace(source, data=second)
