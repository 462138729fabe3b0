"""Telling what a step's operation is: a convolution, a pool, a block."""

import keras
import numpy as np
from keras import layers

from keras_aen.aliases import Operation

CONVOLUTIONS = (
    layers.Conv1D,
    layers.Conv2D,
    layers.Conv3D,
    layers.Conv1DTranspose,
    layers.Conv2DTranspose,
    layers.Conv3DTranspose,
    layers.DepthwiseConv1D,
    layers.DepthwiseConv2D,
    layers.SeparableConv1D,
    layers.SeparableConv2D,
)
GLOBAL_POOLS = (
    layers.Flatten,
    layers.GlobalAveragePooling1D,
    layers.GlobalAveragePooling2D,
    layers.GlobalAveragePooling3D,
    layers.GlobalMaxPooling1D,
    layers.GlobalMaxPooling2D,
    layers.GlobalMaxPooling3D,
)
LOCAL_POOLS = (
    layers.AveragePooling1D,
    layers.AveragePooling2D,
    layers.AveragePooling3D,
    layers.MaxPooling1D,
    layers.MaxPooling2D,
    layers.MaxPooling3D,
)
DROPOUTS = (layers.Dropout, layers.GaussianDropout, layers.AlphaDropout)
_ELEMENTWISE_WITH_WEIGHTS = (layers.PReLU, layers.LayerNormalization, layers.Normalization)


def kernels(op: Operation) -> list[keras.Variable]:
    """The weights with which an operation mixes channels or positions."""
    if not isinstance(op, keras.Layer) or isinstance(op, _ELEMENTWISE_WITH_WEIGHTS):
        return []
    return [weight for weight in op.weights if len(weight.shape) >= 2]


def starts_block(op: Operation) -> bool:
    return bool(kernels(op))


def is_our_scaling(op: Operation) -> bool:
    """The scaling by colour at the front of our own backbones."""
    return (
        type(op) is layers.Rescaling
        and op.name == "normalize"
        and np.shape(op.scale) == np.shape(op.offset) in ((3,), (1, 1, 3))
    )


def is_builtin(op: Operation) -> bool:
    return type(op).__module__.startswith("keras.")


def is_composite(op: Operation) -> bool:
    """A block whose inside we cannot see, such as a transformer block."""
    return starts_block(op) and not is_builtin(op)
