"""The layout of a source of class folders, some of whose splits may have a table instead."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from keras_aen.data.class_folders import class_folders, class_splits, could_be_class, unwrapped
from keras_aen.data.folders import subfolders
from keras_aen.data.label_sets import Pairs
from keras_aen.data.layout import Layout, part_for
from keras_aen.data.splits import split_in
from keras_aen.data.strings import warn_of
from keras_aen.data.tables.image_labels import labelled_splits
from keras_aen.data.tables.image_table import open_table
from keras_aen.data.tables.nearby import doubt_about, lists_other_images, tables_in


def folder_layout(
    root: Path, faults: list[ValueError], labels_in: Callable[[Path], Layout | None]
) -> Layout:
    """Args:
    faults: Why the files that might have been tables of labels were passed over.
    labels_in: Looks for a table of labels in a split's folder.
    """
    classes = class_folders(root)
    if faults and not classes and not any(could_be_class(p.name) for p in subfolders(root)):
        raise faults[0]
    tables = tables_in(root) if classes else []
    doubts = {path: doubt for path in tables if (doubt := doubt_about(path, classes))}

    def read(split: Callable[[], Pairs]) -> Pairs:
        pairs = split()
        warn_of(
            "Took the folders as the classes. For a table's labels, pass the table",
            list(doubts.values()),
        )
        if len({label for _, label in pairs}) < 2:
            warn_of("Passed over what may be a table of labels", list(map(str, faults)))
        return pairs

    top = unwrapped(root)
    splits: dict[str, Callable[[], Pairs]] = {
        name: partial(read, split) for name, split in class_splits(top).items()
    }
    paths, forms = dict.fromkeys(splits, root), {}
    # Test images often lie in one folder, with their labels in a table inside or beside it.
    for name in filter(None, paths):
        if (top / name).is_dir() and not any(
            could_be_class(p.name) for p in subfolders(top / name)
        ):
            found = _table_beside(top, name) or labels_in(top / name)
            if found:
                splits[name] = part_for(found.labels, name, top)
                paths[name], forms[name] = part_for(found.paths, name, top), found.form
    return Layout("class folders", splits, paths=paths, doubted=doubts.keys(), forms=forms)


def _table_beside(top: Path, name: str) -> Layout | None:
    tables = [path for path in tables_in(top) if split_in(path.stem) == split_in(name)]
    if (
        len(tables) == 1
        and (classes := class_folders(top))
        and lists_other_images(tables[0], classes)
    ):
        return Layout("a table", labelled_splits(open_table(tables[0]))).at(tables[0])
    return None
