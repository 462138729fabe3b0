"""Tags and numbers, at once and in five steps, beside ridge regression on the same features.

No set here has either, so they are made from the classes and the pixels.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app
from sklearn.linear_model import RidgeCV
from sklearn.metrics import average_precision_score, r2_score

import keras_aen
from benchmarks import photos, text_sets
from benchmarks.frozen import Frozen
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row

STEPS, SIZE = 5, 64
TEXTS = {"train": 3000, "test": 1000}
PENALTIES = np.logspace(-1, 5, 13)


def side_by_side(split: str) -> Pairs:
    """Two of CIFAR-100's images in one, whose tags are their classes."""
    x, y = photos.read(Path(text_sets.DATA.value, "domains/cifar100"), split, SIZE)
    other = np.random.default_rng(0).permutation(len(y))
    joined = np.concatenate([x[:, :, ::2], x[other, :, ::2]], axis=2)
    return joined, np.maximum(*np.eye(y.max() + 1)[[y, y[other]]])


def two_requests(split: str) -> Pairs:
    """Two of Banking77's requests in one, whose tags are their intents."""
    texts = text_sets.read(f"text/banking77/{split}")
    y = np.unique(texts.y, return_inverse=True)[1]
    pairs = np.random.default_rng(0).permutation(len(y))[: 2 * TEXTS[split]].reshape(2, -1)
    return texts.x[pairs[0]] + " " + texts.x[pairs[1]], np.eye(y.max() + 1)[y[pairs]].max(axis=0)


def hidden_share(split: str) -> Pairs:
    """A flower with a grey square on it, and the share that the square hides."""
    x, _ = photos.read(Path(text_sets.DATA.value, "domains/flowers"), split, SIZE)
    x, random = x.copy(), np.random.default_rng(len(x))
    sides = random.integers(4, 40, len(x))
    for image, side in zip(x, sides, strict=True):
        top, left = random.integers(0, SIZE - side, 2)
        image[top : top + side, left : left + side] = random.integers(60, 200)
    return x, (sides / SIZE) ** 2


def liking(split: str) -> Pairs:
    """Two of SST-2's sentences in one, and how many of them are positive."""
    texts = text_sets.read(f"text/sst2/{split}")
    y = np.unique(texts.y, return_inverse=True)[1]
    count = min(TEXTS[split] // 2, len(y) // 2)
    pairs = np.random.default_rng(0).permutation(len(y))[: 2 * count].reshape(2, -1)
    return texts.x[pairs[0]] + " " + texts.x[pairs[1]], y[pairs].sum(axis=0).astype(float)


def compared(made: Callable[[str], Pairs], kind: str) -> Row:
    (x, y), (test, truth) = made("train"), made("test")
    is_text = x.ndim == 1
    backbone = keras_aen.backbones.text_encoder() if is_text else keras_aen.backbones.resnet18(SIZE)
    model = keras_aen.wrap(backbone)
    learned, scored = Frozen(model, x), Frozen(model, test)
    score = partial(r2_score if kind == "number" else average_precision_score, truth)
    # Each step of tags brings the samples whose last tag is among the next fifth.
    order = np.argsort(y.cumsum(axis=1).argmax(axis=1)) if kind == "tags" else np.arange(len(y))

    def labels(rows: np.ndarray) -> Sequence:
        if kind == "number":
            return y[rows]
        return [[f"{tag:02}" for tag in np.flatnonzero(own)] for own in y[rows]]

    first, *later = np.array_split(order, STEPS)
    with learned.standing_in():
        whole = model.learn(
            "whole", x, labels(np.arange(len(y))), kind=kind, epochs=0, seed=0, verbose=0
        )
        model.learn("grown", x[first], labels(first), kind=kind, epochs=0, seed=0, verbose=0)
        for rows in later:
            grown = model.extend("grown", x[rows], labels(rows), verbose=0)
    ridges = [
        RidgeCV(PENALTIES).fit(getattr(learned, own), y).predict(getattr(scored, own))
        for own in ("last_map", "all_depths")
    ]
    return {
        "At once": 100 * float(score(scored.probabilities(whole))),
        "In five steps": 100 * float(score(scored.probabilities(grown))),
        "Ridge, last map": 100 * float(score(ridges[0])),
        "Ridge, all depths": 100 * float(score(ridges[1])),
        "Known, after five steps": 100 * float(scored.known(grown).mean()),
    }


def main(_: Sequence[str]) -> None:
    results = Results("kinds")
    results.measure("Tags of two images, mAP", partial(compared, side_by_side, "tags"))
    results.measure("Tags of two requests, mAP", partial(compared, two_requests, "tags"))
    results.measure("Hidden share of a flower, R²", partial(compared, hidden_share, "number"))
    results.measure("Liking in two sentences, R²", partial(compared, liking, "number"))


if __name__ == "__main__":
    app.run(main)
