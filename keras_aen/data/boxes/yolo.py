"""The layouts of YOLO data: finds each split's images, and the label file of each."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from keras_aen.data import documents
from keras_aen.data.boxes import yolo_config
from keras_aen.data.boxes.repair import Annotation, Reader, Repairs
from keras_aen.data.boxes.yolo_config import Config
from keras_aen.data.boxes.yolo_labels import MAX_BYTES, is_line, read_objects, read_one_file
from keras_aen.data.folders import (
    IMAGE_FOLDERS,
    files_in,
    has_images,
    images_under,
    split_subfolders,
    subfolder,
    subfolders,
)
from keras_aen.data.splits import WHOLE, split_in
from keras_aen.data.strings import folded, read_text

_SNIFFED = 200


def from_config(config: Config) -> dict[str, Reader]:
    """A split whose images are gone is left out, except for training, where that is an error."""
    if not any(split_in(name) == "train" or name == "default" for name in config.places):
        found = in_folder(config.root, None, config)
        if found or not config.places:
            return found
    there = {
        name: split_in(name) == "train" or any(_is_there(place, config) for place in places)
        for name, places in config.places.items()
    }
    gone = [name for name in there if not there[name]]
    return {name: partial(_read_split, config, name, gone) for name in there if there[name]}


def has_labels(config: Config) -> bool:
    """Tells a detection set from class folders that have a `data.yaml` too."""
    places = filter(None, (config.find(own[0]) for own in config.places.values()))
    for place in places:
        first = next(images_under(place), None) if place.is_dir() else None
        if not place.is_dir() or (first and _holds_labels(_label_folder(first.parent))):
            return True
    return False


def in_folder(root: Path, images: Path | None, config: Config | None = None) -> dict[str, Reader]:
    """Reads `images/` with `labels/`, or text files beside their images."""
    labels = subfolder(root, "labels", "annotations") or root
    pictures = images or subfolder(root, *IMAGE_FOLDERS) or root
    if (one_file := root / "_annotations.txt").is_file():
        return {WHOLE: partial(read_one_file, one_file, config or _config_around(root))}
    for folder in dict.fromkeys((labels, pictures)):
        if _holds_labels(folder):
            return {WHOLE: partial(_read_folder, pictures, folder, config or _config_around(root))}
    parts: dict[str, Reader] = {}
    for folder in split_subfolders(labels):
        if labels != root and _holds_labels(folder):
            config = config or _config_around(root)
            parts[folder.name] = partial(_read_folder, pictures / folder.name, folder, config)
        elif labels == root and config:
            for read in in_folder(folder, images, config).values():
                parts[folder.name] = read
    if not parts and labels != root and any(map(_holds_labels, subfolders(labels))):
        return {WHOLE: partial(_read_folder, pictures, labels, config or _config_around(root))}
    if labels == root and not split_subfolders(root) and _has_sessions(root):
        return {WHOLE: partial(_read_folder, root, None, config or _config_around(root))}
    return parts


def _is_there(written: str, config: Config) -> bool:
    if (place := config.find(written)) is None or place.is_dir():
        return bool(place and has_images(place))
    lines = read_text(place, MAX_BYTES)[0].strip().splitlines()
    spread = lines[:: len(lines) // _SNIFFED + 1]
    return any(_listed_image(line.strip(), place, config) for line in spread if line.strip())


def _has_sessions(root: Path) -> bool:
    """Whether several sub-folders were labelled, each by itself."""
    labelled = (f for f in subfolders(root) if _holds_labels(subfolder(f, "labels") or f))
    return bool(next(labelled, None) and next(labelled, None))


def _config_around(root: Path) -> Config:
    """One split of a data set may be passed alone, with the names a level above it."""
    above = [root.absolute().parent] if split_in(root.absolute().name) else []
    for folder in (root, subfolder(root, "labels", *IMAGE_FOLDERS), *above):
        if folder and (names := yolo_config.names_in(folder)):
            return yolo_config.bare(root, names)
    for path in (file for folder in above for file in files_in(folder, *yolo_config.SUFFIXES)):
        if yolo_config.is_config(path):
            return yolo_config.read_config(path)
    return yolo_config.bare(root)


def _holds_labels(folder: Path) -> bool:
    files = files_in(folder, ".txt") if folder.is_dir() else []
    spread = files[:: len(files) // _SNIFFED + 1]
    return any(is_line(documents.start_of(file)) for file in spread)


def _label_folder(images: Path) -> Path:
    """The last `images` in the path becomes `labels`, if there is such a folder."""
    parts = images.parts
    for index in reversed(range(len(parts))):
        if parts[index].lower() in IMAGE_FOLDERS:
            top = subfolder(Path(*parts[:index]), "labels")
            if top and (labels := top.joinpath(*parts[index + 1 :])).is_dir():
                return labels
    return images


def _read_split(config: Config, name: str, gone: list[str], repairs: Repairs) -> list[Annotation]:
    for other in gone:
        if split_in(name) != "train" or split_in(other) != "test":  # Learning needs no test images.
            repairs.note("split left out, with no images", f"{other!r} in '{config.path}'")
    annotations: list[Annotation] = []
    for written in dict.fromkeys(config.places[name]):
        if (place := config.find(written)) is None:
            raise ValueError(
                f"Expected `{name}` to be a folder of images, or a file that lists them. Correct "
                f"the path. Received: '{config.path}', with {written[:200]!r}, which is not there"
            )
        if place.is_dir():
            annotations += _read_folder(place, None, config, repairs)
            continue
        lines = dict.fromkeys(map(str.strip, read_text(place, MAX_BYTES)[0].splitlines()))
        files = {line: _listed_image(line, place, config) for line in lines if line}
        annotations += [Annotation(f"'{k[:200]}'", None, None) for k, f in files.items() if not f]
        found = dict.fromkeys(filter(None, files.values()))
        folders = {folder: _label_folder(folder) for folder in {file.parent for file in found}}
        annotations += _paired(found, folders, config, repairs)[0]
    return annotations


def _listed_image(line: str, listing: Path, config: Config) -> Path | None:
    return config.find(line, listing.parent) if len(line) < 4096 else None


def _read_folder(
    images: Path, labels: Path | None, config: Config, repairs: Repairs
) -> list[Annotation]:
    files = list(images_under(images))
    folders = {
        folder: labels / folder.relative_to(images) if labels else _label_folder(folder)
        for folder in {images, *(file.parent for file in files)}
    }
    annotations, unused = _paired(files, folders, config, repairs)
    for file in unused:
        if not yolo_config.is_name_file(file) and is_line(documents.start_of(file)):
            annotations.append(Annotation(f"'{file}'", None, None))
    return annotations


def _paired(
    images: Iterable[Path], folders: dict[Path, Path], config: Config, repairs: Repairs
) -> tuple[list[Annotation], list[Path]]:
    """Also returns the text files that no image has. `folders` gives the labels' by the images'."""
    texts = {
        (folder, folded(file.stem)): file
        for folder in set(folders.values())
        if folder.is_dir()
        for file in files_in(folder, ".txt")
    }
    configs = {
        folder: yolo_config.for_labels_in(folder, config, repairs)
        for folder in sorted({folder for folder, _ in texts})
    }
    annotations = []
    used: dict[Path, Path] = {}
    for image in images:
        folder = folders[image.parent]
        exact = folder / f"{image.stem}.txt"
        file = exact if os.path.isfile(exact) else texts.get((folder, folded(image.stem)))
        annotation = Annotation(f"'{file or image}'", str(image), None, relative=True)
        if file is None:
            repairs.note("image with no label file, taken as background", annotation.source)
        elif used.setdefault(file, image) != image:
            raise ValueError(
                f"Expected one image for '{file}'. Rename or remove the other. "
                f"Received: '{used[file]}' and '{image}'"
            )
        else:
            annotation.objects = read_objects(file, configs.get(folder, config), repairs)
        annotations.append(annotation)
    if not all(own.names for own in configs.values()):
        repairs.note(
            "set with no data.yaml or classes.txt, so numbers are its classes", f"'{config.root}'"
        )
    return annotations, sorted(file for file in texts.values() if file not in used)
