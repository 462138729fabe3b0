"""What `calibrate` stores in a task, and `Classification.accepted` follows."""

from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from keras_aen.aliases import Tensor
from keras_aen.heads.novelty import LEAST_KNOWN

_Share = Annotated[float, Meta(ge=0, le=1)]


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The least confidence and familiarity at which an answer is accepted.

    Attributes:
        precision: The share of accepted answers that they were chosen to get right.
        coverage: The share of the samples that they accepted.
        samples: How many they were measured on.
        strangers: How many of those had a label that the task lacks.
        day: On which they were measured.
        outdated: Whether the task has changed since, so that the precision may be another.
    """

    confidence: _Share
    familiarity: _Share
    precision: _Share
    coverage: _Share
    samples: int
    strangers: int
    day: Annotated[str, Meta(pattern=r"^\d{4}-\d\d-\d\d$")]
    outdated: bool = False


def accepted(thresholds: Thresholds | None, confidence: Tensor, familiarity: Tensor) -> Tensor:
    """Whether each answer is known, and past any `thresholds`. It takes arrays or tensors."""
    if thresholds is None:
        return familiarity >= LEAST_KNOWN
    is_familiar = familiarity >= max(thresholds.familiarity, LEAST_KNOWN)
    return is_familiar & (confidence >= thresholds.confidence)


def outdated_notice(task: str, thresholds: Thresholds) -> str:
    return (
        f"The task {task!r} has changed since it was calibrated on {thresholds.day}. `accepted` "
        f"keeps those thresholds, which may no longer give {100 * thresholds.precision:g}% "
        "precision. Run `calibrate` again."
    )
