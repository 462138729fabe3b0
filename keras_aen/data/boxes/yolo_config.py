"""What describes a YOLO data set: `data.yaml`, Darknet's `obj.data`, or a list of class names."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from keras_aen.aliases import Json
from keras_aen.data import archives, documents
from keras_aen.data.checks import refuse
from keras_aen.data.finder import path_parts
from keras_aen.data.folders import files_in
from keras_aen.data.splits import split_in, split_named
from keras_aen.data.strings import class_name, read_text

SUFFIXES = (".yaml", ".yml", ".data")

_NAME_FILES = ("classes.txt", "_classes.txt", "_darknet.labels", "labels.txt")
_MAX_BYTES = 10_000_000
_MOST_PLACES = 1000
_KEY = re.compile(r"""(^|[{,])\s{0,9}["']?(names|nc|train)["']? *[:=]""", re.I | re.M)

Names = dict[int, str]


class Config(NamedTuple):
    """The settings of a data set.

    Attributes:
        names: The classes by number. Empty if nothing names them.
        places: Each split's folders, or files that list images, as they were written.
        keypoints: Whether the numbers after a box are key points, rather than an outline.
    """

    path: Path
    root: Path
    names: Names
    places: dict[str, list[str]]
    keypoints: bool = False

    def find(self, written: str, beside: Path | None = None) -> Path | None:
        """Finds a path by as much of its end as exists, since data sets move between machines.

        Roboflow writes `../train/images` for the `train/images` beside the file. As in Ultralytics,
        the path as it is written comes first.
        """
        parts = path_parts(written)
        # `valid/images`, if it is gone, must not become `images`.
        last = max((i for i, part in enumerate(parts) if split_named(part)), default=len(parts) - 1)
        bases = dict.fromkeys((beside or self.root, self.root, self.path.parent))
        exact = [_joined(base, written) for base in bases]
        tails = [base.joinpath(*parts[i:]) for i in range(min(last + 1, 32)) for base in bases]
        inside = (path for path in exact + tails if not archives.leaves_archive(self.path, path))
        return next(filter(os.path.exists, inside), None)


def bare(root: Path, names: Names | None = None) -> Config:
    """Stands for a data set that no file describes."""
    return Config(root, root, names or {}, {})


def is_config(path: Path) -> bool:
    if path.suffix.lower() not in SUFFIXES:
        return False
    return path.name == "data.yaml" or bool(_KEY.search(documents.start_of(path)))


def read_config(path: Path) -> Config:
    content = _darknet(path) if path.suffix.lower() == ".data" else documents.read_yaml(path)
    try:
        if not isinstance(content, dict):
            raise TypeError("it has no keys" if content else "it is empty")
        places = {
            key: [value] if isinstance(value, str) else value
            for key, value in content.items()
            if (split_named(key) or key == "default") and value not in ("", "null", "~", [])
        }
        for key, own in places.items():
            if not isinstance(own, list) or not all(isinstance(place, str) for place in own):
                raise TypeError(f"{key!r} is no path")
            if len(own) > _MOST_PLACES or max(map(len, own)) > 4096:
                raise ValueError(f"{key!r} has over {_MOST_PLACES:,} paths, or too long a one")
        if not places and "names" not in content:
            raise KeyError("names")
        config = Config(path, path.parent, {}, places, "kpt_shape" in content)
        config = config._replace(root=_root(config, content.get("path", "")))
        return config._replace(names=_names(content, config))
    except documents.MALFORMED as error:
        raise ValueError(
            "Expected YOLO's `train` and `val`, each a folder or a list of images, and `names`, "
            "a list of the classes. Correct the file. "
            f"Received: '{path}': {documents.cause_of(error)}"
        ) from error


def names_in(folder: Path) -> Names:
    """Returns the classes that a file in `folder` lists, if one does."""
    files = _name_files(folder)
    return _names_of(files[0]) if files else {}


def for_labels_in(folder: Path, config: Config) -> Config:
    """Gives `config` the names of the list nearest to some labels, which their tool numbered by."""
    places = [p for p in (folder, *folder.parents) if p == folder or p.is_relative_to(config.root)]
    lists = {file: _names_of(file) for place in places for file in _name_files(place)}
    names: Names = {}
    for file, own in lists.items():
        if config.path.is_file() and not _agree(own, config.names):
            refuse(
                "Cannot tell which list numbers the classes, since they disagree. Remove the "
                f"wrong one. Received: '{file}' and '{config.path}'"
            )
            return config
        if _agree(own, names):
            names |= own  # A tool's list grows as classes are first used.
    return config._replace(names=config.names | names if _agree(config.names, names) else names)


def _agree(names: Names, others: Names) -> bool:
    return all(others.get(number, name) == name for number, name in names.items())


def is_name_file(path: Path) -> bool:
    return path.name.lower() in _NAME_FILES or path.suffix.lower() == ".names"


def _root(config: Config, written: Json) -> Path:
    """`path` counts only if the training images are there.

    Ultralytics looks for it in the working folder, and in `datasets` there.
    """
    train = [own[0] for key, own in config.places.items() if split_in(key) == "train"]
    if not (train and isinstance(written, str) and 0 < len(written) < 4096):
        return config.root
    roots = [_joined(base, written) for base in (config.root, Path(), Path("datasets"))]
    for root in filter(None, (*roots, config.find(written))):
        if not archives.leaves_archive(config.path, root) and os.path.exists(
            _joined(root, train[0])
        ):
            return root
    return config.root


def _joined(base: Path, written: str) -> Path:
    """Without `..` where that changes nothing, so that a file has one name."""
    path = base / written.replace("\\", "/")
    if ".." not in path.parts or not os.path.exists(path):
        return path
    plain = Path(os.path.normpath(path))
    return plain if os.path.exists(plain) and os.path.samefile(path, plain) else path


def _names(content: dict[str, Json], config: Config) -> Names:
    given = content.get("names")
    if not given:
        return names_in(config.path.parent)
    if isinstance(given, str):
        if (file := config.find(given[:4096])) is None or not file.is_file():
            raise ValueError(f"`names` is {given[:80]!r}, which is neither a list nor a file")
        given = _listed_names(file)
    pairs = given.items() if isinstance(given, dict) else enumerate(given)
    names = {int(number): class_name(name) for number, name in pairs}
    if (count := content.get("nc")) and float(count) != len(names):
        raise ValueError(f"`nc` is {count[:20]}, but there are {len(names)} names")
    return names


def _name_files(folder: Path) -> list[Path]:
    return list(filter(is_name_file, files_in(folder, ".names", *_NAME_FILES)))


def _names_of(file: Path) -> Names:
    try:
        return _listed_names(file)
    except ValueError as error:
        raise ValueError(
            f"Expected a class name on each line. Correct it. Received: '{file}': {error}"
        ) from error


def _listed_names(path: Path) -> Names:
    lines = read_text(path, _MAX_BYTES).splitlines()
    return dict(enumerate(class_name(line) for line in lines if line.strip()))


def _darknet(path: Path) -> dict[str, str]:
    pairs = (line.partition("=") for line in read_text(path, _MAX_BYTES).splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs if value}
