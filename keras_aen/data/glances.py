"""One quick look at each image before work starts: can it be read, and does it show anything?"""

import itertools
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from PIL import Image

from keras_aen.data import archives, images, pixels
from keras_aen.data.checks import refuse
from keras_aen.data.strings import warn_of

_THREADS = 4
_FILES_A_JOB = 32  # A job for each file would cost more than checking a small image does.
_SMALL_BYTES = 10_000
_SAMPLE_SIDE = 32
_FEW_LEVELS = 16  # What is left of 256 when 12 bits are read as 16.
_NOISE_LEVELS = 2  # What JPEG adds to a plain surface.

_DEEP = "uses little of its 16 or 32 bits"
_CLEAR = "white on a transparent background"
_BLANK = "blank"
_DARK = "nearly black"


class Glance(NamedTuple):
    """What a quick look at an image shows.

    Attributes:
        fingerprint: The same for copies of an image within one process, and seldom for others.
        why_empty: The likely cause, if it decodes to almost nothing.
    """

    fingerprint: int
    why_empty: str


def glance_at(files: Sequence[str]) -> tuple[dict[str, Glance], dict[str, str]]:
    """Returns a glance at each file that can be read, and for each of the others the cause."""
    files = list(dict.fromkeys(files))

    def job(start: int) -> list[Glance | str]:
        return [_at_file(file) for file in files[start : start + _FILES_A_JOB]]

    with ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1)) as pool:
        # Small images are mostly work in Python, over which threads would only contend.
        run = pool.map if _are_large(files) else map
        jobs = run(job, range(0, len(files), _FILES_A_JOB))
        results = dict(zip(files, itertools.chain.from_iterable(jobs), strict=True))
    seen = {file: found for file, found in results.items() if isinstance(found, Glance)}
    check_content(seen)
    return seen, {file: cause for file, cause in results.items() if isinstance(cause, str)}


def check_content(seen: Mapping[str, Glance]) -> None:
    """Some empty images are failed photos. Many show that the files' content is not being seen."""
    causes = Counter(glance.why_empty for glance in seen.values())
    lines = [f"{archives.shown(name)}: {why}" for name, (_, why) in seen.items() if why]
    if causes[_DEEP] + causes[_CLEAR] > len(seen) / 10 or causes[_DARK] > max(len(seen) / 2, 3):
        refuse(
            "Expected images that show something once they are read as 8 bits over white. Scale "
            "images of 10 or 12 bits by one factor, so that they fill their range, and give "
            "white drawings a dark background.",
            lines,
        )
    warn_of(f"{len(lines):,} of {len(seen):,} images show almost nothing", lines)


def identities(files: Sequence[str], seen: Mapping[str, Glance]) -> list[object]:
    """Values that are equal for files with the same pixels, and for no others."""
    counts = Counter(glance.fingerprint for glance in seen.values())
    return [
        (seen[file], hash(images.read_image(file).tobytes()))
        if counts[seen[file].fingerprint] > 1
        else file
        for file in files
    ]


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


def _are_large(files: Sequence[str]) -> bool:
    some = filter(os.path.isfile, files[:: len(files) // 16 + 1])
    return any(os.path.getsize(file) > _SMALL_BYTES for file in some)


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
