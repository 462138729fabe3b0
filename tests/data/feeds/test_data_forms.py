import itertools
import queue
import threading
import weakref

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import keras_aen
from keras_aen import Recipe
from keras_aen.data.feeds import streams
from keras_aen.data.feeds.feed import HoldOut, SampleFeed, StreamFeed
from keras_aen.data.feeds.samples import Samples
from tests.toys import (
    EVERY_SITE,
    HEAD_ALONE,
    ONE_PASS,
    QUICK,
    accuracy,
    colours,
    convnet,
    write_folder,
)

X, Y = colours()
NAMES = np.array(["red", "green", "blue"])[Y]
SORTED = np.argsort(Y, kind="stable")
FEW = np.r_[np.flatnonzero(Y < 2), np.flatnonzero(Y == 2)[:3]]
slices = tf.data.Dataset.from_tensor_slices


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 6

    def __getitem__(self, index):
        return X[index::6], Y[index::6]


def endless():
    return slices((X, Y)).batch(8).repeat()


FORMS = {
    "strings": (lambda: {"x": X, "y": list(NAMES)}, NAMES),
    "one-hot": (lambda: {"x": X, "y": np.eye(3)[Y]}, Y),
    "float column": (lambda: {"x": X.astype("float64"), "y": Y[:, None] * 2.0}, Y * 2),
    "booleans": (lambda: {"x": tf.constant(X), "y": Y == 1}, Y == 1),
    "a class of three": (lambda: {"x": X[FEW], "y": Y[FEW]}, Y),
    "sorted, last batch of one": (
        lambda: {"x": slices((X[SORTED], NAMES[SORTED])).batch(59)},
        NAMES,
    ),
    "unbatched": (lambda: {"x": slices((X, Y)), "validation_data": slices((X, Y))}, Y),
    "repeated": (lambda: {"x": endless(), "steps_per_epoch": 9}, Y),
    "of unknown length": (
        lambda: {"x": endless().filter(lambda *_: True), "steps_per_epoch": 9},
        Y,
    ),
    "generator": (lambda: {"x": iter([(X, Y)]), "steps_per_epoch": 3}, Y),
    "PyDataset": (lambda: {"x": Batches(), "validation_data": (X, Y)}, Y),
    "mixed sizes": (lambda: {"x": [x[: 6 + i % 5] for i, x in enumerate(X)], "y": Y}, Y),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_learned(model, form):
    arguments, labels = FORMS[form]
    task = model.learn("t", **arguments(), **ONE_PASS)
    assert task.classes == sorted(set(labels.tolist()))
    assert type(task.classes[0]) is type(labels.tolist()[0])
    assert accuracy(model, "t", X, labels) > 0.9


def test_a_folder_is_learned_predicted_and_evaluated(model, tmp_path):
    write_folder(tmp_path / "train", X.repeat(2, axis=1), NAMES)
    test = write_folder(tmp_path / "test", X[:9], NAMES[:9])
    model.learn("t", tmp_path, **ONE_PASS)
    assert model.evaluate(tmp_path, task="t", verbose=0)[1] == 1
    expected = model.predict(X[:9][np.argsort(NAMES[:9], kind="stable")], task="t", verbose=0)
    np.testing.assert_array_equal(model.predict(test, task="t", verbose=0), expected)


def test_one_site_of_three_channels_and_grey_images():
    model = keras_aen.wrap(convnet(widths=(3,)))
    grey = (X[..., 0] // 8 + 100 * Y[:, None, None]).astype("uint8")
    assert model.learn("t", grey, Y, recipe=Recipe.paper(), **QUICK).active_sites == ["relu0"]
    np.testing.assert_array_equal(model(grey)["t"], model(np.stack([grey] * 3, -1))["t"])
    np.testing.assert_array_equal(model(grey)["t"], model(grey[..., None])["t"])


def test_weights_change_what_is_learned(model):
    blank, y = np.full((40, 12, 12, 3), 99, "uint8"), np.arange(40) % 2 + 5
    options = {"recipe": Recipe(max_sites=0, learning_rate=0.02), "epochs": 30, "verbose": 0}
    model.learn("class", blank, y, class_weight={6: 4}, **options)
    model.learn("sample", blank, y, sample_weight=np.where(y == 5, 4, 1), **options)
    outputs = model(blank[:1])
    np.testing.assert_allclose(outputs["class"][0], [0.2, 0.8], atol=0.07)
    np.testing.assert_allclose(outputs["sample"][0], [0.8, 0.2], atol=0.07)


def test_evaluate_takes_labels_in_any_form(learned):
    name, y = "org/v0.6 猫", Y + 5
    p = learned.predict(X, task=name, verbose=0)
    expected = [-np.log(p[range(60), Y]).mean(), np.mean(p.argmax(1) == Y)]
    for data in ((X, y), (X, np.eye(3)[Y]), (slices((X, y)).batch(7),)):
        assert learned.evaluate(*data, task=name, verbose=0) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match=r"\[0, 1, 2\] are not among"):
        learned.evaluate(X, Y, task=name)


@given(st.lists(st.integers(1, 40), min_size=2, max_size=5), st.integers(1, 9))
def test_each_sample_is_held_out_or_trained_on_in_every_epoch(counts, size):
    labels = np.repeat(range(len(counts)), counts)
    data = Samples(lambda indices: [indices], labels, np.ones(len(labels)))
    feed = SampleFeed(data, HoldOut(0.2, True), 0, (0, 1))
    held = feed.validation.read(np.arange(len(feed.validation)))[0]
    epoch = itertools.takewhile(lambda pair: pair[0] == 0, feed.batches(size, 0, 0))
    trained = {index for _, batch in epoch for index in batch.inputs[0]}
    assert sorted([*held, *trained]) == list(range(len(labels)))
    assert set(labels[list(trained)]) == set(feed.probe.labels) == set(labels)


def test_a_sorted_stream_too_large_for_memory_is_mixed_and_its_validation_kept_out(
    model, monkeypatch
):
    monkeypatch.setattr(streams, "MEMORY_BYTES", X[:10].nbytes)
    source = slices((X[SORTED], Y[SORTED])).batch(4)
    stream = streams.Stream(source, model._wrapped.backbone, None, "steps", labelled=True)
    feed = StreamFeed(stream, HoldOut(0.1, True), (0, 1))
    batches = [batch for _, batch in itertools.islice(feed.batches(9, 0, 0), 6)]
    assert all(len(set(batch.labels)) > 1 for batch in batches)
    trained = {x.tobytes() for batch in batches for x in batch.inputs[0]}
    assert len(trained) == 54
    assert not trained & {x.tobytes() for x in feed.validation.read(np.arange(6))[0]}


def with_nan():
    x = X.astype("float32")
    x[41, 3, 3, 0] = np.nan
    return x


BAD = {
    "one class": ({"x": X, "y": Y * 0}, "one class"),
    "one class in rows": ({"x": X, "y": np.eye(3)[Y * 0]}, "one class"),
    "empty": ({"x": X[:0], "y": Y[:0]}, "empty"),
    "empty stream": ({"x": slices((X, Y)).take(0).batch(2)}, "empty"),
    "lengths": ({"x": X, "y": Y[1:]}, "60 samples and 59 labels"),
    "shape": ({"x": X[:, 1:], "y": Y}, r"shape=\(60, 11, 12, 3\)"),
    "NaN": ({"x": with_nan(), "y": Y}, "NaN"),
    "NaN in a stream": ({"x": slices((with_nan(), Y)).batch(8)}, "NaN"),
    "no labels": ({"x": X}, "Expected labels"),
    "regression": ({"x": X, "y": Y + 0.5}, 'kind="number"'),
    "endless": ({"x": endless()}, "steps_per_epoch"),
    "new class in validation": ({"x": X, "y": Y, "validation_data": (X, Y + 1)}, r"\[3\]"),
    "epochs": ({"x": X, "y": Y, "epochs": -1}, "epochs=-1"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_data_is_named_and_leaves_no_task(learned, case):
    arguments, message = BAD[case]
    with pytest.raises(ValueError, match=message):
        learned.learn("bad", **arguments)
    assert "bad" not in learned.tasks


def test_a_nan_loss_leaves_no_task(model):
    with pytest.raises(FloatingPointError, match="NaN"):
        model.learn(
            "t", X, np.roll(Y, 1) % 2, sample_weight=np.full(60, 3e38), recipe=EVERY_SITE, **QUICK
        )
    assert model.tasks == []


@given(st.integers(0, 30), st.integers(3, 9))
def test_batches_in_order_hold_every_sample_and_none_alone(count, size):
    data = Samples(lambda indices: [indices], np.arange(count), np.ones(count))
    batches = [batch.inputs[0].tolist() for batch in data.in_order(size)]
    assert list(itertools.chain(*batches)) == list(range(count))
    assert all(min(count, 2) <= len(batch) <= size + 1 for batch in batches)


def test_many_small_classes_lose_only_the_share_to_validation():
    data = Samples(lambda indices: [indices], np.arange(500) % 100, np.ones(500))
    feed = SampleFeed(data, HoldOut(0.05, True), 0, (0, 1))
    assert len(feed.validation) == len(set(feed.validation.labels)) == 25


@pytest.mark.parametrize("wanted", [1, None])
def test_a_pass_leaves_its_iterator_to_another_thread(monkeypatch, wanted):
    freed_on, make = queue.Queue(), tf.data.Dataset.__iter__

    def watched(dataset):
        iterator = make(dataset)
        weakref.finalize(iterator, lambda: freed_on.put(threading.current_thread()))
        return iterator

    monkeypatch.setattr(tf.data.Dataset, "__iter__", watched)
    found = list(itertools.islice(streams.elements(tf.data.Dataset.range(3)), wanted))
    assert list(map(int, found)) == [0, 1, 2][:wanted]
    assert freed_on.get(timeout=60) is not threading.current_thread()


def test_a_data_set_cached_in_a_file_is_read_again_and_again(model, tmp_path):
    data = slices((X, Y)).batch(8).cache(str(tmp_path / "cache")).prefetch(tf.data.AUTOTUNE)
    task = model.learn("cached", data, epochs=2, recipe=HEAD_ALONE, verbose=0)
    assert task.history.epoch == [0, 1]
