from pathlib import Path

import keras
import numpy as np
import pytest

import keras_aen
from tests.server.serving import stored
from tests.text_toys import encoder, requests
from tests.toys import ONE_PASS, colours, stripes

DETECTION = Path(__file__).parents[1] / "files/v1/detection"
TINTS = "<i>tints</i> & co"
COLOURS = np.array(["<img src=x onerror=alert(1)>", "green", "bleu 猫"])


@pytest.fixture(scope="package")
def photos_model():
    """Every kind of task, on a backbone that takes any size. Its tasks differ in theirs."""
    model = keras_aen.wrap(keras.saving.load_model(DETECTION / "detector.keras").backbone)
    (x, y), (lines, directions) = colours(), stripes(40)
    model.learn(TINTS, x, COLOURS[y], **ONE_PASS)
    model.learn("stripes", lines, (directions == "along") + 7, **ONE_PASS)
    tags = [[f"tag {label}", "any"][: 1 + label % 2] for label in y]
    model.learn("tags", x.repeat(2, 1), tags, **ONE_PASS)
    model.load_task(DETECTION / "task.safetensors", name="shapes")
    return model


@pytest.fixture(scope="package")
def photos(photos_model, tmp_path_factory):
    return stored(photos_model, tmp_path_factory.mktemp("photos"))


@pytest.fixture(scope="package")
def texts_model():
    model = keras_aen.wrap(encoder())
    model.learn("intents", *requests(), **ONE_PASS)
    return model


@pytest.fixture(scope="package")
def texts(texts_model, tmp_path_factory):
    return stored(texts_model, tmp_path_factory.mktemp("texts"))


@pytest.fixture(scope="package")
def detector(shapes_model, tmp_path_factory):
    return stored(shapes_model, tmp_path_factory.mktemp("detector"))
