"""What training showed. It is stored with the task, for the report and the plots."""

from collections.abc import Sized
from dataclasses import dataclass, replace

import msgspec

from keras_aen.adapters.training.scores import Score, Validated
from keras_aen.aliases import Json

_STEADY = 30  # Samples. A class's newer score replaces its older one once it has so many.


@dataclass(frozen=True, kw_only=True)
class TrainingRecord:
    """A field is `None` where it was not measured, as most are for a task trained by hand.

    Attributes:
        steps: Gradient steps taken.
        flip, jitter: Whether images were mirrored, and whether shifted and zoomed.
        mirror_score: How consistently mirroring changes a class.
        head_loss: Held-out loss of the head without adapters.
        gates: Rows of a step, then each site's probability of being on.
        activation: Each site that was tried, with the share of samples for which it ended on.
        gains: Each site that was measured, with the held-out loss that its group of sites saved.
        validation: The score of this version, on all its classes.
        earlier_validation: The last such score of an earlier version, if this one has none.
        class_scores: The last held-out score of each class, of this version or an earlier one.
        confusion: Rows of a true column, a predicted column and a count, behind `validation`.
        head_score: The score of the solved head without adapters, on the same samples.
        candidate: The name of the way in which the head was solved.
        depths: The block and the grid of each depth that it reads.
        extensions: How often the task has been extended.
    """

    steps: int | None = None
    flip: bool | None = None
    jitter: bool | None = None
    mirror_score: float | None = None
    head_loss: float | None = None
    gates: list[list[float]] | None = None
    activation: list[tuple[str, float]] | None = None
    gains: list[tuple[str, float]] | None = None
    validation: Score | None = None
    earlier_validation: Score | None = None
    class_scores: list[Score | None] | None = None
    confusion: list[tuple[int, int, int]] | None = None
    head_score: float | None = None
    candidate: str | None = None
    depths: list[tuple[str, int]] | None = None
    extensions: int | None = None

    @classmethod
    def from_dict(cls, stored: Json, classes: Sized) -> "TrainingRecord":
        """One that makes no sense is dropped, since only pictures need it."""
        try:
            record = msgspec.convert(stored, cls)
        except msgspec.ValidationError:
            return cls()
        return record if record._is_sound(len(classes)) else cls()

    @property
    def last_validation(self) -> Score | None:
        return self.validation or self.earlier_validation

    def reviewed(self, found: Validated) -> "TrainingRecord":
        """With a review of this version, whose scores take the place of the earlier ones."""
        older = self.class_scores or [None] * len(found.of_classes or ())
        scores = [new or old for new, old in zip(found.of_classes or (), older, strict=True)]
        return replace(
            self,
            validation=found.score,
            earlier_validation=None,
            class_scores=scores or None,
            confusion=found.confusion,
            head_score=None,
        )

    def scored(self, found: Validated) -> "TrainingRecord":
        """With a validation of this version."""
        record = replace(self, validation=found.score, confusion=found.confusion)
        return record.with_class_scores(found.of_classes)

    def with_class_scores(self, newer: list[Score | None] | None) -> "TrainingRecord":
        if not (newer and self.class_scores):
            return replace(self, class_scores=newer or self.class_scores)
        return replace(self, class_scores=list(map(_updated, self.class_scores, newer)))

    def outdated(self) -> "TrainingRecord":
        """For the next version, whose head is another."""
        earlier = self.last_validation
        return replace(
            self, validation=None, earlier_validation=earlier, confusion=None, head_score=None
        )

    def _is_sound(self, classes: int) -> bool:
        has_sites = all(len(row) == 1 + len(self.activation or ()) for row in self.gates or ())
        has_classes = all(
            0 <= true < classes and 0 <= predicted < classes and count > 0
            for true, predicted, count in self.confusion or ()
        )
        return has_sites and has_classes and len(self.class_scores or ()) in (0, classes)


def _updated(older: Score | None, newer: Score | None) -> Score | None:
    if older is None or newer is None:
        return newer or older
    kept = min(older.samples, max(_STEADY - newer.samples, 0))
    value = (kept * older.value + newer.samples * newer.value) / (kept + newer.samples)
    return newer._replace(value=value, samples=kept + newer.samples)
