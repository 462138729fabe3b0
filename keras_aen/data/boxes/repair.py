"""Annotations as they were written, and how they become boxes that fit their images."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data import archives, images
from keras_aen.data.boxes.boxed import BoxedImages, Objects
from keras_aen.data.checks import refuse
from keras_aen.data.finder import ImageFinder
from keras_aen.data.glances import glance_at
from keras_aen.data.source import CHECK
from keras_aen.data.splits import Split
from keras_aen.data.strings import key_of, listed, warn
from keras_aen.data.tables.qualifiers import STRUCK_OUT, speaks_against
from keras_aen.data.tables.table import is_marked

DIFFICULT = re.compile("(is)?(difficult|ignored?)")
CROWD = re.compile("(is)?(crowd|groupof)")

# A class may well be called `rejected`. The others only save time.
_NO_FLAGS = ("name", "label", "category", "class", "id", "image_id", "category_id", "area")
_OUTSIDE = "box cut, with most of it past the edge"
_DROPPED = "box dropped, with no area in the image"
MOST_BOXES = 2000  # In one image.
_NAMED = 3
_NO_LABELS = np.array([], str)


class Marked(NamedTuple):
    corners: Sequence[float]
    label: Label
    difficult: bool = False
    crowd: bool = False


@dataclass
class Annotation:
    """The boxes of one image, as they were written.

    Attributes:
        source: What to call it in a message.
        image: Its path or id; `None` if it was not found.
        size: The width and height that it declares, or `None`.
        relative: Whether its boxes are in shares of the image's sides, not in pixels.
        content: Gives the encoded image, if it is no file.
    """

    source: str
    image: str | None
    size: tuple[float, float] | None
    objects: list[Marked] = field(default_factory=list)
    relative: bool = False
    content: Callable[[], bytes] | None = None

    def add(
        self, corners: Sequence[float], label: Label, given: Mapping[str, object], log: "Repairs"
    ) -> None:
        """Adds a box, unless its `given` attributes strike it out."""
        difficult = crowd = False
        for name, value in given.items():
            if name in _NO_FLAGS or not isinstance(value, str | int | float):
                continue
            key, text = key_of(name), str(value).strip()[:40]
            if DIFFICULT.fullmatch(key):
                difficult |= bool(is_marked(text))
            elif CROWD.fullmatch(key):
                crowd |= bool(is_marked(text))
            elif CHECK.get() and speaks_against("confidence" if key == "score" else key, text):
                if STRUCK_OUT.fullmatch(key) or STRUCK_OUT.fullmatch(text.lower()):
                    return log.note(f"box dropped, by its {name[:40]!r}", self.source)
                log.doubts.append(f"{self.source}: {name[:40]!r} is {text!r}")
        return self.objects.append(Marked(corners, label, difficult, crowd))


class Repairs:
    """Everything that was mended or left out, for one warning, and the boxes in doubt."""

    def __init__(self) -> None:
        self._sources: dict[str, list[str]] = {}
        self.doubts: list[str] = []

    def note(self, what: str, source: str, count: int = 1) -> None:
        if count:
            self._sources.setdefault(what, []).extend([source] * count)

    def lines(self) -> list[str]:
        lines = []
        for what, sources in self._sources.items():
            files = list(dict.fromkeys(sources))
            more = ", ..." if len(files) > _NAMED else ""
            lines.append(f"{len(sources)} × {what}: {', '.join(files[:_NAMED])}{more}")
        return lines

    def report(self, name: str, boxes: int) -> None:
        refuse(
            f"Expected boxes that count in '{name}'. Remove these, or the attribute that speaks "
            "against them.",
            self.doubts,
        )
        outside = [
            source for what in (_OUTSIDE, _DROPPED) for source in self._sources.get(what, ())
        ]
        if len(outside) > max(boxes / 4, 4):
            refuse(
                f"Expected boxes inside their images, but {len(outside):,} of {boxes:,} in "
                f"'{name}' are not. Check what their numbers mean, and the images' sizes.",
                list(dict.fromkeys(outside)),
            )
        if lines := "".join(f"\n  {line}" for line in self.lines()):
            warn(f"Repaired the annotations of '{name}':{lines}")


Reader = Callable[[Repairs], list[Annotation]]


def located(
    annotations: Iterable[Annotation], finder: ImageFinder, split: Split | None
) -> list[Annotation]:
    """With the file of each image in place of its name as it was written."""
    written = list(annotations)
    files = finder.locate([str(annotation.image) for annotation in written], split)
    return [replace(own, image=file) for own, file in zip(written, files, strict=True)]


def from_files(annotations: Sequence[Annotation], repairs: Repairs, name: str) -> BoxedImages:
    """Sorted by path, so that the format and its order change nothing."""
    if contents := [own.content for own in annotations if own.content]:
        stored = [images.stored_size(name, content()) for content in contents]

        def read(index: int) -> np.ndarray:
            return images.decode_image(contents[index](), annotations[index].source)

        return repaired(annotations, stored, read, repairs, name)
    causes = glance_at([a.image for a in annotations if a.image])[1]
    kept: dict[str, Annotation] = {}
    lost = []
    for annotation in annotations:
        if annotation.image is None or annotation.image in causes:
            cause = causes[annotation.image] if annotation.image else "no such file"
            repairs.note(f"image skipped, {cause}", annotation.source)
            lost.append(f"{annotation.source}: {cause}")
        elif (first := kept.setdefault(annotation.image, annotation)) is not annotation:
            raise ValueError(
                f"Expected one annotation an image. Remove or correct one. Received: "
                f"{first.source} and {annotation.source}, which both describe '{first.image}'"
            )
    if not kept:
        lost += repairs.lines()
        raise ValueError(
            f"Expected annotations with images that can be read in '{name}'. Name the images' "
            f"folder as `images=`, or check the split. Received:{listed(lost) or ' none'}"
        )
    if len(lost) > len(kept):
        refuse(f"Most images of '{name}' are missing, or cannot be read. Check their folder.", lost)
    files = sorted(kept)
    stored = [images.stored_size(file) for file in files]
    in_order = [kept[file] for file in files]
    return repaired(in_order, stored, lambda i: images.read_image(files[i]), repairs, name)


def repaired(
    annotations: Sequence[Annotation],
    stored: Sequence[tuple[int, int, int]],
    read: Callable[[int], np.ndarray],
    repairs: Repairs,
    name: str,
) -> BoxedImages:
    """`stored` is each image's `stored_size`."""
    sizes = np.array([(h, w) if turn > 4 else (w, h) for w, h, turn in stored])
    objects = [
        _objects(annotation, size, turn, repairs)
        for annotation, size, (*_, turn) in zip(annotations, sizes, stored, strict=True)
    ]
    repairs.report(name, sum(len(annotation.objects) for annotation in annotations))
    return BoxedImages([archives.shown(str(a.image)) for a in annotations], sizes, objects, read)


