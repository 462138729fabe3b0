"""Mean average precision. Labels here are indices, and a class with no object is left out."""

import contextlib
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_aen.aliases import Config
from keras_aen.data.boxes.boxed import Objects
from keras_aen.detection.boxes import pairwise_overlaps


class Found(NamedTuple):
    """The detections in one image, best first."""

    boxes: np.ndarray
    scores: np.ndarray
    labels: np.ndarray


class Verdicts(NamedTuple):
    """Of each counted detection, and the class of each counted object."""

    labels: np.ndarray
    scores: np.ndarray
    hits: np.ndarray
    wanted: np.ndarray


def voc_verdicts(found: Sequence[Found], truth: Sequence[Objects]) -> Verdicts:
    """By Pascal VOC's rule: each detection claims the object of its class that it overlaps most."""
    rows = []
    for detections, objects in zip(found, truth, strict=True):
        overlaps = pairwise_overlaps(detections.boxes, objects.boxes, objects.crowd)
        overlaps *= detections.labels[:, None] == objects.labels
        claimed = set()
        ignored = objects.ignored
        for overlap, label, score in zip(
            overlaps, detections.labels, detections.scores, strict=True
        ):
            nearest = int(overlap.argmax()) if overlap.max(initial=0) >= 0.5 else None
            if nearest is None or not ignored[nearest]:
                rows.append((label, score, nearest is not None and nearest not in claimed))
                claimed.add(nearest)
    wanted = [label for objects in truth for label in objects.labels[~objects.ignored]]
    labels, scores, hits = np.reshape(np.array(rows, "float64"), (-1, 3)).T
    return Verdicts(labels, scores, hits, np.array(wanted, "int64"))


def mean_precision(verdicts: Verdicts, points: int) -> float:
    """The mean over classes of `class_precisions`."""
    precisions = list(class_precisions(verdicts, points).values())
    return float(np.mean(precisions)) if precisions else 0.0


def class_precisions(verdicts: Verdicts, points: int) -> dict[int, float]:
    """Averaged over `points` levels of recall: 11 in VOC 2007, and 101 in COCO."""
    precisions = {}
    for label, count in zip(*np.unique(verdicts.wanted, return_counts=True), strict=True):
        own = verdicts.labels == label
        hits = np.cumsum(verdicts.hits[own][np.argsort(-verdicts.scores[own], kind="stable")])
        precision = np.append(hits / np.arange(1, len(hits) + 1), 0)
        best_from = np.maximum.accumulate(precision[::-1])[::-1]
        needed = np.arange(points) * count / (points - 1)
        precisions[int(label)] = float(best_from[np.searchsorted(hits, needed)].mean())
    return precisions


def coco_scores(found: Sequence[Found], truth: Sequence[Objects], most: int) -> dict[str, float]:
    """`most` detections of a class count in each image."""
    coco, cocoeval = pycocotools()
    objects = []
    detections = []
    for image, (ours, theirs) in enumerate(zip(found, truth, strict=True)):
        for box, label, difficult, crowd in zip(*theirs, strict=True):
            # An area outside the scored range is how COCO ignores a single object.
            extra = {"iscrowd": int(crowd), "area": -1 if difficult else 1}
            objects.append(_entry(image, box, label) | extra)
        for box, score, label in zip(*ours, strict=True):
            detections.append(_entry(image, box, label) | {"score": float(score), "area": 1})
    categories = [{"id": label} for label in sorted({entry["category_id"] for entry in objects})]
    with contextlib.redirect_stdout(io.StringIO()):
        sets = [coco.COCO(), coco.COCO()]
        for indexed, entries in zip(sets, (objects, detections), strict=True):
            indexed.dataset = {
                "images": [{"id": image} for image in range(len(truth))],
                "categories": categories,
                "annotations": [entry | {"id": n} for n, entry in enumerate(entries, 1)],
            }
            indexed.createIndex()
        scorer = cocoeval.COCOeval(*sets, "bbox")
        scorer.params.areaRng = [[0, 2]]
        scorer.params.maxDets = [most]
        scorer.evaluate()
        scorer.accumulate()
    precision = np.ma.masked_less(scorer.eval["precision"], 0)
    return {"mAP": float(precision.mean()), "mAP50": float(precision[0].mean())}


def pycocotools() -> tuple[Any, Any]:
    try:
        from pycocotools import coco, cocoeval
    except ImportError as error:
        raise ImportError("mAP needs an extra: pip install 'keras-aen[detection]'") from error
    return coco, cocoeval


def _entry(image: int, box: np.ndarray, label: int) -> Config:
    x1, y1, x2, y2 = box.tolist()
    return {"image_id": image, "category_id": int(label), "bbox": [x1, y1, x2 - x1, y2 - y1]}
