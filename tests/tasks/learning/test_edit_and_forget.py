"""Looking after a task: any sequence of changes ends as learning from what is left would."""

import re

import keras
import numpy as np
import pytest

import keras_aen
from keras_aen.data.feeds.samples import from_arrays
from keras_aen.tasks.learning.unseen import unseen_outputs
from keras_aen.tasks.task import parts_of
from tests.files.test_released_files import V1
from tests.toys import (
    EVERY_SITE,
    HEAD_ALONE,
    ONE_PASS,
    QUICK,
    convnet,
    randomized,
    tints,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("ignore:(New classes look|These classes have no)")
X, Y = tints(480)
NAMES = np.array(list("abcdefgh"))
TEST = tints(800, seed=1)


@pytest.fixture(scope="module")
def shop():
    """Tests make their versions beside the task `t`."""
    model = keras_aen.wrap(convnet())
    model.learn("t", X, NAMES[Y], **ONE_PASS)
    return model


def assert_agrees_with_learning(model, name, x, y, confidence_within=0.05):
    fresh = f"{name} afresh"
    assert sorted(model[name].classes) == model.learn(fresh, x, y, **ONE_PASS).classes
    found, expected = (model.classify(TEST[0], task=own) for own in (name, fresh))
    is_own = expected.known
    assert np.mean((found.label == expected.label)[is_own & (expected.confidence > 0.7)]) > 0.98
    assert found.confidence[is_own].mean() == pytest.approx(
        expected.confidence[is_own].mean(), abs=confidence_within
    )


def test_a_merge_is_learning_with_one_label_for_both(shop):
    assert shop.edit("t", rename={"a": "d"}, name="merged").classes == list("bcdefgh")
    # Two far colours make a class that is harder than both, and no sample is left to show that.
    assert_agrees_with_learning(shop, "merged", X, np.where(Y == 0, "d", NAMES[Y]), 0.08)


def test_a_removal_is_learning_without_that_class(shop):
    task = shop.edit("t", remove="c", name="fewer")
    assert_agrees_with_learning(shop, "fewer", X[Y != 2], NAMES[Y[Y != 2]])
    fresh = parts_of(shop["fewer afresh"]).statistics
    for name in ("head_mean", "head_rows", "late_spread"):
        np.testing.assert_allclose(
            *(np.abs(own[name]).sum() for own in (parts_of(task).statistics, fresh)), 1e-3
        )


@pytest.mark.parametrize("form", ["labelled", "mislabelled", "bare", "folder", "loose files"])
def test_forgetting_is_learning_without_those_samples(shop, tmp_path, form):
    data = {"labelled": (X[:120], NAMES[Y[:120]]), "mislabelled": (X[:120], ["z"] * 120)}
    data |= {"bare": (X[:120],)}
    if form not in data:
        write_folder(tmp_path, X[:120], NAMES[Y[:120]] if form == "folder" else [""] * 120)
    task = shop.forget("t", *data.get(form, (tmp_path,)), name=form, verbose=0)
    np.testing.assert_array_equal(parts_of(task).unpacked().counts, [45] * 8)
    if form == "labelled":
        assert_agrees_with_learning(shop, form, X[120:], NAMES[Y[120:]])


def test_finding_none_of_the_samples_is_an_error_and_some_are_named(shop):
    with pytest.raises(ValueError, match="holds none of these samples"):
        shop.forget("t", TEST[0][:5])
    with pytest.warns(UserWarning, match="does not hold 5 of these 6 samples"):
        task = shop.forget("t", np.r_[TEST[0][:5], X[:1], X[:1]], name="one less", verbose=0)
    assert parts_of(task).unpacked().samples == 479


def test_every_copy_goes_and_so_does_the_name_of_its_class(model, tmp_path):
    model.learn("t", np.r_[X[:32], X[[40] * 3]], [*NAMES[Y[:32]], *["secret"] * 3], **ONE_PASS)
    model.edit("t", rename={"secret": "private"})
    assert model.forget("t", X[40:41], verbose=0).classes == list(NAMES)
    model.save_task("t", tmp_path / "t")
    assert not re.search(b"secret|private", (tmp_path / "t").read_bytes())


def test_a_source_goes_with_no_data_and_takes_its_corrected_samples_along(model):
    before = model.learn("t", X[:160], Y[:160], source="shop", **ONE_PASS)
    model.extend("t", X[160:200], Y[160:200] + 4, source="acme", verbose=0)
    task = model.extend("t", X[160:162], [9, 9], source="page", verbose=0)
    assert task.sources == {"shop": 160, "acme": 40}
    task = model.forget("t", source="acme", verbose=0)
    assert (task.sources, task.classes) == ({"shop": 160}, list(range(8)))
    now, then = (parts_of(own) for own in (task, before))
    ours, theirs = now.unpacked().pooled("head"), then.unpacked().pooled("head")
    np.testing.assert_array_equal(ours.means, theirs.means)
    np.testing.assert_allclose(ours.rows.T @ ours.rows, theirs.rows.T @ theirs.rows, atol=1e-3)
    assert_agrees_with_learning(model, "t", X[:160], Y[:160])
    for options, message in (
        ({"source": "acme"}, r"no source 'acme'.*\['shop'\]"),
        ({"source": "shop"}, "no samples"),
        ({"source": "shop", "x": X}, "not both"),
        ({}, "not both"),
        ({"source": " "}, "a name"),
    ):
        with pytest.raises(ValueError, match=message):
            model.forget("t", **options)


def test_what_adapters_trained_on_is_forgotten_only_if_they_may_stay(model):
    model.learn("t", X[:64], Y[:64], source="first", recipe=EVERY_SITE, **QUICK)
    model.extend("t", np.r_[X[:1], X[64:96]], np.r_[1, Y[64:96]], verbose=0)
    model.edit("t", remove=[7])
    model.forget("t", X[64:70], verbose=0)
    for options in ({"x": X[:1]}, {"x": X[7:8]}, {"source": "first"}):
        with pytest.raises(ValueError, match=r"adapters.*keep_adapters=True"):
            model.forget("t", **options)
    assert model.forget("t", source="first", keep_adapters=True, verbose=0).active_sites


def test_a_removed_sample_can_still_be_forgotten(shop):
    shop.edit("t", remove="c", name="no c")
    assert len(parts_of(shop.forget("no c", X[Y == 2], verbose=0)).unpacked().ledger) == 420


@pytest.mark.filterwarnings("ignore:These classes were removed")
def test_edits_last_when_the_same_folder_comes_again(model, tmp_path):
    folder = write_folder(tmp_path / "photos", X[:40], NAMES[Y[:40]])
    model.learn("t", folder, **ONE_PASS)
    model.edit("t", rename={"a": "first", "b": "c"}, remove="d")
    task = model.edit("t", rename={"first": "apple"})
    assert model.extend("t", folder, verbose=0) is task
    write_folder(folder, X[:48], NAMES[Y[:48]])
    grown = model.extend("t", folder, verbose=0)
    assert grown.classes == task.classes == ["apple", *"cefgh"]
    assert parts_of(grown).unpacked().counts.tolist() == [6, 12, 6, 6, 6, 6]
    assert "d" in model.extend("t", TEST[0][3:40:8], ["d"] * 5, verbose=0).classes


def test_a_wrong_edit_says_why_and_changes_nothing(shop):
    before, tasks = shop["t"], shop.tasks
    for options, message in (
        ({"rename": {"aa": "x"}}, "no class 'aa'.*Did you mean 'a'"),
        ({"remove": ["a", "zebra"]}, "no class 'zebra'"),
        ({"remove": NAMES[1:]}, "needs two"),
        ({"rename": dict.fromkeys(NAMES, "all")}, "needs two"),
        ({"rename": {"a": "x"}, "remove": ["a"]}, "both renamed and removed"),
        ({"rename": {"a": " "}}, "name as text"),
        ({"rename": {"a": None}}, "name as text"),
        ({}, "nothing to edit"),
    ):
        with pytest.raises(ValueError, match=message):
            shop.edit("t", **options)
    with pytest.raises(ValueError, match="needs two"):
        shop.forget("t", X[Y > 0], verbose=0)
    assert (shop["t"], shop.tasks) == (before, tasks)


def test_renaming_keeps_the_outputs_of_every_kind_of_task(model, tmp_path):
    model.learn("solved", X[:32], Y[:32] % 2, **ONE_PASS)
    model.learn("several", X[:32], np.eye(3)[Y[:32] % 3] + np.eye(3)[Y[:32] % 2] > 0, **ONE_PASS)
    model.add_task("own", [0, 1], HEAD_ALONE, head=keras.layers.Dense(1)).compile("sgd", "mse")
    model.prune("own", X[:8])
    old, detectors = keras_aen.load(V1 / "store"), keras_aen.load(V1 / "detection/wrapped.keras")
    images = np.load(V1 / "detection/expected.npz")["x"]
    for owner, name in (*((model, n) for n in model.tasks), (old, "stripes"), (detectors, "new")):
        earlier, x = owner[name], images if owner is detectors else X[:4]
        first, *others = earlier.classes
        renamed = owner.edit(name, rename={str(first): "zz"})
        assert renamed.classes == ["zz", *map(str, others)]
        np.testing.assert_equal(
            *(keras.tree.map_structure(np.array, own(x)) for own in (renamed, earlier))
        )
        assert earlier.classes == [first, *others] != renamed.classes
        owner.save_task(name, tmp_path / "t")
        assert owner.load_task(tmp_path / "t", f"{name} again").classes == renamed.classes
    assert model.evaluate(X[:4], np.zeros(4), task="own", verbose=0) >= 0
    with pytest.raises(ValueError, match=r"cannot forget.*earlier release"):
        old.forget("stripes", X)


def test_two_classes_can_swap_names_and_integers_stay_integers(model):
    before = model.learn("t", X[:64], Y[:64], class_weight={1: 3.0}, **ONE_PASS)(X)
    task = model.edit("t", rename={"0": "1", 1: np.int64(0)})
    assert task.classes == [1, 0, *range(2, 8)]
    np.testing.assert_array_equal(task(X), before)
    assert parts_of(model.edit("t", remove=[1])).config.solver.class_weights == (3, *[1] * 6)


def test_a_sample_that_is_scored_as_unseen_cannot_speak_for_its_own_label():
    x, y = np.random.default_rng(0).normal(size=(90, 300)).astype("float32"), np.arange(90) % 3
    model = keras_aen.wrap(
        randomized(keras.Sequential([keras.Input((300,)), keras.layers.Dense(300, "tanh")]))
    )
    task = model.learn("t", x[:60], y[:60], **ONE_PASS)
    rows, found = unseen_outputs(task, from_arrays(x, y, None, parts_of(task).backbone))
    np.testing.assert_array_equal(rows, np.arange(60))
    assert (
        np.mean(found.argmax(axis=1) == y[:60])
        < 0.5
        < 0.95
        < np.mean(np.argmax(task(x), 1)[:60] == y[:60])
    )
