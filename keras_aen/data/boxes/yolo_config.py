"""What describes a YOLO data set: `data.yaml`, Darknet's `obj.data`, or a list of class names."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from keras_aen.aliases import Json
from keras_aen.data import archives, documents
from keras_aen.data.folders import files_in, path_parts
from keras_aen.data.splits import split_in, split_named
from keras_aen.data.strings import class_name, read_text

SUFFIXES = (".yaml", ".yml", ".data")

_NAME_FILES = ("classes.txt", "_classes.txt", "_darknet.labels", "labels.txt")
_MAX_BYTES = 10_000_000
_MOST_PLACES = 1000

Names = dict[int, str]


class Config(NamedTuple):
    """Attributes:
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

        Roboflow writes `../train/images` for the `train/images` beside the file.
        """
        parts = path_parts(written)
        # `valid/images`, if it is gone, must not become `images`.
        last = max((i for i, part in enumerate(parts) if split_named(part)), default=len(parts) - 1)
        bases = dict.fromkeys((beside or self.root, self.root, self.path.parent))
        exact = [base / written.replace("\\", "/") for base in bases]
        tails = [base.joinpath(*parts[i:]) for i in range(min(last + 1, 32)) for base in bases]
        candidates = tails[: len(bases)] + exact + tails if ".." in written else exact + tails
        inside = (path for path in candidates if not archives.leaves_archive(self.path, path))
        return next(filter(os.path.exists, inside), None)


def bare(root: Path, names: Names | None = None) -> Config:
    """Stands for a data set that no file describes."""
    return Config(root, root, names or {}, {})


def is_config(path: Path) -> bool:
    return bool(
        re.search(r"""(?im)(^|[{,])\s{0,9}["']?(names|nc)["']? *[:=]""", documents.start_of(path))
    )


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
    files = [f for f in files_in(folder, ".names", *_NAME_FILES) if is_name_file(f)]
    try:
        return _listed_names(files[0]) if files else {}
    except ValueError as error:
        raise ValueError(
            f"Expected a class name on each line. Correct it. Received: '{files[0]}': {error}"
        ) from error


def is_name_file(path: Path) -> bool:
    return path.name.lower() in _NAME_FILES or path.suffix.lower() == ".names"


def _root(config: Config, written: Json) -> Path:
    """`path` counts only if the training images are there."""
    train = [own[0] for key, own in config.places.items() if split_in(key) == "train"]
    root = config.find(written) if isinstance(written, str) and 0 < len(written) < 4096 else None
    has_train = root and train and os.path.exists(root / train[0].replace("\\", "/"))
    return root if root and has_train else config.root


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


def _listed_names(path: Path) -> Names:
    lines = read_text(path, _MAX_BYTES)[0].splitlines()
    return dict(enumerate(class_name(line) for line in lines if line.strip()))


def _darknet(path: Path) -> dict[str, str]:
    pairs = (line.partition("=") for line in read_text(path, _MAX_BYTES)[0].splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs if value}
