import tempfile
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pyarrow
import pytest
import tensorflow as tf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.utils.class_weight import compute_class_weight

import keras_aen
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import sources
from keras_aen.data.feeds.class_names import ClassNames, names_of
from keras_aen.data.feeds.labels import class_indices
from keras_aen.data.feeds.meaning import Known, meaning_of
from keras_aen.data.feeds.samples import lasting_digest
from keras_aen.data.feeds.weighting import class_weights
from tests.data import forms
from tests.toys import HEAD_ALONE, QUICK, colours, convnet, write_folder

X, Y = colours(24)
DIGITS = ["0", "1", "10", "2"]


def from_directory(root, **options):
    return keras.utils.image_dataset_from_directory(
        root, image_size=(12, 12), batch_size=8, seed=0, verbose=False, **options
    )


def every_form(root, x, labels):
    """Each form's `x` and `y`."""
    found = {
        name: (write(root / name / "set", x, labels), None) for name, write in forms.FORMS.items()
    }
    folder, frame = found["class folders"][0], found["DataFrame"][0]
    return found | {
        "arrays": (x, labels),
        "paths": (frame["path"].tolist(), labels),
        "two Series": (frame["path"].astype(str), frame["label"]),
        "named columns": (frame["path"].astype(str).to_numpy(str), pd.get_dummies(labels)),
        "Keras's data set": (from_directory(folder), None),
        "Keras's one-hot data set": (from_directory(folder, label_mode="categorical"), None),
    }


NAMES = st.sampled_from(["10", "2", "Y", "0", "1", "007", "NA", "no", "label", "é", "猫", "a, b"])


@pytest.mark.filterwarnings("error::UserWarning")
@settings(max_examples=1, phases=[Phase.generate])
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True))
def test_every_form_gives_the_same_samples(names):
    labels = [names[index] for index in Y]
    backbone = Backbone(convnet())
    expected = sorted(zip(map(lasting_digest, X[:, None]), labels, strict=True))
    with tempfile.TemporaryDirectory() as root:
        for form, (x, y) in every_form(Path(root), X, labels).items():
            assert sources.labelled((x, y, None), backbone).classes == sorted(names), form
            known = Known(sorted(names, reverse=True))
            data = sources.labelled_samples((x, y, None), backbone, "test", known=known)
            found = [known.classes[c] for c in class_indices(data.labels, known.classes)]
            digests = data.digests(np.arange(len(data))).tolist()
            assert sorted(zip(digests, found, strict=True)) == expected, form


@pytest.mark.parametrize(
    ("labels", "names", "known", "expected"),
    [
        ([0, 1], None, Known(["a", "b"]), ["a", "b"]),
        ([2, 10], None, Known(DIGITS), ["2", "10"]),
        ([2, 3], None, Known(DIGITS), ["10", "2"]),
        ([2], None, Known(DIGITS, by_hand=True), ["10"]),
        ([0, 1], None, Known([False, True]), [False, True]),
        ([2], DIGITS, Known(DIGITS), ["10"]),
        ([2], DIGITS, Known(range(11)), [10]),
        ([0, 1], ["a", "c"], Known(["a", "b", "c"]), ["a", "c"]),
        ([0, 1], ["a", "b"], Known([0, 1]), [0, 1]),
        ([0, 1], ["b", "a"], Known(), ["b", "a"]),
        ([3, 7], ["3", "7"], Known(), [3, 7]),
        ([0], ["c"], Known(["a", "b"], growing=True), ["c"]),
        ([3], None, Known(DIGITS, growing=True), ["3"]),
        (["2"], None, Known([0, 1], growing=True), [2]),
        ([0, 1], None, Known([3, 7]), "not among"),
        ([0], ["a"], Known([0, 1]), "not among"),
        ([0, 1], ["a", "c"], Known(["a", "b"]), "not among"),
        ([2], None, Known(["a", "b"], growing=True), "by name"),
        (["a"], None, Known([0, 1], growing=True), "like the task's"),
        (["1.0", "b "], None, Known(["1", "b"], growing=True), ["1", "b"]),
        (["1", "1.0"], None, Known(["1", "b"]), "not among"),
        (["1.0", "5.0"], None, Known([0, 1], growing=True), [1, 5]),
        ([1], None, Known(["1.0", "2.0"]), ["1.0"]),
        ([0, 1], ["b", "c"], Known([0, 1, 2], source_names="abc"), [1, 2]),
        (["c"], None, Known([0, 1, 2], source_names="abc"), [2]),
        ([0, 1], ["b", "z"], Known([0, 1], source_names="ab"), r"\['z'\] are not among"),
        ([[1, 0]], [1, 2], Known([0, 1, 2]), [[0, 1, 0]]),
        ([[1, 1]], None, Known([0, 1]), "one class a sample"),
        ([[0, 1]], ["c", "a"], Known(["a", "b", "c"]), [[1, 0, 0]]),
        ([[1, 1]], ["c", "a"], Known(["a", "b"], True, growing=True), [[1, 0, 1]]),
    ],
)
def test_the_rule(labels, names, known, expected):
    labels, names = np.array(labels), names and ClassNames(names)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            meaning_of(labels, names, known)
    else:
        meaning = meaning_of(labels, names, known)
        assert meaning(labels).tolist() == expected
        assert meaning.classes[: len(known.classes)] == list(known.classes)


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    """Folders whose numbers are each other's columns."""
    return write_folder(tmp_path_factory.mktemp("numbered"), X, np.array([0, 10, 2])[Y])


