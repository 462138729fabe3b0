"""What the INPUT arguments name: images, texts, tables of either, or lines of stdin.

`inputs.data` is the list of those arguments, and the rest of `inputs` comes from the data flags.
"""

import os
import sys
from dataclasses import replace

from keras_aen.data.images import has_image_suffix
from keras_aen.data.labelled import LabelledImages, open_unlabelled
from keras_aen.data.source import Source, reading
from keras_aen.data.strings import decode
from keras_aen.data.texts import LabelledTexts, names_table, open_unlabelled_texts

STDIN = "-"


def photos_in(inputs: Source) -> LabelledImages:
    paths: list[str] = []
    for given in inputs.data or [STDIN]:
        if given == STDIN:
            paths += filter(str.strip, _lines(os.fsdecode(sys.stdin.buffer.read())))
        else:
            paths.append(given)
    return open_unlabelled(replace(inputs, data=paths), are_named=True)


def texts_in(inputs: Source) -> LabelledTexts:
    """A line of stdin is always a text. An argument is one unless it names a file or a table."""
    texts: list[str] = []
    for given in inputs.data or [STDIN]:
        if given == STDIN:
            with reading(inputs):
                texts += _lines(decode(sys.stdin.buffer.read(), "stdin"))
        elif names_table(given) or (has_image_suffix(given) and " " not in given):
            texts += open_unlabelled_texts(replace(inputs, data=given)).texts
        elif given.strip():
            texts.append(given)
        else:
            raise ValueError("Expected a text or a table. Received: an empty argument")
    return LabelledTexts(texts)


def _lines(text: str) -> list[str]:
    """With the empty ones between others, so that the results line up with them."""
    if not text.strip():
        raise ValueError("Expected an INPUT, or one on each line of stdin. Received: no lines")
    plain = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return plain.rstrip("\n").split("\n")
