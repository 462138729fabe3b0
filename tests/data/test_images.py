import struct
import sys

import numpy as np
import pytest
from PIL import Image

from keras_aen.data.images import BadImageError, ImageTooLargeError, read_image
from tests.data.files import HEIC, encoded, png, truncated, write

pytestmark = pytest.mark.filterwarnings("error")

ORANGE = (250, 120, 10)
WHITE = (255, 255, 255)


def flat(mode, colour):
    return Image.new(mode, (3, 2), colour)


def palette():
    image = flat("P", 1)
    image.putpalette([0, 0, 0, *ORANGE])
    return image


def deep(value, dtype):
    return Image.fromarray(np.full((2, 3), value, dtype))


def all_white_cmyk_profile():
    """An ICC profile whose table maps every mix of inks to white."""
    identity = struct.pack(">9i", *(np.eye(3, dtype=int).ravel() << 16))
    ramp = bytes(range(256))
    table = b"mft1\0\0\0\0\4\3\2\0" + identity + ramp * 4 + b"\xff\x80\x80" * 16 + ramp * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 2 << 24, b"prtrCMYKLab ", b"acsp")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


RGB = flat("RGB", ORANGE)
CMYK = flat("CMYK", (5, 135, 245, 0))
FORMS = {
    "upper.JPG": (encoded(RGB, "JPEG", quality=100), ORANGE),
    "progressive.jpg": (encoded(RGB, "JPEG", quality=100, progressive=True), ORANGE),
    "phone.jpg": (encoded(RGB, "MPO", quality=100, save_all=True, append_images=[RGB]), ORANGE),
    "really a png.jpg": (encoded(RGB), ORANGE),
    "café au lait.png": (encoded(RGB), ORANGE),
    "a.webp": (encoded(RGB, "WEBP", lossless=True), ORANGE),
    "a.tiff": (encoded(RGB, "TIFF"), ORANGE),
    "lzw.tiff": (encoded(RGB, "TIFF", compression="tiff_lzw"), ORANGE),
    "a.bmp": (encoded(RGB, "BMP"), ORANGE),
    "a.ppm": (encoded(RGB, "PPM"), ORANGE),
    "a.avif": (encoded(RGB, "AVIF", quality=100), ORANGE),
    "moving.gif": (encoded(RGB, "GIF", save_all=True, append_images=[flat("RGB", 0)]), ORANGE),
    "grey.jpg": (encoded(flat("L", 90), "JPEG"), 90),
    "bilevel.png": (encoded(flat("1", 1)), WHITE),
    "palette.png": (encoded(palette()), ORANGE),
    "clear palette.png": (encoded(palette(), transparency=1), WHITE),
    "half-clear palette.png": (encoded(palette(), transparency=b"\xff\x80"), (252, 187, 132)),
    "clear.gif": (encoded(palette(), "GIF", transparency=1), WHITE),
    "clear colour.png": (encoded(RGB, transparency=ORANGE), WHITE),
    "alpha.png": (encoded(flat("RGBA", (0, 0, 255, 128))), (127, 127, 255)),
    "alpha.webp": (encoded(flat("RGBA", (0, 0, 0, 0)), "WEBP", lossless=True), WHITE),
    "grey alpha.png": (encoded(flat("LA", (0, 51))), 204),
    "cmyk.jpg": (encoded(CMYK, "JPEG", quality=100), ORANGE),
    "cmyk.tiff": (encoded(CMYK, "TIFF"), ORANGE),
    "cmyk profile.jpg": (encoded(CMYK, "JPEG", icc_profile=all_white_cmyk_profile()), WHITE),
    "cmyk bad profile.tiff": (encoded(CMYK, "TIFF", icc_profile=b"nonsense"), ORANGE),
    "16.png": (encoded(deep(100 * 257, "<u2")), 100),
    "dark 16.png": (encoded(deep(200, "<u2")), 1),
    "dark 16.pgm": (encoded(deep(200, "<u2"), "PPM"), 1),
    "clear 16.png": (encoded(deep(900, "<u2"), transparency=900), WHITE),
    "big-endian 16.tiff": (encoded(deep(100 * 257, ">u2"), "TIFF"), 100),
    "colour 16.png": (png(3, 2, 16, data=(b"\0" + b"\xfa\xfa\x78\x78\x0a\x0a" * 3) * 2), ORANGE),
    "32.tiff": (encoded(deep(100 * 257, "int32"), "TIFF"), 100),
    "float.tiff": (encoded(deep(0.2, "float32"), "TIFF"), 51),
}


