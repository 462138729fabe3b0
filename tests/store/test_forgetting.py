import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

import keras_aen
from keras_aen.data.feeds.samples import lasting_digest
from keras_aen.files.store_folder import StoreFolder
from tests.store.sharing import shared_backbones  # noqa: F401
from tests.toys import stripes

WITHDRAWN = stripes(10, seed=1)[0] // 8
LABELS = [9] * len(WITHDRAWN)


def holders(store):
    """Read from the files themselves, wherever they lie."""
    digests = np.array([lasting_digest([image]) for image in WITHDRAWN], "uint64")
    files = [file for file in store.path.rglob("*.safetensors") if file.stat().st_size > 4]
    ledgers = {file: load_file(file).get("routing/ledger_digests", []) for file in files}
    return {
        file.relative_to(store.path).parts[0]
        for file, ledger in ledgers.items()
        if np.isin(ledger, digests).any()
    }


@pytest.fixture(scope="module")
def taught(original, tmp_path_factory):
    store = keras_aen.Store(shutil.copytree(original, tmp_path_factory.mktemp("taught") / "store"))
    store.extend("tints", WITHDRAWN, LABELS, source="acme", verbose=0)
    return store.path


@pytest.fixture
def store(taught, tmp_path):
    return keras_aen.Store(shutil.copytree(taught, tmp_path / "store"))


FORMS = {
    "samples": lambda: {"x": WITHDRAWN},
    "source": lambda: {"source": "acme"},
    "generator": lambda: {"x": (batch for batch in [WITHDRAWN]), "steps_per_epoch": 1},
}


@pytest.mark.parametrize("form", ["samples", "source"])
def test_every_version_that_holds_the_data_goes(store, form):
    store.edit("stripes", rename={"along": "down"})
    store.edit("tints", rename={0: 5})
    store.edit("tints", rename={1: 6})
    store.undo("tints")
    (store.path / "unfiled").mkdir()
    shutil.copy(StoreFolder(store.path).find("tints"), store.path / "unfiled")
    assert holders(store) == {"tasks", "history", "unfiled"}
    assert sorted(store.forget("tints", **FORMS[form](), verbose=0).classes) == [1, 2, 5]
    assert holders(store) == set()
    assert store.undo("tints").classes == [0, 1, 2]
    assert "along" in store.undo("stripes").classes


@pytest.mark.parametrize("form", FORMS)
def test_data_that_only_earlier_versions_hold(store, form, capsys):
    current = store.undo("tints")
    assert holders(store) == {"history"}
    assert store.forget("tints", **FORMS[form]()) is current
    assert holders(store) == set()
    assert "Deleted 1 earlier version " in capsys.readouterr().out
    with pytest.raises(ValueError, match="nothing was changed"):
        store.forget("tints", **FORMS[form]())


@pytest.mark.parametrize("form", ["samples", "source"])
def test_the_data_of_a_removed_class(store, form):
    store.edit("tints", remove=[9])
    store.forget("tints", **FORMS[form](), verbose=0)
    assert holders(store) == set()


def test_a_source_takes_the_versions_that_had_its_samples_under_another_name(store):
    store.undo("tints")
    store.extend("tints", WITHDRAWN, LABELS, source="renamed", verbose=0)
    store.forget("tints", source="renamed", verbose=0)
    assert holders(store) == set()


def test_versions_that_cannot_tell_go_too_but_only_if_some_data_was_found(store):
    damaged = StoreFolder(store.path).previous("tints")
    damaged.write_bytes(b"half")
    with pytest.raises(ValueError, match="none of these"):
        store.forget("tints", WITHDRAWN + 1)
    assert damaged.exists()
    store.forget("tints", WITHDRAWN, verbose=0)
    assert not damaged.exists()


def test_of_the_versions_of_deleted_tasks_only_those_go_that_hold_the_data(store):
    store.edit("tints", rename={0: 5}, name="copy")
    store.edit("copy", rename={1: 6})
    StoreFolder(store.path).find("copy").unlink()
    (store.path / "unfiled").mkdir()
    unrelated = store.path / "unfiled/00001-old.safetensors"
    shutil.copy(Path(__file__).parents[1] / "files/v2/task.safetensors", unrelated)
    store.delete("stripes")
    store.forget("tints", WITHDRAWN, verbose=0)
    assert holders(store) == set()
    assert unrelated.exists()


def test_a_copy_that_still_holds_the_data_is_named(store):
    store.edit("tints", rename={0: 5}, name="copy")
    with pytest.warns(UserWarning, match="still holds") as caught:
        store.forget("tints", source="acme", name="clean", verbose=0)
    assert [str(own.message).split("'")[1] for own in caught] == ["copy", "tints"]
    assert store.undo("tints").classes == [0, 1, 2]
    with pytest.warns(UserWarning, match="'copy' still holds"):
        store.forget("tints", WITHDRAWN, verbose=0)
    with pytest.warns(UserWarning, match="It stays") as caught:
        store.delete("tints")
    assert [str(own.message).split("'")[1] for own in caught] == ["copy", "clean"]


def test_a_refusal_deletes_nothing(learned, store):
    store.delete("stripes")
    learned.save_task("stripes", store.path / "tasks/adapted.safetensors")
    store.edit("stripes", rename={"along": "down"})
    history = StoreFolder(store.path).history
    before = history.files()
    with pytest.raises(ValueError, match="keep_adapters"):
        store.forget("stripes", stripes()[0][:20])
    assert history.files() == before
    store.forget("stripes", stripes()[0][:20], keep_adapters=True, verbose=0)
    assert history.files() == before[:1]
