"""Pillow, through the reader that learning uses, is the reference."""

import itertools
import struct
import zlib

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image, PngImagePlugin

from keras_aen.data.images import decode_image
from keras_aen.export.decoding import decode
from tests.export.runtimes import encoded

PIXELS = np.random.default_rng(0).integers(0, 256, (7, 13, 4), "uint8")
RGBA = Image.fromarray(PIXELS)
RGB = RGBA.convert("RGB")
FEW = RGB.quantize(4)
LARGE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (150, 200, 3), "uint8"))


def exif(turn, order="<", kind=3, in_thumbnail=False):
    value = struct.pack(order + ("I" if kind == 4 else "Hxx"), turn)
    directory = struct.pack(order + "HHHI", 1, 0x0112, kind, 1) + value + bytes(4)
    start = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, 8)
    return b"Exif\0\0" + start + struct.pack(order + "HI", 0, 14) * in_thumbnail + directory


def png(depth, kind, key=None):
    """Pillow cannot write every depth."""

    def chunk(tag, body):
        return struct.pack(">I", len(body)) + tag + body + struct.pack(">I", zlib.crc32(tag + body))

    size = -(-5 * depth * {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}[kind] // 8)
    rows = [b"\0" + row.tobytes()[:size] for row in PIXELS]
    parts = {
        b"IHDR": struct.pack(">IIBBxxx", 5, 8, depth, kind),
        b"PLTE": (PIXELS.tobytes() * 3)[: 3 * 2**depth] if kind == 3 else None,
        b"tRNS": key,
        b"IDAT": zlib.compress(b"".join(rows) + bytes(size + 1)),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*p) for p in parts.items() if p[1] is not None)


def bmp(bits, height=7, masks=()):
    rows = b"".join(row.tobytes()[: (13 * bits + 31) // 32 * 4] for row in PIXELS)
    palette = PIXELS.tobytes()[: 4 * 2**bits] if bits < 8 else b""
    extra = struct.pack(f"<{len(masks)}I", *masks)
    size = 56 if len(masks) == 4 else 40
    header = struct.pack("<IiiHHI20x", size, 13, height, 1, bits, 3 * bool(masks)) + extra + palette
    return b"BM" + struct.pack("<I4xI", 0, 14 + len(header)) + header + rows


def with_text(add, *arguments, **options):
    getattr(info := PngImagePlugin.PngInfo(), add)(*arguments, **options)
    return encoded(RGB, "PNG", pnginfo=info)


FRAMES = {"save_all": True, "append_images": [FEW.rotate(180)]}
MASKS = (0xFF0000, 0xFF00, 0xFF)
XMPS = ('<a é tiff:Orientation="6"/>', "<tiff:Orientation>3</tiff:Orientation>")


def served_forms():
    for mode in ("RGB", "L"):
        yield f"JPEG {mode}", encoded(RGB.convert(mode), "JPEG", progressive=mode == "L")
    for depth, kind in [(d, k) for d in (1, 2, 4, 8) for k in (0, 3)]:
        yield f"PNG {depth} {kind}", png(depth, kind)
    for depth, kind in itertools.product((8, 16), (2, 4, 6)):
        yield f"PNG {depth} {kind}", png(depth, kind)
    for depth, kind in ((8, 0), (8, 2), (1, 3), (2, 3), (4, 3), (8, 3)):
        key = {0: bytes([0, PIXELS[0, 0, 0]]), 2: bytes(6), 3: b"\0\x80"}[kind]
        yield f"PNG {depth} {kind} with a key", png(depth, kind, key)
    for mode, format in itertools.product(("1", "L", "P", "RGB"), ("GIF", "WEBP")):
        yield f"{format} {mode}", encoded(RGB.convert(mode), format)
    for mode, format in (("RGB", "BMP"), ("RGBA", "BMP"), ("RGBA", "WEBP")):
        yield f"{format} {mode}", encoded(RGBA.convert(mode), format)
    for arguments in ((24, -7), (32,)):
        yield f"BMP {arguments}", bmp(*arguments)
    yield "GIF, own palette", encoded(FEW, "GIF", include_color_table=True, comment="x" * 600)
    yield "GIF, animated", encoded(FEW, "GIF", loop=0, duration=20, **FRAMES)
    yield "PNG, animated", encoded(FEW, "PNG", **FRAMES)
    for turn, format in itertools.product(range(10), ("JPEG", "PNG", "WEBP")):
        yield f"{format} turned {turn}", encoded(RGB, format, exif=exif(turn, "<>"[turn % 2]))
    yield "long orientation", encoded(RGB, "JPEG", exif=exif(6, ">", kind=4))
    yield "thumbnail's orientation", encoded(RGB, "JPEG", exif=exif(6, in_thumbnail=True))
    yield "second image's orientation", encoded(RGB, "JPEG") + encoded(RGB, "JPEG", exif=exif(6))
    yield "large WebP", encoded(LARGE, "WEBP", lossless=True, exif=exif(6))
    comment = b"\xff\xfe\xff\xf0\xff\xda" + bytes(0xFFEC)
    yield "late EXIF", b"\xff\xd8" + 2 * comment + b"\xff" + encoded(RGB, "JPEG", exif=exif(8))[2:]
    for xmp, format in itertools.product(XMPS, ("JPEG", "WEBP")):
        yield f"{format} XMP", encoded(RGB, format, xmp=xmp.encode())
        yield f"{format} XMP and EXIF", encoded(RGB, format, xmp=xmp.encode(), exif=exif(1))
    yield "PNG XMP", with_text("add_itxt", "XML:com.adobe.xmp", XMPS[0])


def refused_forms():
    yield from (b"", encoded(RGB, "TIFF"), encoded(RGB, "PPM"))
    yield encoded(RGB.convert("CMYK"), "JPEG")
    yield encoded(RGB, "WEBP", **FRAMES)
    yield from (png(16, 0), png(16, 2, bytes(6)), png(4, 0, b"\0\3"))
    yield png(8, 0)[:16] + b"\0\1\0\0" * 2 + png(8, 0)[24:]
    yield with_text("add_itxt", "XML:com.adobe.xmp", XMPS[0], zip=True)
    for packed in (False, True):
        text = f"\nexif\n  32\n{exif(6).hex()}\n"
        yield with_text("add_text", "Raw profile type exif", text, zip=packed)
    small = bytearray(encoded(FEW, "GIF"))
    small[6] += 1
    yield bytes(small)
    yield encoded(FEW, "GIF", transparency=3, comment="x" * 600)
    yield encoded(FEW, "GIF", transparency=1, loop=0, **FRAMES)
    yield from (bmp(4), bmp(16), bmp(32, 7, (*MASKS, 0xFF000000)), encoded(FEW, "BMP"))


def test_served_bytes_read_as_files_do():
    def differs(file):
        expected, found = decode_image(file, "file"), decode(file).numpy()
        return expected.shape != found.shape or np.abs(expected - found).max() > 2

    assert [name for name, file in served_forms() if differs(file)] == []


def test_other_forms_are_refused():
    for file in refused_forms():
        with pytest.raises(tf.errors.InvalidArgumentError, match="cannot be served as bytes"):
            decode(file)


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "GIF", "BMP"])
def test_a_truncated_file_is_an_error(format):
    file = encoded(LARGE, format)
    with pytest.raises(tf.errors.InvalidArgumentError):
        decode(file[: len(file) // 2])
