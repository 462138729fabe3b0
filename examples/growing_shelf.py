"""A shop's story: its shelf gains products, loses some, and has its mistakes found and mended.

The task is never learned a second time. With no --data it draws its own products. Yours go in
DATA/{train,test}/PRODUCT/*.jpg: six or more, which are given their parts in the story by order.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from absl import app, flags, logging
from PIL import Image, ImageDraw
from sklearn.datasets import load_sample_image

import keras_aen

DATA = flags.DEFINE_string("data", None, "A folder of {train,test}/PRODUCT/* photos.")
IMAGE_SIZE = flags.DEFINE_integer("image_size", 112, "Side of the backbone's input.")
WEIGHTS = flags.DEFINE_string("weights", "imagenet", "Or a safetensors file, or 'random'.")
PAGE = flags.DEFINE_string("page", "shelf_review.html", "Where to write the review.")

# A colour, half the width and half the height, and how round the corners are.
PRODUCTS = {
    "cereal": ("gold", 26, 36, 0),
    "clementine": ("darkorange", 20, 19, 19),
    "juice": ("purple", 16, 30, 6),
    "lime": ("limegreen", 18, 16, 16),
    "milk": ("white", 16, 38, 2),
    "sardines": ("steelblue", 32, 16, 8),
    "satsuma": ("darkorange", 20, 19, 19),
}


class Photos(NamedTuple):
    files: np.ndarray
    labels: np.ndarray

    @classmethod
    def under(cls, folder: Path) -> "Photos":
        files = sorted(folder.glob("[!.]*/[!.]*"))
        return cls(np.array(files, str), np.array([file.parent.name for file in files], object))

    def at(self, rows: np.ndarray | slice) -> "Photos":
        return Photos(self.files[rows], self.labels[rows])

    def of(self, products: Sequence[str]) -> "Photos":
        return self.at(np.isin(self.labels, products))


def draw_products(folder: Path) -> Path:
    random = np.random.default_rng(0)
    for name, (colour, width, height, radius) in PRODUCTS.items():
        for number in range(45):
            image = Image.fromarray(random.integers(60, 120, (112, 112, 3), "uint8"))
            x, y = random.integers(44, 68, 2)
            box = (x - width, y - height, x + width, y + height)
            ImageDraw.Draw(image).rounded_rectangle(box, radius, colour)
            place = folder / ("test" if number < 20 else "train") / name
            place.mkdir(parents=True, exist_ok=True)
            image.rotate(random.uniform(-20, 20), fillcolor="dimgray").save(place / f"{number}.jpg")
    return folder


def grow(model: keras_aen.TaskSequence, train: Photos, test: Photos) -> None:
    products = sorted(set(train.labels))
    first, later = np.split(np.array(products), [len(products) * 3 // 4])
    print(f"1. The shop opens with {len(first)} products.")
    model.learn("shelf 1", *train.of(first), epochs=0, seed=0, verbose=0)
    print(model.review("shelf 1", *test.of(first)).summary())

    print(f"\n2. A delivery brings {len(later)} more. What did they cost the others?")
    model.extend("shelf 1", *train.of(later), name="shelf", verbose=0)
    review = model.review("shelf", *test, against="shelf 1")
    review.save(PAGE.value)
    print(f"{review.summary()}\nThe photos behind this are in {PAGE.value}.")


def mend(model: keras_aen.TaskSequence, train: Photos, test: Photos) -> tuple[Photos, Photos]:
    """Returns the photos with the labels that they have after the edits."""
    scores = model.review("shelf", *test).per_class
    merged = min(scores, key=lambda product: scores[product]["recall"] or 0)
    rivals = model.classify(test.of([merged]).files, task="shelf", top=2).labels.ravel().tolist()
    kept = max(sorted(set(rivals) - {merged}), key=rivals.count)
    dropped, renamed, *_ = (name for name in model["shelf"].classes if name not in (merged, kept))
    names = {merged: kept, renamed: f"own-brand {renamed}"}
    print(f"\n3. {merged} and {kept} become one product, {dropped} is discontinued,")
    print(f"   and {renamed} gets a new name. That needs no photo.")
    model.edit("shelf", rename=names, remove=[dropped])
    train, test = (
        Photos(files, np.array([names.get(label, label) for label in labels], object)).at(
            labels != dropped
        )
        for files, labels in (train, test)
    )
    report_accuracy(model, test)
    return train, test


def withdraw(model: keras_aen.TaskSequence, train: Photos, test: Photos) -> None:
    supplied = train.at(slice(None, None, 4))
    print(f"\n4. A supplier withdraws its {len(supplied.files)} photos.")
    model.forget("shelf", supplied.files, verbose=0)
    report_accuracy(model, test)

    print("\n5. They are allowed again, but three come back under the wrong product.")
    labels = supplied.labels.copy()
    others = np.flatnonzero(labels != labels[-1])
    slips = others[[0, len(others) // 2, -1]]
    labels[slips] = labels[-1]
    model.extend("shelf", supplied.files, labels, verbose=0)
    suspects = model.review("shelf", supplied.files, labels).suspects[:3]
    print(f"The top suspects hold {np.isin(slips, suspects).sum()} of the 3:")
    for index in suspects:
        print(f"   {Path(*Path(supplied.files[index]).parts[-2:])}, labelled {labels[index]}")
    if len(suspects):
        model.forget("shelf", supplied.files[suspects], verbose=0)
        model.extend("shelf", *supplied.at(suspects), verbose=0)
    report_accuracy(model, test)


def sell(model: keras_aen.TaskSequence, test: Photos) -> None:
    print("\n6. At the till, a person checks what the task is not sure of.")
    review = model.review("shelf", *test)
    if (threshold := review.threshold(precision=0.95)) is None:
        print("No confidence can promise 95% precision yet.")
    else:
        covered = review.coverage(precision=0.95)
        print(f"For 95% precision, accept from {threshold:.3f}. That covers {covered:.0%}.")

    (heat,) = model.explain(test.files[:1], task="shelf")
    row, column = np.unravel_index(heat.argmax(), heat.shape)
    print(f"In the first photo, row {row} and column {column} spoke most for its label.")

    found = model.classify([load_sample_image("china.jpg")], task="shelf")
    verdict = "it looks familiar" if found.known[0] else "it is like nothing on the shelf"
    print(f"A photo of a temple is nearest to {found.label[0]}, and {verdict}.")


def report_accuracy(model: keras_aen.TaskSequence, test: Photos) -> None:
    right = np.mean(model.classify(test.files, task="shelf").label == test.labels)
    print(f"On {len(test.files)} new photos: {right:.0%} right.")


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    weights = None if WEIGHTS.value == "random" else WEIGHTS.value
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(DATA.value) if DATA.value else draw_products(Path(scratch))
        train, test = (Photos.under(folder / split) for split in ("train", "test"))
        if len(set(train.labels)) < 6 or set(train.labels) != set(test.labels):
            raise app.UsageError(
                f"Expected the same six or more products in {folder}/train and test."
            )
        model = keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE.value, weights))
        grow(model, train, test)
        train, test = mend(model, train, test)
        withdraw(model, train, test)
        sell(model, test)


if __name__ == "__main__":
    app.run(main)
