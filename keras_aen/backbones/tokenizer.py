"""The tokenizer of a text backbone, as a layer, so that it is saved with the model."""

import json
import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_aen.aliases import Config, Tensor

_TEXTS_AT_ONCE = 1024
_WORD_MARKS = re.compile(r"^##(?=.)|▁")


class Token(NamedTuple):
    """An entry of the vocabulary, which stands for `text[start:end]`."""

    piece: str
    start: int
    end: int


@keras.saving.register_keras_serializable("keras_aen")
class Tokenizer(keras.Layer):
    """Turns strings into ids outside the graph. In the graph it passes `[ids, mask]` on unchanged.

    Args:
        definition: The text of a `tokenizer.json` that neither pads nor truncates.
        max_tokens: Longer texts lose their end. The special tokens count.
        pad_id: Fills up the shorter rows of a batch.
    """

    def __init__(self, definition: str, max_tokens: int, pad_id: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not (isinstance(definition, str) and type(max_tokens) is type(pad_id) is int):
            raise ValueError("Expected a tokenizer's JSON as a string, and two integers.")
        self.definition, self.max_tokens, self.pad_id = definition, max_tokens, pad_id
        self.built = True
        self.supports_jit = False  # XLA would compile anew for each length.

    def call(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return list(inputs)

    def get_config(self) -> Config:
        names = ("definition", "max_tokens", "pad_id")
        return super().get_config() | {name: getattr(self, name) for name in names}

    def encode(self, texts: Sequence[str]) -> list[np.ndarray]:
        """Token ids and their mask, as int32 arrays that are padded to the longest text."""
        return self.padded(self.rows(texts)[0])

    def rows(self, texts: Sequence[str]) -> tuple[list[np.ndarray], int]:
        """The ids of each text, and the number of texts that were cut."""
        rows, cut = [], 0
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            for ids in self._whole_ids(texts[start : start + _TEXTS_AT_ONCE]):
                rows.append(np.array(self._truncated(ids), "int32"))
                cut += len(ids) > self.max_tokens
        return rows, cut

    def padded(self, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        lengths = np.array([len(row) for row in rows], "int32")
        mask = np.arange(lengths.max(initial=1)) < lengths[:, None]
        ids = np.full(mask.shape, self.pad_id, "int32")
        ids[mask] = np.concatenate([np.zeros(0, "int32"), *rows])
        return [ids, mask.astype("int32")]

    def tokens(self, text: str) -> list[Token]:
        """One for each id of `text`. Those that the tokenizer adds cover no character."""
        (ids,) = self._whole_ids([text])
        first, last = self._added_before, len(ids) - self._added_after
        spellings = [self._engine.decode([id_], skip_special_tokens=True) for id_ in ids]
        spans = _spans(text, spellings[first:last])
        spans = [(0, 0)] * first + spans + [(len(text), len(text))] * self._added_after
        pairs = self._truncated(list(zip(ids, spans, strict=True)))
        return [Token(self._engine.id_to_token(id_), *span) for id_, span in pairs]

    def to_json(self) -> str:
        """A `tokenizer.json` with which the `tokenizers` library gives what `encode` does."""
        truncation = {
            "direction": "Right",
            "max_length": self.max_tokens,
            "strategy": "LongestFirst",
            "stride": 0,
        }
        padding = {
            "strategy": "BatchLongest",
            "direction": "Right",
            "pad_to_multiple_of": None,
            "pad_id": self.pad_id,
            "pad_type_id": 0,
            "pad_token": self._engine.id_to_token(self.pad_id),
        }
        settings = {"truncation": truncation, "padding": padding}
        return json.dumps(json.loads(self.definition) | settings, ensure_ascii=False)

    def vocabulary_size(self) -> int:
        return self._engine.get_vocab_size()

    @cached_property
    def _engine(self) -> Any:
        try:
            import tokenizers
        except ImportError as error:
            raise ImportError(
                "Text needs the `tokenizers` library. Install it with "
                "`pip install 'keras-aen[text]'`."
            ) from error
        try:
            engine = tokenizers.Tokenizer.from_str(self.definition)
            return engine.compile() if hasattr(engine, "compile") else engine  # From version 1 on.
        except Exception as error:  # Before version 1 it raises no narrower type.
            raise ValueError(
                f"The tokenizer is damaged, or needs a newer `tokenizers`: {str(error)[:200]}"
            ) from error

    @cached_property
    def _added_after(self) -> int:
        """BERT's family ends a text with one special token, and starts it with another."""
        return len(self._whole_ids([""])[0]) // 2

    @cached_property
    def _added_before(self) -> int:
        return len(self._whole_ids([""])[0]) - self._added_after

    def _whole_ids(self, texts: Sequence[str]) -> list[list[int]]:
        # Half of an emoji, as JSON can hold, is no valid Unicode, and the library would refuse it.
        valid = [text.encode("utf-8", "replace").decode("utf-8") for text in texts]
        return [encoding.ids for encoding in self._engine.encode_batch(valid)]

    def _truncated(self, items: list[Any]) -> list[Any]:
        if len(items) <= self.max_tokens:
            return items
        closing = items[len(items) - self._added_after :]
        return items[: self.max_tokens - len(closing)] + closing


def _spans(text: str, spellings: Sequence[str]) -> list[tuple[int, int]]:
    """Where each token lies in `text`. The library reports no offsets from version 1 on.

    Tokens are looked for in order, ignoring case, accents and spaces. Those that cannot be found,
    as the unknown token, share what lies between their neighbours.
    """
    letters = [_folded(character) for character in text]
    sources = [index for index, letter in enumerate(letters) for _ in letter]
    folded, cursor = "".join(letters), 0
    spans: list[tuple[int, int] | None] = []
    for spelling in spellings:
        wanted = _folded(_WORD_MARKS.sub("", spelling))
        # An unknown token may stand for a whole word, but for no more.
        reach = len(wanted) + (128 if spans and spans[-1] is None else 0)
        start = folded.find(wanted, cursor, cursor + reach) if wanted else -1
        cursor = cursor if start < 0 else start + len(wanted)
        spans.append(None if start < 0 else (sources[start], sources[cursor - 1] + 1))
    return _with_gaps_filled(text, spans)


def _with_gaps_filled(text: str, spans: Sequence[tuple[int, int] | None]) -> list[tuple[int, int]]:
    filled: list[tuple[int, int]] = []
    for index, span in enumerate([*spans, (len(text), len(text))]):
        if span is None:
            continue
        if missing := index - len(filled):
            start = min(filled[-1][1] if filled else 0, span[0])
            gap = text[start : span[0]]
            words = [word.span() for word in re.finditer(r"\S+", gap)]
            if len(words) < missing:
                words = [letter.span() for letter in re.finditer(r"\S", gap)]
            words = [(0, 0)] * (missing - len(words)) + words
            words[missing - 1 :] = [(words[missing - 1][0], words[-1][1])]
            filled += [(start + first, start + last) for first, last in words]
        filled.append(span)
    return filled[:-1]


def _folded(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).casefold()
    ignored = ("Mn", "Cc", "Cf", "Zs", "Zl", "Zp")
    return "".join(letter for letter in letters if unicodedata.category(letter) not in ignored)
