"""The paper's own recipe on T2 at 32 px: at full length, beside other readings of it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import keras_aen
from benchmarks import photos
from benchmarks.results import Results, Row
from benchmarks.split_cifar import Split, for_test
from keras_aen import Recipe
from keras_aen.tasks.task import parts_of

WORK = flags.DEFINE_string("work", "paper_runs", "Folder for the checkpoints.")
IMAGE_SIZE = 32
READINGS = {
    "`Recipe.paper()`": {},
    "`lasso=1`": {"lasso": 1.0},
    "`lasso=1, lasso_all=False`": {"lasso": 1.0, "lasso_all": False},
    "The head alone": {"max_sites": 0},
}


def learned(name: str, split: Split, recipe: Recipe) -> Row:
    model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE))
    options = {"recipe": recipe, "seed": 0, "verbose": 2, "checkpoint_dir": Path(WORK.value)}
    task = model.learn(name, *split.train, **options)
    record = parts_of(task).config.record
    return {
        "Accuracy": photos.scored(model, name, split.scored)[0],
        "Sites": [model.sites.index(site) + 1 for site in task.active_sites],
        "Added weights": task.added_params,
        "Steps": record.steps,
        "_gates": np.round(record.gates or [], 2).tolist(),
    }


def plot(rows: dict[str, Row]) -> Figure:
    figure = Figure((10, 4.2), layout="constrained")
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
    results, split = Results("paper", image_size=IMAGE_SIZE), for_test("T2", None, None)
    for name, changes in READINGS.items():
        results.measure(name, partial(learned, name, split, Recipe.paper(**changes)))
    drawn = [name for name in list(READINGS)[:2] if name in results.rows]
    plot({name.strip("`"): results.rows[name] for name in drawn}).savefig(
        results.path.with_suffix(".png")
    )
    print(results.table())


if __name__ == "__main__":
    app.run(main)