@pytest.mark.parametrize("name", FORMS)
def test_reads_as_a_person_sees_it(tmp_path, name):
    content, colour = FORMS[name]
    path = write(tmp_path / name, content)
    image = read_image(path)
    assert (image.dtype, image.shape) == (np.uint8, (2, 3, 3))
    np.testing.assert_allclose(image.astype(int), np.broadcast_to(colour, (2, 3, 3)), atol=2)


STORED = {
    1: lambda upright: upright,
    2: np.fliplr,
    3: lambda upright: np.rot90(upright, 2),
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda upright: np.rot90(upright, 2).T,
    8: lambda upright: np.rot90(upright, -1),
}


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF"])
@pytest.mark.parametrize("orientation", STORED)
def test_exif_orientation(tmp_path, format, orientation):
    upright = np.kron([[0, 50, 100], [150, 200, 250]], np.ones((8, 8))).astype(np.uint8)
    exif = Image.Exif()
    exif[0x0112] = orientation
    stored = Image.fromarray(STORED[orientation](upright))
    options = {} if format == "TIFF" else {"quality": 100}
    path = write(tmp_path / "photo", encoded(stored, format, exif=exif, **options))
    np.testing.assert_allclose(read_image(path)[..., 0].astype(int), upright, atol=8)


def test_broken_exif_is_no_reason_to_lose_a_photo(tmp_path):
    path = write(tmp_path / "a.png", encoded(RGB, exif=b"Exif\0\0not exif at all"))
    assert read_image(path).shape == (2, 3, 3)


BAD = {
    "empty.jpg": (b"", "empty"),
    "cut.jpg": (truncated(), "damaged"),
    "cut.png": (truncated("PNG"), "damaged"),
    "cut.webp": (truncated("WEBP"), "damaged"),
    "page.jpg": (b"<html>404</html>", "not a JPEG"),
    "postscript.jpg": (encoded(RGB, "EPS"), "not a JPEG"),
    "phone.heic": (HEIC, "HEIC"),
    "generic.heic": (HEIC.replace(b"ftypheic", b"ftypmif1"), "HEIC"),
    "camera.NEF": (encoded(RGB, "TIFF"), "raw"),
    "missing.jpg": (None, "no such file"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_image_is_named_with_its_cause(tmp_path, name):
    content, cause = BAD[name]
    if content is not None:
        write(tmp_path / name, content)
    with pytest.raises(BadImageError, match=f"{cause}.*Received: .*{name}"):
        read_image(tmp_path / name)


def test_the_pixel_limit_is_checked_from_the_header(tmp_path):
    with pytest.raises(ImageTooLargeError, match=r"250,000,000 .*huge.png.* 50000 x 40000") as info:
        read_image(write(tmp_path / "huge.png", png(50_000, 40_000)))
    assert not isinstance(info.value, BadImageError)


def test_pillows_own_limit_neither_applies_nor_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1)
    assert read_image(write(tmp_path / "a.jpg", FORMS["upper.JPG"][0])).shape == (2, 3, 3)
    assert Image.MAX_IMAGE_PIXELS == 1


@pytest.mark.parametrize("turn", [1, 6])
def test_heic_is_read_upright_with_its_extra(tmp_path, monkeypatch, turn):
    heif = pytest.importorskip("pillow_heif")
    image, exif = Image.new("RGB", (64, 32), ORANGE), Image.Exif()
    image.paste(WHITE, (0, 0, 32, 32))
    exif[274] = turn
    heif.from_pillow(image).save(path := tmp_path / "a.HEIC", quality=95, exif=exif.tobytes())
    expected = np.rot90(np.asarray(image, float), -(turn == 6))
    assert np.abs(read_image(path) - expected).mean() < 4
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(BadImageError, match=r"keras-aen\[heic\]"):
        read_image(path)
