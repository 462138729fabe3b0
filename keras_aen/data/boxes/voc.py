"""Pascal VOC folders: an XML file an image."""

import os
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.repair import Annotation, Reader, Repairs
from keras_aen.data.finder import ImageFinder, path_parts, stem_of
from keras_aen.data.folders import files_in, loose_files, split_subfolders, subfolder, walk
from keras_aen.data.splits import WHOLE, split_named
from keras_aen.data.strings import composed, folded, number, read_text

MAX_BYTES = 10_000_000

_FOLDERS = ("annotations", "annotation", "annots", "xmls", "xml", "labels")


def in_folder(root: Path, images: Path | None, whole: bool) -> dict[str, Reader]:
    """Returns a reader for each split, or with `whole` one for all. None without XML files."""
    for top in filter(None, (subfolder(root, name) for name in _FOLDERS)):
        if files := [Path(file) for file in walk(top, lambda path: path.lower().endswith(".xml"))]:
            break
    else:
        top, files = root, files_in(root, ".xml")
    starts = (documents.start_of(file).lower() for file in files[:20])
    if not files or (top == root and all("<annotation" not in start for start in starts)):
        return {}
    read = partial(_read_folder, top, ImageFinder(images or root))
    if sets := {} if whole else _image_sets(root):
        return {name: partial(read, files, listing) for name, listing in sets.items()}
    splits = [] if whole or files_in(top, ".xml") else split_subfolders(top)
    parts = {folder.name: [f for f in files if f.is_relative_to(folder)] for folder in splits}
    return {name: partial(read, own, None) for name, own in (parts or {WHOLE: files}).items()}


def _image_sets(root: Path) -> dict[str, Path]:
    """The files that list each split's images, by name."""
    sets = subfolder(root, "imagesets")
    files = files_in(subfolder(sets, "main") or sets, ".txt") if sets else []
    # VOC also has a list for each class, such as `cat_train.txt`.
    return {file.stem: file for file in files if "_" not in file.stem or split_named(file.stem)}


def _read_folder(
    top: Path, finder: ImageFinder, files: list[Path], listing: Path | None, repairs: Repairs
) -> list[Annotation]:
    by_name = {file.relative_to(top).with_suffix("").as_posix(): file for file in files}
    if listing is not None:
        by_name = {name: by_name[name] for name in _listed(listing, list(by_name), repairs)}
    annotations = [_read(file, repairs) for file in by_name.values()]
    written = [str(annotation.image) for annotation in annotations]
    # Files are renamed in pairs, which leaves <filename> behind. So the XML file's own name wins.
    own_names = [
        name + given[len(stem_of(given)) :] if stem_of(given) == file.stem else name
        for (name, file), given in zip(by_name.items(), written, strict=True)
    ]
    split = split_named(listing.stem) if listing else None
    found = finder.locate(own_names, split)
    renamed = [
        given if stem_of(given) != file.stem else name
        for (name, file), given in zip(by_name.items(), written, strict=True)
    ]
    others = finder.locate(renamed, split) if None in found else found
    taken = set(found)
    for annotation, file, other in zip(annotations, found, others, strict=True):
        if file and folded(stem_of(annotation.image or "")) not in ("", folded(Path(file).stem)):
            repairs.note("<filename> overruled by the XML file's name", annotation.source)
        annotation.image = file or (None if other in taken else other)
    described = {annotation.image for annotation in annotations}
    for folder in () if listing else sorted({os.path.dirname(f) for f in described if f}):
        for image in (os.path.join(folder, name) for name in loose_files(Path(folder))):
            # Its objects may be unlabelled rather than absent.
            repairs.note("image skipped, with no XML file", f"'{image}'", image not in described)
    return annotations


def _listed(listing: Path, names: list[str], repairs: Repairs) -> list[str]:
    """Those of the XML files' `names` that a list has, in full or by their last part."""
    known: dict[str, str | None] = {}
    for name in names:
        stem = composed(name.rpartition("/")[2])
        known[stem] = None if stem in known else name
    known |= {composed(name): name for name in names}
    chosen = []
    for line in read_text(listing, 10 * MAX_BYTES).splitlines():
        path = stem_of("/".join(path_parts(composed(line.strip().strip('"'))))).removesuffix(".xml")
        if found := known.get(path) or known.get(path.rpartition("/")[2]):
            chosen.append(found)
        elif path:
            repairs.note("image skipped, listed but with no XML file", f"'{line[:200]}'")
    return chosen


def _read(path: Path, repairs: Repairs) -> Annotation:
    """Its `image` is the name that the file gives."""
    source = f"'{path}'"
    root = documents.read_xml(path, MAX_BYTES)
    if root.tag.rpartition("}")[2].lower() != "annotation":
        raise ValueError(
            "Expected Pascal VOC's <annotation>. Convert the file, or move it away. "
            f"Received: {source}, with <{root.tag[:80]}>"
        )
    name = "".join(path_parts(_text(root, "filename") or _text(root, "path"))[-1:])
    width, height = (_number(root, f"size/{side}", source, "0") for side in ("width", "height"))
    annotation = Annotation(source, name, (width, height))
    for element in filter(len, root.iterfind("object")):
        if not (label := composed(_text(element, "name"))):
            raise ValueError(f"Expected a <name> in each <object>. Add it. Received: {source}")
        keys = ("xmin", "ymin", "xmax", "ymax")
        corners = [_number(element, f"bndbox/{key}", source) for key in keys]
        attributes = {child.tag: child.text for child in element}
        for extra in element.iterfind("attributes/attribute"):  # CVAT's.
            attributes[_text(extra, "name")] = _text(extra, "value")
            if _text(extra, "name") == "rotation":
                degrees = _number(extra, "value", source, "0")
                corners = list(regions.rotated(corners, degrees, source, repairs))
        annotation.add(corners, label, attributes, repairs)
    return annotation


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number(element: Element, path: str, source: str, default: str = "") -> float:
    text = _text(element, path) or default
    try:
        return number(text)
    except ValueError:
        raise ValueError(
            f"Expected a number in <{path}>, such as 12.5. Correct it. Received: {source}, with "
            f"{repr(text[:40]) if text else 'none'}"
        ) from None
