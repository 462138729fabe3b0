import errno
import itertools
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from safetensors.numpy import save_file

import keras_aen
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import KEY, checksum, read_header, read_verified


@pytest.fixture(scope="module")
def add(learned, tmp_path_factory):
    """Adds copies of real files, so that only the store is at work."""
    files = tmp_path_factory.mktemp("files")
    learned.backbone.save(files / "backbone.keras")
    for index, name in enumerate(learned.tasks):
        learned.save_task(name, files / str(index))
    fingerprint = learned._wrapped.backbone.fingerprint()

    def write(source, target):
        with keras_aen.atomic.replacing(target) as scratch:
            shutil.copy(files / source, scratch)

    def add(folder, index, fingerprint=fingerprint):
        writers = partial(write, str(index)), partial(write, "backbone.keras")
        StoreFolder(folder).add(
            learned.tasks[index], writers[0], {"fingerprint": fingerprint}, writers[1]
        )

    return add


def names(folder):
    return list(StoreFolder(folder).entries(pytest.fail)) if StoreFolder(folder).exists else []


@pytest.mark.parametrize("failure", ["kill", "full disk"])
@pytest.mark.parametrize("earlier", [0, 1])
def test_a_store_survives_a_failure_at_each_point_of_a_write(
    learned, add, tmp_path, monkeypatch, failure, earlier
):
    for point in itertools.count():
        folder, calls = tmp_path / str(point), itertools.count()
        if earlier:
            add(folder, 0)

        def failing(call, *args, calls=calls, point=point, folder=folder):
            if next(calls) == point:
                if failure == "kill":  # What is on the disk now is what a kill would leave.
                    shutil.copytree(folder, f"{folder}-killed")
                raise OSError(errno.ENOSPC, "No space left on device")
            return call(*args)

        with monkeypatch.context() as patch:
            for name in ("fsync", "replace"):
                patch.setattr(os, name, partial(failing, getattr(os, name)))
            try:
                add(folder, earlier)
                break
            except OSError:
                pass
        folder = tmp_path / f"{point}-killed" if failure == "kill" else folder
        assert names(folder) in (learned.tasks[:earlier], learned.tasks[: earlier + 1])
        StoreFolder(folder).check_usable()
        for index in range(len(names(folder)), 2):
            add(folder, index)
        assert names(folder) == learned.tasks
    assert point >= 3


def test_two_writers_at_once_lose_nothing(learned, add, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(partial(add, tmp_path), (0, 1)))
    assert sorted(keras_aen.load(tmp_path).tasks) == sorted(learned.tasks)
    for clash in (lambda: add(tmp_path, 0), lambda: add(tmp_path, 1, "another")):
        with pytest.raises(FileExistsError, match="Your task is kept"):
            clash()
    assert len(list((tmp_path / "unfiled").iterdir())) == 2


def test_a_damaged_task_does_not_hide_the_others(learned, add, tmp_path):
    for index in (0, 1):
        add(tmp_path, index)
    StoreFolder(tmp_path).find("stripes").write_bytes(b"half")
    with pytest.warns(UserWarning, match="stripes.safetensors"):
        assert keras_aen.load(tmp_path).tasks == learned.tasks[1:]


def append_to(folder, name, meanwhile=lambda: None):
    """Stands for `extend`: the new version is the old with one more class."""
    store = StoreFolder(folder)
    with store.turn(name):
        header, arrays = read_verified(store.find(name))
        header["blueprint"]["classes"].append(f"class {len(header['blueprint']['classes'])}")
        header["checksum"] = checksum(header, arrays)
        meanwhile()
        store.replace(name, partial(save_file, arrays, metadata={KEY: json.dumps(header)}))


def classes(folder):
    return len(read_header(StoreFolder(folder).find("stripes"))["blueprint"]["classes"])


def test_replacements_take_turns_and_can_be_undone(add, tmp_path):
    add(tmp_path, 0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(partial(append_to, tmp_path), ["stripes"] * 4))
    assert classes(tmp_path) == 6
    StoreFolder(tmp_path).undo("stripes")
    assert classes(tmp_path) == 5


def test_a_replacement_blocks_no_other_command_and_revives_no_task(learned, add, tmp_path):
    add(tmp_path, 0)
    append_to(tmp_path, "stripes", lambda: add(tmp_path, 1))
    assert names(tmp_path) == learned.tasks
    with pytest.raises(ValueError, match="no task 'stripes'"):
        append_to(tmp_path, "stripes", StoreFolder(tmp_path).find("stripes").unlink)
    assert names(tmp_path) == learned.tasks[1:]


def test_a_failed_replacement_changes_nothing(add, tmp_path):
    add(tmp_path, 0)
    with pytest.raises(ZeroDivisionError):
        StoreFolder(tmp_path).replace("stripes", lambda path: path.write_text("half") / 0)
    assert classes(tmp_path) == 2
    assert not any((tmp_path / "history").iterdir())
