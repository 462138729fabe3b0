"""One look at a path: does it hold class folders, a table or boxes, and in which splits?"""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from keras_aen.data import archives, folders, images
from keras_aen.data.boxes import coco, cvat, tabular, voc, yolo, yolo_config
from keras_aen.data.class_folders import class_folders, class_splits, could_be_class
from keras_aen.data.folder_layout import folder_layout
from keras_aen.data.folders import files_in, subfolder
from keras_aen.data.layout import Layout, fail, joined, part_for, refuse_several
from keras_aen.data.splits import WHOLE, is_nondescript, split_folders, split_in
from keras_aen.data.tables import records
from keras_aen.data.tables.image_labels import labelled_splits
from keras_aen.data.tables.image_table import open_table
from keras_aen.data.tables.nearby import (
    MOST_TABLES,
    has_own_metadata,
    lists_other_images,
    tables_in,
)
from keras_aen.data.tables.targets import find_targets

FORMS = "class folders, a table of file and label, boxes, a zip archive of these, or 'tfds:NAME'"
BOX_FORMS = "boxes as Pascal VOC, COCO, YOLO, CVAT or Label Studio has them, or in a table"

_BOX_COLUMNS = "Name a table's columns file, label, xmin, ymin, xmax and ymax"
_DEEPEST = 4


def look(path: Path) -> Layout:
    """Class folders stay class folders, whatever XML or JSON files lie beside them."""
    search = _Search(None, whole=False, boxes_only=False)
    if path.is_file():
        return search.in_file(path)
    found = search.in_folder(path)
    return found or folder_layout(path, search.faults, _labels_in)


def look_for_labels(path: Path) -> Layout:
    found = look(path)
    if found.labels:
        return found
    if path.is_file() and found.form == "a table":  # Each image of a table of boxes has a label.
        with contextlib.suppress(ValueError):
            return Layout(found.form, labelled_splits(open_table(path))).at(path)
    raise ValueError(
        "Expected images with a class each. Use this data with a detection task. "
        f"Received: '{path}', which holds boxes ({found.form})"
    )


def look_for_boxes(path: Path, images: Path | None, whole: bool) -> Layout:
    """Args:
    images: The images' folder, if the user named one.
    whole: Whether to disregard the lists that divide a VOC folder into splits.
    """
    search = _Search(images, whole, boxes_only=True)
    found = search.in_file(path) if path.is_file() else search.in_folder(path)
    if found and found.boxes:
        return found
    if search.faults:
        raise search.faults[0]
    held = f"It holds:{folders.contents(path)}" if path.is_dir() else _BOX_COLUMNS
    raise ValueError(f"Expected {BOX_FORMS}. Received: '{path}', with no boxes. {held}")


