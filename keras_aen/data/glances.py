"""One quick look at each image before work starts: can it be read, and does it show anything?"""

import itertools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from PIL import Image

from keras_aen.data import images, pixels

_THREADS = 4
_FILES_A_JOB = 32  # A job for each file would cost more than checking a small image does.
_SAMPLE_SIDE = 32
_FEW_LEVELS = 16  # What is left of 256 when 12 bits are read as 16.
_NOISE_LEVELS = 2  # What JPEG adds to a plain surface.

_DEEP = "Nearly black or flat, since they use little of their 16 or 32 bits. Rescale them"
_CLEAR = "Blank, since transparent parts are read as white. Give them a dark background"
_BLANK = "Blank"
_DARK = "Nearly black, like a failed photo, a mask of class numbers or 12 bits saved as 16"


class Glance(NamedTuple):
    """Attributes:
    fingerprint: The same for copies of an image, within one process.
    why_empty: The likely cause, if it decodes to almost nothing.
    """

    fingerprint: int
    why_empty: str


def glance_at(files: Sequence[str]) -> tuple[dict[str, Glance], dict[str, str]]:
    """Returns a glance at each file that can be read, and for each of the others the cause."""

    def job(start: int) -> list[Glance | str]:
        return [_at_file(file) for file in files[start : start + _FILES_A_JOB]]

    seen, causes = {}, {}
    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        jobs = pool.map(job, range(0, len(files), _FILES_A_JOB))
        for file, result in zip(files, itertools.chain.from_iterable(jobs), strict=True):
            if isinstance(result, str):
                causes[file] = result
            else:
                seen[file] = result
    return seen, causes


def at_image(image: Image.Image) -> Glance:
    image.load()
    sample = rgb = pixels.to_rgb(image)
    if max(rgb.size) > _SAMPLE_SIDE:
        sample = rgb.resize((_SAMPLE_SIDE, _SAMPLE_SIDE), Image.Resampling.NEAREST)
    values = sample.tobytes()
    # A few values clear nearly every photo. Only all of them can show a thin stroke.
    few = values[:: len(values) // 24 * 3 + 1]
    cause = "" if max(few) - min(few) > _FEW_LEVELS else _why_empty(rgb, image)
    return Glance(hash((rgb.size, values)), cause)


def _at_file(file: str) -> Glance | str:
    try:
        glance, is_shrunk = images.loaded(file, _at_draft)
        if is_shrunk and glance.why_empty:  # Shrinking dims small bright spots.
            return glance._replace(why_empty=images.loaded(file, at_image).why_empty)
        return glance
    except images.BadImageError as error:
        return error.cause


def _at_draft(image: Image.Image) -> tuple[Glance, bool]:
    if is_jpeg := image.format in ("JPEG", "MPO"):
        image.draft(None, (1, 1))  # It is still read to its end, at 1/8 of the size.
    return at_image(image), is_jpeg


def _why_empty(rgb: Image.Image, stored: Image.Image) -> str:
    """A plain colour is not empty: no fault in decoding gives one."""
    lows, highs = zip(*rgb.getextrema(), strict=True)
    darkest, brightest = min(lows), max(highs)
    if brightest - darkest > _FEW_LEVELS:
        return ""
    if pixels.is_deep(stored):
        return _DEEP
    if brightest - darkest <= _NOISE_LEVELS and brightest > _FEW_LEVELS:
        return _CLEAR if stored.has_transparency_data and brightest == 255 else _BLANK
    return _DARK if brightest <= _FEW_LEVELS else ""
