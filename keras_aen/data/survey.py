"""One look at a source: does it hold images, texts or boxes, in which form and in which splits?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from keras_aen.data import archives, class_folders, folders, images, named, other_labels
from keras_aen.data.boxes import coco, cvat, tabular, voc, yolo, yolo_config
from keras_aen.data.boxes.repair import Reader
from keras_aen.data.finder import ImageFinder
from keras_aen.data.parts import Holds, Part, Parts, joined, main_part, part_for
from keras_aen.data.source import OtherDataError, Source
from keras_aen.data.splits import WHOLE, is_nondescript, split_in
from keras_aen.data.strings import warn_of
from keras_aen.data.tables import columns, files, in_memory, items, qualifiers
from keras_aen.data.tables.table import LABELS, Table

FORMS = (
    "a folder for each class with images or .txt files; a table as CSV, TSV, JSON lines, .xlsx or "
    "Parquet; boxes as Pascal VOC (a folder), COCO, YOLO, CVAT or Label Studio has them; a zip "
    "archive of these; or 'tfds:NAME'"
)
CLASS_FOLDERS = "class folders"

_DEEPEST = 5


def look(
    source: Source, wanted: Holds | None = None, whole: bool = False, images: Path | None = None
) -> Parts:
    """The splits of a source.

    Args:
        wanted: What it must hold. With None it may hold anything.
        whole: Whether to disregard the column or the lists that divide it into splits.
        images: The folder of the images, if the user named one.
    """
    search = Search(source, wanted, whole, images)
    try:
        return search.anywhere()
    except OtherDataError as error:
        try:
            found = replace(search, wanted=None if wanted == "texts" else "texts").anywhere()
        except ValueError:
            raise error from None
    if wanted is None:
        return found
    backbone = "resnet18" if wanted == "texts" else "text_encoder"
    raise OtherDataError(
        f"Expected {wanted}, since the backbone takes {wanted}. For other data, wrap one such as "
        f"`keras_aen.backbones.{backbone}()`, or name a new store. "
        f"Received: '{source}', which holds {main_part(found).holds}"
    )


@dataclass(frozen=True)
class Search:
    """The arguments of `look`. Unless texts are `wanted`, it looks for images and boxes."""

    source: Source
    wanted: Holds | None
    whole: bool = False
    images: Path | None = None

    def anywhere(self) -> Parts:
        data = self.source.data
        if in_memory.is_table(data):
            return self._in_tables(in_memory.tables_of(data), None)
        if not self.source.is_path:
            raise ValueError(f"Expected a path, a DataFrame or a data set. Received: {self.source}")
        if named.is_named(data):
            return named.parts_of(data, self.wanted)
        path = folders.existing(data, "a file, a folder or 'tfds:NAME'")
        return self._in_file(path) if path.is_file() else self._in_folder(path, 0)

    def _in_file(self, path: Path, in_folder: bool = False) -> Parts:
        suffix = path.suffix.lower()
        if self.wanted != "texts":
            if yolo_config.is_config(path):
                config = yolo_config.read_config(path)
                return self._of_boxes("YOLO labels", path, yolo.from_config(config))
            if suffix == ".xml" and cvat.is_cvat(path):
                export = cvat.Export(path, self.images)
                if export.has_boxes:
                    return self._of_boxes("a CVAT export", path, export.splits())
                return self._in_tables({WHOLE: export.tags()}, path)
            if suffix == ".json" and coco.is_coco(path):
                read = partial(coco.read_file, path, self.images)
                return self._of_boxes("COCO annotations", path, {WHOLE: read})
        if self.wanted == "texts" and images.is_image(path):
            raise ValueError(f"Expected texts, as the backbone takes texts. Received: {path.name}")
        if suffix not in files.SUFFIXES:
            what = "a single image" if images.is_image(path) else "in a format that is not read"
            raise OtherDataError(f"Expected {FORMS}. Received: '{path}', {what}")
        tables = files.open_tables(path, self.source, self.wanted != "texts")
        return self._in_tables(tables, path, in_folder)

    def _in_tables(
        self, tables: Mapping[str, Table], path: Path | None, in_folder: bool = False
    ) -> Parts:
        """`tables` are a workbook's sheets or a data set's splits, or else one table."""
        found: dict[str, Parts] = {}
        faults: dict[str, ValueError] = {}
        for name, table in tables.items():
            try:
                found[name] = self._in_table(table, name, path, in_folder)
            except ValueError as error:
                faults[name] = error
        if not found:
            raise next(iter(faults.values()))
        parts = {name: part_for(own, name) for name, own in found.items() if name}
        if not (self.source.split or any(map(split_in, tables))):  # Other sheets may hold notes.
            parts = {name: part for name, part in parts.items() if part.is_plain} or parts
            if len(parts) < 2:
                return found[min(parts or found)]
        for name, fault in faults.items():
            parts[name] = main_part(parts).broken(fault)
        return parts or found[WHOLE]

    def _in_table(self, table: Table, name: str, path: Path | None, in_folder: bool) -> Parts:
        source = self.source
        if self.images:
            table = replace(table, finder=ImageFinder(self.images))
        unfiltered, table = table, qualifiers.selected(table, source)
        is_texts = self.wanted == "texts"
        inputs = columns.text_columns(table, source) if is_texts else []
        column = None if is_texts else columns.image_column(table, source)
        splits = {WHOLE: table} if self.whole else items.splits_of(table, column, in_folder)
        is_plain = bool(source.label or table.declared) or any(map(table.named, LABELS))
        form = "a table" if path else table.name
        parts = {}
        for split, rows in splits.items():
            role = split_in(split or name or (path.stem if path else ""))
            # A classifier may be given a table with boxes, if each image has one label.
            may_have_boxes = in_folder or self.wanted != "images"
            if column is None:
                read = partial(items.text_items, table, rows, inputs, source)
                parts[split] = Part("texts", form, path, read, is_plain)
            elif may_have_boxes and (
                boxes := tabular.reader(unfiltered, rows, column, role, source)
            ):
                parts[split] = Part("boxes", form, path, boxes)
            else:
                read = partial(items.image_items, table, rows, column, role, source)
                parts[split] = Part("images", form, path, read, is_plain)
        return parts

    def _in_folder(self, root: Path, depth: int) -> Parts:
        """Class folders stay class folders, whatever XML or JSON files lie beside them."""
        is_texts = self.wanted == "texts"
        places = [root, *folders.split_subfolders(root)]
        may_be_classes = self.wanted != "boxes" and not self.source.is_for_tables
        has_classes = may_be_classes and any(class_folders.has_classes(p, is_texts) for p in places)
        if not is_texts and (config := yolo.config_in(root, has_classes)):
            return self._of_boxes("YOLO labels", config.path, yolo.from_config(config))
        is_wanted = files.is_table_file if is_texts else images.is_image
        filled = folders.filled_folders(root, is_wanted)
        faults: list[ValueError] = []
        if not has_classes or other_labels.overrule_folders(root, is_texts):
            found = self._annotated(root) or self._in_files(files.tables_in(root), faults)
            # A table with no obvious label must not overrule `photos/` beside `drawings/`.
            is_meant = is_texts or not may_be_classes or not _are_kinds(filled)
            if found and (is_meant or main_part(found).is_plain):
                return found
        splits = class_folders.splits_among(filled, is_wanted) if depth < _DEEPEST else []
        if faults and not splits:
            raise faults[0]
        if splits:
            return self._in_splits(root, splits, filled, depth, faults)
        is_lone = len(filled) == 1 and not folders.loose_files(root, is_wanted)
        if is_lone and depth < _DEEPEST and (found := self._in_wrapper(root, filled[0], depth)):
            return found
        if not (may_be_classes and (names := class_folders.splits_of(root, is_texts))):
            lack = "boxes" if self.wanted == "boxes" else CLASS_FOLDERS
            raise OtherDataError(
                f"Expected {FORMS}. Received: '{root}', with no "
                f"{'such table' if self.source.is_for_tables else lack}. "
                f"It holds:{folders.contents(root)}"
            )
        read = partial(class_folders.read_classes, root, is_texts)
        holds: Holds = "texts" if is_texts else "images"
        return {name: Part(holds, CLASS_FOLDERS, root, partial(read, name)) for name in names}

    def _annotated(self, root: Path) -> Parts:
        if self.wanted == "texts":
            return {}
        if paths := cvat.files_in(root):
            return joined({path: self._in_file(path) for path in paths})
        if self.source.is_for_tables:
            return {}
        if readers := voc.in_folder(root, self.images, self.whole):
            return self._of_boxes("Pascal VOC annotations", root, readers)
        if readers := yolo.in_folder(root, self.images):
            return self._of_boxes("YOLO labels", root, readers)
        return joined({path: self._in_file(path) for path in coco.json_files(root)})

    def _in_files(self, paths: list[Path], faults: list[ValueError]) -> Parts:
        """Reads the tables of a folder. `faults` collects why a likely one was passed over."""
        found: dict[Path, Parts] = {}
        broken: dict[str, ValueError] = {}
        for path in paths:
            split = split_in(path.stem)
            try:
                found[path] = self._in_file(path, in_folder=True)
            except ValueError as error:
                is_other = isinstance(error, OtherDataError) or path.suffix.lower() == ".json"
                if split or "label" in path.stem.lower() or not is_other:
                    faults.insert(0 if split == "train" else len(faults), error)
                if split and not (split == "test" and isinstance(error, OtherDataError)):
                    broken[split] = error
        mains = {path: main_part(own) for path, own in found.items()}
        with_boxes = [path for path, part in mains.items() if part.holds == "boxes"]
        plain = [path for path, part in mains.items() if part.is_plain or split_in(path.stem)]
        parts = joined({path: found[path] for path in with_boxes or plain or found})
        if roles := set(map(split_in, parts)) - {None}:
            lost = {split: error for split, error in broken.items() if split not in roles}
            parts |= {split: main_part(parts).broken(error) for split, error in lost.items()}
        return parts

    def _in_splits(
        self, root: Path, splits: list[Path], filled: list[Path], depth: int, why: list[ValueError]
    ) -> Parts:
        """`why` tells why the tables in `root` were passed over."""
        inner = replace(self, whole=True)
        parts: Parts = {}
        faults: dict[str, ValueError] = {}
        for folder in sorted(splits, key=lambda path: split_in(path.name) != "train"):
            role = split_in(folder.name)
            try:
                parts[folder.name] = part_for(inner._in_folder(folder, depth + 1), folder.name)
            except ValueError as error:  # Its labels may lie beside it, as `val.csv`.
                beside = [path for path in files.tables_in(root) if split_in(path.stem) == role]
                if found := inner._in_files(beside, []):
                    parts[folder.name] = part_for(found, folder.name)
                else:
                    faults[folder.name] = error
        if not parts:
            raise [*why, *faults.values()][0]
        main = main_part(parts)
        parts = {name: part for name, part in parts.items() if part.holds == main.holds}
        for name, fault in faults.items():
            is_withheld = split_in(name) == "test" and isinstance(fault, OtherDataError)
            if main.form == CLASS_FOLDERS or not is_withheld:
                parts[name] = main.broken(fault)

        def read(part: Part, given: object) -> list[object]:
            others = [path.name for path in filled if path not in splits]
            warn_of(f"Ignored what lies beside the split folders of '{root}'", others)
            return part.read(given)

        return {name: part._replace(read=partial(read, part)) for name, part in parts.items()}

    def _in_wrapper(self, root: Path, inner: Path, depth: int) -> Parts:
        """A lone folder is passed through if unpacking or tidiness added it, and else a class."""
        is_doubled = inner.name.lower() == root.absolute().name.lower()
        is_added = is_doubled or archives.is_archive(root) or is_nondescript(inner.name)
        if self.wanted in (None, "images") and not (is_added or folders.subfolders(inner)):
            return {}
        try:
            found = self._in_folder(inner, depth + 1)
        except OtherDataError:
            if len(folders.filled_folders(inner)) > 1:
                raise
            return {}
        if WHOLE in found and found[WHOLE].form == CLASS_FOLDERS:
            is_sample = folders.is_text_file if self.wanted == "texts" else images.is_image
            return found if is_added and class_folders.is_nested(inner, is_sample) else {}
        return found

    def _of_boxes(self, form: str, path: Path, readers: Mapping[str, Reader]) -> Parts:
        if self.source.is_for_tables:
            raise ValueError(f"Expected a table, since columns were named. Received: {form}")
        if not readers:
            raise ValueError(f"Expected `train` to name a folder of images. Received: '{path}'")
        return {name: Part("boxes", form, path, read) for name, read in readers.items()}


def _are_kinds(filled: list[Path]) -> bool:
    names = [path.name for path in filled if not split_in(path.name)]
    return len(names) > 1 and any(map(class_folders.could_be_class, names))
