"""A detector that gets one class last, with no old image, beside one that learns all at once.

Scores are average precision at an overlap of 0.5, on the test images.
"""

import time
from collections.abc import Sequence
from functools import cache, partial

import keras
import numpy as np
from absl import app

import keras_aen
from benchmarks.detection import backbone, data, taught
from benchmarks.results import Results, Row
from keras_aen.data import BoxedImages
from keras_aen.detection import scoring
from keras_aen.detection.samples import indexed, renamed, subset

LAST = {"bccd": ("Platelets",), "fruit": ("apple", "banana", "orange")}
TIMED_IMAGES = 16
TIMINGS = 3


def lessons(name: str, last: str) -> tuple[BoxedImages, BoxedImages]:
    """Two sets with no image in common. Only the second has boxes of `last`, and it has no other.

    Nearly every image of BCCD shows all classes, so each set gets every second one.
    """
    train = data(name, "train")
    is_late = np.array([last in objects.labels for objects in train.objects])
    if name == "bccd":
        is_late = np.arange(len(train)) % 2 == 1
    early = subset(train, np.flatnonzero(~is_late).tolist())
    late = subset(train, np.flatnonzero(is_late).tolist())
    return renamed(early, {last: None}), only(late, last)


def only(images: BoxedImages, label: str) -> BoxedImages:
    return renamed(images, {str(other): None for other in images.classes if other != label})


def precisions(task: keras.Model, name: str) -> Row:
    test = data(name, "test")
    found = [own for _, own in task.detect_each(test, None, 0, None)]
    row = {}
    for label in task.classes:
        truth = [indexed(objects, task.classes) for objects in only(test, label).objects]
        row[label] = 100 * scoring.coco_scores(found, truth, 100)["mAP50"]
    is_whole = task.classes == test.classes
    return row | ({"Mean": float(np.mean(list(row.values())))} if is_whole else {})


def seconds_to_predict(task: keras.Model, name: str) -> float:
    images = [sample["image"] for sample in data(name, "test")[:TIMED_IMAGES]]
    seconds = []
    for _ in range(TIMINGS):
        start = time.process_time()
        task.predict(images, verbose=0)
        seconds.append(time.process_time() - start)
    return min(seconds)


@cache
def without(name: str, last: str) -> keras_aen.TaskSequence:
    model = keras_aen.wrap(backbone())
    taught(model, f"{name} without {last}", lessons(name, last)[0])
    return model


def at_once(name: str) -> Row:
    return precisions(taught(keras_aen.wrap(backbone()), name, data(name, "train")), name)


def before(name: str, last: str) -> Row:
    model = without(name, last)
    return precisions(model[model.tasks[0]], name)


def grown(name: str, last: str, epochs: int | None) -> Row:
    model = without(name, last)
    first = model.tasks[0]
    late = lessons(name, last)[1]
    try:
        task = model.extend(first, late, epochs=epochs, name=f"epochs={epochs}", verbose=2)
    except ValueError as error:
        if "with no training" not in str(error):
            raise
        return {"Proposals": "refused"}
    return precisions(task, name) | {
        "Proposals": "trained" if len(task.head.finders) > 1 else "as before",
        "Time, to before": seconds_to_predict(task, name) / seconds_to_predict(model[first], name),
    }


def main(_: Sequence[str]) -> None:
    for name, classes in LAST.items():
        results = Results(f"detection_growing_{name}")
        results.measure(f"All of {name} at once", partial(at_once, name))
        for last in classes:
            results.measure(f"Without {last}", partial(before, name, last))
            results.measure(f"{last} added, `epochs=0`", partial(grown, name, last, 0))
            results.measure(f"{last} added", partial(grown, name, last, None))
        print(results.table())


if __name__ == "__main__":
    app.run(main)
