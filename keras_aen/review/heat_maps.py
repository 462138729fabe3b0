"""Where in an image a task found its label, or its number."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from keras import layers
from scipy import ndimage

from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.fast.resize import MatrixResize
from keras_aen.backbones.graph.layout import Layout
from keras_aen.review.attribution import Attribution
from keras_aen.tasks.task import Task, parts_of

_CELLS = 48  # A side of the grid on which the blocks' maps are added up.
_BLUR = 1 / 12  # Of a side. Single positions are noisy.
# Channels for and against a class mostly cancel, and their plain sum is mostly noise. Those in
# favour alone would also light up another class's object.
_WEIGHT_AGAINST = 0.5
_CROPS = (layers.CenterCrop, layers.RandomCrop, layers.Cropping2D)


class HeatMaps:
    """Gradient times activation, added up over all blocks.

    An activation counts by how far it is from that of a blank image, as bright as the real one.
    Measured from the image's own mean, whatever is not the object would light up in a close-up.
    """

    def __init__(self, task: Task) -> None:
        self._backbone = backbone = parts_of(task).backbone
        tensors = tensors_with_places(backbone)
        if not tensors:
            raise ValueError(
                "A heat map needs a block that keeps the image's rows and columns, such as a "
                f"convolution or a transformer's patches. The backbone '{backbone.model.name}' "
                "shows none. If a custom layer hides them, build the model from its parts."
            )
        self.attribution = Attribution(task, tensors)
        self._has_classes = bool(task.classes)

    def __call__(self, inputs: Sequence[Tensor], columns: np.ndarray | None = None) -> np.ndarray:
        """Maps from 0 to 1, as large as the images. One is all 0 if no place stands out."""
        images = inputs[0]
        size = (
            images.shape[2:] if self._backbone.inputs.specs[0].channels_first else images.shape[1:3]
        )
        heat = np.zeros((len(images), _CELLS, _CELLS), "float32")
        effects = self.attribution.effects(inputs, columns)
        brightness = tf.reduce_mean(tf.cast(images, "float32"), (1, 2, 3), keepdims=True)
        blank = tf.broadcast_to(tf.cast(brightness, images.dtype), images.shape)
        baselines = self.attribution.values([blank], [effect.tensor for effect in effects])
        for (tensor, values, gradient), baseline in zip(effects, baselines, strict=True):
            by_channel = as_map(gradient * (values - baseline), self._backbone.layouts[tensor])
            if self._has_classes:
                own = tf.reduce_sum(tf.nn.leaky_relu(by_channel, _WEIGHT_AGAINST), axis=-1)
            else:  # What lowers a number explains it as much as what raises it.
                own = tf.abs(tf.reduce_sum(by_channel, axis=-1))
            # For each unit of area, so that fine and coarse blocks add up.
            heat += _resized(own * own.shape[1] * own.shape[2], (_CELLS, _CELLS))
        heat = ndimage.gaussian_filter(heat, _BLUR * _CELLS, mode="constant", axes=(1, 2))
        heat -= heat.min(axis=(1, 2), keepdims=True)
        heat = _in_frame(heat, tuple(size), self._backbone)
        peaks = heat.max(axis=(1, 2), keepdims=True)
        return np.divide(heat, peaks, out=np.zeros_like(heat), where=peaks > 0)


def tensors_with_places(backbone: Backbone) -> list[int]:
    """The ends of blocks whose positions lie in rows and columns."""
    tensors = sorted({*backbone.blocks(), *backbone.maps})
    return [tensor for tensor in tensors if _has_places(backbone.layouts[tensor])]


def _has_places(layout: Layout) -> bool:
    return bool(layout.patches) or (len(layout.shape) == 3 and layout.positions > 1)


def as_map(x: Tensor, layout: Layout) -> Tensor:
    """`(batch, rows, columns, channels)`, without any class token."""
    if layout.patches:
        rows, columns = layout.patches
        return tf.reshape(x[:, -rows * columns :], (-1, rows, columns, layout.channels))
    return tf.transpose(x, (0, 2, 3, 1)) if layout.channels_first else x


def _resized(maps: Tensor, size: Sequence[int]) -> np.ndarray:
    return tf.image.resize(maps[..., None], size, antialias=True).numpy()[..., 0]


def _in_frame(heat: np.ndarray, size: tuple[int, ...], backbone: Backbone) -> np.ndarray:
    """Lays the maps over the part of an image that the backbone's preprocessing keeps."""
    steps = [
        step
        for step in backbone.graph.steps
        if isinstance(step.op, (MatrixResize, layers.Resizing, *_CROPS))
        and not backbone.layouts[step.outputs[0]].in_network
    ]
    if not any(changes_frame(step.op) for step in steps):
        return _resized(heat, size)
    # Send each pixel's row and column through those steps, and see where they come out.
    axis = 0 if backbone.inputs.specs[0].channels_first else -1
    places = np.moveaxis(np.indices(size, "float32"), 0, axis)[None]
    for step in steps:
        (places,) = step({step.inputs[0]: places})
    places = np.moveaxis(np.asarray(places[0], "float32"), axis, 0)
    lines = places[0, :, places.shape[2] // 2], places[1, places.shape[1] // 2]
    rows, columns = (_cell_of_each_pixel(*pair) for pair in zip(lines, size, strict=True))
    cells = np.meshgrid(rows, columns, indexing="ij")
    return np.stack([ndimage.map_coordinates(x, cells, order=1) for x in heat])


def changes_frame(op: object) -> bool:
    """Whether a step of preprocessing crops or pads an image, rather than stretching it."""
    options = ("crop_to_aspect_ratio", "pad_to_aspect_ratio")
    return isinstance(op, _CROPS) or any(getattr(op, option, False) for option in options)


def _cell_of_each_pixel(sources: np.ndarray, pixels: int) -> np.ndarray:
    """`sources` has the pixel that each output came from. Only its middle is surely no padding."""
    middle = np.arange(len(sources) // 2 - 1, len(sources) // 2 + 1)
    slope, offset = np.polyfit((middle + 0.5) * _CELLS / len(sources) - 0.5, sources[middle], 1)
    return (np.arange(pixels) - offset) / slope
