"""Kills a store's writers at random moments, or fills its disk, and checks that no task is lost.

    python -m tests.fuzzing.kills --kills 200
    python -m tests.fuzzing.kills --small_disk FOLDER   # on a file system of a few megabytes

The tasks are real files with made-up arrays, so the writers need no TensorFlow.
"""

import contextlib
import errno
import itertools
import json
import os
import random
import shutil
import signal
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import safetensors.numpy
from absl import app, flags

# Under the command's name, importing keras_aen leaves TensorFlow out, so forks are quick and safe.
with mock.patch("sys.argv", ["keras-aen"]):
    from keras_aen.atomic import SCRATCH_PREFIX, replacing
    from keras_aen.files.history import UNDO_STEPS
    from keras_aen.files.store_folder import StoreFolder
    from keras_aen.files.task_header import KEY, checksum, read_verified

KILLS = flags.DEFINE_integer("kills", 200, "How many writers to kill.")
SMALL_DISK = flags.DEFINE_string("small_disk", None, "A folder whose file system may be filled.")

_BACKBONE = bytes(100_000)
_LARGEST_DISK = 2**26


def write_task(name: str, version: int, path: Path) -> None:
    arrays = {"head/0": np.full(20_000, version, "float32")}
    header = {"format_version": 4, "name": name, "compile": None, "added_params": version}
    header |= {"added_macs": 0, "routing_bytes": 0}
    header["blueprint"] = {"format_version": 4, "classes": [], "sites": [], "fingerprint": "toy"}
    header["checksum"] = checksum(header, arrays)
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, {KEY: json.dumps(header)}))


def add(store: StoreFolder, name: str) -> tuple[str, int]:
    backbone = lambda path: path.write_bytes(_BACKBONE)  # noqa: E731
    store.add(name, partial(write_task, name, 1), {"fingerprint": "toy"}, backbone)
    return name, 1


def extend(store: StoreFolder, name: str) -> tuple[str, int]:
    with store.turn(name):
        version = read_verified(store.find(name))[0]["added_params"] + 1
        store.replace(name, partial(write_task, name, version))
    return name, version


def versions(store: StoreFolder, promised: dict[str, int]) -> dict[str, int]:
    """Fails unless each version that a writer reported is whole, in the store or within `undo`."""
    store.check_usable()
    damage: list[str] = []
    entries = store.entries(damage.append) if store.exists else {}
    found = {name: header["added_params"] for name, (_, header) in entries.items()}
    assert not damage, damage
    assert not store.exists or store.backbone_path.read_bytes() == _BACKBONE
    assert all(found.get(name, 0) >= version for name, version in promised.items()), found
    kept = (read_verified(path)[0] for path in store.path.glob("history/[0-9]*/*"))
    earlier = {(header["name"], header["added_params"]) for header in kept}
    assert earlier >= {
        (name, old) for name, last in found.items() for old in range(1, last)[-UNDO_STEPS:]
    }
    return found


def keep_writing(store: StoreFolder, names: list[str], number: int, pipe: int) -> None:
    for turn in itertools.count(number):
        is_new = not names or turn % 3 == 0
        done = add(store, f"{number}-{turn}") if is_new else extend(store, names[0])
        names.append(done[0])
        os.write(pipe, json.dumps(done).encode() + b"\n")


def kill_writers(folder: Path) -> str:
    """Two at a time, on a store that is new every fifth time."""
    chance, counts, start = random.Random(0), Counter(), time.monotonic()
    extend(trial := StoreFolder(folder / "trial"), add(trial, "t")[0])
    longest = max(2 * (time.monotonic() - start), 0.04)  # On a slow disk, writes must still finish.
    for number in range(0, KILLS.value, 2):
        if number % 10 == 0:
            store, known = StoreFolder(folder / str(number)), {}
        (heard, told), writers = os.pipe(), []
        for own in (number, number + 1):
            if not (process := os.fork()):
                try:
                    keep_writing(store, list(known), own, told)
                finally:
                    traceback.print_exc()
                    os._exit(1)
            writers.append(process)
        os.close(told)
        for process in writers:
            time.sleep(chance.uniform(0, longest))
            os.kill(process, signal.SIGKILL)
            assert os.waitstatus_to_exitcode(os.waitpid(process, 0)[1]) == -signal.SIGKILL
            counts["kills"] += 1
            counts["left a half-made file"] += any(
                name.startswith(SCRATCH_PREFIX)
                for _, names, _ in os.walk(store.path)
                for name in names
            )
        with open(heard) as pipe:
            reported = [tuple(json.loads(line)) for line in pipe]
        assert len(set(reported)) == len(reported), "two writers made the same version"
        counts["finished writes"] += len(reported)
        known = versions(store, known | dict(sorted(reported)))
    assert counts["finished writes"], "no write finished, so none could be lost"
    return ", ".join(f"{count} {what}" for what, count in counts.items())


def fill_disk(folder: Path) -> str:
    """Leaves a little more room each time, until a new store, a task and an extension all fit."""
    if shutil.disk_usage(folder).total > _LARGEST_DISK:
        raise app.UsageError(f"--small_disk must hold at most {_LARGEST_DISK:,} bytes.")
    counts = Counter()
    for room in range(0, 2**18, 4096):
        old, new = StoreFolder(folder / "old"), StoreFolder(folder / "new")
        add(old, "first")
        for store, write in ((new, add), (old, add), (old, extend)):
            before = versions(store, {})
            with open(folder / "filler", "wb", 0) as filler, contextlib.suppress(OSError):
                filler.write(bytes(shutil.disk_usage(folder).free - room))
            name = "first" if write is extend else "second"
            try:
                write(store, name)
                counts["fitted"] += 1
            except OSError as error:
                assert error.errno == errno.ENOSPC and versions(store, before) == before
                counts["refused"] += 1
                (folder / "filler").write_bytes(b"")
                write(store, name)
            (folder / "filler").unlink()
            versions(store, before | {name: before.get(name, 0) + 1})
        for store in (old, new):
            shutil.rmtree(store.path)
    return ", ".join(f"{count} writes {what}" for what, count in counts.items())


def main(_: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory(dir=SMALL_DISK.value) as folder:
        print(
            f"{(fill_disk if SMALL_DISK.value else kill_writers)(Path(folder))}. No task was lost."
        )


if __name__ == "__main__":
    app.run(main)
