import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.fingerprints import same_backbone
from tests.toys import randomized

STORED = (
    'e0943a44b122b8fcee0928efb449c9324b90df24e867d37f8dfb84ce91d9fcfd {"inputs":[[12,12,3]],"re'
    'sponse":[[0.00032,-0.13919,-0.0916498,-0.134942],[0.00022,0.0682537,0.227969,-0.225802],[0'
    ".00031,0.0659741,-0.369078,-0.109785],[0.00027,0.306465,-0.259886,0.0942519],[0.00042,0.37"
    "244,-0.628964,-0.0155336],[0.00042,0.37244,-0.628964,-0.0155336]]}"
)


class Scale(layers.Layer):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def call(self, x):
        return x * self.factor


def fingerprint(
    size=12,
    front=lambda x: x / 255.0,
    pool=layers.MaxPooling2D,
    merge=layers.Add,
    end=lambda x: Scale(1.0)(x),
):
    images = keras.Input((size, size, 3))
    x = pool(2)(layers.Conv2D(8, 3, padding="same", activation="relu")(front(images)))
    x = merge()([x, layers.Conv2D(8, 3, padding="same")(x)])
    return Backbone(randomized(keras.Model(images, end(x)))).fingerprint()


@pytest.fixture(scope="module")
def usual():
    return fingerprint()


@pytest.mark.parametrize(
    "change",
    [
        {"size": 24},
        {"size": None},
        {"front": lambda x: x / 250.0},
        {"front": lambda x: x * 255.0},
        {"front": lambda x: layers.Lambda(lambda x: x[..., ::-1] / 255.0)(x)},
        {"front": lambda x: layers.Lambda(lambda x: ops.flip(x, 2) / 255.0)(x)},
        {"pool": layers.AveragePooling2D},
        {"merge": layers.Multiply},
        {"end": lambda x: Scale(1.05)(x)},
    ],
)
def test_other_computation_is_told_apart_where_the_digest_is_the_same(usual, change):
    other = fingerprint(**change)
    assert not same_backbone(usual, other)
    assert same_backbone(usual.split()[0], other)  # All that a version 1 file holds.


def test_the_same_computation_matches_in_other_words_and_precision(usual):
    assert same_backbone(usual, fingerprint(front=lambda x: x * (1 / 255)))
    keras.config.set_dtype_policy("mixed_bfloat16")
    try:
        same, other = fingerprint(), fingerprint(front=lambda x: x / 127.5)
    finally:
        keras.config.set_dtype_policy("float32")
    assert same_backbone(usual, same)
    assert not same_backbone(usual, other)


def test_a_backbone_that_draws_random_numbers_matches_itself():
    noisy = layers.Lambda(lambda x: x + np.random.default_rng().random(x.shape), lambda s: s)
    assert same_backbone(fingerprint(end=noisy), fingerprint(end=noisy))


def test_a_stored_fingerprint_goes_on_matching(usual):
    assert same_backbone(STORED, usual)
    for broken in (None, STORED[:-9], STORED.replace("response", "x"), STORED[:65] + "[" * 10**5):
        assert not same_backbone(broken, usual)
