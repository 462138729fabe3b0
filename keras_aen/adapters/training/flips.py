"""Whether mirroring an image changes its class, as it does for digits and arrows."""

from collections.abc import Callable

import numpy as np

from keras_aen.adapters.training.measuring import traced_values
from keras_aen.adapters.training.trainee import Trainee
from keras_aen.aliases import Tensor
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.data.feeds import jitter
from keras_aen.data.feeds.photos import photo_reader
from keras_aen.data.feeds.samples import Samples
from keras_aen.detection.samples import BoxSamples

_CROP = (80, 80, 3)
_MIRRORED = 192
# Classes whose mirror images differ from them in a consistent way score above this.
MIRROR_LIMIT = 0.015

Describe = Callable[[np.ndarray], Tensor]  # From images to their frozen descriptors.


def mirror_score_of_images(
    parts: Trainee, describe: Describe, data: Samples, classes: np.ndarray, cluster: Cluster
) -> float:
    """How unlike the classes look when they are mirrored. `classes` are the columns of `data`."""
    chosen = _in_small_groups(classes)
    few = Samples(data.subset(chosen).read, classes[chosen], data.weights[chosen])
    return _measured(parts, describe, few, cluster)


def mirror_score_of_objects(
    parts: Trainee, boxes: BoxSamples, images: np.ndarray, cluster: Cluster
) -> float:
    """The same, of objects cut out of these training images."""
    # One object of a class from each image, since neighbours share their light and their lean.
    places = [
        (image, row, label)
        for image in images.tolist()
        for label, row in zip(*np.unique(boxes.objects[image].labels, True), strict=True)
    ]
    if not all(cluster.gather(bool(places))):
        return 1.0
    chosen = np.array(places)[_in_small_groups(np.array(places)[:, 2])]

    def crop(index: int) -> np.ndarray:
        image, row, _ = chosen[index].tolist()
        box = boxes.objects[image].boxes[row]
        (x1, y1), (x2, y2) = np.floor(box[:2]).astype(int), np.ceil(box[2:]).astype(int)
        return boxes.data.read(image)[y1:y2, x1:x2]

    backbone = parts.backbone
    read = photo_reader(crop, len(chosen), backbone, _CROP)
    crops = Samples(read, chosen[:, 2], np.ones(len(chosen)))
    compute = traced_values(backbone, backbone.graph, [backbone.descriptor])
    return _measured(parts, lambda x: compute([x])[0], crops, cluster)


def mirror_score(features: np.ndarray, mirrored: np.ndarray, classes: np.ndarray) -> float:
    """How alike mirroring changes the samples of a class: near 0 if both sides are as common."""
    change = (features - mirrored).astype("float64")
    change /= np.linalg.norm(change, axis=1, keepdims=True) + 1e-12
    pairs = (classes[:, None] == classes) & ~np.eye(len(classes), dtype=bool)
    return float((change @ change.T)[pairs].mean()) if pairs.any() else 1.0


def _measured(parts: Trainee, describe: Describe, data: Samples, cluster: Cluster) -> float:
    channels_first = parts.backbone.inputs.specs[0].channels_first
    size = parts.backbone.batch_size(parts.shapes)
    batches = (batch.inputs[0] for batch in data.in_order(size))
    found = [(describe(x), describe(jitter.mirrored(x, channels_first))) for x in batches]
    plain, flipped = map(np.concatenate, zip(*found, strict=True))
    return cluster.from_chief(round(mirror_score(plain, flipped, data.labels), 3))


def _in_small_groups(classes: np.ndarray) -> np.ndarray:
    """A few samples of as many classes as there is room for."""
    present = np.unique(classes)
    each = max(_MIRRORED // len(present), 3)
    present = present[:: -(-len(present) * each // _MIRRORED)]
    return np.concatenate([np.flatnonzero(classes == label)[:each] for label in present])
