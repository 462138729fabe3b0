"""`classify`: how often it is right, how sure it is, and whom it knows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder of DOMAIN/{train,test}/CLASS/*.", required=True)
IMAGE_SIZE = 64


def five_domains() -> Row:
    """`known` reads frozen features alone, so adapters would not change it."""
    model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))
    for folder in sorted(Path(DATA.value).iterdir()):
        train = photos.read(folder, "train", IMAGE_SIZE)
        with Frozen(model, train[0]).standing_in():
            model.learn(folder.name, *train, epochs=0, seed=0, verbose=0)
    tests = {t: photos.read(Path(DATA.value, t), "test", IMAGE_SIZE) for t in model.tasks}
    features = {name: Frozen(model, x) for name, (x, _) in tests.items()}
    alone = {}
    for name in model.tasks:
        known = {other: own.known(model[name]) for other, own in features.items()}
        own, strangers = known.pop(name), np.concatenate(list(known.values()))
        alone[name] = {
            "Accuracy": 100 * float(np.mean(features[name].labels(model[name]) == tests[name][1])),
            "Own images known": 100 * float(own.mean()),
            "The other sets' refused": 100 * float(1 - strangers.mean()),
            "Added weights": model[name].added_params,
        }
    each = Results("one_pass", image_size=IMAGE_SIZE)
    mean = float(np.mean([row["Accuracy"] for row in alone.values()]))
    for name, row in (alone | {"Mean": {"Accuracy": mean}}).items():
        each.put(name, row)
    return photos.routed(model, tests)


def main(_: Sequence[str]) -> None:
    results = Results("routing", image_size=IMAGE_SIZE)
    results.measure("Five domains", five_domains)
    print(results.table())


if __name__ == "__main__":
    app.run(main)
