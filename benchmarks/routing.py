"""`classify`: how often it is right, how sure it is, whom it knows, and what many tasks cost."""

import time
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row
from keras_aen.heads import routing

DOMAINS = flags.DEFINE_string("domains", None, "A folder of DOMAIN/{train,test}/CLASS/*.")
CIFAR100 = flags.DEFINE_string("cifar100", None, "A folder of its {train,test}/CLASS/* images.")
IMAGE_SIZE = 64
MANY, TIMED = 50, 500


def new_model() -> keras_aen.TaskSequence:
    return keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))


def five_domains() -> Row:
    """`known` reads frozen features alone, so adapters would not change it."""
    model = new_model()
    for folder in sorted(Path(DOMAINS.value).iterdir()):
        train = photos.read(folder, "train", IMAGE_SIZE)
        with Frozen(model, train[0]).standing_in():
            model.learn(folder.name, *train, epochs=0, seed=0, verbose=0)
    tests = {t: photos.read(Path(DOMAINS.value, t), "test", IMAGE_SIZE) for t in model.tasks}
    features = {name: Frozen(model, x) for name, (x, _) in tests.items()}
    alone = {}
    for name in model.tasks:
        known = {other: own.known(model[name]) for other, own in features.items()}
        own, strangers = known.pop(name), np.concatenate(list(known.values()))
        alone[name] = {"own known": own.mean(), "others refused": 1 - strangers.mean()}
        alone[name]["each refused"] = {other: 1 - each.mean() for other, each in known.items()}
    return photos.routed(model, tests) | {"_as_the_only_task": alone}


def many_tasks() -> Row:
    """Pairs of classes, each with two adapters, of which the first is halfway up the backbone."""
    train, test = (photos.read(Path(CIFAR100.value), s, IMAGE_SIZE) for s in ("train", "test"))
    model, recipe = new_model(), keras_aen.Recipe(max_sites=2, gates=False, flip=False)
    tests, seconds = {}, []
    for index in range(MANY):
        pair = np.arange(2) + 2 * index
        model.learn(
            str(index), *photos.only(train, pair), epochs=1, recipe=recipe, seed=0, verbose=0
        )
        tests[str(index)] = photos.some_of_each(photos.only(test, pair), TIMED // (2 * MANY))
        if len(tests) in (2, MANY):
            own = photos.only(test, np.arange(pair[1] + 1))[0]
            x = own[np.resize(np.random.default_rng(0).permutation(len(own)), TIMED)]
            for _ in range(2):  # The first call traces.
                start = time.process_time()
                model.classify(x)
            seconds.append(time.process_time() - start)
    row = photos.routed(model, tests) | {"Time, × 2 tasks": seconds[1] / seconds[0]}
    with mock.patch.multiple(routing, MOST_CANDIDATES=MANY, _REACH=np.inf):
        return row | {"Right class if all run": photos.routed(model, tests)["Right class"]}


def main(_: Sequence[str]) -> None:
    results = Results("routing", image_size=IMAGE_SIZE)
    if DOMAINS.value:
        results.measure("Five domains", five_domains)
    if CIFAR100.value:
        results.measure(f"{MANY} tasks", many_tasks)
    print(results.table())


if __name__ == "__main__":
    app.run(main)
