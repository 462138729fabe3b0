"""What several commands need."""

import sys
from collections.abc import Sequence

from keras_aen.aliases import Data
from keras_aen.cli.inputs import photos_in, texts_in
from keras_aen.data.source import Source, read
from keras_aen.model import TaskSequence, wrapped_of


def open_inputs(model: TaskSequence, inputs: Source) -> tuple[Data, str, Sequence[str]]:
    """The samples, the heading of the column that tells them apart, and that column."""
    if takes_text(model):
        texts = texts_in(inputs)
        return read(texts, check=inputs.check), "text", texts.texts
    photos = photos_in(inputs)
    return read(photos, check=inputs.check), "file", photos.names


def takes_text(model: TaskSequence) -> bool:
    return wrapped_of(model).backbone.takes == "text"


def verbosity() -> int:
    return int(sys.stderr.isatty())


def say(line: str) -> None:
    """For the person who runs a command. It is no part of the results."""
    print(line, file=sys.stderr)
