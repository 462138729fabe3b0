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
    split_subfolders,
    subfolder,
    subfolders,
    walk,
)
from keras_aen.data.splits import WHOLE, split_in
from keras_aen.data.strings import folded, read_text

_SNIFFED = 200


def config_in(root: Path, has_classes: bool) -> Config | None:
    """The file that describes a folder of YOLO data. Class folders may have a `data.yaml` too."""
    paths = list(filter(yolo_config.is_config, files_in(root, *yolo_config.SUFFIXES)))
    paths = [path for path in paths if path.stem.lower() == "data"][-1:] or paths
    configs = []
    for path in paths[:20]:
        try:
            config = yolo_config.read_config(path)
        except ValueError:
            # Without it, YOLO labels would be read with numbers for names.
            if not has_classes and in_folder(root, None, yolo_config.bare(root)):
                raise
            continue
        if _has_labels(config) or (not has_classes and in_folder(root, None, config)):
            configs.append(config)
    if len(configs) > 1:
        raise ValueError(
            "Cannot tell which file describes the data. Pass the one that you mean. "
            f"Received: {[config.path.name for config in configs]}"
        )
    return configs[0] if configs else None


def from_config(config: Config) -> dict[str, Reader]:
    """`learn` can do without a validation split whose images are gone."""
    if not any(split_in(name) == "train" or name == "default" for name in config.places):
        found = in_folder(config.root, None, config)
        if found or not config.places:
            return found
    return {
        name: partial(_read_split, config, name)
        for name, places in config.places.items()
        if split_in(name) != "validation" or any(map(config.find, places))
    }


def _has_labels(config: Config) -> bool:
    for place in filter(None, (config.find(own[0]) for own in config.places.values())):
        first = next(walk(place), None) if place.is_dir() else None
        if not place.is_dir() or (first and _holds_labels(_label_folder(Path(first).parent))):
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


def _read_split(config: Config, name: str, repairs: Repairs) -> list[Annotation]:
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
        lines = dict.fromkeys(map(str.strip, read_text(place, MAX_BYTES).splitlines()))
        files = {line: config.find(line[:4096], place.parent) for line in lines if line}
        annotations += [Annotation(f"'{k[:200]}'", None, None) for k, f in files.items() if not f]
        found = dict.fromkeys(filter(None, files.values()))
        folders = {folder: _label_folder(folder) for folder in {file.parent for file in found}}
        annotations += _paired(found, folders, config, repairs)[0]
    return annotations


def _read_folder(
    images: Path, labels: Path | None, config: Config, repairs: Repairs
) -> list[Annotation]:
    files = list(map(Path, walk(images)))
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
        folder: yolo_config.for_labels_in(folder, config)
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
