"""YOLO labels: a text file an image, with a line of class, centre, width and height a box."""

import os
import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from keras_aen.data import documents
from keras_aen.data.boxes import regions, yolo_config
from keras_aen.data.boxes.repair import Annotation, Marked, Reader, Repairs
from keras_aen.data.boxes.yolo_config import Config, Names
from keras_aen.data.finder import ImageFinder
from keras_aen.data.folders import (
    IMAGE_FOLDERS,
    files_in,
    images_under,
    split_subfolders,
    subfolder,
    subfolders,
)
from keras_aen.data.splits import WHOLE, split_in
from keras_aen.data.strings import folded, number, read_text

MAX_BYTES = 100_000_000

_LINE = re.compile(r"\d+(\.0+)?([ \t,]+-?[\d.][\d.e+-]*){4}", re.I)
_SNIFFED = 200


def from_config(config: Config) -> dict[str, Reader]:
    """A split whose images are gone is left out, except for training, where that is an error."""
    if not any(split_in(name) == "train" or name == "default" for name in config.places):
        found = in_folder(config.root, None, config)
        if found or not config.places:
            return found
    there = {
        name: any(map(config.find, places)) or split_in(name) == "train"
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
        return {WHOLE: partial(_read_one_file, one_file, config or _config_around(root))}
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
    return parts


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
    return any(_LINE.match(documents.start_of(file)[:200]) for file in spread)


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
        repairs.note("split left out, with no such folder", f"{other!r} in '{config.path}'")
    annotations: list[Annotation] = []
    for written in dict.fromkeys(config.places[name]):
        if (place := config.find(written)) is None:
            raise ValueError(
                f"Expected `{name}` to be a folder of images, or a file that lists them. Correct "
                f"the path. Received: '{config.path}', with {written[:200]!r}, which is not there"
            )
        if place.is_dir():
            place = subfolder(place, *IMAGE_FOLDERS) or place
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
        if not yolo_config.is_name_file(file) and _LINE.match(documents.start_of(file)[:200]):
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
            annotation.objects = _objects(file, config, repairs)
        annotations.append(annotation)
    if not config.names:
        repairs.note(
            "set with no data.yaml or classes.txt, so numbers are its classes", f"'{config.root}'"
        )
    return annotations, sorted(file for file in texts.values() if file not in used)


def _objects(file: Path, config: Config, repairs: Repairs) -> list[Marked]:
    objects, source, seen = [], f"'{file}'", set()
    for count, line in enumerate(read_text(file, MAX_BYTES // 10)[0].splitlines(), 1):
        if not (cells := tuple(line.split())):
            continue
        cells = tuple(cells[0].split(",")) if len(cells) == 1 else cells
        if cells in seen:
            repairs.note("repeated box dropped", source)
            continue
        seen.add(cells)
        try:
            label, *values = (number(cell.rstrip(",")) for cell in cells)
            objects.append(
                Marked(_box(values, config, source, repairs), _name(label, config.names))
            )
        except ValueError as error:
            raise ValueError(
                "Expected a class's number, then a box's centre x and y, width and height, each "
                f"from 0 to 1. Correct the line. Received: {source}, line {count}: {error}"
            ) from error
    return objects


def _box(values: list[float], config: Config, source: str, repairs: Repairs) -> Sequence[float]:
    if len(values) < 4:
        raise ValueError(f"it has {len(values) + 1} numbers")
    is_outline = len(values) > 4 and not len(values) % 2 and not config.keypoints
    is_outline = is_outline and 2 not in values  # Only a key point's visibility is 2.
    if not all(-0.5 <= value <= 1.5 for value in (values if is_outline else values[:4])):
        raise ValueError("its numbers are not shares of the image's size")
    if is_outline:
        return regions.around(values, source, repairs)
    repairs.note("score or key points dropped from a box", source, len(values) > 4)
    return regions.from_centre(*values[:4])


def _name(label: float, names: Names) -> str:
    if not label.is_integer() or label < 0 or (names and int(label) not in names):
        raise ValueError(f"no class has the number {label:g}")
    return names.get(int(label), str(int(label)))


def _read_one_file(path: Path, config: Config, repairs: Repairs) -> list[Annotation]:
    """Roboflow's export for Keras has a line an image: its name, and `x1,y1,x2,y2,class` a box."""
    finder, annotations = ImageFinder([path.parent]), []
    for count, line in enumerate(read_text(path, MAX_BYTES)[0].splitlines(), 1):
        if not (cells := line.split()):
            continue
        annotation = Annotation(f"'{cells[0][:200]}' in '{path}'", finder.by_name(cells[0]), None)
        try:
            for x1, y1, x2, y2, label in (map(number, cell.split(",")) for cell in cells[1:]):
                annotation.objects.append(Marked((x1, y1, x2, y2), _name(label, config.names)))
        except ValueError as error:
            raise ValueError(
                "Expected an image's name, then x1,y1,x2,y2,class for each box. Correct the line. "
                f"Received: '{path}', line {count}: {error}"
            ) from error
        annotations.append(annotation)
    return annotations
