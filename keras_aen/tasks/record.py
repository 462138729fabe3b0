"""What training showed. It is stored with the task, for the report and the plots."""

from dataclasses import asdict, dataclass, fields
from typing import NamedTuple

from keras_aen.aliases import Config


class Score(NamedTuple):
    metric: str
    value: float
    samples: int


@dataclass
class TrainingRecord:
    """A field is `None` where it was not measured, as most are for a task trained by hand.

    Attributes:
        steps: Gradient steps taken.
        flip, jitter: Whether images were mirrored, and whether shifted and zoomed.
        mirror_score: How consistently mirroring changes a class.
        head_loss: Held-out loss of the head without adapters.
        gates: Rows of a step, then each site's probability of being on.
        activation: Each site that was tried, with the share of samples for which it ended on.
        confusion: Rows of a true column, a predicted column and a count, on validation data.
        mAP50: A detector's validation score, and the number of images.
        mAP: The same for several labels a sample.
        head_score: The score of the solved head without adapters, on the same validation samples.
        gains: Each site that was measured, with the held-out loss that its run of sites saved.
        depths: The block and the grid of each depth that the head reads.
        extensions: How often the task has been extended.
    """

    steps: int | None = None
    flip: bool | None = None
    jitter: bool | None = None
    mirror_score: float | None = None
    head_loss: float | None = None
    gates: list[list[float]] | None = None
    activation: list[tuple[str, float]] | None = None
    confusion: list[list[int]] | None = None
    mAP50: tuple[float, int] | None = None
    mAP: tuple[float, int] | None = None
    head_score: float | None = None
    gains: list[tuple[str, float]] | None = None
    depths: list[tuple[str, int]] | None = None
    extensions: int | None = None

    @property
    def validation(self) -> Score | None:
        if self.mAP50:
            return Score("mAP50", *self.mAP50)
        if self.mAP:
            return Score("mAP", *self.mAP)
        if not self.confusion:
            return None
        count = sum(n for _, _, n in self.confusion)
        right = sum(n for true, predicted, n in self.confusion if true == predicted)
        return Score("accuracy", right / count, count)

    def to_dict(self) -> Config:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_dict(cls, stored: Config) -> "TrainingRecord":
        return cls(**{field.name: stored.get(field.name) for field in fields(cls)})
