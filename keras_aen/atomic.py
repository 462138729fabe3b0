"""Writing files and folders so that a failure or a kill leaves what was there before."""

import contextlib
import errno
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from keras_aen.aliases import FilePath

SCRATCH_PREFIX = ".partial-"
# How network shares, FUSE mounts and folders that cannot be listed say that they do not sync.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EBADF)


@contextlib.contextmanager
def replacing(path: FilePath, follow_link: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same name. What is written there then takes `path`'s place."""
    target = Path(os.path.realpath(path) if follow_link else path)
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise FileExistsError(f"'{path}' is a device, pipe or socket. Name an ordinary file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.parent / f"{SCRATCH_PREFIX}{uuid.uuid4().hex[:12]}"
    # On Windows, a file that is moved out of a private folder stays private.
    scratch.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        (scratch / "new").mkdir()
        written = scratch / "new" / Path(os.path.abspath(path)).name
        yield written
        for item in (*written.rglob("*"), written):
            if not item.is_symlink() and (item.is_file() or item.is_dir()):
                _flush(item)
                _keep_access(target / item.relative_to(written), item)
        if not target.is_dir():
            os.replace(written, target)
        elif written.is_dir():
            _swap_folders(written, target, scratch / "old")
        else:
            raise IsADirectoryError(f"'{path}' is a folder. Name a file, such as one inside it.")
        _flush(target.parent)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _keep_access(old: Path, new: Path) -> None:
    """The mode, group and owner, as far as the file system has them and we may set them."""
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    before = old.stat()
    for owner in ((-1, before.st_gid), (before.st_uid, -1)) if os.name == "posix" else ():
        with contextlib.suppress(OSError):
            os.chown(new, *owner)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(before.st_mode) & ~(0 if new.is_dir() else 0o6000))


def _swap_folders(new: Path, target: Path, aside: Path) -> None:
    # No portable call replaces a folder at once. A kill between the renames leaves both in scratch.
    try:
        os.replace(target, aside)
        os.replace(new, target)
    finally:
        if not target.exists():
            os.replace(aside, target)


def _flush(path: Path) -> None:
    if os.name != "posix":
        return
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
