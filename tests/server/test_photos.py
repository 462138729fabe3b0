import io
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pillow_heif
import pytest
from fastapi import HTTPException
from PIL import Image

from keras_aen.data.upright import Upright
from keras_aen.server.limits import Limits
from keras_aen.server.photos import DecodedPhotos, Photo, check_pixels
from tests.server.conftest import TINTS
from tests.server.serving import body_of, encoded, results, serving, teaching, upload
from tests.toys import colours


def declaring(monkeypatch, megapixels, mode, format, **options):
    """A small file of this kind, whose header is then taken to give that size."""
    image, content = Image.new(mode, (16, 16)), io.BytesIO()
    if format == "HEIF":
        pillow_heif.from_pillow(image).save(content, **options)
    else:
        image.save(content, format, **options)
    photo = Photo(content.getvalue(), "a")
    header = photo.header()
    header._size = (10_000, round(100 * megapixels))
    monkeypatch.setattr(Photo, "header", lambda _: header)
    return photo


@pytest.mark.parametrize(
    ("most", "mode", "format", "options"),
    [
        (80, "RGB", "JPEG", {}),
        (80, "RGBA", "PNG", {}),
        (80, "1", "TIFF", {}),
        (50, "RGB", "JPEG", {"progressive": True}),
        (50, "RGB", "HEIF", {}),
        (30, "RGB", "JPEG", {"progressive": True, "subsampling": 0}),
        (30, "RGB", "TIFF", {}),
        (17, "RGB", "HEIF", {"chroma": 444}),
        (17, "RGB", "WEBP", {}),
        (13, "I;16", "PNG", {}),
    ],
)
def test_formats_that_take_more_memory_have_lower_limits(monkeypatch, most, mode, format, options):
    photo = declaring(monkeypatch, most, mode, format, **options)
    check_pixels([photo], Limits())
    photo.header()._size = (10_000, 100 * most + 1)
    with pytest.raises(HTTPException, match=f"413: Expected at most {most},000,000 pixels"):
        check_pixels([photo], Limits())


def test_large_photos_are_decoded_one_at_a_time(monkeypatch):
    photo = declaring(monkeypatch, 14, "RGB", "PNG")
    meeting = threading.Barrier(2)

    def meets_another(_):
        try:
            return meeting.wait(0.2) >= 0
        except threading.BrokenBarrierError:
            return False

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(photo.decoded, [meets_another] * 2)) == [False, False]


def test_a_large_photo_is_answered_as_in_python_with_no_whole_copy(
    photos, photos_model, tmp_path, monkeypatch
):
    large = colours(1)[0][0].repeat(130, 0).repeat(130, 1)
    (file := tmp_path / "a.bmp").write_bytes(encoded(large, "BMP"))
    expected = photos_model.classify([file], task=TINTS, top=3)
    monkeypatch.delattr(Upright, "whole")
    with serving(photos) as client:
        options = {"task": TINTS, "top": 3}
        (answer,) = results(
            client.post("/classify", params=options, files=upload(file.read_bytes()))
        )
    np.testing.assert_allclose(answer["confidences"], expected.confidences[0], atol=1e-5)


def test_a_lesson_holds_one_decoded_photo_at_a_time(photos, monkeypatch):
    decoded, alive = [], []

    def read(self, index):
        alive.append(sum(reference() is not None for reference in decoded))
        image = original(self, index)
        decoded.append(weakref.ref(image))
        return image

    original = DecodedPhotos.__getitem__
    monkeypatch.setattr(DecodedPhotos, "__getitem__", read)
    x, y = colours(6, seed=3)
    files = upload(*map(encoded, x.repeat(3, 1).repeat(3, 2)))
    with teaching(photos) as client:
        for task in ("new", TINTS):
            lesson = {"params": {"task": task}, "files": files, "data": {"labels": y.tolist()}}
            body_of(client.post("/teach", **lesson))
    assert max(alive) == 0
