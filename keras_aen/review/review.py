"""`review`, and the versions of a task that keep what it measured."""

from dataclasses import replace

from keras_aen.checks import check_count
from keras_aen.data.account import counted
from keras_aen.review import class_findings
from keras_aen.review.answers import NO_CLASS
from keras_aen.review.classes import ClassReview, columns_in, traffic_of
from keras_aen.review.kinds.boxes import BoxReview
from keras_aen.review.kinds.label import LabelReview
from keras_aen.review.kinds.number import NumberReview
from keras_aen.review.kinds.tags import TagReview
from keras_aen.review.result import Review, validated_by
from keras_aen.review.reviewed import Named, Request
from keras_aen.review.thresholds import check_precision
from keras_aen.review.words import rule
from keras_aen.tasks.account import conclude
from keras_aen.tasks.inference.classification import can_classify
from keras_aen.tasks.learning.versions import Change
from keras_aen.tasks.task import Task, check_backbone

REVIEWS: dict[str, type[Review]] = {
    "label": LabelReview,
    "tags": TagReview,
    "number": NumberReview,
    "boxes": BoxReview,
    "custom": LabelReview,
}


def review(request: Request) -> Review:
    check_count("batch_size", request.batch_size)
    check_count("steps", request.steps)
    check_backbone(request.tasks)
    if request.other:
        _check_comparable(request.reviewed, request.other)
    return REVIEWS[request.reviewed.task.kind](request)


def calibrated(change: Change, request: Request, precision: float) -> Task:
    """A version with the thresholds that give `precision` on this data, and with its scores."""
    check_precision(precision)
    name, task = request.reviewed
    if not (issubclass(REVIEWS[task.kind], ClassReview) and can_classify(task)):
        raise ValueError(
            "`calibrate` sets thresholds on the confidence that `classify` gives to a label or to "
            f"tags, and it gives none for {name!r}. `review` shows how that task does. "
            f"Received: a task of kind {task.kind!r}"
        )
    found = review(replace(request, only_new=True))
    assert isinstance(found, ClassReview)
    traffic = traffic_of(found)
    wanted = f"{100 * precision:g}% precision"
    thresholds = traffic.thresholds(precision)
    if thresholds is None:
        raise ValueError(
            f"These samples show no thresholds for {wanted}, so nothing was changed. "
            f"{class_findings.shortfall(traffic, precision)} Ask for a lower `precision`, pass "
            "more samples, or improve the task."
        )
    record = change.config.record.reviewed(validated_by(found))
    version = change.same_weights(replace(change.config, record=record, thresholds=thresholds))
    if change.verbose:
        conclude(
            f"For {wanted}, an answer is now accepted from {rule(thresholds)}. That "
            f"accepts {thresholds.coverage:.0%} of these {thresholds.samples:,} samples, which "
            f"hold {counted(thresholds.strangers, 'stranger')}."
        )
    return version


def rescored(change: Change, found: Review) -> Task:
    """A version with the scores of this review, or the task itself if it has none to keep."""
    validated = validated_by(found)
    if validated.score is None:
        return change.task
    record = change.config.record.reviewed(validated)
    return change.same_weights(replace(change.config, record=record))


def _check_comparable(reviewed: Named, other: Named) -> None:
    expected = f"Expected `against` to be another version of {reviewed.name!r}"
    if REVIEWS[reviewed.task.kind] is not REVIEWS[other.task.kind]:
        raise ValueError(
            f"{expected}, which is of kind {reviewed.task.kind!r}. "
            f"Received: against={other.name!r}, of kind {other.task.kind!r}"
        )
    if reviewed.task.classes and (columns_in(reviewed.task, other.task) == NO_CLASS).all():
        raise ValueError(
            f"{expected}, but they share no class. "
            f"Received: against={other.name!r}, with the classes {str(other.task.classes)[:200]}"
        )
