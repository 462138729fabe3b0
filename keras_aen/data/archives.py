"""Unpacks a zip archive into a temporary folder, which lasts until the process ends."""

import atexit
import os
import re
import shutil
import stat
import tempfile
import threading
import zipfile
import zlib
from pathlib import Path

from keras_aen.data.source import ENCODING, argument

MAX_BYTES = 100_000_000_000
MAX_FILES = 2_000_000
MAX_DEPTH = 32
# Photos hardly shrink, and annotations about twentyfold. Small archives may shrink by any factor.
MAX_RATIO, _SMALL_BYTES = 100, 200_000_000

_lock = threading.Lock()
_folders: dict[tuple[object, ...], Path] = {}  # By the archive's path, size, time and encoding.
_archives: dict[str, str] = {}  # By folder, as the user named them.


def unpacked(path: Path) -> Path:
    """Returns the folder that holds a zip archive's content, and any other path as it is."""
    if path.suffix.lower() != ".zip" or not path.is_file():
        return path
    status = path.stat()
    key = (os.path.realpath(path), status.st_size, status.st_mtime_ns, ENCODING.get())
    with _lock:
        if key not in _folders or not _folders[key].is_dir():
            scratch = tempfile.mkdtemp(prefix="keras-aen-")
            folder = Path(scratch, path.name)
            try:
                _unpack(path, folder, status.st_size)
            except BaseException:
                shutil.rmtree(scratch, ignore_errors=True)
                raise
            atexit.register(_remove, scratch, os.getpid())
            _folders[key] = folder
        _archives[str(_folders[key])] = str(path)
        return _folders[key]


def is_archive(folder: Path) -> bool:
    """Tells whether a folder is the top of an unpacked archive."""
    return str(folder) in _archives


def shown(file: str) -> str:
    """Returns a file's name for users, such as `photos.zip/cat/1.jpg`."""
    folder = _folder_around(file)
    return _archives[folder] + file[len(folder) :] if folder else file


def leaves_archive(origin: Path, target: str | Path) -> bool:
    """Tells whether something at `origin`, inside an archive, points to a file outside it."""
    folder = _folder_around(str(origin)) if _archives else None
    return folder is not None and _folder_around(os.path.abspath(target)) != folder


def _folder_around(path: str) -> str | None:
    if not _archives:
        return None
    return next((top for top in list(_archives) if (path + os.sep).startswith(top + os.sep)), None)


def _remove(scratch: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker inherits this call.
        shutil.rmtree(scratch, ignore_errors=True)


def _unpack(path: Path, folder: Path, size: int) -> None:
    folder.mkdir()
    try:
        with zipfile.ZipFile(path, metadata_encoding=ENCODING.get() or "utf-8") as archive:
            members = [m for m in archive.infolist() if not m.filename.endswith(("/", "\\"))]
            _check_size(members, size, folder)
            for member, parts in [(member, _parts(member)) for member in members]:
                target = folder.joinpath(*parts)
                target.parent.mkdir(parents=True, exist_ok=True)
                # `zipfile` stops at the declared size, so the check above holds.
                with archive.open(member) as packed, target.open("xb") as file:
                    shutil.copyfileobj(packed, file)
    except UnicodeDecodeError as error:
        raise ValueError(
            "Expected a zip archive with names in UTF-8. Unpack it yourself, or name their "
            f"encoding, such as {argument('encoding', 'cp850')} for Western Windows. "
            f"Received: '{path}', with the name {error.object[:80]!r}"
        ) from error
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        cause = "two entries have one name" if isinstance(error, FileExistsError) else str(error)
        raise ValueError(
            f"Cannot unpack the zip archive: {cause[:400] or 'it is cut short'}. Get a good copy, "
            f"or unpack it yourself and pass the folder. Received: '{path}'"
        ) from error


def _check_size(members: list[zipfile.ZipInfo], size: int, folder: Path) -> None:
    total = sum(member.file_size for member in members)
    if len(members) > MAX_FILES:
        raise ValueError(f"it has {len(members):,} files, and the limit is {MAX_FILES:,}")
    if total > min(MAX_BYTES, max(MAX_RATIO * size, _SMALL_BYTES)):
        raise ValueError(
            f"it would grow from {size:,} to {total:,} bytes, and the limit is {MAX_RATIO} times "
            f"its size, up to {MAX_BYTES:,} bytes"
        )
    if total > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"it needs {total:,} bytes, and '{tempfile.gettempdir()}' (set by TMPDIR) has {free:,}"
        )


def _parts(member: zipfile.ZipInfo) -> list[str]:
    name = member.filename
    parts = [part for part in re.split(r"[/\\]", name) if part not in ("", ".")]
    has_drive = re.match(r"[A-Za-z]:", name) or (os.name == "nt" and ":" in name)
    if not parts or name.startswith(("/", "\\")) or has_drive or ".." in parts:
        raise ValueError(f"the path {name[:200]!r} leaves it")
    if stat.S_ISLNK(member.external_attr >> 16):
        raise ValueError(f"{name[:200]!r} is a link, which could lead outside it")
    if len(parts) > MAX_DEPTH:
        raise ValueError(f"{name[:200]!r} lies more than {MAX_DEPTH} folders deep")
    if member.flag_bits & 1:
        raise ValueError("it has a password")
    # Python unpacks the other methods with no bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed with another method than Deflate")
    return parts
