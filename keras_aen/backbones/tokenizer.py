"""The tokenizer of a text backbone, as a layer, so that it is saved with the model."""

import itertools
import json
import unicodedata
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_aen.aliases import Config, Tensor
from keras_aen.backbones.token_spans import share_spelled, spans_of

MOST_TOKENS = 4096  # Of a text that is read in windows. Each takes about 50 kB while it runs.

_TEXTS_AT_ONCE = 1024
_UNKNOWN_TOKENS = ("[UNK]", "<unk>")
_REPLACED = {"\r\n": "\n", "\r": "\n", "\xa0": " "}


class Token(NamedTuple):
    """An entry of the vocabulary, which stands for `text[start:end]`."""

    piece: str
    start: int
    end: int


def normalized(text: str) -> str:
    """A text in the one form that backbones see, however a file stored its accents and spaces."""
    text = text.encode("utf-8", "replace").decode("utf-8")  # JSON can hold half of an emoji.
    for old, new in _REPLACED.items():
        text = text.replace(old, new)
    return unicodedata.normalize("NFC", text)


@keras.saving.register_keras_serializable("keras_aen")
class Tokenizer(keras.Layer):
    """Turns strings into ids outside the graph. In the graph it passes `[ids, mask]` on unchanged.

    Args:
        definition: The text of a `tokenizer.json` that neither pads nor truncates.
        max_tokens: The most that the encoder takes at once. The special tokens count.
        pad_id: Fills up the shorter rows of a batch.
        normalizer: JSON that takes the place of the normalizer in `definition`.

    Attributes:
        limit: Longer texts lose their end. It is `max_tokens`, except in the `whole` tokenizer.
    """

    def __init__(
        self,
        definition: str,
        max_tokens: int,
        pad_id: int = 0,
        normalizer: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        is_json = isinstance(definition, str) and isinstance(normalizer, str | None)
        if not (is_json and type(max_tokens) is type(pad_id) is int):
            raise ValueError("Expected a tokenizer's JSON as a string, and two integers.")
        self.definition = definition
        self.max_tokens = self.limit = max_tokens
        self.pad_id = pad_id
        self.normalizer = normalizer
        self.built = True
        self.supports_jit = False  # XLA would compile anew for each length.

    def call(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return list(inputs)

    def get_config(self) -> Config:
        names = ("definition", "max_tokens", "pad_id", "normalizer")
        return super().get_config() | {name: getattr(self, name) for name in names}

    def whole(self) -> "Tokenizer":
        """The one for a graph that reads long texts in windows."""
        whole = Tokenizer(self.definition, self.max_tokens, self.pad_id, self.normalizer)
        whole.limit = max(MOST_TOKENS, self.max_tokens)
        return whole

    def cutting(self) -> "Tokenizer":
        """The one that tasks of format 3 were learned with, which follows `definition` alone."""
        return Tokenizer(self.definition, self.max_tokens, self.pad_id)

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        """Token ids and their mask, as int32 arrays that are padded to the longest text."""
        return self.padded(self.rows(texts)[0])

    def rows(self, texts: Sequence[str]) -> tuple[list[np.ndarray], int]:
        """The ids of each text, and the number of texts that were cut."""
        rows = []
        cut = 0
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            for ids in self._all_ids(texts[start : start + _TEXTS_AT_ONCE]):
                rows.append(np.array(self._truncated(ids), "int32"))
                cut += len(ids) > self.limit
        return rows, cut

    def padded(self, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        lengths = np.array([len(row) for row in rows], "int32")
        mask = np.arange(lengths.max(initial=1)) < lengths[:, None]
        ids = np.full(mask.shape, self.pad_id, "int32")
        ids[mask] = np.concatenate([np.zeros(0, "int32"), *rows])
        return [ids, mask.astype("int32")]

    def windows(self, ids: Sequence[int] | np.ndarray) -> list[np.ndarray]:
        """One of `rows` as the graph divides it, with the special tokens around each window."""
        opening, closing = self.special_ids
        own = ids[len(opening) : len(ids) - len(closing)]
        stride = self.max_tokens - len(opening) - len(closing)
        starts = range(0, max(len(own), 1), stride)
        return [np.array([*opening, *own[i : i + stride], *closing], "int32") for i in starts]

    def tokens(self, text: str) -> list[Token]:
        """One for each id of its `windows`. Those that the tokenizer adds cover no character."""
        (ids,) = self._all_ids([text])
        opening, closing = self.special_ids
        spans = iter(spans_of(text, self._spellings(ids[len(opening) : len(ids) - len(closing)])))
        found = []
        for window in self.windows(self._truncated(ids)):
            own = itertools.islice(spans, len(window) - len(opening) - len(closing))
            places = [*[(0, 0)] * len(opening), *own, *[(len(text), len(text))] * len(closing)]
            pieces = map(self._engine.id_to_token, window.tolist())
            found += [Token(piece, *span) for piece, span in zip(pieces, places, strict=True)]
        return found

    def is_mostly_unknown(self, text: str, ids: np.ndarray) -> bool:
        """Whether the unknown token stands for most of `text`. One may stand for a sentence."""
        if self._unknown_id is None or self._unknown_id not in ids:
            return False
        if len(ids) == self.limit:  # The ids cover only the start of the text.
            return bool(np.mean(ids == self._unknown_id) > 0.5)
        return share_spelled(text, self._spellings(ids[ids != self._unknown_id].tolist())) < 0.5

    def to_json(self) -> str:
        """A `tokenizer.json` with which the `tokenizers` library gives what `encode` does."""
        content = json.loads(_with_normalizer(self.definition, self.normalizer))
        steps: list[Config] = [
            {"type": "Replace", "pattern": {"String": old}, "content": new}
            for old, new in _REPLACED.items()
        ]
        steps.append({"type": "NFC"})
        if own := content.get("normalizer"):
            steps += own.get("normalizers", [own])
        content["normalizer"] = {"type": "Sequence", "normalizers": steps}
        content["truncation"] = {
            "direction": "Right",
            "max_length": self.limit,
            "strategy": "LongestFirst",
            "stride": 0,
        }
        content["padding"] = {
            "strategy": "BatchLongest",
            "direction": "Right",
            "pad_to_multiple_of": None,
            "pad_id": self.pad_id,
            "pad_type_id": 0,
            "pad_token": self._engine.id_to_token(self.pad_id),
        }
        return json.dumps(content, ensure_ascii=False)

    def vocabulary_size(self) -> int:
        return self._engine.get_vocab_size()

    @cached_property
    def special_ids(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those that open a text, and those that close it. BERT's family has one of each."""
        (ids,) = self._all_ids([""])
        middle = len(ids) - len(ids) // 2
        return tuple(ids[:middle]), tuple(ids[middle:])

    @cached_property
    def _engine(self) -> Any:
        return _engine_of(self.definition, self.normalizer)

    @cached_property
    def _unknown_id(self) -> int | None:
        ids = map(self._engine.token_to_id, _UNKNOWN_TOKENS)
        return next((id_ for id_ in ids if id_ is not None), None)

    def _all_ids(self, texts: Sequence[str]) -> list[list[int]]:
        return [row.ids for row in self._engine.encode_batch(list(map(normalized, texts)))]

    def _spellings(self, ids: Sequence[int]) -> list[str]:
        return [self._engine.decode([id_], skip_special_tokens=True) for id_ in ids]

    def _truncated(self, ids: list[int]) -> list[int]:
        if len(ids) <= self.limit:
            return ids
        closing = self.special_ids[1]
        return [*ids[: self.limit - len(closing)], *closing]


@lru_cache(maxsize=2)  # A backbone's tokenizers share one, which may take 100 MB.
def _engine_of(definition: str, normalizer: str | None) -> Any:
    try:
        import tokenizers
    except ImportError as error:
        raise ImportError(
            "Text needs the `tokenizers` library. Install it with `pip install 'keras-aen[text]'`."
        ) from error
    try:
        engine = tokenizers.Tokenizer.from_str(_with_normalizer(definition, normalizer))
        return engine.compile() if hasattr(engine, "compile") else engine  # From version 1 on.
    except Exception as error:  # Before version 1 it raises no narrower type.
        raise ValueError(
            f"The tokenizer is damaged, or needs a newer `tokenizers`: {str(error)[:200]}"
        ) from error


def _with_normalizer(definition: str, normalizer: str | None) -> str:
    if normalizer is None:
        return definition
    return json.dumps(json.loads(definition) | {"normalizer": json.loads(normalizer)})
