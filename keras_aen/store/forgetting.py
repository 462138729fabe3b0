"""Finding the files of a store that hold what a task has been told to forget."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open

from keras_aen.aliases import Data
from keras_aen.data.account import counted
from keras_aen.data.feeds.streams import is_read_once
from keras_aen.data.source import as_source
from keras_aen.data.strings import warn
from keras_aen.files.store_layout import StoreLayout
from keras_aen.heads import packing
from keras_aen.tasks.learning.forget import sample_digests
from keras_aen.tasks.task import Task


@dataclass(frozen=True)
class Unwanted:
    """The samples that `task` is to forget, by their `digests` or by their `source`."""

    folder: StoreLayout
    task: str
    digests: np.ndarray
    source: str | None

    def is_in(self, file: Path) -> bool | None:
        """`None` if the file cannot tell: it is damaged, or its format lists no samples."""
        try:
            with safe_open(file, "numpy") as stored:
                keys = {"routing/ledger_digests", "routing/names"} & set(stored.keys())
                arrays = {key.removeprefix("routing/"): stored.get_tensor(key) for key in keys}
            has_sample = np.isin(arrays["ledger_digests"], self.digests).any()
            return bool(has_sample) or self.source in packing.source_names(arrays)
        except (SafetensorError, OSError, ValueError, LookupError, TypeError):
            return None

    def spares(self) -> list[Path]:
        """The task's spare files that may hold them, and those of deleted tasks that do."""
        present = set(map(self.folder.owner_of, self.folder.task_files()))

        def must_go(file: Path) -> bool:
            owner = self.folder.owner_of(file)
            if owner == self.task:
                return self.is_in(file) is not False
            return owner not in present and bool(self.is_in(file))

        return list(filter(must_go, self.folder.spare_files()))

    def warn_of_holders(self) -> None:
        files = filter(self.is_in, [*self.folder.task_files(), *self.folder.spare_files()])
        for name in sorted(set(map(self.folder.owner_of, files))):
            warn(
                f"The task {name!r} still holds some of this data, or an earlier version of it "
                "does. Run `forget` on that task too, or delete it."
            )


def digests_of(task: Task, x: Data, y: Data, steps: int | None) -> tuple[np.ndarray, Data]:
    """Also returns the data to use in place of `x`, since a generator can be read only once."""
    source = as_source(x)
    again = x
    if is_read_once(source.data):
        x, again = (replace(source, data=copy) for copy in itertools.tee(source.data))
    return sample_digests(task, x, y, steps), again


def account_of_purge(spares: int, was_current: bool) -> str:
    """`was_current` tells whether the task itself held the samples."""
    versions = counted(spares + was_current, "earlier version")
    deleted = f"Deleted {versions} that could hold this data"
    if was_current:
        return f"{deleted}, so `undo` cannot bring it back."
    return f"{deleted}. The task itself held none of it."
