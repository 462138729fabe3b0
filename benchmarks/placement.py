"""Whether `learn` puts adapters in the right places, beside fixed and random ones.

`signs` is the first 20 training images a class of the traffic signs, and `animals` every tenth of
CIFAR-10's birds, cats, deer and dogs.
"""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import photos
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from keras_aen.data.feeds.labels import ranks_in_class
from keras_aen.data.labelled import open_labelled
from keras_aen.tasks.task import parts_of

DATA = flags.DEFINE_string("data", None, "A folder with cifar10 and domains.", required=True)
IMAGE_SIZE, SEEDS, SITES = 48, (0, 1), 17
TASKS = ("signs", "animals", "omniglot", "cifar100")
ANIMALS = ("bird", "cat", "deer", "dog")
RUNS = {f"Sites {first}–{first + 3}": range(first, first + 4) for first in (1, 6, 10, 14)}
DEFAULTS, NONE, ALL, RANDOM = "The defaults", "No adapter", "All sites", "As many at random"


@cache
def data(task: str, split: str) -> Pairs:
    if task == "animals":
        images = open_labelled(Path(DATA.value, "cifar10"), split)
        every = 10 if split == "train" else 1
        rows = [np.flatnonzero(np.equal(images.labels, name))[::every] for name in ANIMALS]
        labels = np.repeat(range(len(rows)), [len(own) for own in rows])
        return np.stack([images.read(index) for index in np.concatenate(rows)]), labels
    folder = Path(DATA.value, "domains", "gtsrb" if task == "signs" else task)
    x, y = photos.read(folder, split, IMAGE_SIZE)
    kept = ranks_in_class(y) < (20 if (task, split) == ("signs", "train") else len(y))
    return x[kept], y[kept]


@cache
def backbone() -> object:
    return keras_aen.backbones.resnet18(IMAGE_SIZE)


def learned(task: str, seed: int, sites: Sequence[int] | None) -> Row:
    """With adapters at just these `sites`, counted from 1, or else with the defaults."""
    names = keras_aen.wrap(backbone()).sites
    model = keras_aen.wrap(backbone(), [names[site - 1] for site in sites] if sites else None)
    recipe, epochs = keras_aen.Recipe(gates=sites is None), None if sites is None or sites else 0
    found = model.learn(
        "t", *data(task, "train"), epochs=epochs, recipe=recipe, seed=seed, verbose=0
    )
    return {
        "_accuracy": photos.scored(model, "t", data(task, "test"))[0],
        "_weights": int(parts_of(found).adapter_cost().params),
        "_sites": [names.index(site) + 1 for site in found.active_sites],
        "_gains": [gain for _, gain in parts_of(found).config.record.gains or ()],
    }


def summary(runs: dict[str, Row], method: str) -> Row:
    """Means over the seeds that have run."""

    def mean(task: str, key: str) -> float:
        names = [name for seed in SEEDS if (name := f"_{method}, {task}, {seed}") in runs]
        return float(np.mean([runs[name][key] for name in names])) if names else np.nan

    row: Row = {task: mean(task, "_accuracy") for task in TASKS}
    weights = np.mean([mean(task, "_weights") for task in TASKS])
    return row | {"Mean": float(np.mean([*row.values()])), "Adapter weights, k": weights / 1000}


def main(_: Sequence[str]) -> None:
    results = Results("placement", image_size=IMAGE_SIZE, seeds=SEEDS)

    def at_random(task: str, seed: int) -> Row:
        count = len(results.rows[f"_{DEFAULTS}, {task}, {seed}"]["_sites"])
        sites = np.random.default_rng((seed, TASKS.index(task))).choice(SITES, count, replace=False)
        return learned(task, seed, sorted((sites + 1).tolist()))

    fixed = {DEFAULTS: None, NONE: (), **RUNS, ALL: range(1, SITES + 1)}
    for seed in SEEDS:
        for task in TASKS:
            for method, sites in fixed.items():
                results.measure(f"_{method}, {task}, {seed}", partial(learned, task, seed, sites))
            results.measure(f"_{RANDOM}, {task}, {seed}", partial(at_random, task, seed))
    for method in (*fixed, RANDOM):
        results.put(method, summary(results.rows, method))
    best = {task: max(results.rows[run][task] for run in RUNS) for task in TASKS}
    results.put("The best run, with hindsight", best | {"Mean": float(np.mean([*best.values()]))})
    print(results.table())


if __name__ == "__main__":
    app.run(main)
