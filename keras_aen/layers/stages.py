"""The pieces that adapters are made of. They take channels-last tensors."""

from collections.abc import Callable
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from keras_aen.aliases import Operation, Tensor

MOMENTUM = 0.9  # Keras's 0.99 has not caught up by the end of a short run.
EPSILON = 1e-5
_VARIANCE_FLOOR = 0.1  # Of the channels' mean. Else a channel that seldom fires is amplified.


@dataclass(frozen=True)
class Weights:
    """Adds weights to a layer. Their names and their order are part of the file formats."""

    add: Callable[..., keras.Variable]

    def kernel(self, name: str, shape: tuple[int, ...], initializer: object) -> keras.Variable:
        return self.add(name=name, shape=shape, initializer=initializer)

    def vector(self, name: str, size: int, value: float, trainable: bool = True) -> keras.Variable:
        return self.add(
            name=name,
            shape=(size,),
            initializer=keras.initializers.Constant(value),
            trainable=trainable,
            autocast=False,
            aggregation="none" if trainable else "mean",
        )


@dataclass(frozen=True)
class Stage:
    """A convolution, then batch norm or a bias, then ReLU or nothing."""

    kernel: keras.Variable
    bias: keras.Variable
    norm: tuple[keras.Variable, keras.Variable, keras.Variable] | None  # Scale, mean, variance.
    relu: bool

    def __call__(self, x: Tensor, training: bool) -> Tensor:
        x = convolve(x, self.kernel, training)
        if self.norm:
            x = _normalize(x, *self.norm, self.bias, training)
        else:
            x = ops.add(x, ops.cast(self.bias, x.dtype))
        return ops.relu(x) if self.relu else x


@dataclass(frozen=True)
class Anchor:
    """Batch norm that returns features to the mean and variance of the first batch."""

    gain: keras.Variable
    shift: keras.Variable
    mean: keras.Variable
    variance: keras.Variable
    first_mean: keras.Variable
    first_variance: keras.Variable

    @classmethod
    def new(cls, weights: Weights, channels: int) -> "Anchor":
        learned = {"gain": 1.0, "shift": 0.0}
        starts = learned | {"mean": 0.0, "variance": 1.0, "first_mean": 0.0, "first_variance": 1.0}
        return cls(*(weights.vector(n, channels, v, n in learned) for n, v in starts.items()))

    def start_from(self, mean: Tensor, variance: Tensor) -> None:
        """In place of the first batch's, which are noisy if that is small."""
        for weights, value in (
            ((self.mean, self.first_mean), mean),
            ((self.variance, self.first_variance), variance),
        ):
            for weight in weights:
                weight.assign(value)

    def blend(self, share: float) -> Tensor:
        """Makes it `share` of itself, and the rest the identity. Returns how much of each channel's
        new scale is its own.
        """
        floor, size = _floor_and_size(self.first_variance)
        unit = size * ops.rsqrt(self.variance + floor)
        scale = self.gain * unit
        offset = self.first_mean + self.shift * size - self.mean * scale
        blended = share * scale + (1 - share)
        self.gain.assign(blended / unit)
        self.shift.assign((share * offset + self.mean * blended - self.first_mean) / size)
        return share * scale / blended

    def __call__(self, x: Tensor, training: bool) -> Tensor:
        mean, variance = self.mean, self.variance
        first_mean, first_variance = self.first_mean, self.first_variance
        is_fused = training and _can_fuse_norm(x)
        if training:
            mean, variance = _moments(ops.stop_gradient(x) if is_fused else ops.cast(x, mean.dtype))
            is_first = ops.all(ops.equal(first_variance, 1.0))
            first_mean = ops.stop_gradient(ops.where(is_first, mean, first_mean))
            first_variance = ops.stop_gradient(ops.where(is_first, variance, first_variance))
            self.first_mean.assign(first_mean)
            self.first_variance.assign(first_variance)
            rate = ops.where(is_first, 1.0, 1 - MOMENTUM)
            self.mean.assign(self.mean + rate * (mean - self.mean))
            self.variance.assign(self.variance * (1 - rate) + rate * variance)
        floor, size = _floor_and_size(first_variance)
        if is_fused:
            outward = (self.gain * size, first_mean + self.shift * size)
            return _restandardized(x, mean, variance + floor, *outward)
        scale = self.gain * size * ops.rsqrt(variance + floor)
        offset = first_mean + self.shift * size - mean * scale
        return x * ops.cast(scale, x.dtype) + ops.cast(offset, x.dtype)


def _floor_and_size(variance: Tensor) -> tuple[Tensor, Tensor]:
    floor = _VARIANCE_FLOOR * ops.mean(variance) + 1e-12
    return floor, ops.sqrt(variance + floor)


