"""What a detector found in labelled images, and which of its boxes are right."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from keras_aen.adapters.training.scores import Validated
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.boxes.boxed import BoxedImages, Objects
from keras_aen.data.feeds.labels import not_among
from keras_aen.data.feeds.samples import lasting_digest
from keras_aen.detection import scoring
from keras_aen.detection.boxes import pairwise_overlaps
from keras_aen.detection.detector import DRAWN_SCORE
from keras_aen.detection.samples import indexed, renamed
from keras_aen.detection.scoring import Found
from keras_aen.review.classes import columns_in
from keras_aen.review.pages import fitted
from keras_aen.review.reviewed import Request
from keras_aen.review.words import printable, sureness
from keras_aen.tasks.inference.learned import learned_digests, to_score
from keras_aen.tasks.kinds.boxes_objective import average_precisions
from keras_aen.tasks.task import Task, parts_of

_SIDE = 384
_LONGEST_LABEL = 24
_RIGHT = "#51cf66"
_MISSED = "#ffd43b"
_FALSE = "#ff6b6b"


class Matches(NamedTuple):
    """One image's detections that score `DRAWN_SCORE` or more, against its labels.

    Attributes:
        right, false: Indices of detections. One on an object that is ignored is neither.
        missed: Indices of objects.
    """

    right: list[int]
    false: list[int]
    missed: list[int]

    @classmethod
    def of(cls, found: Found, objects: Objects) -> "Matches":
        """By Pascal VOC's rule, as in `scoring.voc_verdicts`."""
        overlaps = pairwise_overlaps(found.boxes, objects.boxes, objects.crowd)
        overlaps *= found.labels[:, None] == objects.labels
        matches = cls([], [], np.flatnonzero(~objects.ignored).tolist())
        for index in np.flatnonzero(found.scores >= DRAWN_SCORE).tolist():
            nearest = overlaps[index].argmax() if overlaps[index].max(initial=0) >= 0.5 else None
            if nearest in matches.missed:
                matches.missed.remove(nearest)
                matches.right.append(index)
            elif nearest is None or not objects.ignored[nearest]:
                matches.false.append(index)
        return matches


@dataclass(frozen=True, eq=False)
class BoxOutcome:
    """One version's detections. Their labels, and those of `truth`, are columns of `task`.

    Attributes:
        strangers: The images with a box of a class that the task lacks, which `truth` leaves out.
        scored: The images that count: none that the task has learned, unless it has all.
    """

    task: Task
    data: BoxedImages
    truth: list[Objects]
    found: list[Found]
    strangers: np.ndarray
    is_learned: np.ndarray
    scored: np.ndarray

    @classmethod
    def of(cls, request: Request) -> "BoxOutcome":
        task = request.reviewed.task
        former = parts_of(task).config.renamed
        given = as_boxed(request.x, request.y, "test")
        given = renamed(given, {old: new for old, new in former.items() if new is not None})
        lacking = set(map(str, given.classes)) - set(map(str, task.classes))
        if lacking and len(lacking) == len(given.classes):
            raise not_among(given.classes, task.classes)
        strangers = [not lacking.isdisjoint(map(str, own.labels)) for own in given.objects]
        data = renamed(given, dict.fromkeys(lacking))
        truth = [indexed(objects, task.classes) for objects in data.objects]

        found = []
        digests = []
        for image, own in task.detect_each(data, request.batch_size, 0, None):
            found.append(own)
            digests.append(lasting_digest([image]))
        is_learned = np.isin(np.array(digests, "uint64"), learned_digests(task))
        scored = to_score(is_learned, data.is_held_out)
        if all(truth[row].ignored.all() for row in scored):
            raise ValueError("The data has no object to find, so it has no mAP. Check its labels.")
        return cls(task, data, truth, found, np.flatnonzero(strangers), is_learned, scored)

    def right_by(self, other: Task, batch_size: int | None) -> list[int | None]:
        """How many objects of each class another version finds, if it has that class."""
        columns = columns_in(other, self.task)
        found = []
        for _, own in other.detect_each(self.data, batch_size, 0, None):
            own = own._replace(labels=columns[own.labels])
            found.append(Found(*(values[own.labels >= 0] for values in own)))
        right = self.counts(scoring.voc_verdicts(*self._pairs(found)))[:, 2].tolist()
        return [count if column in columns else None for column, count in enumerate(right)]

    @cached_property
    def verdicts(self) -> scoring.Verdicts:
        return scoring.voc_verdicts(*self._pairs(self.found))

    @cached_property
    def matches(self) -> list[Matches]:
        return list(map(Matches.of, self.found, self.truth))

    @cached_property
    def validated(self) -> Validated:
        return average_precisions(self.verdicts, len(self.task.classes), len(self.scored))

    def all_scores(self) -> dict[str, float]:
        found, truth = self._pairs(self.found)
        scores = scoring.coco_scores(found, truth, max(100, *(len(own.boxes) for own in truth)))
        return scores | {"mAP50_voc07": scoring.mean_precision(self.verdicts, 11)}

    def counts(self, verdicts: scoring.Verdicts) -> np.ndarray:
        """For each class: its objects, the boxes that are drawn as it, and the right ones."""
        is_drawn = verdicts.scores >= DRAWN_SCORE
        is_right = is_drawn & (verdicts.hits > 0)
        labels = (verdicts.wanted, verdicts.labels[is_drawn], verdicts.labels[is_right])
        classes = len(self.task.classes)
        return np.column_stack([np.bincount(own.astype(int), None, classes) for own in labels])

    def drawn(self, row: int) -> Image.Image:
        """A small copy of the image, with its right, missed and false boxes."""
        found = self.found[row]
        objects = self.truth[row]
        right, false, missed = self.matches[row]
        names = self.task.classes
        frames = [(found.boxes[index], _RIGHT, "") for index in right]
        for index in missed:
            name = printable(names[objects.labels[index]], _LONGEST_LABEL)
            frames.append((objects.boxes[index], _MISSED, name))
        for index in false:
            name = printable(names[found.labels[index]], _LONGEST_LABEL)
            frames.append((found.boxes[index], _FALSE, f"{name} {sureness(found.scores[index])}"))
        return _framed(self.data[row]["image"], frames)

    def _pairs(self, found: Sequence[Found]) -> tuple[list[Found], list[Objects]]:
        return [found[row] for row in self.scored], [self.truth[row] for row in self.scored]


def _framed(image: np.ndarray, frames: list[tuple[np.ndarray, str, str]]) -> Image.Image:
    """Each frame is a box, a colour and perhaps a text."""
    picture = fitted(Image.fromarray(np.clip(image, 0, 255).astype("uint8")), _SIDE)
    zoom = _SIDE / max(image.shape[:2])
    pen = ImageDraw.Draw(picture)
    font = ImageFont.load_default(16)
    for box, colour, text in frames:
        if text:  # A dark edge, or a yellow frame would be lost on a banana.
            pen.rectangle((box * zoom + (-1, -1, 1, 1)).tolist(), outline="black", width=5)
        pen.rectangle((box * zoom).tolist(), outline=colour, width=3 if text else 2)
    for box, colour, text in frames:  # After the frames, so that none crosses a text.
        if text:
            *_, width, height = pen.textbbox((2, 1), text, font)
            x = max(min(box[0] * zoom, picture.width - width - 2), 0)
            # A false box often lies on a missed one, so their texts keep apart.
            y = box[1] * zoom if colour == _MISSED else box[3] * zoom - height
            pen.rectangle((x, y, x + width + 2, y + height + 1), colour)
            pen.text((x + 2, y), text, "black", font)
    return picture
