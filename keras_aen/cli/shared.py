"""What several commands need."""

import sys

from keras_aen.aliases import Data, FilePath
from keras_aen.data.labelled import open_labelled
from keras_aen.data.texts import open_texts
from keras_aen.model import TaskSequence, wrapped_of
from keras_aen.store import Store


def open_model(store: FilePath, task: str | None) -> TaskSequence:
    """With only `task`, if one is named."""
    return Store(store).model if task is None else Store(store).model_with(task)


def takes_text(model: TaskSequence) -> bool:
    return wrapped_of(model).backbone.takes == "text"


def open_samples(model: TaskSequence, data: FilePath, split: str, multi_label: bool) -> Data:
    """Labelled images or texts, whichever the backbone takes."""
    read = open_texts if takes_text(model) else open_labelled
    return checked_split(read(data, split, multi_label), data)


def checked_split(samples: Data, data: FilePath) -> Data:
    if samples is None:
        raise ValueError(f"'{data}' has no validation split. Leave --split out.")
    return samples


def verbosity() -> int:
    return int(sys.stderr.isatty())
