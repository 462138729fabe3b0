"""How well `familiarity` tells a task's own classes from the quarter that it has not seen."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags
from sklearn.metrics import roc_auc_score

import keras_aen
from benchmarks import photos
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row
from keras_aen.heads.novelty import LEAST_KNOWN

DATA = flags.DEFINE_string("data", None, "A folder with domains and growing.", required=True)
SETS = ("growing/grocery", "growing/cifar100", "domains/dtd", "domains/flowers")
IMAGE_SIZE = 112


def measured(backbone: str, name: str) -> Row:
    train, (x, y) = (photos.read(Path(DATA.value, name), s, IMAGE_SIZE) for s in ("train", "test"))
    model = keras_aen.wrap(getattr(keras_aen.backbones, backbone)(IMAGE_SIZE))
    seen = [label for label in np.unique(y) if label % 4 != 3]
    with Frozen(model, train[0]).standing_in():
        task = model.learn("t", *photos.only(train, seen), epochs=0, seed=0, verbose=0)
    familiarity, is_own = Frozen(model, x).familiarity(task), np.isin(y, seen)
    is_known = familiarity >= LEAST_KNOWN
    return {
        "AUROC": 100 * float(roc_auc_score(is_own, familiarity)),
        "Own images known": 100 * float(is_known[is_own].mean()),
        "Unseen classes refused": 100 * float(1 - is_known[~is_own].mean()),
    }


def main(_: Sequence[str]) -> None:
    results = Results("strangers", image_size=IMAGE_SIZE)
    for backbone in ("resnet18", "dinov2_small"):
        for name in SETS:
            results.measure(f"{backbone}: {Path(name).name}", partial(measured, backbone, name))
    results.rows.pop("Mean", None)
    rows = list(results.rows.values())
    results.rows["Mean"] = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
    results.save()
    print(results.table())


if __name__ == "__main__":
    app.run(main)
