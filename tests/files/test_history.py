import json
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_aen.files.history import UNDO_STEPS
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import KEY, checksum, read_verified

NAMES = ("a b", "a/b")  # Their files differ only in the number, which a deletion frees.


def write(name, version, path):
    """A well-formed task file whose only content is a number."""
    arrays = {"version": np.array([version])}
    header = {"format_version": 4, "name": name, "compile": None}
    header |= dict.fromkeys(("added_params", "added_macs", "routing_bytes"), 0)
    header["blueprint"] = {"format_version": 4, "classes": [], "sites": [], "fingerprint": "toy"}
    header["checksum"] = checksum(header, arrays)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(safetensors.numpy.save(arrays, {KEY: json.dumps(header)}))


def add(store, name, version):
    store.add(name, partial(write, name, version), {"fingerprint": "toy"}, Path.touch)


def change(store, name, version):
    store.replace(name, partial(write, name, version))


def version_in(file):
    return read_verified(file)[1]["version"][0]


@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(st.sampled_from(NAMES), st.sampled_from(["change", "change", "undo", "delete"])),
        min_size=5,
        max_size=14,
    )
)
def test_each_task_has_a_stack_of_versions(steps):
    stacks = {}
    with tempfile.TemporaryDirectory() as folder:
        store = StoreFolder(folder)
        for version, (name, action) in enumerate(steps):
            if name not in stacks:
                add(store, name, version)
                stacks[name] = [version]
            elif action == "change":
                change(store, name, version)
                stacks[name].append(version)
            elif action == "delete":
                store.delete(name)
                del stacks[name]
            elif len(stacks[name]) > 1:
                assert version_in(store.undo(name)) == stacks[name].pop()
            else:
                with pytest.raises(ValueError, match="no earlier version"):
                    store.undo(name)
            stored = {n: version_in(file) for n, (file, _) in store.entries(pytest.fail).items()}
            assert stored == {n: stack[-1] for n, stack in stacks.items()}


@pytest.fixture
def store(tmp_path):
    add(store := StoreFolder(tmp_path), "t", 0)
    for version in (1, 2):
        change(store, "t", version)
    return store


def test_undo_goes_on_from_a_copy_by_hand(store):
    shutil.copy(store.previous("t"), store.find("t"))
    store.undo("t")
    assert version_in(store.find("t")) == 0
    with pytest.raises(ValueError, match="no earlier version"):
        store.undo("t")


@pytest.mark.parametrize("kept_bytes", [-1, 20])
def test_undo_mends_a_damaged_task(store, kept_bytes):
    file = store.find("t")
    file.write_bytes(file.read_bytes()[:kept_bytes] + b"x")
    with pytest.raises(FileExistsError, match="already exists"):
        store.check_free("t")
    store.undo("t")
    assert version_in(store.find("t")) == 1


def test_undo_never_skips_a_damaged_version(store):
    store.previous("t").write_bytes(b"half")
    with pytest.raises(ValueError, match=r"history.00002.*truncated"):
        store.undo("t")
    assert version_in(store.find("t")) == 2


def test_a_task_removed_by_hand_is_no_version_of_its_namesake(store):
    store.find("t").unlink()
    add(store, "t", 9)
    with pytest.raises(ValueError, match="no earlier version"):
        store.undo("t")


def test_the_history_is_bounded_and_undo_reaches_as_far_as_promised(store, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    add(store, "other", 0)
    change(store, "other", 1)
    for version in range(100):
        change(store, "t", version)
        if version % 4 == 0:
            store.undo("t")
            change(store, "t", version)
    assert len(list(store.path.rglob("*-t.safetensors"))) <= 41
    store.history.keep(store.find("t"))  # As a writer that was killed leaves it.
    change(store, "t", 100)
    for version in range(99, 99 - UNDO_STEPS, -1):
        store.undo("t")
        assert version_in(store.find("t")) == version
    with pytest.raises(ValueError, match="no earlier version"):
        store.undo("t")
    assert version_in(store.previous("other")) == 0


def test_delete_leaves_no_version_of_the_task(store):
    add(store, "other", 0)
    change(store, "other", 1)
    others = set(store.path.rglob("*-other.safetensors"))
    store.find("t").unlink()
    add(store, "t", 3)  # The earlier ones are now backups.
    for version in (4, 5, 6):
        change(store, "t", version)
    store.undo("t")
    store.previous("t").write_bytes(b"half")
    with pytest.raises(FileExistsError, match="is kept"):
        add(store, "t", 7)
    (store.path / "unfiled/.partial-killed").mkdir()
    write("t", 8, store.path / "unfiled/.partial-killed/t.safetensors")
    store.delete("t")
    assert set(store.path.rglob("*.safetensors")) == others
    with pytest.raises(ValueError, match="no task 't'"):
        store.delete("t")


def test_delete_reaches_the_versions_of_a_task_that_has_gone(store):
    store.find("t").unlink()
    store.delete("t")
    assert not list(store.history.path.iterdir())
