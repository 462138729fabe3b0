"""Texts as samples, from strings in memory or from a stream. `data/texts.py` reads tables."""

import contextlib
import hashlib
import itertools
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from keras_aen.aliases import Data
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.text import MULTILINGUAL_ENCODER
from keras_aen.backbones.tokenizer import Tokenizer, normalized
from keras_aen.data.checks import refuse
from keras_aen.data.feeds import samples, streams
from keras_aen.data.feeds.samples import EMPTY, FOR_TEXT, Samples
from keras_aen.data.images import has_image_suffix
from keras_aen.data.strings import warn, warn_of
from keras_aen.data.tables.in_memory import is_frame

_TEXT_KEYS = ("text", "sentence")  # Of examples, as tensorflow-datasets gives them.
_LOOKED_AT = 20


def from_texts(texts: Sequence[str], y: Data, weights: Data, backbone: Backbone) -> Samples:
    """Each `read` is padded to its own longest text. Labelled texts that are empty are left out."""
    count = len(texts)
    if not count:
        raise ValueError(EMPTY)
    labels, weights = samples.checked_labels(y, count), samples.checked_weights(weights, count)
    strings = np.array(texts, object)
    inputs = backbone.inputs
    if backbone.tokenizer:
        rows, cut = backbone.tokenizer.rows(texts)
        _warn_of_cut(cut, count, backbone.tokenizer)
        _check_readable(texts, rows, None if y is None else labels, backbone.tokenizer)
        lengths = np.fromiter(map(len, rows), int, count)
    else:
        lengths = np.fromiter((len(text.split()) for text in texts), int, count)

    def read(indices: np.ndarray) -> list[np.ndarray]:
        if backbone.tokenizer:
            return inputs.from_tokens([rows[index] for index in indices])
        return inputs.from_texts(strings[indices].tolist())

    def identify(indices: np.ndarray) -> np.ndarray:
        return np.fromiter(map(_lasting_digest, strings[indices]), "uint64", len(indices))

    data = Samples(read, labels, weights, identify, strings, lengths)
    return data if y is None else _without_empty(data, texts)


def as_texts(x: Data) -> list[str]:
    """From a string, or a list, array, tensor, Series or single column. A missing one is empty."""
    if isinstance(x, str | bytes):
        x = [x]
    elif hasattr(x, "__array__") or is_frame(x):
        array = np.asarray(x)
        is_column = array.ndim < 2 or array.shape[1:] == (1,)
        if array.size and not (is_column and array.dtype.kind in "OSUT"):
            raise not_texts(f"an array of shape {array.shape} and type {array.dtype}")
        x = array.ravel().tolist()
    elif isinstance(x, Mapping) or not hasattr(x, "__getitem__"):
        raise not_texts(f"x of type {type(x).__name__}")
    items = list(x)
    if items and all(isinstance(item, numbers.Number) for item in items):
        raise not_texts(f"numbers, such as {items[0]!r}")
    texts = as_strings(items)
    if texts and all(has_image_suffix(t) and os.path.isfile(t) for t in texts[:_LOOKED_AT]):
        raise not_texts(f"image files, such as '{texts[0]}'")
    return texts


def as_strings(items: Sequence[Data]) -> list[str]:
    """For items that are known to be texts. It looks for no file of their names."""
    return [_text(item, index) for index, item in enumerate(items)]


def is_tokenized(x: Data, backbone: Backbone) -> bool:
    """Whether `x` is the ids and the mask, which a backbone with a tokenizer also takes."""
    if isinstance(x, Mapping):
        return all(spec.name in x for spec in backbone.inputs.specs) and bool(backbone.tokenizer)
    is_pair = bool(backbone.tokenizer) and isinstance(x, list | tuple) and len(x) == 2
    return is_pair and all(len(getattr(part, "shape", ())) == 2 for part in x)


def gathered(source: Data, steps: int | None, labelled: bool) -> tuple[list[str], Data, Data]:
    """The texts, labels and weights of a stream. They are small enough to keep in memory."""
    texts: list[str] = []
    labels: list[Data] = []
    weights: list[np.ndarray] = []
    for element in itertools.islice(streams.elements(source), steps):
        x, y, weight = _unpacked(element, labelled)
        texts += (batch := as_texts(x))
        if labelled:
            y = y if isinstance(y, list | tuple | set) else np.asarray(y)[()]
            is_single = not np.ndim(x) or np.isscalar(y)
            if len(own := [y] if is_single else y) != len(batch):
                samples.checked_labels(own, len(batch))
            labels.extend(own)
            weights.append(samples.checked_weights(weight, len(batch)))
        streams.check_count(len(texts))
    if not texts:
        raise ValueError(EMPTY)
    return (texts, labels, np.concatenate(weights)) if labelled else (texts, None, None)


def warn_of_empty(texts: Sequence[str]) -> None:
    """For texts to predict, which all stay, so that the results line up with them."""
    empty = [f"x[{index}]" for index, text in enumerate(texts) if not text.strip()]
    warn_of("These texts are empty, so their labels mean nothing and `known` is false", empty)


