"""Looking after a task: any sequence of changes ends as learning from what is left would."""

import tempfile
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_aen
from keras_aen.data.feeds.samples import from_arrays
from keras_aen.tasks.learning.unseen import unseen_probabilities
from keras_aen.tasks.solved import statistics_of
from keras_aen.tasks.task import parts_of
from tests.files.test_released_files import V1
from tests.toys import HEAD_ALONE, ONE_PASS, convnet, randomized, tints, write_folder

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
    assert len(parts_of(task).statistics["ledger_digests"]) == 420


@pytest.mark.parametrize("form", ["labelled", "mislabelled", "bare", "folder", "loose files"])
def test_forgetting_is_learning_without_those_samples(shop, tmp_path, form):
    data = {"labelled": (X[:120], NAMES[Y[:120]]), "mislabelled": (X[:120], ["z"] * 120)}
    data |= {"bare": (X[:120],)}
    if form not in data:
        write_folder(tmp_path, X[:120], NAMES[Y[:120]] if form == "folder" else [""] * 120)
    task = shop.forget("t", *data.get(form, (tmp_path,)), name=form, verbose=0)
    np.testing.assert_array_equal(parts_of(task).statistics["head_sizes"], [45] * 8)
    if form == "labelled":
        assert_agrees_with_learning(shop, form, X[120:], NAMES[Y[120:]])


def test_samples_that_the_task_never_saw_are_skipped(shop):
    before = shop["t"]
    with pytest.warns(UserWarning, match="no record of 5 of these 5 samples"):
        assert shop.forget("t", TEST[0][:5]) is before
    with pytest.warns(UserWarning, match="no record of 6 of these 7 samples"):
        task = shop.forget("t", np.r_[TEST[0][:5], X[:1], X[:1]], name="one less", verbose=0)
    assert parts_of(task).statistics["head_sizes"].sum() == 479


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
        assert earlier.classes[0] == first
        owner.save_task(name, tmp_path / "t")
        assert owner.load_task(tmp_path / "t", f"{name} again").classes == renamed.classes
    assert model.evaluate(X[:4], np.zeros(4), task="own", verbose=0) >= 0
    with pytest.raises(ValueError, match=r"cannot merge or remove classes.*several labels"):
        model.edit("several", remove=["zz"])
    with pytest.raises(ValueError, match=r"cannot forget.*version 1"):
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
    rows, found = unseen_probabilities(task, from_arrays(x, y, None, parts_of(task).backbone))
    np.testing.assert_array_equal(rows, np.arange(60))
    assert (
        np.mean(found.argmax(axis=1) == y[:60])
        < 0.5
        < 0.95
        < np.mean(np.argmax(task(x), 1)[:60] == y[:60])
    )


ROWS = st.sets(st.integers(0, 59), min_size=1, max_size=25).map(sorted)
LABELS = st.sampled_from("abcde")
CHANGES = st.one_of(
    st.tuples(st.just("extend"), ROWS, LABELS),
    st.tuples(st.just("forget"), ROWS, st.none()),
    st.tuples(st.just("rename"), LABELS, LABELS),
    st.tuples(st.just("remove"), LABELS, st.none()),
    st.tuples(st.just("save"), st.none(), st.none()),
)
VECTORS = np.random.default_rng(0).normal(size=(60, 6)).astype("float32")


@pytest.fixture(scope="module")
def vectors():
    """A model, and the features of `VECTORS` by NumPy."""
    dense = randomized(keras.Sequential([keras.Input((6,)), keras.layers.Dense(8, "tanh")]))
    model = keras_aen.wrap(dense)
    model.learn("first", VECTORS[:24], list("abc") * 8, **ONE_PASS)
    x = np.tanh(VECTORS @ dense.weights[0].numpy() + dense.weights[1].numpy()).astype("float64")
    return model, x / np.sqrt(np.abs(x) + 1e-3)


@pytest.mark.filterwarnings("ignore:The task has no record")
@settings(max_examples=20)
@given(changes=st.lists(CHANGES, min_size=2, max_size=7))
def test_any_sequence_of_changes_leaves_the_sums_of_what_is_left(vectors, changes):
    (model, features), labels = vectors, dict(enumerate("abc" * 8))
    model.edit("first", rename={"a": "a"}, name="t")
    departed = np.zeros((8, 8))  # The scatter of removed classes stays.

    def scatter(rows):
        offsets = features[rows] - features[rows].mean(axis=0)
        return offsets.T @ offsets

    def rows_of(label):
        return [row for row, own in labels.items() if own == label]

    for change, first, second in changes:
        after = labels_after(labels, change, first, second)
        if len(set(after.values())) < 2 or (change in ("rename", "remove") and not rows_of(first)):
            with pytest.raises(ValueError, match=r"needs two|no class"):
                apply(model, change, first, second)
            continue
        apply(model, change, first, second)
        departed += scatter(rows_of(first)) if change == "remove" else 0
        labels = after
    task = model["t"]
    model.delete_task("t")
    statistics = statistics_of(parts_of(task))
    sums, groups = statistics.head, [rows_of(label) for label in task.classes]
    assert sorted(task.classes) == sorted(set(labels.values()))
    assert (
        sums.sizes.tolist()
        == np.bincount(statistics.ledger.columns).tolist()
        == [*map(len, groups)]
    )
    np.testing.assert_allclose(
        sums.means, [features[rows].mean(axis=0) for rows in groups], atol=1e-3
    )
    found = sums.factor.T @ sums.factor + np.diag(sums.diagonal)
    np.testing.assert_allclose(found, departed + sum(map(scatter, groups)), atol=0.05)


def apply(model, change, first, second):
    if change == "extend":
        model.extend("t", VECTORS[first], [second] * len(first), verbose=0)
    elif change == "forget":
        model.forget("t", VECTORS[first], verbose=0)
    elif change == "save":
        with tempfile.TemporaryDirectory() as folder:
            model.save_task("t", Path(folder, "t"))
            model.delete_task("t")
            model.load_task(Path(folder, "t"))
    else:
        model.edit("t", **{change: {first: second} if change == "rename" else first})


def labels_after(labels, change, first, second):
    if change == "extend":
        return labels | dict.fromkeys(first, second)
    if change == "forget":
        return {row: label for row, label in labels.items() if row not in first}
    changed = {row: second if label == first else label for row, label in labels.items()}
    return {row: label for row, label in changed.items() if label is not None}
