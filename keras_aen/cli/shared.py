"""What several commands need."""

import sys

from keras_aen.aliases import FilePath
from keras_aen.model import TaskSequence, wrapped_of
from keras_aen.store import Store


def open_model(store: FilePath, task: str | None) -> TaskSequence:
    """With only `task`, if one is named."""
    return Store(store).model if task is None else Store(store).model_with(task)


def takes_text(model: TaskSequence) -> bool:
    return wrapped_of(model).backbone.takes == "text"


def verbosity() -> int:
    return int(sys.stderr.isatty())
