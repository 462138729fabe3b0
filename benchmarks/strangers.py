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
# The backbone, the set and the size of its images.
SETS = (
    ("resnet18", "growing/grocery", 112),
    ("dinov2_small", "growing/grocery", 112),
    ("resnet18", "domains/cifar100", 64),
    ("resnet18", "domains/dtd", 64),
    ("resnet18", "domains/flowers", 64),
)


def measured(backbone: str, name: str, size: int) -> Row:
    train, (x, y) = (photos.read(Path(DATA.value, name), s, size) for s in ("train", "test"))
    model = keras_aen.wrap(getattr(keras_aen.backbones, backbone)(size))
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
    results = Results("strangers")
    for backbone, name, size in SETS:
        row = f"{Path(name).name}, {backbone} at {size} px"
        results.measure(row, partial(measured, backbone, name, size))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