@contextlib.contextmanager
def noticing_texts(x: str | os.PathLike[str] | Sequence[str]) -> Iterator[None]:
    """Around the opening of images: if that fails on what looks like text, the error says so."""
    try:
        yield
    except (ValueError, OSError) as error:
        given = [x] if isinstance(x, str) else x[:_LOOKED_AT] if isinstance(x, list) else []
        if not given or 2 * sum(map(_is_no_path, given)) <= len(given):
            raise
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(
            f"The backbone takes no text, and no file or folder has this name. {FOR_TEXT}. "
            f"Received: {next(filter(_is_no_path, given))!r:.100}"
        ) from None


def _is_no_path(text: str) -> bool:
    has_words = " " in text.strip() or not text.isascii()
    starts_as_path = os.sep in text.partition(" ")[0]
    return has_words and not (starts_as_path or has_image_suffix(text) or os.path.exists(text))


def _text(item: Data, index: int) -> str:
    if isinstance(item, str):
        return normalized(item)
    if isinstance(item, bytes):
        try:
            return normalized(item.decode("utf-8"))
        except UnicodeDecodeError:
            raise not_texts(f"x[{index}]={item[:20]!r}, bytes that are not UTF-8") from None
    if item is None or type(item).__name__ == "NAType":  # The second is pandas' missing value.
        return ""
    if isinstance(item, numbers.Real):  # A spreadsheet makes a number of the text "404".
        return "" if np.isnan(float(item)) else str(item)
    if isinstance(item, list | tuple) and len(item) == 1 and isinstance(item[0], str | bytes):
        return _text(item[0], index)
    raise not_texts(f"x[{index}] of type {type(item).__name__}")


def _unpacked(element: Data, labelled: bool) -> tuple[Data, Data, Data]:
    y = weights = None
    is_bare_batch = isinstance(element, list) and element and isinstance(element[0], str | bytes)
    is_tuple = isinstance(element, tuple | list) and 1 <= len(element) <= 3
    if is_tuple and (labelled or not is_bare_batch):
        element, y, weights = (*element, None, None)[:3]
    if isinstance(element, Mapping) and (keys := [key for key in _TEXT_KEYS if key in element]):
        element, y = element[keys[0]], element.get("label") if y is None else y
    if labelled and y is None:
        raise ValueError(
            "Expected the data to give `(texts, labels)` or `(texts, labels, sample_weights)`. "
            f"Received: elements of type {type(element).__name__} with no labels"
        )
    return element, y, weights


def _without_empty(data: Samples, texts: Sequence[str]) -> Samples:
    is_filled = np.fromiter((bool(text.strip()) for text in texts), bool, len(texts))
    if is_filled.all():
        return data
    if not is_filled.any():
        raise ValueError(f"Expected texts. Received: {len(texts):,} that are all empty")
    empty = [f"x[{index}]" for index in np.flatnonzero(~is_filled)]
    warn_of(f"Skipped {len(empty):,} of {len(texts):,} texts that are empty", empty)
    return replace(data, positions=np.arange(len(texts))).subset(np.flatnonzero(is_filled))


def _warn_of_cut(cut: int, count: int, tokenizer: Tokenizer) -> None:
    if not cut:
        return
    reason = "which is the most that a task reads. To have the rest read, split them."
    if tokenizer.limit == tokenizer.max_tokens:
        reason = "as a task from release 0.3 does. Learn it again to have them read whole."
    warn(f"Cut {cut:,} of {count:,} texts to their first {tokenizer.limit:,} tokens, {reason}")


def _check_readable(
    texts: Sequence[str],
    rows: Sequence[np.ndarray],
    labels: np.ndarray | None,
    tokenizer: Tokenizer,
) -> None:
    """Refuses labelled data if the encoder cannot read most of it, or most of two classes."""
    is_unknown = np.fromiter(map(tokenizer.is_mostly_unknown, texts, rows), bool, len(texts))
    examples = [f"{texts[index]!r:.60}" for index in np.flatnonzero(is_unknown).tolist()]
    if not examples:
        return
    problem = f"The encoder sees {len(examples):,} of {len(texts):,} texts as mostly unknown tokens"
    if labels is not None and (is_unknown.mean() > 0.5 or _lost_classes(is_unknown, labels) > 1):
        refuse(
            f"{problem}, so it cannot tell them apart. Use a multilingual one, such as "
            f"`text_encoder('{MULTILINGUAL_ENCODER}')`, or on the command line "
            f"`--backbone text_encoder:{MULTILINGUAL_ENCODER}`.",
            examples,
        )
    warn_of(f"{problem}, which say nothing to it. A multilingual one may read them", examples)


def _lost_classes(is_unknown: np.ndarray, labels: np.ndarray) -> int:
    """The number of classes whose texts are mostly unknown."""
    if labels.ndim == 2:
        return int(np.sum(2 * (is_unknown @ labels) > labels.sum(axis=0)))
    if labels.dtype.kind == "f":  # Numbers have no classes.
        return 0
    classes = np.unique(labels, return_inverse=True)[1]
    return int(np.sum(2 * np.bincount(classes, is_unknown) > np.bincount(classes)))


def _lasting_digest(text: str) -> int:
    """The same however a file stores spaces, line ends and accents. Task files depend on it."""
    plain = " ".join(normalized(text).split()).encode()
    return int.from_bytes(hashlib.sha1(plain, usedforsecurity=False).digest()[:8], "little")


def not_texts(received: str) -> ValueError:
    return ValueError(
        "Expected texts, since the backbone takes texts: a string, a list of strings, a table or "
        "a data set. For images, wrap a backbone such as `keras_aen.backbones.resnet18()`. "
        f"Received: {received}"
    )
