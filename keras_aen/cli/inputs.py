"""What the arguments of `predict` name: images, texts, tables of either, or lines of stdin."""

import os
import sys
import warnings
from collections.abc import Sequence

from keras_aen.data.feeds.sources import open_photos
from keras_aen.data.images import has_image_suffix
from keras_aen.data.labelled import LabelledImages
from keras_aen.data.strings import decode
from keras_aen.data.texts import LabelledTexts, names_table, open_unlabelled_texts

STDIN = "-"


def photos_in(inputs: Sequence[str]) -> LabelledImages:
    paths = []
    for given in inputs or [STDIN]:
        paths += _lines(os.fsdecode(sys.stdin.buffer.read())) if given == STDIN else [given]
    return open_photos(paths[0] if len(paths) == 1 else paths)


def texts_in(inputs: Sequence[str]) -> LabelledTexts:
    """A line of stdin is always a text. An argument is one unless it names a file or a table."""
    texts: list[str] = []
    for given in inputs or [STDIN]:
        if given == STDIN:
            texts += _lines(_piped_text())
        elif names_table(given) or _names_file(given):
            texts += open_unlabelled_texts(given).texts
        elif given.strip():
            texts.append(given)
        else:
            raise ValueError("Expected a text or a table. Received: an empty argument")
    return LabelledTexts(texts)


def _piped_text() -> str:
    try:
        text, is_legacy = decode(sys.stdin.buffer.read())
    except UnicodeDecodeError as error:
        raise ValueError(f"Expected lines of UTF-8 text on stdin. Received: {error}") from error
    if is_legacy:
        warnings.warn("Read stdin as Windows-1252. If that is wrong, send UTF-8.", stacklevel=1)
    return text


def _names_file(given: str) -> bool:
    """A word such as `help` stays a text, whatever files lie in the working folder."""
    is_like_path = os.sep in given or bool(os.path.splitext(given)[1].strip("."))
    is_mistyped_image = has_image_suffix(given) and " " not in given
    return is_mistyped_image or (is_like_path and os.path.isfile(given))


def _lines(text: str) -> list[str]:
    lines = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if not (filled := [line for line in lines if line.strip()]):
        raise ValueError("Expected an INPUT, or one on each line of stdin. Received: no lines")
    return filled