@dataclass
class _Search:
    """Attributes:
    by_metadata: Whether the training split has shown that its metadata file gives the labels.
    faults: Why the files that might have been annotations were passed over.
    """

    images: Path | None
    whole: bool
    boxes_only: bool
    by_metadata: bool = False
    faults: list[ValueError] = field(default_factory=list)

    def in_file(self, path: Path, in_folder: bool = False) -> Layout:
        return self._in_file(path, in_folder).at(path)

    def in_folder(self, root: Path, depth: int = 0) -> Layout | None:
        """Returns None where nothing but the folders' names can give labels."""
        classes = [] if self.boxes_only else class_folders(root)
        if found := self._configured(root, bool(classes)):
            return found
        if classes and has_own_metadata(classes, self.by_metadata):
            search = replace(self, by_metadata=True)
            return (
                search._in_tables(root)
                if classes[0].parent == root
                else search._in_splits(root, depth)
            )
        if classes:
            # Beside a contest's table and its images, any other folder may look like a class.
            tables = [path for path in tables_in(root) if split_in(path.stem) == "train"]
            is_contest = any(lists_other_images(path, classes) for path in tables)
            return self._in_tables(root) if is_contest else None
        found = self._annotated(root) or self._in_tables(root)
        if found and found.guessed and _has_two_kinds(root):
            found = None
        if found or depth >= _DEEPEST:
            return found
        found = self._in_splits(root, depth)
        if not found and (inner := folders.lone_folder(root)):
            is_class = not folders.subfolders(inner) and not archives.is_archive(root)
            if self.boxes_only or not is_class or is_nondescript(inner.name):
                return self.in_folder(inner, depth + 1)
        return found

    def _in_file(self, path: Path, in_folder: bool) -> Layout:
        suffix = path.suffix.lower()
        if images.is_image(path):
            raise ValueError(f"Expected {FORMS}. Received: '{path}', a single image")
        if suffix in yolo_config.SUFFIXES:
            if parts := yolo.from_config(yolo_config.read_config(path)):
                return Layout("YOLO labels", boxes=parts)
            raise ValueError(f"Expected `train` to name a folder of images. Received: '{path}'")
        if suffix == ".xml":
            if not cvat.is_cvat(path):
                raise ValueError(
                    "Expected CVAT's <annotations>. For Pascal VOC, pass the folder. "
                    f"Received: '{path}'"
                )
            export = cvat.Export(path, self.images)
            if export.has_boxes:
                return Layout("a CVAT export", boxes=export.splits())
            return Layout("a CVAT export", labelled_splits(export.tags()))
        as_coco = Layout(
            "COCO annotations", boxes={WHOLE: partial(coco.read_file, path, self.images)}
        )
        if suffix == ".json" and not records.is_table(path):
            return as_coco
        if suffix == ".json" and coco.is_bare_list(path):
            return as_coco  # Its reader says what is missing.
        table = open_table(path, self.images)
        table.splits_by_folder = in_folder
        parts = tabular.splits(table)
        if parts or self.boxes_only:
            return Layout("a table", boxes=parts)
        targets = find_targets(table)
        return Layout("a table", labelled_splits(table, targets), guessed=targets.guessed)

    def _configured(self, root: Path, has_classes: bool) -> Layout | None:
        paths = files_in(root, *yolo_config.SUFFIXES)
        paths = [path for path in paths if path.stem == "data" or yolo_config.is_config(path)]
        paths = [path for path in paths if path.stem.lower() == "data"][-1:] or paths
        configs = []
        for path in paths[:MOST_TABLES]:
            try:
                config = yolo_config.read_config(path)
            except ValueError:
                # Without it, YOLO labels would be read with numbers for names.
                if not has_classes and yolo.in_folder(root, None, yolo_config.bare(root)):
                    raise
                continue
            if yolo.has_labels(config) or (not has_classes and yolo.in_folder(root, None, config)):
                configs.append(config)
        if len(configs) > 1:
            refuse_several([config.path for config in configs])
        parts = yolo.from_config(configs[0]) if configs else {}
        return Layout("YOLO labels", boxes=parts).at(configs[0].path) if parts else None

    def _annotated(self, root: Path) -> Layout | None:
        for folder in filter(None, (root, subfolder(root, "annotations"))):
            files = files_in(folder, ".xml")
            if files and len(files) <= MOST_TABLES and (own := list(filter(cvat.is_cvat, files))):
                return joined({path: self.in_file(path) for path in own})
        if parts := voc.in_folder(root, self.images, self.whole):
            return Layout("Pascal VOC annotations", boxes=parts).at(root)
        if parts := yolo.in_folder(root, self.images):
            return Layout("YOLO labels", boxes=parts).at(root)
        files = coco.json_files(root)
        return joined({path: self.in_file(path) for path in files}) if files else None

    def _in_tables(self, root: Path) -> Layout | None:
        found, failed = {}, {}
        for path in tables_in(root):
            try:
                if path.suffix.lower() == ".json" and not records.is_table(path):
                    raise ValueError(
                        "Expected COCO's `images` and `annotations`, or a list of records. "
                        f"Correct or convert the file. Received: '{path}'"
                    )
                layout = self.in_file(path, in_folder=True)
            except ValueError as error:
                split = split_in(path.stem)
                self.faults.insert(0 if split == "train" else len(self.faults), error)
                failed[split] = partial(fail, error)
                continue
            if layout.paths:
                found[path] = layout
        if not found:
            return None
        best = max((bool(own.boxes), not own.guessed) for own in found.values())
        layout = joined(
            {p: own for p, own in found.items() if (bool(own.boxes), not own.guessed) == best}
        )
        # A contest's `test.csv` has no labels, and that is no fault.
        lost = {"train", "validation"} - set(map(split_in, layout.paths))
        broken = {str(split): read for split, read in failed.items() if split and split in lost}
        if WHOLE in layout.paths or not broken:
            return layout
        if layout.boxes:
            return replace(layout, boxes={**broken, **layout.boxes})
        return replace(layout, labels={**broken, **layout.labels})

    def _in_splits(self, root: Path, depth: int) -> Layout | None:
        inner = replace(self, whole=True)
        found, failed = {}, {}
        for folder in folders.split_subfolders(root):
            known = len(self.faults)
            if layout := inner.in_folder(folder, depth + 1):
                found[folder.name] = layout
            elif len(self.faults) > known and split_in(folder.name) != "test":
                failed[folder.name] = partial(fail, self.faults[known])
        if not found:
            return None
        first = next((own for name, own in found.items() if split_in(name) == "train"), None)
        first = first or next(iter(found.values()))
        labels = {
            name: part_for(own.labels, name, root) for name, own in found.items() if own.labels
        }
        boxes = {name: part_for(own.boxes, name, root) for name, own in found.items() if own.boxes}
        paths = {name: next(iter(own.paths.values())) for name, own in found.items()}
        if first.boxes:
            return Layout(first.form, {}, {**failed, **boxes}, paths)
        for folder in folders.split_subfolders(root):
            if folder.name not in found and class_folders(folder):
                labels[folder.name] = part_for(class_splits(folder), folder.name, root)
        return Layout(first.form, {**failed, **labels}, {}, paths)


def _labels_in(folder: Path) -> Layout | None:
    """For a split that has no class folders, beside one that has."""
    found = _Search(None, whole=True, boxes_only=False).in_folder(folder, _DEEPEST - 1)
    return found if found and found.labels else None


def _has_two_kinds(root: Path) -> bool:
    """As `photos/` beside `drawings/`, which a table with no label column must not overrule."""
    filled = [path.name for path in folders.subfolders(root) if folders.has_images(path)]
    return len(filled) > 1 and any(map(could_be_class, filled)) and not split_folders(filled)
