"""What a review says to act on, in words. The page and `Review.summary` both show these."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_aen.aliases import Label
from keras_aen.review.answers import NO_CLASS
from keras_aen.review.outcome import Outcome
from keras_aen.review.thresholds import fewest_samples

_MOST_NAMED = 3
_LONGEST_NAME = 60


class Finding(NamedTuple):
    """`section` is the part of the page that shows more."""

    section: str
    fact: str
    advice: str

    def __str__(self) -> str:
        return f"{self.fact} {self.advice}"


class Loss(NamedTuple):
    """A class that the other version got right more often, and where most of the loss went."""

    column: int
    before: int
    now: int
    taken_for: int
    taken: int


def quoted(label: Label) -> str:
    """Short, and with no character that a terminal would obey."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return f'"{text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"}"'


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def lead(outcome: Outcome) -> list[str]:
    """The score, and what it does not tell."""
    answers, other = outcome.reviewed.answers, outcome.other
    what = "All labels are right for" if answers.multi_label else "The label is right for"
    lines = [f"{what} {answers.right.mean():.1%} of {counted(len(answers.given), 'sample')}."]
    if other is not None:
        shared, where = np.ones(len(answers.given), bool), "the same samples"
        if not other.has_class.all():
            where = f"the {counted(other.has_class.sum(), 'class', 'classes')} that both have"
        if answers.multi_label:
            now, before = (
                (own.given == own.predicted)[:, other.has_class].all(axis=1)
                for own in (answers, other.answers)
            )
        else:
            now, before = answers.right, other.answers.right
            shared = other.has_class[answers.given]
        if shared.any():
            lines.append(
                f"On {where}, this version scores {now[shared].mean():.1%} and "
                f"{quoted(other.name)} {before[shared].mean():.1%}."
            )
    if learned := outcome.learned:
        lines.append(
            f"The task has learned {learned:,} of these samples, so that score flatters it. For "
            "the threshold and the suspect labels, each was judged as if it had not been learned."
        )
    if untested := sum(not scores["samples"] for scores in outcome.scores):
        lines.append(
            f"The data has no sample of {untested:,} of the {len(outcome.classes):,} classes."
        )
    return lines


def of(outcome: Outcome, precision: float) -> list[Finding]:
    """The most urgent first."""
    threshold = _about_threshold(outcome, precision)
    mistakes = outcome.reviewed.answers.mistakes()
    pairs = Counter(zip(mistakes.given.tolist(), mistakes.predicted.tolist(), strict=True))
    scores = [(outcome.classes[c], outcome.scores[c]) for c in outcome.weakest()]
    return [
        *_about_losses(outcome),
        *about_confusion(pairs, outcome.classes),
        *about_weakest([(label, own["right"], own["samples"]) for label, own in scores]),
        *_about_suspects(outcome),
        threshold,
    ]


def losses(outcome: Outcome) -> list[Loss]:
    """The largest fall in recall first."""
    if outcome.other is None:
        return []
    now, before = outcome.reviewed.answers, outcome.other.answers
    found = []
    for column, (scores, right) in enumerate(
        zip(outcome.scores, outcome.right_before, strict=True)
    ):
        if right is not None and right > scores["right"]:
            rival = (NO_CLASS, right - scores["right"])
            if not now.multi_label:
                lost = (
                    (now.given == column) & (before.predicted == column) & (now.predicted != column)
                )
                rival = Counter(now.predicted[lost].tolist()).most_common(1)[0]
            found.append(Loss(column, right, scores["right"], *rival))
    return sorted(found, key=lambda loss: outcome.scores[loss.column]["recall_change"] or 0)


def about_confusion(pairs: Counter[tuple[int, int]], classes: Sequence[Label]) -> Iterator[Finding]:
    """`pairs` counts the mistakes by given and predicted column. One mistake is no pattern."""
    both_ways: Counter[tuple[int, ...]] = Counter()
    for pair, count in pairs.items():
        if NO_CLASS not in pair:
            both_ways[tuple(sorted(pair))] += count
    worst = [
        f"{quoted(classes[first])} and {quoted(classes[second])} ({count:,} times)"
        for (first, second), count in both_ways.most_common(_MOST_NAMED)
        if count > 1
    ]
    if worst:
        merge = "If two are really one class, merge them with `edit`. " * (len(classes) > 2)
        advice = f"{merge}To tell them apart, add samples of both with `extend`."
        yield Finding("mistakes", f"Most often confused: {'; '.join(worst)}.", advice)


def about_weakest(classes: Sequence[tuple[Label, int, int]]) -> Iterator[Finding]:
    """`classes` are labels with their right and their total samples, weakest first."""
    overall = sum(right for _, right, _ in classes) / max(sum(total for *_, total in classes), 1)
    worst = [
        f"{quoted(label)} ({right:,} of {total:,} right)"
        for label, right, total in classes
        if right / total <= overall
    ]
    if worst:
        fact = f"Weakest: {', '.join(worst[:_MOST_NAMED])}."
        yield Finding("classes", fact, "More samples, and more varied ones, help most there.")


def shown_threshold(threshold: float) -> str:
    """Rounded up, so that it is no less safe, and with more digits as it nears 1."""
    digits = min(2 + int(-np.log10(max(1 - threshold, 1e-9))), 7) + 1
    return f"{np.ceil(threshold * 10**digits) / 10**digits:.{digits}f}"


def _about_losses(outcome: Outcome) -> Iterator[Finding]:
    worst = []
    for loss in [loss for loss in losses(outcome) if loss.before - loss.now > 1][:_MOST_NAMED]:
        total = outcome.scores[loss.column]["samples"]
        text = f"{quoted(outcome.classes[loss.column])} fell from {loss.before:,} to {loss.now:,}"
        rival = loss.taken_for != NO_CLASS and quoted(outcome.classes[loss.taken_for])
        worst.append(f"{text} of {total:,}" + (f", losing most to {rival}" if rival else ""))
    if worst and outcome.other:
        fact = f"Since {quoted(outcome.other.name)}: {'; '.join(worst)}."
        yield Finding("changes", fact, "Add samples of those classes, or go back to that version.")


def _about_suspects(outcome: Outcome) -> Iterator[Finding]:
    if count := len(outcome.suspects.samples):
        fact = f"The task disagrees with the label of {counted(count, 'sample')}."
        advice = "Wrong labels gather at the top of the suspects, so check those first."
        yield Finding("suspects", fact, advice)


def _about_threshold(outcome: Outcome, precision: float) -> Finding:
    threshold, curve = outcome.curve.threshold(precision), outcome.curve
    wanted = f"{100 * precision:g}% precision"
    if threshold is None:
        fewest, total = fewest_samples(precision), len(outcome.samples)
        advice = (
            f"The most that they can promise is {np.floor(100 * curve.lower_bound.max()):.0f}%."
        )
        if total < fewest:
            advice = f"That takes at least {fewest:,} samples, and these are {total:,}."
        return Finding("threshold", f"These samples show no threshold for {wanted}.", advice)
    covered = outcome.unseen.coverage(threshold)
    if threshold == curve.thresholds[0]:
        fact = f"For {wanted}, no threshold is needed."
        return Finding("threshold", fact, "The labels are right that often as they are.")
    fact = f"For {wanted}, accept a label from a confidence of {shown_threshold(threshold)}."
    return Finding("threshold", fact, f"That covers {covered:.0%} of the samples.")
