import json

import numpy as np
import pytest
import tensorflow as tf
from keras import Input, Sequential, layers
from PIL import Image

import keras_aen
from keras_aen.export.programs import Programs
from tests.export.runtimes import declared_scale, encoded
from tests.toys import ONE_PASS, colours, randomized

PIXELS, Y = colours()
FILES = tf.constant([encoded(Image.fromarray(image)) for image in PIXELS[:3]])
SCALES = {"signed": (127.5, 127.5), "unit": (0, 255), "standardised": (100, 30)}


@pytest.fixture(scope="module")
def scaled():
    backbone = Sequential([Input((12, 12, 3)), layers.Conv2D(8, 3, activation="relu")])
    model = keras_aen.wrap(randomized(backbone))
    for name, (mean, std) in SCALES.items():
        model.learn(name, (PIXELS - np.float32(mean)) / std, Y, **ONE_PASS)
    return model


@pytest.mark.parametrize(("name", "scale"), [("signed", (127.5, 127.5)), ("standardised", None)])
def test_litert_declares_the_tasks_scale_or_none(scaled, name, scale, tmp_path):
    scaled.export(path := tmp_path / "m.tflite", "litert", task=name)
    assert declared_scale(path) == scale


def test_encoded_images_are_scaled_as_each_task_learned(scaled, tmp_path):
    with pytest.warns(UserWarning, match="no signature '(standardised|classify)_bytes'"):
        scaled.export(tmp_path / "m")
    served = tf.saved_model.load(tmp_path / "m")
    assert {key for key in served.signatures if "_bytes" in key} == {"signed_bytes", "unit_bytes"}
    images = json.loads((tmp_path / "m/assets.extra/classes.json").read_text())["images"]
    assert images["standardised"]["mean"] is None
    for name in ("signed", "unit"):
        mean, std = SCALES[name]
        expected = scaled[name]((PIXELS[:3] - np.float32(mean)) / std)
        found = served.signatures[f"{name}_bytes"](FILES)["probabilities"]
        np.testing.assert_allclose(found, expected, atol=1e-4)
        size = {"height": 12, "width": 12, "resizes": False}
        assert images[name] == size | {"mean": mean, "std": std}


def test_a_task_of_an_earlier_release_takes_pixels_as_they_are(scaled, monkeypatch):
    parts = scaled["unit"]._parts.configured(input_range=None)
    monkeypatch.setitem(vars(scaled["unit"]), "_parts", parts)
    assert Programs({"t": scaled["unit"]}).scale("t") == (0, 1)
