"""How reviews and reports put names and numbers into words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_aen.aliases import Label
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.review.thresholds import floored
from keras_aen.tasks.thresholds import Thresholds

MOST_NAMED = 3
_LONGEST_NAME = 60


class Finding(NamedTuple):
    """Something to act on. `section` is the part of the page that shows more, if any does."""

    section: str
    fact: str
    advice: str

    def __str__(self) -> str:
        return f"{self.fact} {self.advice}".strip()


def printable(label: Label, longest: int = _LONGEST_NAME) -> str:
    """Short, and with no character that a terminal would obey."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def quoted(label: Label) -> str:
    return f'"{printable(label)}"'


def first_of(items: Sequence[str]) -> str:
    more = len(items[MOST_NAMED:])
    return "; ".join(items[:MOST_NAMED]) + (f"; and {more:,} more" if more else "")


def percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.0%}"


def sureness(value: float) -> str:
    """A confidence or a familiarity, in the steps of thresholds, so that the two compare."""
    return f"{100 * float(floored(value)):.6g}%"


def rule(thresholds: Thresholds) -> str:
    """From where on an answer is accepted."""
    said = f"a confidence of {sureness(thresholds.confidence)}"
    if thresholds.familiarity > LEAST_KNOWN:
        return f"{said} and a familiarity of {sureness(thresholds.familiarity)}"
    return said


def about_learned(is_learned: np.ndarray, scored: np.ndarray) -> list[str]:
    """What the samples that the task has learned do to a score on the rows `scored`."""
    if not is_learned.any():
        return []
    effect = "that score flatters it" if is_learned[scored].any() else "the score leaves them out"
    return [f"The task has learned {is_learned.sum():,} of these samples, so {effect}."]


def about_confusion(pairs: Counter[tuple[int, int]], classes: Sequence[Label]) -> Iterator[Finding]:
    """`pairs` counts the mistakes by given and predicted column. One mistake is no pattern."""
    both_ways: Counter[tuple[int, ...]] = Counter()
    for pair, count in pairs.items():
        both_ways[tuple(sorted(pair))] += count
    worst = [
        f"{quoted(classes[first])} and {quoted(classes[second])} ({count:,} times)"
        for (first, second), count in both_ways.most_common(MOST_NAMED)
        if count > 1
    ]
    if worst:
        advice = "To tell them apart, add samples of both with `extend`."
        if len(classes) > 2:
            advice = f"If two are really one class, merge them with `edit`. {advice}"
        yield Finding("mistakes", f"Most often confused: {'; '.join(worst)}.", advice)


def about_weakest(classes: Sequence[tuple[Label, float, str]]) -> Iterator[Finding]:
    """`classes` are labels with their score and that in words, weakest first."""
    mean = sum(score for _, score, _ in classes) / max(len(classes), 1)
    worst = [
        f"{quoted(label)} ({said})"
        for label, score, said in classes[:MOST_NAMED]
        if score < 1 and score <= mean + 1e-9
    ]
    if worst:
        fact = f"Weakest: {', '.join(worst)}."
        yield Finding("classes", fact, "More samples, and more varied ones, help most there.")
