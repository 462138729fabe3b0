"""One way in to every source of images with classes."""

import dataclasses
import os
from collections.abc import Callable, Sequence

import numpy as np

from keras_aen.aliases import Data
from keras_aen.data import archives, folders, images, named, survey
from keras_aen.data.checks import Evidence, check_images
from keras_aen.data.folders import existing
from keras_aen.data.glances import glance_at
from keras_aen.data.label_sets import Label, Pairs, gathered
from keras_aen.data.layout import Layout
from keras_aen.data.splits import choose_split
from keras_aen.data.strings import listed, warn_of
from keras_aen.data.tables import in_memory, records
from keras_aen.data.tables.image_labels import labelled_splits, listed_files
from keras_aen.data.tables.image_table import open_table
from keras_aen.data.texts import refusing_texts
from keras_aen.data.unread import unread_files


@dataclasses.dataclass(frozen=True, repr=False)
class LabelledImages:
    """Images that are read on demand, from any thread.

    Args:
        names: The path of each image, or its id in a named data set.
        labels: The class of each image, or a row of 0 and 1 for each where an image can have
            several. None for images to predict.
        reader: Gives the image at an index, where `names` are not paths.
        columns: The classes that the columns of such rows stand for.
        origin: Where they were found, in words for users.
        evidence: What `check` goes by.
    """

    names: Sequence[str]
    labels: Sequence[Label] | np.ndarray | None = None
    reader: Callable[[int], np.ndarray] | None = None
    columns: Sequence[Label] | None = None
    origin: str = dataclasses.field(default="", compare=False)
    evidence: Evidence = dataclasses.field(default_factory=Evidence, compare=False)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        classes = self.columns or set(() if self.labels is None else self.labels)
        return f"<LabelledImages images={len(self)} classes={len(classes)}>"

    def read(self, index: int) -> np.ndarray:
        """Returns an image as a uint8 RGB array of shape `(height, width, 3)`."""
        return self.reader(index) if self.reader else images.read_image(self.names[index])

    def check(self) -> None:
        """Warns of empty images, copied classes and unread labels."""
        check_images(self.names, self.labels, self.evidence, self.reader)


def brings_labels(x: object) -> bool:
    """Tells whether `x` is a source that `open_labelled` takes."""
    return (
        isinstance(x, str | os.PathLike) or in_memory.is_frame(x) or bool(in_memory.hub_splits(x))
    )


@refusing_texts
def open_labelled(source: Data, split: str, multi_label: bool = False) -> LabelledImages | None:
    """Opens images with their classes. Those that cannot be read are skipped with a warning.

    Args:
        source: A path, `tfds:NAME`, a DataFrame or a Hugging Face data set.
        split: `"train"`, `"validation"`, `"test"` or another that the source has. A source with no
            splits serves whole as `"train"` and as `"test"`. The validation split stands in for a
            missing test split.
        multi_label: Whether an image may have no class, even if none has two.

    Returns:
        The images, or None if `split` is `"validation"` and the source has no such split.
    """
    if splits := in_memory.hub_splits(source):
        return _open_hub(dict(splits), split, multi_label)
    if in_memory.is_frame(source):
        text, path = "the DataFrame", None
        found = Layout("a DataFrame", labels=labelled_splits(in_memory.frame_images(source)))
    elif (text := os.fspath(source)).startswith(named.PREFIX):
        if (part := named.open_named(text, split)) is None:
            return None
        origin = f"the split '{part.split}' of '{text}'"
        return LabelledImages(part.names, part.labels, part.read, origin=origin)
    else:
        found = survey.look_for_labels(path := existing(source, survey.FORMS))
    if (name := choose_split(found.labels, split, text)) is None:
        return None
    pairs = found.labels[name]()
    seen, unreadable = glance_at([file for file, _ in pairs])
    kept = [pair for pair in pairs if pair[0] not in unreadable]
    lost = sorted(map(str, {label for _, label in pairs} - {label for _, label in kept}))
    _report(unreadable, len(kept), lost)
    data = _gathered(kept, multi_label)
    classes = data.columns or sorted(set(data.labels), key=str)  # type: ignore[arg-type]
    unread = unread_files(path, found, name, dict(kept), classes) if path else ()
    evidence = Evidence(seen, unread)
    return _of_files(dataclasses.replace(data, origin=found.origin(name), evidence=evidence))


