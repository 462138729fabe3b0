"""Split CIFAR-10 beside other ways of learning tasks in sequence."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import keras
import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import peers
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from benchmarks.split_cifar import TASKS, Split, for_test, for_tuning

IMAGE_SIZE = flags.DEFINE_integer("image_size", 64, "Side of the backbone's input.")
IMAGES = flags.DEFINE_integer("images", 480, "Training images a task.")
TEST_IMAGES = flags.DEFINE_integer("test_images", 500, "Test images a task.")
TUNING_IMAGES = flags.DEFINE_integer("tuning_images", 128, "Training images a task in tuning.")
EPOCHS = flags.DEFINE_integer("epochs", 2, "Epochs a task.")
BATCH_SIZE = flags.DEFINE_integer("batch_size", 16, "Images a step.")
SEQUENTIAL = "Sequential fine-tuning"
OURS = {
    "keras-aen": {},
    "keras-aen, `epochs=0`": {"epochs": 0},
    "`Recipe.paper()`, 10 epochs": {"recipe": keras_aen.Recipe.paper(epochs=10, decay_epochs=4)},
}


class Untuned:
    """keras-aen with these arguments of `learn`, behind the peers' interface."""

    def __init__(self, setting: peers.Setting, options: dict[str, Any]) -> None:
        self.model = keras_aen.wrap(keras_aen.backbones.resnet18(setting.image_size))
        self.options = options

    def learn(self, task: int, data: Pairs) -> None:
        self.model.learn(TASKS[task], *data, seed=0, verbose=0, **self.options)

    def accuracy(self, task: int, data: Pairs) -> float:
        scores = self.model.predict(data[0], task=TASKS[task], verbose=0)
        return float(np.mean(scores.argmax(-1) == data[1]))

    def added_params(self, task: int) -> int:
        return self.model[TASKS[task]].added_params


def with_rate(setting: peers.Setting, rate: float, **changes: Any) -> Untuned:
    """A head that learns by gradient, as long as the peers do."""
    light = {"depths": False, "widen": False, "validation_share": 0}
    recipe = keras_aen.Recipe(learning_rate=rate, **light, **changes)
    length = {"epochs": setting.epochs, "batch_size": setting.batch_size}
    return Untuned(setting, {"recipe": recipe, **length})


def in_sequence(learner: Any, splits: Sequence[Split], at_once: bool = False) -> list[float]:
    """Final accuracies, then with `at_once` each earlier task's accuracy just after learning it."""
    early = []
    for task, split in enumerate(splits):
        learner.learn(task, split.train)
        if at_once and task < len(splits) - 1:
            early.append(learner.accuracy(task, split.scored))
    return [learner.accuracy(task, split.scored) for task, split in enumerate(splits)] + early


def jointly(learner: Any, splits: Sequence[Split], at_once: bool = False) -> list[float]:
    tasks = np.repeat(range(len(splits)), [len(split.train[1]) for split in splits])
    x, y = map(np.concatenate, zip(*(split.train for split in splits), strict=True))
    learner.learn(tasks, (x, y))
    return [learner.accuracy(task, split.scored) for task, split in enumerate(splits)]


def tune_and_run(make: Callable[[float], Any], choices: Sequence[float], run: Any) -> Row:
    """Every method gets three tries on the first two tasks, scored on validation images."""
    tuning = [for_tuning(task, TUNING_IMAGES.value, 200) for task in TASKS[:2]]
    tries = {choice: float(np.mean(run(make(choice), tuning))) for choice in choices}
    keras.backend.clear_session()
    chosen = max(tries, key=tries.__getitem__)
    return scored(make(chosen), run) | {"_chosen": chosen, "_tries": tries}


def scored(learner: Any, run: Any) -> Row:
    splits = [for_test(task, IMAGES.value, TEST_IMAGES.value) for task in TASKS]
    scores = 100 * np.array(run(learner, splits, at_once=True))
    final, early = scores[: len(TASKS)], scores[len(TASKS) :]
    added = [learner.added_params(task) for task in range(len(TASKS))]
    return {
        **dict(zip(TASKS, final.round(1).tolist(), strict=True)),
        "Mean": float(final.mean()),
        "Lost since learning": float(np.mean(early - final[:-1])) if len(early) else "",
        "Added weights": sum(added),
    }


def main(_: Sequence[str]) -> None:
    setting = peers.Setting(IMAGE_SIZE.value, EPOCHS.value, BATCH_SIZE.value)
    counts = {flag.name: flag.value for flag in (IMAGES, TEST_IMAGES, TUNING_IMAGES)}
    counts |= {flag.name: flag.value for flag in (IMAGE_SIZE, EPOCHS, BATCH_SIZE)}
    results = Results("baselines", **counts)

    def row(name: str, make: Any, choices: Sequence[float], run: Any = in_sequence) -> None:
        results.measure(name, partial(tune_and_run, make, choices, run))

    def adapters(**changes: Any) -> Callable[[float], Untuned]:
        return partial(with_rate, setting, **changes)

    def regularised(peer: type[peers.FineTuning]) -> Callable[[float], peers.FineTuning]:
        """At the learning rate of the fine-tuning that it restrains."""
        return lambda strength: peer(setting, results.rows[SEQUENTIAL]["_chosen"], strength)

    row("Joint training", partial(peers.FineTuning, setting), (3e-4, 1e-3, 3e-3), jointly)
    row(SEQUENTIAL, partial(peers.FineTuning, setting), (1e-4, 3e-4, 1e-3))
    row("Online EWC", regularised(peers.OnlineEWC), (1e1, 1e3, 1e5))
    row("LwF", regularised(peers.LwF), (0.3, 1.0, 3.0))
    row("Batch-norm adaptation", partial(peers.BatchNormAdaptation, setting), (1e-3, 5e-3, 2e-2))
    row("Frozen features", adapters(max_sites=0), (1e-3, 5e-3, 2e-2))
    everywhere = {"gates": False, "lasso": 0.0}
    row("Plain 1×1 adapters", adapters(adapter="plain", **everywhere), (1e-4, 3e-4, 1e-3))
    row("Residual 1×1 adapters", adapters(adapter="residual", **everywhere), (1e-3, 5e-3, 2e-2))
    for name, options in OURS.items():
        results.measure(name, lambda own=options: scored(Untuned(setting, own), in_sequence))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
