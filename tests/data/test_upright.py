import hashlib
import io

import keras
import numpy as np
import pytest
from PIL import Image, ImageOps

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data import upright
from keras_aen.data.feeds import photos
from keras_aen.data.feeds.samples import lasting_digest
from keras_aen.data.images import decode_image

NOISE = np.random.default_rng(0).integers(0, 256, (53, 71, 3), "uint8")


@pytest.fixture(autouse=True)
def _small_strips(monkeypatch):
    monkeypatch.setattr(upright, "STRIP_PIXELS", 500)


@pytest.mark.parametrize("mode", ["RGB", "L", "P"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_strips_give_the_pixels_and_the_digest_of_the_whole_image(mode, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(NOISE).convert(mode).save(file := io.BytesIO(), "PNG", exif=exif)
    expected = ImageOps.exif_transpose(Image.open(file)).convert("RGB")
    found = decode_image(file.getvalue(), "a.png")
    np.testing.assert_array_equal(found, expected)
    digest = hashlib.sha1(expected.tobytes()).digest()
    assert lasting_digest([found]) == int.from_bytes(digest[:8], "little")


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        (None, 0.01),
        ({"interpolation": "bicubic", "antialias": True}, 0.01),
        ({}, 0.01),
        ({"interpolation": "nearest"}, 0),
        ({"crop_to_aspect_ratio": True, "antialias": True}, 12),
    ],
)
def test_a_large_photo_is_resized_in_strips_to_the_same_values(monkeypatch, options, tolerance):
    images = keras.Input((None, None, 3))
    x = images if options is None else keras.layers.Resizing(9, 8, **options)(images)
    backbone = Backbone(keras.Model(images, keras.layers.Conv2D(2, 1)(x)))
    fitter = photos.PhotoFitter(backbone, (9, 8, 3), list)
    expected = fitter(NOISE)
    monkeypatch.setattr(photos, "_MOST_PIXELS_AT_ONCE", 3000)
    for image in (NOISE, upright.Upright(Image.fromarray(NOISE))):
        np.testing.assert_allclose(fitter(image), expected, atol=tolerance)
