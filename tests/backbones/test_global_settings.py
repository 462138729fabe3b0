"""Our backbones compute the same whatever Keras's global data format and policy are."""

import keras
import numpy as np
import pytest

import keras_aen
from keras_aen.backbones import resnet
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.preprocessing import normalized, resized
from keras_aen.fingerprints import same_backbone
from tests.toys import colours, randomized, tiny_vit


def tiny_resnet():
    """With each kind of layer that the ResNets have."""
    return randomized(resnet._resnet("tiny", resnet._excited_branch, (1,), 12, None, True))


@pytest.fixture(autouse=True)
def usual_settings():
    yield
    keras.config.set_image_data_format("channels_last")
    keras.config.set_dtype_policy("float32")


@pytest.mark.parametrize(
    ("make", "policy"), [(tiny_resnet, "mixed_float16"), (tiny_vit, "mixed_bfloat16")]
)
def test_global_settings_change_only_the_rounding(make, policy):
    x, usual = colours(3)[0].repeat(2, axis=1), make()
    expected, fingerprint = usual(x).numpy(), Backbone(usual).fingerprint()
    keras.config.set_image_data_format("channels_first")
    np.testing.assert_array_equal(make()(x), expected)
    assert Backbone(usual).fingerprint() == fingerprint  # As when it is loaded from a store.
    keras.config.set_dtype_policy(policy)
    model = keras_aen.wrap(make())
    assert same_backbone(model._wrapped.backbone.fingerprint(), fingerprint)
    np.testing.assert_allclose(np.float32(model.backbone(x)), expected, atol=0.15)


def test_the_preprocessing_keeps_its_released_fingerprint():
    images = keras.Input((None, None, 3))
    backbone = Backbone(keras.Model(images, normalized(resized(images, 12))))
    released = "631345379e0034a79adcefb740ff050c0f2a9fafab42da8980d287a8a264b031"
    assert same_backbone(backbone.fingerprint(), released)
