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

from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import KEY, checksum, read_verified

NAMES = ("a b", "a/b")  # Their files differ only in the number, which a deletion frees.


def write(name, version, path):
    """A well-formed task file whose only content is a number."""
    arrays = {"version": np.array([version])}
    header = {"format_version": 1, "name": name, "compile": None}
    header |= dict.fromkeys(("added_params", "added_macs", "routing_bytes"), 0)
    header["blueprint"] = {"classes": [], "sites": [], "fingerprint": "toy"}
    header["checksum"] = checksum(header, arrays)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(safetensors.numpy.save(arrays, {KEY: json.dumps(header)}))


def add(store, name, version):
    store.add(name, partial(write, name, version), {"fingerprint": "toy"}, Path.touch)


def change(store, name, version):
    with store.replace(name) as replacement:
        return replacement.commit(partial(write, name, version))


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


def test_undo_mends_a_damaged_task(store):
    file = store.find("t")
    file.write_bytes(file.read_bytes()[:-1] + b"x")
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
