"""Split CIFAR-10 with the defaults, on all test images, with the task given and without."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row
from benchmarks.split_cifar import TASKS, for_test

WORK = flags.DEFINE_string("work", "five_tasks", "Folder for the finished tasks.")


def learned() -> Row:
    model = keras_aen.wrap(keras_aen.backbones.resnet18(112))
    tests = {}
    for name in TASKS:
        split = for_test(name, None, None)
        file = Path(WORK.value, name)
        if file.exists():
            model.load_task(file)
        else:
            model.learn(name, *split.train, seed=0, verbose=2)
            model.save_task(name, file)
        tests[name] = split.scored
    scores, confidences = zip(*(photos.scored(model, t, tests[t]) for t in TASKS), strict=True)
    routed = photos.routed(model, tests)
    return {
        **dict(zip(TASKS, scores, strict=True)),
        "Mean": float(np.mean(scores)),
        "No task given": routed["Right class"],
        "Added weights": sum(model[name].added_params for name in TASKS),
        "Added MACs, mean": round(np.mean([model[name].added_macs for name in TASKS])),
        "_confidence": confidences,
        "_routed": routed,
        "_sites": {name: model[name].active_sites for name in TASKS},
    }


def main(_: Sequence[str]) -> None:
    results = Results("five_tasks")
    results.measure("ResNet-18, 112 px", learned)
    print(results.table())


if __name__ == "__main__":
    app.run(main)
