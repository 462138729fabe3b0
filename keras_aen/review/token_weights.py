"""Which words of a text a task found its label in."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_aen.review.attribution import Attribution
from keras_aen.tasks.task import Task, parts_of

_MOST_WORDS_LEFT_OUT = 256  # Each costs a pass over the whole text.
_TEXTS_A_BATCH = 32
_TOKENS_A_BATCH = 512


class Span(NamedTuple):
    """The weight of `text[start:end]`: up to 1 for the label, and down to -1 against it."""

    start: int
    end: int
    weight: float


class TokenWeights:
    """Gradient times activation over all blocks or, with no tokenizer, leaving out each word."""

    def __init__(self, task: Task) -> None:
        self._backbone = backbone = parts_of(task).backbone
        tensors = sorted({*backbone.blocks(), *backbone.maps})
        sequences = [tensor for tensor in tensors if len(backbone.layouts[tensor].shape) == 2]
        self.attribution = Attribution(task, sequences)

    def __call__(self, texts: Sequence[str], columns: np.ndarray | None = None) -> list[list[Span]]:
        """For the classes in `columns`, or else the predicted ones."""
        if self._backbone.tokenizer:
            return self._by_gradient(texts, columns)
        wanted = [None] * len(texts) if columns is None else columns
        return [self._by_leaving_out(*pair) for pair in zip(texts, wanted, strict=True)]

    def _by_gradient(self, texts: Sequence[str], columns: np.ndarray | None) -> list[list[Span]]:
        """Each window of a long text is judged alone, or the gradient would take gigabytes."""
        tokenizer = self._backbone.tokenizer
        assert tokenizer
        divided = [tokenizer.windows(row) for row in tokenizer.rows(texts)[0]]
        windows = list(itertools.chain(*divided))
        if len(windows) > len(texts):
            if columns is None:
                columns = self.attribution.scores(self._inputs(texts)).argmax(axis=1)
            columns = np.repeat(columns, list(map(len, divided)))
        size = max(_TOKENS_A_BATCH // max(map(len, windows)), 2)
        weights = []
        for start in range(0, len(windows), size):
            part = slice(start, start + size)
            weights += self._of_windows(windows[part], None if columns is None else columns[part])
        left = iter(weights)
        spans = [[Span(t.start, t.end, next(left)) for t in tokenizer.tokens(x)] for x in texts]
        return [_scaled([span for span in own if span.end > span.start]) for own in spans]

    def _of_windows(self, windows: list[np.ndarray], columns: np.ndarray | None) -> list[float]:
        """A weight for each of their tokens. A text's features are means, so length counts."""
        inputs = self._backbone.inputs
        effects = self.attribution.effects(inputs.conform(inputs.from_tokens(windows)), columns)
        rows = tf.add_n([tf.reduce_sum(e.gradient * e.values, axis=-1) for e in effects]).numpy()
        pairs = zip(rows, map(len, windows), strict=True)
        return [weight * length for row, length in pairs for weight in row[:length].tolist()]

    def _by_leaving_out(self, text: str, column: int | None) -> list[Span]:
        words = [word.span() for word in re.finditer(r"\S+", text)][:_MOST_WORDS_LEFT_OUT]
        variants = [text, *(text[:start] + text[end:] for start, end in words)]
        scores = np.concatenate(
            [
                self.attribution.scores(self._inputs(variants[first : first + _TEXTS_A_BATCH]))
                for first in range(0, len(variants), _TEXTS_A_BATCH)
            ]
        )
        whole, *without = scores[:, scores[0].argmax() if column is None else column].tolist()
        return _scaled([Span(*w, whole - less) for w, less in zip(words, without, strict=True)])

    def _inputs(self, texts: Sequence[str]) -> list[tf.Tensor]:
        return self._backbone.inputs.conform(self._backbone.inputs.from_texts(texts))


def _scaled(spans: list[Span]) -> list[Span]:
    largest = max((abs(span.weight) for span in spans), default=0) or 1
    return [span._replace(weight=span.weight / largest) for span in spans]
