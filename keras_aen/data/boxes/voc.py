"""Pascal VOC folders: an XML file an image."""

import os
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.flags import flags_of
from keras_aen.data.boxes.repair import Annotation, Marked, Reader, Repairs
from keras_aen.data.finder import ImageFinder
from keras_aen.data.folders import (
    IMAGE_FOLDERS,
    files_in,
    images_under,
    path_parts,
    split_subfolders,
    subfolder,
    subfolders,
)
from keras_aen.data.images import has_image_suffix
from keras_aen.data.splits import WHOLE, split_named
from keras_aen.data.strings import composed, decode, number, read_at_most

MAX_BYTES = 10_000_000
MAX_DEPTH = 8

_FOLDERS = ("annotations", "annotation", "annots", "xmls", "xml", "labels")


def in_folder(root: Path, images: Path | None, whole: bool) -> dict[str, Reader]:
    """Returns a reader for each split, or with `whole` one for all. None without XML files."""
    for top in filter(None, (*(subfolder(root, name) for name in _FOLDERS), root)):
        if files := _xml_files(top, 0 if top == root else MAX_DEPTH):
            break
    else:
        return {}
    pictures = images or subfolder(root, *IMAGE_FOLDERS) or root
    read = partial(_read_folder, top, images or root, pictures)
    if sets := {} if whole else _image_sets(root):
        return {name: partial(read, files, listing) for name, listing in sets.items()}
    splits = [] if whole or files_in(top, ".xml") else split_subfolders(top)
    parts = {folder.name: [f for f in files if f.is_relative_to(folder)] for folder in splits}
    return {name: partial(read, own, None) for name, own in (parts or {WHOLE: files}).items()}


def _xml_files(folder: Path, depth: int) -> list[Path]:
    inner = [path for path in subfolders(folder) if not path.is_symlink()] if depth else []
    return files_in(folder, ".xml") + [f for path in inner for f in _xml_files(path, depth - 1)]


def _image_sets(root: Path) -> dict[str, Path]:
    """The files that list each split's images, by name."""
    sets = subfolder(root, "imagesets")
    files = files_in(subfolder(sets, "main") or sets, ".txt") if sets else []
    # VOC also has a list for each class, such as `cat_train.txt`.
    return {file.stem: file for file in files if "_" not in file.stem or split_named(file.stem)}


def _read_folder(
    top: Path, root: Path, pictures: Path, files: list[Path], listing: Path | None, repairs: Repairs
) -> list[Annotation]:
    """XML files in sub-folders of `top` have their images in the same ones of `pictures`."""
    mirrors = {file.parent: pictures / file.parent.relative_to(top) for file in files}
    is_mirrored = any(own.is_dir() for folder, own in mirrors.items() if folder != top)
    finders = {
        folder: ImageFinder([own, folder] if is_mirrored and folder != top else [root, folder])
        for folder, own in mirrors.items()
    }
    if listing is not None:
        files = _listed(listing, top, files, repairs)
    annotations = [_read(file, finders[file.parent], repairs) for file in files]
    if listing is None:
        described = {annotation.image for annotation in annotations}
        for image in _images_near({os.path.dirname(i) for i in described if i}):
            # Its objects may be unlabelled rather than absent.
            repairs.note("image skipped, with no XML file", f"'{image}'", image not in described)
    return annotations


def _images_near(folders: set[str]) -> list[str]:
    """The images beside those that have an XML file, and under them if that is all they hold."""
    found: set[str] = set()
    for folder in map(Path, folders):
        if folder.name.lower() in IMAGE_FOLDERS and not split_subfolders(folder):
            found.update(map(str, images_under(folder)))
        else:
            found.update(str(folder / n) for n in os.listdir(folder) if _is_photo(n))
    return sorted(found)


def _is_photo(name: str) -> bool:
    return has_image_suffix(name) and not name.startswith(".")


def _listed(listing: Path, top: Path, files: list[Path], repairs: Repairs) -> list[Path]:
    by_path = {composed(f.relative_to(top).with_suffix("").as_posix()): f for f in files}
    by_stem: dict[str, Path | None] = {}
    for file in files:
        by_stem[composed(file.stem)] = None if composed(file.stem) in by_stem else file
    try:
        text = decode(read_at_most(listing, 10 * MAX_BYTES), "latin-1")[0].replace("\ufeff", "")
    except UnicodeDecodeError as error:
        raise ValueError(f"Expected a name on each line. Received: '{listing}'") from error
    chosen = []
    for line in filter(None, (composed(line.strip().strip('"')) for line in text.splitlines())):
        path = "/".join((*path_parts(line)[:-1], _stem(line)))
        if found := by_path.get(path) or by_stem.get(_stem(line)):
            chosen.append(found)
        else:
            repairs.note("image skipped, listed but with no XML file", f"'{line[:200]}'")
    return list(dict.fromkeys(chosen))


def _stem(written: str) -> str:
    name = _file_name(written)
    return name.rpartition(".")[0] if has_image_suffix(name) or name.endswith(".xml") else name


def _file_name(written: str) -> str:
    return written.replace("\\", "/").rpartition("/")[2]


def _read(path: Path, finder: ImageFinder, repairs: Repairs) -> Annotation:
    source = f"'{path}'"
    root, guessed = _parse(path)
    written = _text(root, "filename")
    # Files are renamed in pairs, which leaves <filename> behind. So the XML file's own name wins.
    image = finder.by_stem(path.stem, _file_name(written))
    if image and written and composed(_stem(written)).lower() != composed(path.stem).lower():
        repairs.note("<filename> overruled by the XML file's name", source)
    image = image or finder.by_name(written) or finder.by_name(_text(root, "path"))
    sides = [_number(root, f"size/{side}", source, "0") for side in ("width", "height")]
    annotation = Annotation(source, image, (sides[0], sides[1]))
    for element in root.iterfind("object"):
        if not len(element):
            continue
        if not (label := composed(_text(element, "name"))):
            raise ValueError(f"Expected a <name> in each <object>. Add it. Received: {source}")
        if guessed and not label.isascii():
            repairs.note("class name read as Windows-1252", f"{source} ({label[:40]!r})")
        corners = [
            _number(element, f"bndbox/{key}", source) for key in ("xmin", "ymin", "xmax", "ymax")
        ]
        attributes = {child.tag: child.text for child in element}
        for extra in element.iterfind("attributes/attribute"):  # CVAT's.
            attributes[_text(extra, "name")] = _text(extra, "value")
            if _text(extra, "name") == "rotation":
                degrees = _number(extra, "value", source, "0")
                corners = list(regions.rotated(corners, degrees, source, repairs))
        annotation.objects.append(Marked(corners, label, *flags_of(attributes, source, repairs)))
    return annotation


def _parse(path: Path) -> tuple[ElementTree.Element, bool]:
    root, guessed = documents.read_xml(path, MAX_BYTES)
    if root.tag.rpartition("}")[2].lower() != "annotation":
        raise ValueError(
            "Expected Pascal VOC's <annotation>. Convert the file, or move it away. "
            f"Received: '{path}', with <{root.tag[:80]}>"
        )
    return root, guessed


def _text(element: ElementTree.Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number(element: ElementTree.Element, path: str, source: str, default: str = "") -> float:
    text = _text(element, path) or default
    try:
        return number(text)
    except ValueError:
        raise ValueError(
            f"Expected a number in <{path}>, such as 12.5. Correct it. Received: {source}, with "
            f"{repr(text[:40]) if text else 'none'}"
        ) from None