def test_names_are_traced_through_steps_that_keep_labels(numbered):
    dataset = from_directory(numbered)
    kept = dataset.map(lambda x, y: (x / 2, y), num_parallel_calls=2).unbatch().cache().shuffle(9)
    kept = kept.filter(lambda x, y: y > 0).batch(2).map(lambda x, y: (x, tf.one_hot(y, 3)))
    assert names_of(kept.repeat().take(1).prefetch(1)) == ClassNames(["0", "10", "2"], True)
    assert names_of(dataset.map(lambda x, y: (x, 2 - y)).prefetch(1)) is None


def test_numbered_classes_mean_the_same_in_every_call(model, numbered):
    piped = from_directory(numbered).prefetch(1)
    task = model.learn("t", piped, validation_data=piped, recipe=HEAD_ALONE, **QUICK)
    assert task.classes == ["0", "10", "2"]
    assert task.history.history["val_accuracy"] == [1]
    plain = tf.data.Dataset.from_tensor_slices({"image": X, "label": np.array([0, 10, 2])[Y]})
    columns = tf.data.Dataset.from_tensor_slices((X, Y)).batch(5)
    for data in (numbered, piped, plain, plain.batch(5), columns, columns.as_numpy_iterator()):
        assert model.evaluate(data, task="t", verbose=0)[1] == 1

    by_hand = model.add_task("by hand", classes=["2", "1", "0", "10"], recipe=HEAD_ALONE)
    by_hand.compile("adam", "sparse_categorical_crossentropy", metrics=["accuracy"])
    by_name = by_hand.evaluate(X, np.array([2, 3, 0])[Y], verbose=0)
    np.testing.assert_allclose(by_hand.evaluate(piped, verbose=0), by_name, 1e-5)
    np.testing.assert_allclose(model.evaluate(piped, task="by hand", verbose=0), by_name, 1e-5)


def test_integers_that_could_be_either_are_refused():
    data = (tf.data.Dataset.from_tensor_slices((X, Y)).batch(8), None, None)
    with pytest.raises(ValueError, match=r"2 is the class '2', or .* '10'"):
        sources.labelled(data, Backbone(convnet()), known=Known(DIGITS))
    data = (keras_aen.data.read(data[0], check=False), None, None)
    found = sources.labelled(data, Backbone(convnet()), known=Known(DIGITS))
    assert set(found.data.labels) == {"0", "1", "2"}


class Loader:
    def __len__(self):
        return 3

    def __iter__(self):
        return ((X[start : start + 8], Y[start : start + 8]) for start in (0, 8, 16))


class Cycling(keras.utils.PyDataset):
    """As the iterators of Keras 2's `ImageDataGenerator`, whose `next` never ends."""

    class_indices = {"c": 2, "a": 0, "b": 1}  # noqa: RUF012
    __len__ = Loader.__len__

    def __getitem__(self, index):
        return list(Loader())[index]

    def __next__(self):
        return self[0]


