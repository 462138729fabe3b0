"""Tiny files for the tests of the readers."""

import hashlib
import io
import os
import struct
import zlib
from pathlib import Path

import numpy as np
from PIL import Image

HEIC = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic" + bytes(40)


def encoded(image, format="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def photos(root, *names):
    for name in names:
        # By the whole path, which changes from run to run: no two alike, and none blank.
        pixels = b"\0\xff" + hashlib.md5(os.fsencode(root / name)).digest()
        write(root / name, encoded(Image.frombytes("RGB", (3, 2), pixels)))
    return root


def truncated(format="JPEG"):
    noise = np.random.default_rng(0).integers(0, 256, (64, 64, 3), dtype=np.uint8)
    content = encoded(Image.fromarray(noise), format)
    return content[: len(content) * 3 // 4]


def png(width, height, depth=8, colour_type=2, data=b""):
    """Builds the PNG files that Pillow cannot write."""
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(data), b"IEND")
    )


def relative(data, root):
    return [Path(name).relative_to(root).as_posix() for name in data.names]


def pairs(data, root):
    return list(zip(relative(data, root), data.labels, strict=True))


def distinct_photos(root, *names):
    for name in names:
        noise = np.random.default_rng(list(name.encode())).integers(0, 256, (8, 8, 3), "uint8")
        write(root / name, encoded(Image.fromarray(noise)))
    return root
