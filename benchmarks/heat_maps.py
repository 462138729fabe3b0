"""How often the peak of a heat map lies on the object, beside Grad-CAM and the image's centre."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from absl import app, flags
from PIL import Image

import keras_aen
from benchmarks.results import Results, Row
from keras_aen.review.heat_maps import HeatMaps, as_map
from keras_aen.tasks.task import Task, parts_of

DATA = flags.DEFINE_string("data", None, "A folder with detection and domains.", required=True)
SIZE = 112
COUNTS = {"train": 450, "test": 200}
ONE_PASS = {"epochs": 0}
WITH_ADAPTERS = {"epochs": 2, "recipe": keras_aen.Recipe(gates=False, lasso=0, max_sites=3)}


class Scenes(NamedTuple):
    images: np.ndarray
    labels: np.ndarray
    masks: np.ndarray


def fruit(split: str) -> keras_aen.data.BoxedImages:
    return keras_aen.data.detection(Path(DATA.value, "detection/fruit"), split)


@cache
def pasted(split: str) -> Scenes:
    """A fruit in one ninth of a photo of a texture. The splits share no fruit and no texture."""
    cutouts = [
        (Image.fromarray(photo["image"]).crop(box), label)
        for photo in fruit(split)
        for box, label in zip(photo["boxes"].tolist(), photo["labels"], strict=True)
    ]
    textures = sorted(Path(DATA.value, "domains/dtd", split).glob("*/*"))
    random, side, scenes = np.random.default_rng(0), SIZE // 3, []
    for index in np.resize(random.permutation(len(cutouts)), COUNTS[split]):
        image = Image.open(random.choice(textures)).convert("RGB").resize((SIZE, SIZE))
        left, top = (side * random.integers(3, size=2)).tolist()
        image.paste(cutouts[index][0].resize((side, side)), (left, top))
        scenes.append((image, cutouts[index][1], mask_of([(left, top, left + side, top + side)])))
    return Scenes(*(np.array(values) for values in zip(*scenes, strict=True)))


@cache
def photographed(split: str) -> Scenes:
    """The photos that hold one kind of fruit, as they are."""
    scenes = []
    for photo in fruit(split):
        if len(set(photo["labels"])) == 1:
            image = Image.fromarray(photo["image"])
            mask = mask_of(photo["boxes"] * SIZE / np.tile(image.size, 2))
            scenes.append((image.resize((SIZE, SIZE)), photo["labels"][0], mask))
    return Scenes(*(np.array(values) for values in zip(*scenes, strict=True)))


def mask_of(boxes: Sequence[Sequence[float]]) -> np.ndarray:
    mask = np.zeros((SIZE, SIZE), bool)
    for left, top, right, bottom in np.round(boxes).astype(int):
        mask[top:bottom, left:right] = True
    return mask


def grad_cam(task: Task, images: np.ndarray) -> np.ndarray:
    """On the last block whose positions reach the head, and for the same score as our maps."""
    attribution, backbone, maps = HeatMaps(task).attribution, parts_of(task).backbone, []
    for batch in np.array_split(images, -(-len(images) // 25)):
        for tensor, *pair in attribution.effects(backbone.inputs.conform([batch])):
            values, gradient = (as_map(x, backbone.layouts[tensor]).numpy() for x in pair)
            if gradient.any():
                last = (gradient.mean(axis=(1, 2), keepdims=True) * values).sum(-1, keepdims=True)
        maps.append(tf.image.resize(last, (SIZE, SIZE), "bicubic")[..., 0])
    return np.concatenate(maps)


def on_object(maps: np.ndarray, masks: np.ndarray) -> np.ndarray:
    peaks = maps.reshape(len(maps), -1).argmax(axis=1)
    return masks.reshape(len(masks), -1)[np.arange(len(masks)), peaks]


def measured(backbone: str, train: Scenes, test: Scenes, options: Row) -> Row:
    model = keras_aen.wrap(getattr(keras_aen.backbones, backbone)(SIZE))
    task = model.learn("t", train.images, train.labels, seed=0, verbose=0, **options)
    right = model.classify(test.images).label == test.labels
    hits = on_object(model.explain(test.images), test.masks)
    return {
        "Images": len(right),
        "Adapters": len(task.active_sites),
        "Accuracy": 100 * right.mean(),
        "Peak on the object": 100 * hits.mean(),
        "Where the label is right": 100 * hits[right].mean(),
        "Grad-CAM": 100 * on_object(grad_cam(task, test.images), test.masks).mean(),
        "The centre": 100 * test.masks[:, SIZE // 2, SIZE // 2].mean(),
    }


def main(_: Sequence[str]) -> None:
    results = Results("heat_maps", size=SIZE, counts=COUNTS)
    for backbone, name, scenes, options in (
        ("resnet18", "pasted", pasted, ONE_PASS),
        ("resnet18", "pasted, adapters", pasted, WITH_ADAPTERS),
        ("resnet18", "photos", photographed, ONE_PASS),
        ("dinov2_small", "pasted", pasted, ONE_PASS),
        ("dinov2_small", "photos", photographed, ONE_PASS),
    ):
        run = partial(measured, backbone, scenes("train"), scenes("test"), options)
        results.measure(f"{backbone}: {name}", run)
    print(results.table())


if __name__ == "__main__":
    app.run(main)
