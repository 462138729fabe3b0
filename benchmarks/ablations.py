"""What each part of the default recipe does, on a domain far enough for the parts to matter.

Each class of the traffic signs trains on its first 30 images, and is scored on its other 30.
"""

from collections.abc import Sequence
from functools import partial

from absl import app

from benchmarks import domains
from benchmarks.results import Results, Row
from keras_aen import Recipe
from keras_aen.data.feeds.labels import ranks_in_class

EACH = 30
RECIPES = {
    "Defaults": Recipe(),
    "No adapters": Recipe(max_sites=0),
    "Light adapters (`widen=False`)": Recipe(widen=False),
    "Last map only (`depths=False`)": Recipe(depths=False),
    "Last map only, no adapters": Recipe(depths=False, max_sites=0),
    "No shifts or zooms (`jitter=False`)": Recipe(jitter=False),
    "Every site (`gates=False`)": Recipe(gates=False),
}


def learned(recipe: Recipe) -> Row:
    (x, y), model = domains.data("gtsrb", "train"), domains.new_model()
    trained = ranks_in_class(y) < EACH
    task = model.learn("t", x[trained], y[trained], recipe=recipe, seed=0, verbose=0)
    return {
        "Accuracy": domains.accuracy(model, "t", (x[~trained], y[~trained])),
        "Adapters": len(task.active_sites),
        "Added weights": task.added_params,
    }


def main(_: Sequence[str]) -> None:
    results = Results("ablations", each=EACH, image_size=domains.IMAGE_SIZE.value)
    for name, recipe in RECIPES.items():
        results.measure(name, partial(learned, recipe))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
