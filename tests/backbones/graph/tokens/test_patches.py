"""The grid of patches is found however a transformer makes its tokens."""

import keras
import pytest
from keras import layers, ops

from keras_aen.backbones.graph.backbone import Backbone


class OpaqueEmbedding(layers.Layer):
    def __init__(self, leading):
        super().__init__()
        self.leading, self.project = leading, layers.Conv2D(8, 4, 4)

    def call(self, images):
        tokens = ops.reshape(self.project(images), (ops.shape(images)[0], -1, 8))
        return ops.pad(tokens, [(0, 0), (self.leading, 0), (0, 0)])


def reshaped(x):
    return layers.Reshape((-1, 8))(layers.Conv2D(8, 4, 4)(x))


def extracted(x):
    return layers.Dense(8)(layers.Reshape((-1, 48))(ops.image.extract_patches(x, 4)))


def joined(x, in_front):
    tokens = reshaped(x)
    parts = [ops.mean(tokens, 1, keepdims=True), tokens]
    return layers.Concatenate(1)(parts if in_front else parts[::-1])


@pytest.mark.parametrize(
    ("shape", "embed", "patches"),
    [
        ((8, 12, 3), reshaped, (2, 3)),
        ((8, 12, 3), extracted, (2, 3)),
        ((8, 12, 3), lambda x: joined(x, True), (2, 3)),
        ((8, 12, 3), lambda x: joined(x, False), None),
        ((8, 12, 3), OpaqueEmbedding(1), (2, 3)),
        ((8, 8, 3), OpaqueEmbedding(5), (2, 2)),  # Nine tokens, yet not three by three.
        ((None, None, 3), lambda x: reshaped(layers.Resizing(12, 8)(x)), (3, 2)),
        ((None, None, 3), reshaped, None),
        ((10, 10, 3), lambda x: layers.Dense(8)(layers.Reshape((10, 30))(x)), None),
        ((16,), layers.Embedding(9, 8), None),
    ],
)
def test_the_grid_is_inferred(shape, embed, patches):
    inputs = keras.Input(shape)
    x = embed(inputs)
    backbone = Backbone(keras.Model(inputs, x + layers.Dense(8)(x)))
    assert backbone.layouts[backbone.maps[0]].patches == patches
