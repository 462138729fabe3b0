"""What an export may replace: an earlier export of ours, and nothing else."""

import json
import mmap
import os
import re
import shutil
from pathlib import Path

EXTRAS = Path("assets.extra")
DESCRIPTION = EXTRAS / "classes.json"
TOKENIZER = EXTRAS / "tokenizer.json"
_START = rb'\{"format_version": \d+, "classes"'
_OWN_FILES = re.compile(r"(saved_model|fingerprint)\.pb|variables/variables\.(index|data-.*)")


def check_replaceable(path: Path, is_folder: bool) -> None:
    if path.exists() and not (_is_our_folder(path) if is_folder else _is_our_file(path)):
        raise FileExistsError(
            f"'{path}' exists and is not an earlier export, so it is left alone. Choose a new path."
        )


def keep_others_files(old: Path, new: Path) -> None:
    """Carry over what users added to a SavedModel, such as warm-up requests and notes."""

    def ours(folder: str, names: list[str]) -> list[str]:
        inside = Path(folder).relative_to(old)
        return [
            name
            for name in names
            if _OWN_FILES.fullmatch((inside / name).as_posix())
            or (new / inside / name).is_file()
            or (inside / name == TOKENIZER and _brought_tokenizer(old))
        ]

    if old.is_dir():
        shutil.copytree(old, new, True, ours, _link_or_copy, dirs_exist_ok=True)


def _brought_tokenizer(folder: Path) -> bool:
    try:
        return "text" in json.loads((folder / DESCRIPTION).read_bytes())
    except (OSError, ValueError):
        return False


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _is_our_folder(path: Path) -> bool:
    if not path.is_dir():
        return False
    # A link could only be carried over by writing through it.
    if any((path / name).is_symlink() for name in ("variables", "assets", EXTRAS)):
        return False
    if not (path / DESCRIPTION).is_file():
        return not any(path.iterdir())
    with open(path / DESCRIPTION, "rb") as file:
        return bool(re.match(_START, file.read(100)))


def _is_our_file(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return path.is_file()
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        is_model = content[4:8] == b"TFL3" or content[:1] == b"\x08"  # ONNX starts with field 1.
        return is_model and bool(re.search(rb"(?s)classes\.json.{0,6}" + _START, content))
