"""The paper's ablation of its two losses, on T2 at 32 px.

The paper trains for 100 epochs. This run has four, in smaller batches and at four times the rate.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from absl import app
from matplotlib.figure import Figure

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row
from benchmarks.split_cifar import Split, for_test
from keras_aen import Recipe
from keras_aen.tasks.task import parts_of

IMAGE_SIZE = 32
SHORTENED = {"epochs": 4, "decay_epochs": 3, "batch_size": 16, "learning_rate": 0.008}
CHANGES = {
    "Both losses": {},
    "No sparsity loss": {"lasso": 0.0},
    "No activation loss": {"activation": 0.0},
    "The head alone": {"max_sites": 0},
}


def learned(split: Split, recipe: Recipe) -> Row:
    model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))
    task = model.learn("t", *split.train, recipe=recipe, seed=0, verbose=2)
    record = parts_of(task).config.record
    return {
        "Accuracy": photos.scored(model, "t", split.scored)[0],
        "Sites": [model.sites.index(site) + 1 for site in task.active_sites],
        "Added weights": task.added_params,
        "_gates": np.round(record.gates or [], 2).tolist(),
    }


def plot(rows: dict[str, Row]) -> Figure:
    figure = Figure((12, 4.2), layout="constrained")
    panels = figure.subplots(1, len(rows), squeeze=False)[0]
    for axes, (title, row) in zip(panels, rows.items(), strict=True):
        steps, *gates = np.transpose(row["_gates"])
        numbers = np.arange(len(gates)) + 1
        cells = axes.pcolormesh(steps, numbers, gates, cmap="Blues", vmin=0, vmax=1, ec="w", lw=0.5)
        axes.set(xlabel="step", ylabel="site", yticks=numbers, title=title)
        axes.set_yticklabels(f"kept: {n}" if n in row["Sites"] else n for n in numbers)
    figure.colorbar(cells, label="share of validation images with the gate on")
    return figure


def main(_: Sequence[str]) -> None:
    results = Results("paper", image_size=IMAGE_SIZE, **SHORTENED)
    split = for_test("T2", None, None)
    for name, changes in CHANGES.items():
        results.measure(name, partial(learned, split, Recipe.paper(**SHORTENED, **changes)))
    gated = {name: row for name, row in results.rows.items() if "max_sites" not in CHANGES[name]}
    plot(gated).savefig(results.path.with_suffix(".png"))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
