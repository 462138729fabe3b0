"""What the largest requests within the limits add to the server's memory, on Linux.

Each row is the peak of its resident size during the request, less its size just before.
"""

import io
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import pillow_heif
from absl import app, flags
from PIL import Image

import keras_aen
from benchmarks.memory import current_bytes, peak_bytes
from benchmarks.results import Results, Row
from benchmarks.server_client import TASK, Client, serving

BACKBONE = flags.DEFINE_string("backbone", "resnet18", "The store's image backbone.")
IMAGE_SIZE = flags.DEFINE_integer("image_size", 112, "Its size.")

TEACH = f"/teach?task={TASK}"
SUGGEST = f"/suggest?task={TASK}"
FULL = 30_000_000  # Bytes after the end of an image, to fill the body.

Inputs = Callable[[], Sequence[bytes | str]]


@cache
def photo(mode: str, width: int, height: int, format: str, **options: object) -> bytes:
    """A gradient that is stored sideways, so that it has to be turned."""
    exif = Image.Exif()
    exif[0x0112] = 6
    image = Image.linear_gradient("L").resize((width, height), Image.Resampling.NEAREST)
    if format == "HEIF":
        options = {"enc_params": {"preset": "ultrafast"}}
    image.convert(mode).save(content := io.BytesIO(), format, exif=exif.tobytes(), **options)
    return content.getvalue()


def filled(*arguments: object, **options: object) -> Inputs:
    return lambda: [photo(*arguments, **options).ljust(FULL, b"\0")]


def many(count: int, width: int, height: int) -> list[bytes]:
    """All different, since a task learns copies once."""
    return [shade(index, (width, height)) for index in range(count)]


def shade(index: int, size: tuple[int, int]) -> bytes:
    image = Image.linear_gradient("L").rotate(index * 0.35).resize(size, Image.Resampling.NEAREST)
    image.save(content := io.BytesIO(), "JPEG", quality=30)
    return content.getvalue()


def long_texts(count: int) -> list[str]:
    words = np.random.default_rng(0).choice(["card", "lost", "my", "refund"], (count, 25_000))
    return [" ".join(row)[: min(100_000, 4_000_000 // count)] for row in words]


def largest_and_many(count: int) -> Inputs:
    return lambda: [*many(count - 2, 640, 460), *(shade(i, (8200, 6200)) for i in (1, 2))]


IMAGE_REQUESTS: dict[str, tuple[str, Inputs]] = {
    "JPEG of 80 megapixels": ("/classify", filled("RGB", 10_000, 8000, "JPEG")),
    "Transparent PNG of 80": ("/classify", filled("RGBA", 10_000, 8000, "PNG", compress_level=1)),
    "HEIC of 50": ("/classify", lambda: [photo("RGB", 8160, 6120, "HEIF")]),
    "Progressive JPEG of 50": ("/classify", filled("RGB", 8160, 6120, "JPEG", progressive=1)),
    "Progressive CMYK JPEG of 30": ("/classify", filled("CMYK", 6000, 5000, "JPEG", progressive=1)),
    "WebP of 17": ("/classify", filled("RGBA", 5000, 3400, "WEBP", method=0)),
    "AVIF of 17": ("/classify", filled("RGBA", 5000, 3400, "AVIF", speed=10, subsampling="4:4:4")),
    "TIFF of 13, in floats": ("/classify", filled("F", 5000, 2600, "TIFF", compression="tiff_lzw")),
    "A lesson of 256 photos, two of them of 51": (TEACH, largest_and_many(256)),
    "Groups among 1,000 photos, two of them of 51": (SUGGEST, largest_and_many(1000)),
}
TEXT_REQUESTS: dict[str, tuple[str, Inputs]] = {
    "4 MB of texts": ("/classify", partial(long_texts, 40)),
}


def added(port: int, process: int, path: str, inputs: Inputs) -> Row:
    given = inputs()
    labels = ["new"] * len(given) if path == TEACH else []
    time.sleep(1)  # For it to free what an earlier request left.
    Path(f"/proc/{process}/clear_refs").write_text("5")  # This resets the peak.
    before = current_bytes(process)
    Client(port).post(path, given, labels)
    return {"Added memory, MB": round((peak_bytes(process) - before) / 1e6), "_before": before}


def main(_: Sequence[str]) -> None:
    pillow_heif.register_heif_opener()
    results = Results("server_memory", backbone=BACKBONE.value, image_size=IMAGE_SIZE.value)
    images = np.random.default_rng(0).integers(0, 256, (8, 32, 32, 3), "uint8")
    stores = [
        (images, {"backbone": BACKBONE.value, "image_size": IMAGE_SIZE.value}, IMAGE_REQUESTS),
        ([f"my card number {index}" for index in range(8)], {}, TEXT_REQUESTS),
    ]
    for x, backbone, requests in stores:
        if not any(map(results.is_wanted, requests)):
            continue
        with tempfile.TemporaryDirectory() as store:
            keras_aen.Store(store).learn(TASK, x, ["a", "b"] * 4, epochs=0, verbose=0, **backbone)
            with serving(Path(store)) as (port, server):
                for name, request in requests.items():
                    results.measure(name, partial(added, port, server.pid, *request))


if __name__ == "__main__":
    app.run(main)