def open_listed(files: Sequence[str]) -> tuple[LabelledImages, list[int]]:
    """Opens the files that users give with labels of their own. Also returns which were kept."""
    paths = [os.path.expanduser(file) for file in files]
    seen, unreadable = glance_at(paths)
    kept = [index for index, path in enumerate(paths) if path not in unreadable]
    _report(unreadable, len(kept))
    names = [paths[index] for index in kept]
    return LabelledImages(names, origin="a list of files", evidence=Evidence(seen)), kept


@refusing_texts
def open_unlabelled(sources: Data) -> LabelledImages:
    """Opens images to predict, in the order given.

    Args:
        sources: A list of image files, folders and zip archives (all the images in each, sorted)
            and tables (the files of each, in the order of its rows); or one of these; or a
            DataFrame or a Hugging Face data set. An image that cannot be read is an error if it is
            named here or in a DataFrame, and is otherwise skipped with a warning.
    """
    if splits := in_memory.hub_splits(sources):
        hub = in_memory.HubImages(splits[choose_split(splits, "test", "the data set") or ""])
        return LabelledImages([f"row {index}" for index in range(len(hub))], None, hub.read)
    expected = "an image, a folder of images or a table that lists images"
    if in_memory.is_frame(sources):  # Results must line up with its rows.
        sources = listed_files(in_memory.frame_images(sources), skip_missing=False)
    elif isinstance(sources, str | os.PathLike):
        sources = [sources]
    if not sources:
        raise ValueError(f"Expected {expected}. Received: sources={sources!r}")
    files: list[str] = []
    direct: list[str] = []
    for path in [existing(source, expected) for source in sources]:
        if path.is_dir():
            if not (found := [str(file) for file in folders.images_under(path)]):
                raise ValueError(f"Expected {expected}. Received: '{path}', with no images")
            files += found
        elif path.suffix.lower() in records.SUFFIXES:
            files += listed_files(open_table(path))
        else:
            files.append(str(path))
            direct.append(str(path))
    seen, unreadable = glance_at(files)
    for file in direct:
        if file in unreadable:
            images.check_image(file)  # Raises the full error.
    kept = [file for file in files if file not in unreadable]
    _report(unreadable, len(kept))
    return _of_files(LabelledImages(kept, evidence=Evidence(seen)))


def _open_hub(splits: dict[str, Data], split: str, multi_label: bool) -> LabelledImages | None:
    while (name := choose_split(splits, split, "the data set")) is not None:
        hub = in_memory.HubImages(splits.pop(name))
        rows = {f"row {i}": (i, label) for i, label in enumerate(hub.labels())}
        if pairs := [(row, label) for row, (_, label) in rows.items() if label is not None]:
            break
    else:
        return None
    warn_of("Skipped rows that have no label", [r for r, (_, own) in rows.items() if own is None])
    data = _gathered(pairs, multi_label)
    return dataclasses.replace(
        data,
        reader=lambda index: hub.read(rows[data.names[index]][0]),
        origin=f"the split '{name}' of " * bool(name) + "a Hugging Face data set",
    )


def _gathered(pairs: Pairs, multi_label: bool) -> LabelledImages:
    kept, labels, columns = gathered(pairs, multi_label, "images")
    return LabelledImages([pairs[index][0] for index in kept], labels, columns=columns)


def _of_files(data: LabelledImages) -> LabelledImages:
    """Names a file from an archive by its place in there, not in the temporary folder."""
    files = data.names
    if (names := list(map(archives.shown, files))) == files:
        return data
    seen = {name: data.evidence.glances[file] for name, file in zip(names, files, strict=True)}
    return dataclasses.replace(
        data,
        names=names,
        reader=lambda index: images.read_image(files[index]),
        evidence=dataclasses.replace(data.evidence, glances=seen),
    )


def _report(unreadable: dict[str, str], kept: int, lost_classes: Sequence[str] = ()) -> None:
    lines = [f"{file}: {cause}" for file, cause in unreadable.items()]
    cure = "Check the paths, replace damaged files, and convert other formats to JPEG or PNG"
    if not kept:
        raise ValueError(f"Expected images that can be read. {cure}. Received:{listed(lines)}")
    lost = f", which leaves none in the classes {lost_classes}" if lost_classes else ""
    warn_of(
        f"Skipped {len(lines)} of {len(lines) + kept} images as unreadable{lost}. {cure}", lines
    )
