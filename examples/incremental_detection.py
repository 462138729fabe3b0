"""Add a class to a trained detector, with none of the images that it learned from.

    python examples/incremental_detection.py --data path/to/voc_folder

The detector learns a set with one class held back, which `--last` may name. `extend` then gets only
that class's boxes, in other images. With several sets, each becomes a task on the one backbone:

    python examples/incremental_detection.py --data path/to/voc_folder --data path/to/coco_folder

The paper's experiment trains a whole detector on the first set, and adapts that:

    python examples/incremental_detection.py --data tfds:coco/2017 --data voc0712 \\
        --base_epochs 12 --backbone seresnet50 --width 256 --nogrow

COCO's 2017 splits are the paper's "trainval minus minival" and "minival". `voc0712` trains on the
train and val images of VOC 2007 and 2012, and tests on 2007's.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np
from absl import app, flags, logging
from PIL import Image

import keras_aen
from keras_aen.data import BoxedImages

DATA = flags.DEFINE_multi_string("data", None, "A VOC or COCO folder, or tfds:NAME.", required=True)
LAST = flags.DEFINE_string("last", None, "The class to add. The default is each set's last.")
GROW = flags.DEFINE_bool("grow", True, "Hold a class back. With --nogrow, all come at once.")
OUT = flags.DEFINE_string("out", "incremental_detection", "Folder for the model and pictures.")
BACKBONE = flags.DEFINE_enum(
    "backbone", "resnet18", ["resnet18", "resnet50", "seresnet50"], "Name."
)
WEIGHTS = flags.DEFINE_string("weights", "imagenet", "Or a safetensors file, or 'random'.")
BASE_EPOCHS = flags.DEFINE_integer("base_epochs", 0, "Epochs of a whole detector on the first set.")
EPOCHS = flags.DEFINE_integer("epochs", None, "Epochs a task. The default is the recipe's.")
WIDTH = flags.DEFINE_integer("width", 64, "Channels of the feature pyramid.")
IMAGES = flags.DEFINE_integer("images", None, "Use only this many images of each set and split.")
PICTURES = 8


def joined(parts: Sequence[BoxedImages]) -> BoxedImages:
    places = [(part, index) for part in parts for index in range(len(part))]
    return BoxedImages(
        [name for part in parts for name in part.names],
        np.concatenate([part.sizes for part in parts]),
        [objects for part in parts for objects in part.objects],
        lambda index: places[index][0].read(places[index][1]),
    )


def read(source: str, split: str) -> BoxedImages:
    if source == "voc0712":
        if split == "test":
            return read("tfds:voc/2007", split)
        sources = itertools.product(("tfds:voc/2007", "tfds:voc/2012"), ("train", "validation"))
        return joined([read(*part) for part in sources])[: IMAGES.value]
    # COCO's test boxes are withheld, so its validation images are scored.
    split = "val" if split == "test" and source.startswith("tfds:coco") else split
    return keras_aen.data.detection(source, split)[: IMAGES.value]


def lesson(data: BoxedImages, rows: np.ndarray, classes: Sequence[object]) -> BoxedImages:
    """These images, with only the boxes of these classes."""
    objects = []
    for row in rows:
        own = data.objects[row]
        is_kept = np.array([label in classes for label in own.labels.tolist()], bool)
        objects.append(own._make(field[is_kept] for field in own))
    names = [data.names[row] for row in rows]
    return BoxedImages(names, data.sizes[rows], objects, lambda index: data.read(rows[index]))


def learn_and_grow(
    model: keras_aen.TaskSequence, name: str, train: BoxedImages, test: BoxedImages
) -> keras.Model:
    recipe = keras_aen.Recipe(detection_width=WIDTH.value)
    options = {"epochs": EPOCHS.value, "verbose": 2}
    running = Path(OUT.value, "running")
    if len(train.classes) == 1 or not GROW.value:
        return model.learn(name, train, recipe=recipe, seed=0, checkpoint_dir=running, **options)
    last = {str(label): label for label in train.classes}.get(LAST.value, train.classes[-1])
    others = [label for label in train.classes if label != last]
    is_late = np.array([last in objects.labels.tolist() for objects in train.objects])
    if is_late.mean() > 0.5:  # The first lesson needs images too. In those, it has no boxes.
        is_late[::2] = False

    early = lesson(train, np.flatnonzero(~is_late), others)
    before = model.learn(name, early, recipe=recipe, seed=0, checkpoint_dir=running, **options)
    after = model.extend(name, lesson(train, np.flatnonzero(is_late), [last]), **options)

    print(f"\n| mAP50 of | Before {last} came | After |\n|---|---|---|")
    for title, classes in (("The earlier classes", others), (last, [last])):
        part = lesson(test, np.arange(len(test)), classes)
        if part.classes:
            earlier = f"{before.evaluate(part, verbose=0)[1]:.3f}" if classes is others else ""
            print(f"| {title} | {earlier} | {after.evaluate(part, verbose=0)[1]:.3f} |")
    draw(before, test, f"{name}-before")
    return after


def draw(detector: keras.Model, test: BoxedImages, name: str) -> None:
    spread = np.unique(np.linspace(0, len(test) - 1, PICTURES).astype(int))
    found = detector.predict([test.read(row) for row in spread], verbose=0, draw=True)
    for index, image in enumerate(found["images"]):
        Image.fromarray(image).save(Path(OUT.value, f"{name}-{index}.png"))


def train_detector(backbone: keras.Model, train: BoxedImages) -> keras.Model:
    detector = keras_aen.detection.FasterRCNN(backbone, train.classes, width=WIDTH.value)
    steps = BASE_EPOCHS.value * -(-len(train) // 4)
    rate = keras.optimizers.schedules.CosineDecay(0.0, steps, warmup_target=5e-4, warmup_steps=30)
    detector.compile(keras.optimizers.Adam(rate))
    detector.fit(train, batch_size=4, epochs=BASE_EPOCHS.value, verbose=2)
    return detector


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    weights = None if WEIGHTS.value == "random" else WEIGHTS.value
    out = Path(OUT.value)
    out.mkdir(parents=True, exist_ok=True)
    backbone = getattr(keras_aen.backbones, BACKBONE.value)(None, weights)
    model = None
    learned = {}
    for number, source in enumerate(DATA.value, 1):
        name = f"{number}-" + re.sub(r"\W+", "_", Path(source.removeprefix("tfds:")).name)
        train = read(source, "train")
        test = read(source, "test")
        if model is None and BASE_EPOCHS.value:
            detector = train_detector(backbone, train)
            model = keras_aen.wrap(detector)
        else:
            model = model or keras_aen.wrap(backbone)
            detector = learn_and_grow(model, name, train, test)
        model.save(out / "tasks.keras")
        learned[name] = (detector, test, detector.evaluate(test, verbose=0, return_dict=True))

    model.summary()
    print(
        "\n| Set | mAP | mAP50 | VOC 2007's mAP50 | mAP lost since learning |\n" + "|---" * 5 + "|"
    )
    for name, (detector, test, before) in learned.items():
        now = detector.evaluate(test, verbose=0, return_dict=True)
        figures = (*now.values(), before["mAP"] - now["mAP"])
        print(f"| {name} | {' | '.join(f'{figure:.3f}' for figure in figures)} |")
        draw(detector, test, name)
    print(f"\nThe model and some drawn detections are in {out}.")


if __name__ == "__main__":
    app.run(main)
