"""A detection data set as batches of one size: images, and targets as `losses` reads them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.boxes.boxed import BoxedImages, Objects
from keras_aen.data.feeds import labels
from keras_aen.data.feeds.jitter import Warp
from keras_aen.data.feeds.photos import PhotoFitter, photo_reader
from keras_aen.data.feeds.samples import Samples, checked_weights
from keras_aen.detection.losses import IGNORED, PADDING

Size = tuple[int, int]  # Height and width.

_SMALL_BOX = 32  # Pixels that the smallest objects should have, as far as the images give them.
_SMALL_SHARE = 0.05
_SIDES = (192, 640)  # Of a square with the area of a chosen size.
_STEP = 32
_ZOOM = 0.25
_STRETCH = 0.1
_SHIFT = 0.1
_LEAST_VISIBLE = 0.4


def choose_size(data: BoxedImages, longest: int | None) -> Size:
    """The images' usual shape, as small as their objects allow: time grows with the area."""
    usual = np.median(data.sizes, axis=0)
    if longest is None:
        pairs = zip(data.objects, data.sizes, strict=True)
        extents = np.concatenate([_extents(o.boxes[~o.ignored]) / size for o, size in pairs])
        small = np.quantile(np.sqrt(extents.prod(axis=1)), _SMALL_SHARE) if len(extents) else 1
        side = np.sqrt(usual.prod())
        scale = np.clip(min(_SMALL_BOX / small, side), *_SIDES) / side
    else:
        scale = longest / usual.max()
    width, height = (max(round(side * scale / _STEP), 1) * _STEP for side in usual.tolist())
    return height, width


def fitter_for(backbone: Backbone, size: Sequence[int]) -> PhotoFitter:
    """A size that the backbone fixes overrules `size`."""
    return PhotoFitter(backbone, (*size[:2], 3), list)


def indexed(objects: Objects, classes: Sequence[Label]) -> Objects:
    """With each label as its index in `classes`."""
    return objects._replace(labels=labels.class_indices(objects.labels, classes))


def renamed(data: BoxedImages, names: Mapping[str, Label | None]) -> BoxedImages:
    """With the labels that `names` gives in place of its own. `None` drops a label's boxes."""
    if not names.keys() & set(map(str, data.classes)):
        return data
    earlier = [label for label in data.classes if names.get(str(label), label) is not None]
    later = np.array([names.get(str(label), label) for label in earlier])
    objects = []
    for own in data.objects:
        stays = np.array([label in earlier for label in own.labels.tolist()], bool)
        kept = Objects(*(field[stays] for field in own))
        objects.append(kept._replace(labels=later[labels.class_indices(kept.labels, earlier)]))
    return replace(data, objects=objects)


def subset(data: BoxedImages, rows: Sequence[int]) -> BoxedImages:
    names = [data.names[row] for row in rows]
    objects = [data.objects[row] for row in rows]
    return BoxedImages(names, data.sizes[list(rows)], objects, lambda index: data.read(rows[index]))


class BoxSamples:
    """A detection data set as training reads it.

    Attributes:
        samples: The images at `size`. Each one's label is its index in `data`.
        objects: Those of each image, with their labels as indices.
        rows: Of one image's targets.
    """

    def __init__(
        self,
        data: BoxedImages,
        backbone: Backbone,
        size: Sequence[int],
        classes: Sequence[Label],
        weights: Data = None,
    ) -> None:
        labels.class_indices(np.array(data.classes), classes)  # Names all unknown ones at once.
        self.data = data
        self.rows = max(1, *(len(objects.boxes) for objects in data.objects))
        self.objects = [indexed(objects, classes) for objects in data.objects]
        read = photo_reader(data.read, len(data), backbone, (*size, 3))
        self.samples = Samples(read, np.arange(len(data)), checked_weights(weights, len(data)))

    def targets(self, indices: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(indices), self.rows, 5), "float32")
        rows[..., 4] = PADDING
        for own, index in zip(rows, indices, strict=True):
            objects = self.objects[index]
            own[: len(objects.boxes), :4] = objects.boxes / np.tile(self.data.sizes[index], 2)
            own[: len(objects.boxes), 4] = np.where(objects.ignored, IGNORED, objects.labels)
        return rows


def augmented(
    images: np.ndarray, targets: np.ndarray, flip: bool, jitter: bool, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """An object that is mostly moved out of sight is ignored."""
    count = len(images)
    scale = np.exp(random.uniform(-_ZOOM, _ZOOM, (count, 1)) * jitter)
    scale = scale * np.exp(random.uniform(-_STRETCH, _STRETCH, (count, 2)) * jitter)
    scale[:, 0] *= random.choice((1, -1) if flip else (1,), count)
    shift = random.uniform(-_SHIFT, _SHIFT, (count, 2)) * jitter
    # Stretched edges would draw out the objects that touch them.
    moved = Warp.about_centre(images, scale, shift).apply(images, fill=float(images.mean()))
    corners = targets[..., :4].reshape(count, -1, 2, 2)
    corners = np.sort((corners - 0.5 - shift[:, None, None]) / scale[:, None, None] + 0.5, axis=2)
    whole = corners.reshape(count, -1, 4)
    visible = np.clip(whole, 0, 1)
    classes = targets[..., 4:]
    is_cut = _extents(visible).prod(-1) < _LEAST_VISIBLE * _extents(whole).prod(-1)
    classes = np.where(is_cut[..., None] & (classes >= 0), IGNORED, classes)
    visible = np.where(classes == PADDING, 0, visible)
    return moved, np.concatenate([visible, classes], -1).astype("float32")


def _extents(boxes: np.ndarray) -> np.ndarray:
    return boxes[..., 2:] - boxes[..., :2]