def _objects(annotation: Annotation, size: np.ndarray, turn: int, repairs: Repairs) -> Objects:
    source, marked = annotation.source, annotation.objects
    if len(marked) > MOST_BOXES:
        raise ValueError(
            f"Expected at most {MOST_BOXES:,} boxes an image. Cut the image into tiles. "
            f"Received: {source}, with {len(marked):,}"
        )
    corners = np.array([mark.corners for mark in marked], "float64").reshape(-1, 2, 2)
    if not (np.abs([*corners.flat, *(annotation.size or ())]) < 1e15).all():
        raise ValueError(f"Expected finite coordinates. Correct them. Received: {source}")
    if annotation.relative:
        # A declared size only tells which way up the labeller saw the photo.
        frame = size[::-1] if turn > 4 and _is_sideways(annotation.size, size) else size
        annotation = replace(annotation, size=annotation.size and tuple(frame.tolist()))
        corners = np.round(corners * frame, 2)  # Files give about six digits.
    elif corners.any() and np.abs(corners).max() <= 1 and size.min() > 4 and (corners % 1).any():
        raise ValueError(
            "Expected coordinates in pixels. Multiply them by the image's width and height. "
            f"Received: {source}, with all of them between 0 and 1"
        )
    repairs.note("corners swapped", source, (corners[:, 0] > corners[:, 1]).any(axis=1).sum())
    corners = np.sort(_in_upright_pixels(corners, annotation, size, turn, repairs), axis=1)
    inside = np.clip(corners, 0, size)
    kept = (inside[:, 1] > inside[:, 0]).all(axis=1)
    repairs.note(_DROPPED, source, (~kept).sum())
    # Less than that is the rounding of x + width.
    past = (np.abs(inside - corners) > 0.02).any(axis=(1, 2))
    is_outside = 2 * np.ptp(inside, axis=1).prod(axis=1) < np.ptp(corners, axis=1).prod(axis=1)
    repairs.note("box cut at the edge", source, (past & kept & ~is_outside).sum())
    repairs.note(_OUTSIDE, source, (kept & is_outside).sum())
    return Objects(
        inside[kept].reshape(-1, 4).astype("float32"),
        np.array(
            [mark.label for mark, keep in zip(marked, kept, strict=True) if keep] or _NO_LABELS
        ),
        np.array([mark.difficult for mark in marked], bool)[kept],
        np.array([mark.crowd for mark in marked], bool)[kept],
    )


def _is_sideways(declared: tuple[float, float] | None, size: np.ndarray) -> bool:
    return declared is not None and (declared[0] - declared[1]) * (size[0] - size[1]) < 0


def _in_upright_pixels(
    corners: np.ndarray, annotation: Annotation, size: np.ndarray, turn: int, repairs: Repairs
) -> np.ndarray:
    """The declared size, and where the boxes fit, tell which picture the labeller saw."""

    def fits(frame: Sequence[float]) -> bool:
        return bool((corners <= np.multiply(frame, 1.02) + 1).all())

    source, declared, actual = annotation.source, annotation.size, tuple(size.tolist())
    if declared is not None and min(declared) <= 0:
        declared = None
        repairs.note("size taken from the image", source)
    if turn > 4 and actual != (sideways := actual[::-1]):
        only_sideways = fits(sideways) and not fits(actual)
        if (declared == sideways and fits(sideways)) or (declared is None and only_sideways):
            repairs.note("boxes turned with their photo", source)
            swapped = corners[..., ::-1]
            return np.where((turn in (6, 7), turn in (7, 8)), size - swapped, swapped)
    if turn > 1 and (turn < 5 or declared is None or actual[0] == actual[1]) and len(corners):
        repairs.note("boxes taken to be on the upright photo, which EXIF turns", source)
    if declared is None or declared == actual:
        return corners
    if not len(corners) or (fits(actual) and not fits(declared)):
        repairs.note("size taken from the image", source)
        return corners
    scale = size / declared
    if fits(declared) and not fits(actual) and abs(scale[0] / scale[1] - 1) < 0.02:
        repairs.note("boxes scaled to their smaller image", source)
        return corners * scale
    raise ValueError(
        "Expected the declared size to be the image's. If the image was resized, scale the boxes; "
        f"then correct the size. Received: {source}, which gives {declared[0]:g} × "
        f"{declared[1]:g} for an image of {actual[0]} × {actual[1]}"
    )