@pytest.mark.parametrize(("source", "classes"), [(Loader, [0, 1, 2]), (Cycling, ["a", "b", "c"])])
def test_a_source_that_knows_its_length_needs_no_steps(source, classes):
    found = sources.labelled((source(), None, None), Backbone(convnet()))
    assert (len(found.data), found.classes) == (24, classes)


def test_a_file_that_is_skipped_takes_its_label_and_weight_along(tmp_path):
    paths = [tmp_path / name for name in ("gone.png", *forms.save(tmp_path, X[:2]))]
    given = (paths, [["z"], ["a", "b"], []], [1, 2, 3])
    with pytest.warns(UserWarning, match="gone.png: no such file"):
        found = sources.labelled(given, Backbone(convnet()))
    assert found.data.labels.tolist() == [[1, 1, 0], [0, 0, 0]]
    assert (found.classes, found.data.weights.tolist()) == (["a", "b", "z"], [2, 3])


def test_class_weights():
    labels, classes, counts = list("abbccc"), list("abc"), np.array([1, 2, 3])
    expected = compute_class_weight("balanced", classes=np.array(classes), y=labels)
    by_name = pd.Series(expected, classes)[::-1]
    for form in ("balanced", expected, list(expected), by_name, dict(enumerate(expected))):
        np.testing.assert_allclose(class_weights(form, classes, counts), expected, 1e-6)
    for form in ("auto", [1, 2], [1, 2, -1], {"a": "heavy"}, 3):
        with pytest.raises(ValueError, match="class_weight"):
            class_weights(form, classes, counts)


@pytest.mark.parametrize(("new", "old"), [("Red", "red"), ("sea lions", "sea_lion"), ("7", "007")])
def test_a_new_class_that_is_spelled_almost_as_an_old_one(new, old):
    known = Known([old, "b"], growing=True)
    with pytest.raises(ValueError, match=f"{new!r} beside {old!r}"):
        sources.labelled((X[:2], [new, "-7"], None), Backbone(convnet()), known=known)


def test_other_classes_are_not_taken_by_their_order():
    with pytest.raises(ValueError, match=r"Received: the classes \['stop'"):
        meaning_of(np.array([0, 1]), ClassNames(["stop", "yield"]), Known(["cat", "dog"]))


def test_lists_in_an_arrow_column():
    y = pd.Series([["a"], ["a", "b"]], dtype=pd.ArrowDtype(pyarrow.list_(pyarrow.string())))
    found = sources.labelled((X[:2], y, None), Backbone(convnet()))
    assert (found.classes, found.data.labels.tolist()) == (["a", "b"], [[1, 0], [1, 1]])


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (pd.get_dummies(Y + 1), [1, 2, 3]),
        (pd.get_dummies(Y + 1.0), [1, 2, 3]),
        (pd.get_dummies(Y / 2), ["0", "0.5", "1"]),
        (pd.DataFrame(np.eye(3)[Y]), [0, 1, 2]),
        (pd.Series(np.eye(3)[Y].tolist()), [0, 1, 2]),
        (sparse.csr_matrix(np.eye(3)[Y]), [0, 1, 2]),
    ],
)
def test_rows_in_other_containers(y, classes):
    found = sources.labelled((X, y, None), Backbone(convnet()))
    assert (found.classes, found.data.labels.argmax(axis=1).tolist()) == (classes, Y.tolist())


def test_a_task_remembers_the_folders_behind_its_integers(model, tmp_path):
    def pipeline(names, chosen=slice(None)):
        folder = write_folder(tmp_path / names, X[chosen], np.array(list(names))[Y[chosen]])
        return from_directory(folder).prefetch(1)

    assert model.learn("t", pipeline("abc"), epochs=0, verbose=0).classes == [0, 1, 2]
    model.save_task("t", tmp_path / "t.safetensors")
    model.load_task(tmp_path / "t.safetensors", name="loaded")
    for data in (pipeline("_bc", Y > 0), tmp_path / "_bc"):
        assert model.evaluate(data, task="loaded", verbose=0)[1] == 1
    with pytest.raises(ValueError, match=r"\['z'\] are not among"):
        model.evaluate(pipeline("bcz"), task="loaded", verbose=0)
