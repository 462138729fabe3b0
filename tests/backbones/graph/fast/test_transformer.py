"""Fused blocks against Keras's own layers."""

from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.fast.transformer import Attention
from keras_aen.backbones.transformer import transformer
from tests.toys import TINY_VIT, randomized, tiny_vit


def outputs_and_gradient(backbone, graph, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = tf.cast(graph.run(graph.feed([x]), backbone.maps)[0], "float32")
        loss = tf.reduce_sum(y * np.random.default_rng(0).normal(size=y.shape))
    return y.numpy(), tape.gradient(loss, x).numpy()


def assert_same(backbone, folded, shape, tolerance=1e-5):
    x = tf.constant(np.random.default_rng(1).uniform(0, 9, shape), "float32")
    found, expected = (outputs_and_gradient(backbone, g, x) for g in (folded, backbone.graph))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize(("policy", "tolerance"), [("float32", 1e-5), ("mixed_float16", 2e-2)])
def test_outputs_and_gradients_stay_the_same(policy, tolerance):
    backbone = Backbone(tiny_vit())
    folded = backbone.folded(backbone.blocks(), policy)
    left = (layers.MultiHeadAttention, layers.Dense, layers.LayerNormalization)
    assert [step.op.name for step in folded.steps if isinstance(step.op, left)] == ["norm"]
    assert_same(backbone, folded, (3, 12, 12, 3), tolerance)


@pytest.mark.parametrize(
    ("norm", "attention", "call", "fused"),
    [
        ({"center": False, "scale": False}, {"use_bias": False}, {}, True),
        ({}, {"output_shape": 5, "dropout": 0.5}, {}, True),
        ({}, {"value_dim": 3}, {}, False),
        ({}, {}, {"use_causal_mask": True}, False),
        ({}, {}, {"attention_mask": np.tri(6, dtype=bool)[None]}, False),
        ({"axis": [1, 2]}, {}, {}, False),
    ],
)
def test_a_users_attention_is_fused_only_where_that_is_exact(norm, attention, call, fused):
    tokens = keras.Input((6, 8))
    h = layers.LayerNormalization(**norm)(tokens)
    h = layers.MultiHeadAttention(2, 4, **attention)(h, h, **call)
    h = layers.Dense(7, "relu")(layers.LayerNormalization()(h))
    backbone = Backbone(randomized(keras.Model(tokens, h)))
    folded = backbone.folded(())
    assert any(isinstance(step.op, Attention) for step in folded.steps) == fused
    assert_same(backbone, folded, (3, 6, 8))


def test_idle_units_widen_only_a_hidden_layer_that_nothing_else_reads():
    backbone = Backbone(randomized(transformer(replace(TINY_VIT, width=128, depth=1), 12, None)))
    (hidden,) = (step for step in backbone.graph.steps if getattr(step.op, "units", 0) == 512)
    for kept, width in (((), 528), (hidden.outputs, 512)):
        folded = backbone.folded(kept)
        assert (
            folded.run(folded.feed([tf.ones((1, 12, 12, 3))]), hidden.outputs)[0].shape[2] == width
        )
        assert_same(backbone, folded, (3, 12, 12, 3))
