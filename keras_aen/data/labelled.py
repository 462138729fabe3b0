"""One way in to every source of images with classes, and to the images to predict."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from keras_aen.aliases import Data, Label
from keras_aen.data import archives, checks, folders, glances, images, named, survey
from keras_aen.data.opening import open_items, stacked, weights_of
from keras_aen.data.other_labels import check_other_labels
from keras_aen.data.source import Source, reading
from keras_aen.data.splits import WHOLE, choose_split
from keras_aen.data.strings import listed, warn_of
from keras_aen.data.tables.files import SUFFIXES
from keras_aen.data.tables.items import Item

_SAMPLED = 16  # Of images that are no files, and so are not all checked beforehand.
_CURE = "Check the paths, replace damaged files, and convert other formats to JPEG or PNG"


@dataclass(frozen=True, repr=False)
class LabelledImages:
    """Images that are read on demand, from any thread.

    Attributes:
        names: The path of each image, or its place in a data set.
        labels: The class of each image, or a row of 0 and 1 for each where an image can have
            several. None for images to predict.
        reader: Gives the image at an index, where `names` are not paths.
        columns: The classes that the columns of such rows stand for.
        weights: How much each image counts, if the table says.
        origin: Where they were found, in words for users.
        is_held_out: Whether they are named as a test or validation split.
    """

    names: Sequence[str]
    labels: Sequence[Label] | np.ndarray | None = None
    reader: Callable[[int], np.ndarray] | None = None
    columns: Sequence[Label] | None = None
    weights: np.ndarray | None = None
    origin: str = field(default="", compare=False)
    is_held_out: bool = field(default=False, compare=False)

    def __len__(self) -> int:
        return len(self.names)

    def read(self, index: int) -> np.ndarray:
        """Returns an image as a uint8 RGB array of shape `(height, width, 3)`."""
        return self.reader(index) if self.reader else images.read_image(self.names[index])


def open_labelled(x: Data, split: str, kind: str = "label") -> LabelledImages | None:
    """Opens images with their labels, or returns None if there is no validation split.

    Args:
        x: A path, `tfds:NAME`, a DataFrame, a Hugging Face data set, or what `read` makes of one.
        split: `"train"`, `"validation"`, `"test"` or another that `x` has. A source with no splits
            serves whole as `"train"` and as `"test"`.
        kind: `"tags"` or `"number"`, if the task is known to be of that kind.
    """
    with reading(x) as source:
        if (opened := open_items(source, split, "images", kind)) is None:
            return None
        items = opened.items
        if callable(items[0].input):
            _check_some(items)
        else:
            items = _checked_files(items, kind)
            root = folders.existing(source.data, "") if source.is_path else None
            if root and root.is_dir() and opened.part.path:
                labels: Data = {item.input: item.label for item in items}
                check_other_labels(root, opened.part.path, opened.split, labels)
    labels, columns = stacked(items)
    return replace(
        _images(items),
        labels=labels,
        columns=columns,
        weights=weights_of(items),
        origin=opened.part.origin(opened.split),
        is_held_out=opened.part.is_held_out(opened.split),
    )


def open_listed(files: Sequence[str]) -> tuple[LabelledImages, list[int]]:
    """Opens the files that users give with labels of their own. Also returns which were kept."""
    paths = [os.path.expanduser(file) for file in files]
    unreadable = glances.glance_at(paths)[1]
    _report(unreadable, len(set(paths)))
    kept = [index for index, path in enumerate(paths) if path not in unreadable]
    return LabelledImages([paths[index] for index in kept], origin="a list of files"), kept


def open_unlabelled(x: Data, are_named: bool = False) -> LabelledImages:
    """Opens the images to predict, in the order given. Results must line up, so none is skipped.

    Args:
        x: A list of image files, folders, zip archives and tables, or any one source.
        are_named: Whether each result will be shown with its file. A damaged image in a folder can
            then be skipped.
    """
    items: list[Item] = []
    in_folders: set[str] = set()
    with reading(x) as source:
        for given in source.data if isinstance(source.data, list | tuple) else [source.data]:
            found, is_folder = _unlabelled(replace(source, data=given))
            items += found
            in_folders.update(item.name for item in found if is_folder)
        if not items:
            raise ValueError(
                f"Expected an image, a folder or a table. Received: no image in {source}"
            )
        files = [item.input for item in items if isinstance(item.input, str)]
        unreadable = glances.glance_at(files)[1]
        for file in unreadable:
            if file not in in_folders:
                images.read_image(file)  # Raises the full error.
        if not are_named:
            lines = [f"{file}: {cause}" for file, cause in unreadable.items()]
            checks.refuse(f"Expected a readable image for each result. {_CURE}.", lines)
        _report(unreadable, len(set(files)))
    return _images([item for item in items if item.input not in unreadable])


def _unlabelled(source: Source) -> tuple[list[Item], bool]:
    """The images of one source, and whether it is a folder."""
    if source.is_path and not named.is_named(source.data):
        path = folders.existing(source.data, "an image, a folder of images or a table")
        if path.is_dir() and not (source.input or source.where):
            if source.split:
                names = [folder.name for folder in folders.subfolders(path)]
                path /= choose_split(names or [WHOLE], source.split, str(source)) or ""
            if files := list(folders.walk(path)):
                return [Item(file, None, file) for file in files], True
            survey.look(source, "images")  # Says what it holds instead.
        if path.is_file() and path.suffix.lower() not in SUFFIXES:
            return [Item(str(path), None, str(path))], False
    parts = survey.look(source, "images", whole=not source.split)
    name = choose_split(parts, source.split or "test", str(source))
    if name is None or parts[name].holds != "images":
        raise ValueError(f"Expected a split of images with no boxes. Received: {source}")
    return parts[name].read(None), False


def _checked_files(items: list[Item], kind: str) -> list[Item]:
    """Leaves out what cannot be read, and the few images that stand under two labels."""
    seen, unreadable = glances.glance_at([str(item.input) for item in items])
    kept = [item for item in items if item.input in seen]
    lost = {item.label for item in items} - {item.label for item in kept}
    _report(unreadable, len(seen) + len(unreadable), sorted(map(str, lost)))
    files = [str(item.input) for item in kept]
    labels = [item.label for item in kept]
    checks.check_masks(files, labels)
    if kind == "number":
        return kept
    names = list(map(archives.shown, files))
    copies = checks.contradicted(glances.identities(files, seen), labels, names)
    return [item for index, item in enumerate(kept) if index not in copies]


def _check_some(items: list[Item]) -> None:
    data = _images(items[:: len(items) // _SAMPLED + 1])
    arrays = ((name, data.read(index)) for index, name in enumerate(data.names))
    glances.check_content(
        {
            name: glances.at_image(Image.fromarray(image))
            for name, image in arrays
            if image.dtype == np.uint8 and image.shape[2:] == (3,) and image.size
        }
    )


def _images(items: Sequence[Item]) -> LabelledImages:
    """Names a file from an archive by its place in there, not in the temporary folder."""
    inputs = [item.input for item in items]
    names = [archives.shown(own.input) if isinstance(own.input, str) else own.name for own in items]

    def read(index: int) -> np.ndarray:
        given = inputs[index]
        return images.read_image(given) if isinstance(given, str) else given()

    return LabelledImages(names, reader=None if names == inputs else read)


def _report(unreadable: dict[str, str], count: int, lost_classes: Sequence[str] = ()) -> None:
    lines = [f"{archives.shown(file)}: {cause}" for file, cause in unreadable.items()]
    share = f"{len(lines):,} of {count:,} images"
    if lines and len(lines) == count:
        raise ValueError(f"{share} cannot be read. {_CURE}. Received:{listed(lines)}")
    if 2 * len(lines) > count:
        checks.refuse(f"{share} cannot be read. {_CURE}.", lines)
    lost = f", which leaves none in the classes {str(lost_classes)[:200]}" if lost_classes else ""
    warn_of(f"Skipped {share} as unreadable{lost}. {_CURE}", lines)
