"""Each kind of structure that a backbone may have."""

import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_aen
from tests.toys import EVERY_SITE, QUICK, convnet, randomized


def chain(shape, *stack):
    return keras.Sequential([keras.Input(shape), *stack])


def conv(name, **options):
    return layers.Conv2D(4, 3, padding="same", name=name, **options)


def classifier():
    top = [layers.GlobalAveragePooling2D(), layers.Dropout(0.5), layers.Dense(9), layers.Softmax()]
    return chain(
        (8, 8, 3), conv("a"), layers.ReLU(name="b"), layers.MaxPooling2D(), conv("c"), *top
    )


def nested():
    return chain(
        (12, 12, 3), layers.RandomFlip(), layers.Rescaling(2.0), convnet(), layers.Dropout(0.5)
    )


def excited_residual():
    x = keras.Input((8, 8, 3))
    h = layers.BatchNormalization()(conv("main")(layers.ReLU(name="first")(conv("a")(x))))
    squeezed = layers.Conv2D(2, 1, activation="relu")(
        layers.GlobalAveragePooling2D(keepdims=True)(h)
    )
    h = layers.Multiply()([h, layers.Conv2D(4, 1, activation="sigmoid")(squeezed)])
    return keras.Model(x, layers.ReLU(name="end")(layers.Add()([h, layers.Conv2D(4, 1)(x)])))


def shared_with_dict_inputs():
    inputs, shared = {k: keras.Input((8, 8, 3), name=k) for k in ("right", "left")}, conv("shared")
    joined = layers.Concatenate()([shared(inputs["left"]), shared(inputs["right"])])
    return keras.Model(inputs, conv("last")(joined))


def two_in_two_out():
    image, table = keras.Input((8, 8, 3)), keras.Input((5,))
    outputs = [conv("a")(image), layers.Dense(6, "relu", name="b")(table)]
    return keras.Model([image, table], outputs)


def channels_first():
    first = {"data_format": "channels_first"}
    return chain((3, 8, 8), conv("a", **first), layers.BatchNormalization(1, name="b"))


def separable():
    depthwise = [layers.DepthwiseConv2D(3, depth_multiplier=2), layers.BatchNormalization(name="a")]
    return chain(
        (8, 8, 3), *depthwise, layers.SeparableConv2D(5, 3), layers.BatchNormalization(name="b")
    )


@keras.saving.register_keras_serializable("tests")
class Block(layers.Layer):
    def __init__(self, **options):
        super().__init__(**options)
        self.norm, self.attend = layers.LayerNormalization(), layers.MultiHeadAttention(2, 4)

    def build(self, shape):
        self.norm.build(shape)
        self.attend.build(shape, shape)

    def call(self, x):
        return x + self.attend(h := self.norm(x), h)


@keras.saving.register_keras_serializable("tests")
class Encoder(layers.Layer):
    def __init__(self, **options):
        super().__init__(**options)
        self.blocks = [Block(name=f"block{i}") for i in range(2)]

    def build(self, shape):
        for block in self.blocks:
            block.build(shape)

    def call(self, x):
        for block in self.blocks:
            x = block(x)
        return x


def transformer():
    return chain(
        (8, 8, 3), layers.Conv2D(8, 4, 4, name="patches"), layers.Reshape((4, 8)), Encoder()
    )


@keras.saving.register_keras_serializable("tests")
class Subclassed(keras.Model):
    def __init__(self, **options):
        super().__init__(**options)
        self.a, self.b = conv("a", activation="relu"), conv("b")

    def call(self, x):
        return self.b(self.a(x) * 2)


def subclassed():
    model = Subclassed()
    model(np.zeros((1, 8, 8, 3), "float32"))
    return model


KINDS = {
    "classifier": (classifier, ["b", "c"]),
    "nested": (nested, ["relu0", "relu1"]),
    "excited residual": (excited_residual, ["first", "end"]),
    "shared, dict inputs": (shared_with_dict_inputs, ["shared", "shared#2", "last"]),
    "two in, two out": (two_in_two_out, ["a", "b"]),
    "unknown size": (lambda: convnet((None, None, 3)), ["relu0", "relu1"]),
    "channels first": (channels_first, ["b"]),
    "1D": (lambda: chain((9, 2), layers.Conv1D(4, 3, name="a")), ["a"]),
    "3D": (lambda: chain((4, 4, 4, 1), layers.Conv3D(4, 2, name="a")), ["a"]),
    "separable": (separable, ["a", "b"]),
    "dense": (
        lambda: chain((5,), layers.Dense(8, "relu", name="a"), layers.Dense(3, "softmax")),
        ["a"],
    ),
    "transformer": (transformer, ["patches", "block0", "block1"]),
    "subclassed": (subclassed, ["a", "b"]),
}
# Files and exports must rebuild these structures. The others differ mainly in their layers.
ROUND_TRIPS = {"nested", "shared, dict inputs", "subclassed"}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_wrapped_learned_and_served(kind, tmp_path):
    make, sites = KINDS[kind]
    backbone = randomized(make())
    model = keras_aen.wrap(backbone)
    assert model.sites == sites
    inputs, y = model._wrapped.backbone.inputs, np.arange(12) % 2
    shapes = [[size or 10 for size in spec.shape] for spec in inputs.specs]
    flat = [np.random.default_rng(0).uniform(2, 9, (12, *shape)).astype("f4") for shape in shapes]
    x = inputs.pack(flat)
    expected = keras.tree.map_structure(np.array, backbone(x, training=False))
    assert model.learn("t", x, y, recipe=EVERY_SITE, **QUICK).active_sites == sites
    np.testing.assert_equal(
        keras.tree.map_structure(np.array, backbone(x, training=False)), expected
    )
    outputs = model(x, training=True)["t"]
    np.testing.assert_allclose(model.predict(x, task="t", verbose=0), outputs, atol=1e-4)
    if kind not in ROUND_TRIPS:
        return

    model.save(tmp_path / "m.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "m.keras")(x)["t"], outputs)
    model.export(tmp_path / "served", task="t")
    served = tf.saved_model.load(tmp_path / "served")
    np.testing.assert_allclose(served.serve(*flat), outputs, atol=1e-4)


@pytest.mark.parametrize(
    "sites", [["relu1"], ["conv1"], "relu1", "*1", re.compile("m1$"), lambda x: x.name == "norm1"]
)
def test_sites_can_be_chosen(sites):
    model = keras_aen.wrap(convnet(), sites=sites)
    assert list(model._wrapped.sites) == list(keras_aen.wrap(convnet())._wrapped.sites)[1:]


def test_backbones_that_cannot_be_wrapped_say_how_to_proceed():
    with pytest.raises(ValueError, match="no site"):
        keras_aen.wrap(chain((8, 8, 3), layers.Flatten()))
    with pytest.raises(ValueError, match="Its sites are"):
        keras_aen.wrap(convnet(), sites=["relu9"])
    with pytest.raises(ValueError, match="call it on a batch"):
        keras_aen.wrap(Subclassed())
