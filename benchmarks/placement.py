"""Whether `learn` puts adapters in the right places, beside all sites and random ones.

The data is the first 20 training images a class of the traffic signs.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from absl import app

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row
from benchmarks.trials import SETS, data
from keras_aen.tasks.task import parts_of

IMAGE_SIZE = SETS["signs"][1]
SEEDS = (0, 1, 2)
SITES = 17
DEFAULTS = "The defaults"


def learned(sites_of_seed: Sequence[Sequence[int] | None]) -> Row:
    """With adapters at just those sites, counted from 1, or with `None` by the defaults."""
    backbone = keras_aen.backbones.resnet18(IMAGE_SIZE)
    names = keras_aen.wrap(backbone).sites
    row, kept, weights = {}, [], []
    for seed, sites in zip(SEEDS, sites_of_seed, strict=True):
        model = keras_aen.wrap(backbone, [names[site - 1] for site in sites] if sites else None)
        recipe = keras_aen.Recipe(gates=sites is None)
        epochs = 0 if sites == () else None
        task = model.learn("t", *data("signs", "train"), epochs=epochs, recipe=recipe, seed=seed)
        row[f"Seed {seed}"] = photos.scored(model, "t", data("signs", "test"))[0]
        kept.append([names.index(site) + 1 for site in task.active_sites])
        weights.append(parts_of(task).adapter_cost().params)
    mean = float(np.mean(list(row.values())))
    return row | {"Mean": mean, "Adapter weights": round(np.mean(weights)), "_sites": kept}


def at_random(results: Results) -> Row:
    random = np.random.default_rng(0)
    counts = map(len, results.rows[DEFAULTS]["_sites"])
    return learned([sorted(random.choice(SITES, count, replace=False) + 1) for count in counts])


def main(_: Sequence[str]) -> None:
    results = Results("placement", image_size=IMAGE_SIZE, seeds=SEEDS)
    fixed = {DEFAULTS: None, "No adapter": (), "All sites": range(1, SITES + 1)}
    for name, sites in fixed.items():
        results.measure(name, partial(learned, [sites] * len(SEEDS)))
    results.measure("As many at random", partial(at_random, results))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
