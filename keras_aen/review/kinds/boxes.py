"""The review of a task that finds boxes."""

from collections.abc import Iterator, Sequence

import numpy as np

from keras_aen.adapters.training.scores import Validated
from keras_aen.aliases import Label
from keras_aen.data.account import counted
from keras_aen.detection.detector import DRAWN_SCORE
from keras_aen.review import words
from keras_aen.review.kinds.boxes_outcome import BoxOutcome
from keras_aen.review.outcome import ClassScores, class_scores, weakness
from keras_aen.review.pages import MOST_LISTED, Card, Gallery, Part, Section, photo_url
from keras_aen.review.result import Review
from keras_aen.review.reviewed import Request
from keras_aen.review.tables import class_table
from keras_aen.review.thresholds import Curve
from keras_aen.review.words import Finding, percent, quoted, sureness

_SHOWN = 12
_LEGEND = "Yellow: an object that it missed. Red: a false box. Green: a right one."


class BoxReview(Review):
    """`per_class` counts the boxes that score 0.5 or more. Indices are those of images.

    Attributes:
        suspects: The images with a missed or a false box, those with most first.
        missed, false: How many objects it missed, and how many of its boxes are false.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if request.steps:
            raise ValueError("A detector's review takes no `steps`. Pass fewer images instead.")
        outcome = self._outcome = BoxOutcome.of(request)
        self._curve = Curve.of(outcome.verdicts.scores, outcome.verdicts.hits)
        counts = outcome.counts(outcome.verdicts)
        before: Sequence[int | None] = [None] * len(counts)
        if request.other:
            before = outcome.right_by(request.other.task, request.batch_size)
        scores = map(class_scores, counts.tolist(), before)
        self.per_class = dict(zip(self._task.classes, scores, strict=True))
        self.samples = len(outcome.scored)
        self.missed = int(np.sum(counts[:, 0] - counts[:, 2]))
        self.false = int(np.sum(counts[:, 1] - counts[:, 2]))
        self.suspects = _most_first([len(own.missed) + len(own.false) for own in outcome.matches])
        self.strangers = outcome.strangers
        self.names = list(outcome.data.names)

    @property
    def scores(self) -> dict[str, float]:
        return self._outcome.all_scores()

    def threshold(self, precision: float = 0.95) -> float | None:
        """The least score at which boxes are right this often, or `None` if none is."""
        return self._curve.threshold(precision)

    def coverage(self, precision: float = 0.95) -> float:
        """The share of the objects that are found at `threshold(precision)`."""
        if (threshold := self.threshold(precision)) is None:
            return 0.0
        verdicts = self._outcome.verdicts
        is_kept = verdicts.scores >= np.float32(threshold)
        return float(verdicts.hits[is_kept].sum() / len(verdicts.wanted))

    def _lead(self) -> list[str]:
        outcome = self._outcome
        score = outcome.validated.score
        assert score is not None
        objects = len(outcome.verdicts.wanted)
        lines = [
            f"Its mAP50 is {score.value:.1%} on {counted(self.samples, 'image')}.",
            f"From a score of {sureness(DRAWN_SCORE)}, it finds {objects - self.missed:,} of "
            f"{counted(objects, 'object')}.",
        ]
        if len(self.strangers):
            images = counted(len(self.strangers), "image")
            lines.append(f"That leaves out the boxes of classes that it lacks, in {images}.")
        return lines + words.about_learned(outcome.is_learned, outcome.scored)

    def _findings(self, precision: float) -> list[Finding]:
        weakest = [
            (label, own["recall"], f"{own['right']:,} of {own['samples']:,} found")
            for label, own in self._by_recall().items()
            if own["recall"] is not None
        ]
        found = list(self._about_changes(weakest))
        if self.missed:
            fact = f"It misses {counted(self.missed, 'object')}."
            found.append(Finding("missed", fact, "Add images like those with `extend`."))
        if self.false:
            fact = f"It draws {counted(self.false, 'false box')}."
            advice = "Some may be real objects that nobody labelled, so look for those first."
            found.append(Finding("false", fact, advice))
        if len(weakest) > 1:
            found += words.about_weakest(weakest)
        return [*found, self._about_threshold(precision)]

    def _about_changes(self, weakest: list[tuple[Label, float, str]]) -> Iterator[Finding]:
        if self._other is None:
            return
        new = []
        worse = []
        for label, _, said in weakest:
            scores = self.per_class[label]
            if scores["recall_change"] is None:
                new.append(f"{quoted(label)} ({said})")
            elif (lost := round(-scores["recall_change"] * scores["samples"])) > 1:
                worse.append(f"{quoted(label)} lost {lost:,} ({said})")
        if new:
            fact = f"New since {quoted(self._other)}: {words.first_of(new)}."
            yield Finding("classes", fact, "The weakest is first.")
        if worse:
            fact = f"Since {quoted(self._other)}: {words.first_of(worse)}."
            yield Finding("classes", fact, "Add images of those, or go back to that version.")

    def _about_threshold(self, precision: float) -> Finding:
        def rule(wanted: float) -> str:
            threshold = self.threshold(wanted)
            assert threshold is not None
            return (
                f"For {100 * wanted:g}% precision, keep boxes from a score of "
                f"{sureness(threshold)}, which finds {self.coverage(wanted):.0%} of the objects."
            )

        if self.threshold(precision) is not None:
            return Finding("", rule(precision), "")
        best = self._curve.best_precision()
        fact = f"These images show no threshold for {100 * precision:g}% precision."
        return Finding("", fact, rule(best) if best else "Too few of its boxes are right.")

    def _sections(self, precision: float) -> list[Section]:
        matches = self._outcome.matches
        missed = self._gallery(_most_first([len(own.missed) for own in matches]))
        false = self._gallery(_most_first([len(own.false) for own in matches]))
        scores = self._by_recall()
        averages = dict(zip(self.per_class, self._outcome.validated.of_classes or (), strict=True))
        more = {"AP50": [percent(own.value if own else None) for own in map(averages.get, scores)]}
        note = (
            "A box is right if it has an object's class, and they overlap by half of their union. "
            f"AP50 is over all scores, and the other columns over those from {DRAWN_SCORE:.0%}."
        )
        table = class_table(scores, more, self._other is not None)
        return [
            Section("missed", "Missed objects", missed),
            Section("false", "False boxes", false),
            Section("classes", "Classes, weakest first", [note, table]),
        ]

    def _gallery(self, rows: np.ndarray) -> list[Part]:
        def card(row: int) -> Card:
            right, false, missed = map(len, self._outcome.matches[row])
            caption = f"{missed:,} missed, {false:,} false, {right:,} right"
            return Card(caption, self._outcome.data.names[row])

        if not len(rows):
            return ["There are none."]
        cards = [
            card(row)._replace(pictures=[photo_url(self._outcome.drawn(row))])
            for row in rows[:_SHOWN]
        ]
        listed = list(map(card, rows[_SHOWN:MOST_LISTED]))
        return [_LEGEND, Gallery(cards, listed, len(rows[MOST_LISTED:]), is_large=True)]

    def _by_recall(self) -> dict[Label, ClassScores]:
        return dict(sorted(self.per_class.items(), key=lambda item: weakness(item[1])))

    def _validated(self) -> Validated:
        outcome = self._outcome
        return Validated() if outcome.is_learned[outcome.scored].any() else outcome.validated


def _most_first(counts: list[int]) -> np.ndarray:
    """The indices of those that are not 0."""
    return np.argsort(-np.array(counts), kind="stable")[: np.count_nonzero(counts)]