def convolve(x: Tensor, kernel: keras.Variable, training: bool = False) -> Tensor:
    if len(x.shape) == 2:
        return ops.matmul(x, kernel)
    size = kernel.shape[0]
    if training and _trains_on_cpu(x) and size % 2:
        return _with_batched_gradient(x, tf.identity(ops.convert_to_tensor(kernel)))
    if all(side is None or side >= size for side in x.shape[1:-1]):
        return ops.conv(x, kernel, padding="same", data_format="channels_last")
    # On a map smaller than the kernel, oneDNN's gradient of "same" can be a hundred times slower.
    margins = [(0, 0), *[((size - 1) // 2, size // 2)] * (len(x.shape) - 2), (0, 0)]
    return ops.conv(ops.pad(x, margins), kernel, padding="valid", data_format="channels_last")


def _trains_on_cpu(x: Tensor) -> bool:
    is_map = len(x.shape) == 4 and None not in tuple(x.shape[1:])
    return is_map and x.dtype == tf.float32 and not tf.config.get_visible_devices("GPU")


def _can_fuse_norm(x: Tensor) -> bool:
    """The fused forms see one replica's batch, so a strategy rules them out."""
    return _trains_on_cpu(x) and not tf.distribute.has_strategy()


def _with_batched_gradient(x: Tensor, kernel: Tensor) -> Tensor:
    """Without oneDNN, TensorFlow's own gradient goes image by image, ten times as slowly."""
    size, _, inward, outward = kernel.shape
    if size == 1:
        rows = tf.reshape(x, (-1, inward)) @ tf.reshape(kernel, (inward, outward))
        return tf.reshape(rows, (-1, *x.shape[1:3], outward))

    @tf.custom_gradient
    def convolution(x: Tensor, kernel: Tensor) -> tuple[Tensor, Operation]:
        def backward(gradient: Tensor) -> tuple[Tensor, Tensor]:
            patches = _patches(gradient, size)
            turned = tf.reshape(
                tf.transpose(tf.reverse(kernel, (0, 1)), (0, 1, 3, 2)), (-1, inward)
            )
            sums = tf.matmul(patches, tf.reshape(x, (-1, inward)), transpose_a=True)
            sums = tf.transpose(tf.reshape(sums, (size, size, outward, inward)), (0, 1, 3, 2))
            return tf.reshape(patches @ turned, (-1, *x.shape[1:])), tf.reverse(sums, (0, 1))

        return tf.nn.conv2d(x, kernel, 1, "SAME"), backward

    return convolution(x, kernel)


def _patches(x: Tensor, size: int) -> Tensor:
    """A row for each pixel, with its window. `tf.image.extract_patches` takes ten times as long."""
    _, height, width, channels = x.shape
    places = np.arange(height * width).reshape(height, width)
    places = np.pad(places, size // 2, constant_values=places.size)  # A pixel of zeros.
    windows = np.lib.stride_tricks.sliding_window_view(places, (size, size)).ravel()
    pixels = tf.pad(tf.reshape(x, (-1, height * width, channels)), ((0, 0), (0, 1), (0, 0)))
    return tf.reshape(tf.gather(pixels, windows, axis=1), (-1, size * size * channels))


def _restandardized(
    x: Tensor, mean: Tensor, variance: Tensor, size: Tensor, centre: Tensor
) -> Tensor:
    """Batch norm by the batch's own moments, in a third of the passes that autodiff would make."""

    @tf.custom_gradient
    def standardize(x: Tensor, size: Tensor, centre: Tensor) -> tuple[Tensor, Operation]:
        root = tf.math.rsqrt(variance)
        scale, count = size * root, tf.cast(tf.size(x) // x.shape[-1], x.dtype)

        def backward(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            centred = tf.nn.bias_add(x, -mean)
            total = tf.raw_ops.BiasAddGrad(out_backprop=gradient)
            along = tf.raw_ops.BiasAddGrad(out_backprop=gradient * centred) * root
            inward = tf.nn.bias_add(gradient - centred * (along * root / count), -total / count)
            return inward * scale, along, total

        return tf.nn.bias_add(x * scale, centre - mean * scale), backward

    return standardize(x, size, centre)


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """Of each channel, over the global batch when there are replicas."""
    axes = list(range(len(x.shape) - 1))
    return ops.moments(x, axes, synchronized=tf.distribute.has_strategy())


def _normalize(
    x: Tensor,
    scale: keras.Variable,
    moving_mean: keras.Variable,
    moving_variance: keras.Variable,
    offset: keras.Variable,
    training: bool,
) -> Tensor:
    wide, normed = ops.cast(x, scale.dtype), None
    mean, variance = moving_mean, moving_variance
    if training:
        if _can_fuse_norm(x):  # One operation for thirty.
            normed, mean, variance = tf.compat.v1.nn.fused_batch_norm(
                x, scale.value, offset.value, epsilon=EPSILON
            )
            count = tf.cast(tf.size(x) // x.shape[-1], x.dtype)
            variance *= (count - 1) / count  # It comes with Bessel's correction.
        else:
            mean, variance = _moments(wide)
        # The first batch replaces the initial variance of 1, which would swamp small features.
        rate = ops.where(ops.equal(moving_variance, 1.0), 1.0, 1 - MOMENTUM)
        moving_mean.assign(moving_mean + rate * (mean - moving_mean))
        moving_variance.assign(moving_variance * (1 - rate) + rate * variance)
    if normed is not None:
        return normed
    return ops.cast(
        ops.batch_normalization(wide, mean, variance, -1, offset, scale, EPSILON), x.dtype
    )
