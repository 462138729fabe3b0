"""`learn(..., epochs=0)`: the solved head alone."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen import Recipe
from keras_aen.adapters.training.train_function import TrainFunction
from keras_aen.data.feeds import feed
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS, accuracy, convnet, randomized, tints


def corners(count=160, seed=0):
    """A bright patch in one of four places, which the mean of a map cannot tell apart."""
    random, y = np.random.default_rng(seed), np.arange(count) % 4
    x = random.integers(0, 100, (count, 24, 24, 3), "uint8")
    for image, label in zip(x, y, strict=True):
        row, column = 6 + 8 * (label // 2), 6 + 8 * (label % 2)
        image[row : row + 4, column : column + 4] += 150
    return x, y


def test_it_takes_no_step_and_says_what_it_learned(model, monkeypatch, capsys):
    monkeypatch.delattr(TrainFunction, "train")
    task = model.learn("t", *tints(), epochs=0, seed=0, verbose=2)
    found, classes, score, size = capsys.readouterr().out.splitlines()
    assert found == "Found 240 images of 8 classes."
    assert classes == f"8 classes: {', '.join(f'{label} (30)' for label in range(8))}."
    assert (
        score
        == f"Validation accuracy {task.history.history['val_accuracy'][0]:.3f} on 240 samples."
    )
    stored = (4 * task.added_params + task.routing_bytes) / 1000
    assert size.endswith(
        f"{task.added_params:,} weights, and takes {stored:.0f} kB with its statistics."
    )
    assert task.count_params() - model.backbone.count_params() == task.added_params
    assert task.added_macs == task.added_params - 8 * (1 + parts_of(task).config.axes)


def mostly_one_class(count, seed):
    x, y = tints(count, seed)
    rows = (y == 0) | ((y == 5) & (np.arange(count) < count // 9))
    return x[rows], y[rows]


def test_validation_scores_the_head_that_is_shipped_with_its_priors(model):
    task = model.learn("t", *mostly_one_class(9000, 0), **ONE_PASS)
    x, y = mostly_one_class(27000, 1)
    right = model.classify(x).label == y
    cells = {(true, found): n for true, found, n in parts_of(task).config.record.confusion}
    assert task.history.history["val_accuracy"][-1] == pytest.approx(right.mean(), abs=0.02)
    assert cells[1, 1] / (cells[1, 0] + cells[1, 1]) == pytest.approx(right[y == 5].mean(), abs=0.1)
    model.learn("fair", *mostly_one_class(9000, 0), class_weight="balanced", **ONE_PASS)
    assert accuracy(model, "fair", x[y == 5], y[y == 5]) > right[y == 5].mean() + 0.2


def test_validation_and_confidence_match_the_accuracy_on_new_images(model):
    task = model.learn("t", *tints(1200), **ONE_PASS)
    x, y = tints(4000, seed=1)
    right = accuracy(model, "t", x, y)
    assert 0.5 < right < 0.9
    assert task.history.history["val_accuracy"][-1] == pytest.approx(right, abs=0.03)
    assert model.classify(x).confidence.mean() == pytest.approx(right, abs=0.03)


def test_bursts_do_not_flatter_the_validation_score():
    """The labels mean nothing, so only a copy on the other side could be recognised."""
    random, burst = np.random.default_rng(0), np.arange(240) // 4
    x = np.kron(random.uniform(20, 235, (60, 3, 3, 3)), np.ones((1, 4, 4, 1)))[burst]
    x += random.normal(0, 2, x.shape)
    task = keras_aen.wrap(convnet(widths=(32, 64))).learn("t", x, burst % 3, **ONE_PASS)
    assert task.history.history["val_accuracy"][-1] < 0.55


def test_a_grid_is_kept_where_place_matters_and_the_budget_allows():
    model = keras_aen.wrap(convnet((24, 24, 3)))
    task = model.learn("t", *corners(), **ONE_PASS)
    assert max(grid for _, grid in parts_of(task).config.record.depths) > 1
    assert accuracy(model, "t", *corners(seed=1)) > 0.95
    assert model.learn("few", *corners(), max_params=120, **ONE_PASS).added_params <= 120
    assert model.learn("quick", *corners(), recipe=Recipe(max_macs=70), **ONE_PASS).added_macs <= 70


@pytest.mark.parametrize("streamed", [False, True])
def test_every_sample_counts_once_past_the_probe(model, monkeypatch, streamed):
    monkeypatch.setattr(feed, "PROBED", 64)
    x, y = tints(400)
    data = (tf.data.Dataset.from_tensor_slices((x, y)).batch(50),) if streamed else (x, y)
    statistics = parts_of(model.learn("t", *data, **ONE_PASS)).unpacked()
    np.testing.assert_array_equal(statistics.counts, [50] * 8)
    np.testing.assert_array_equal(np.bincount(statistics.ledger.columns), [50] * 8)


@pytest.mark.parametrize("shape", [(6,), (10, 6), (4, 4, 4, 6)])
def test_vectors_sequences_and_volumes(shape):
    def block():
        kinds = {2: keras.layers.Conv1D, 4: keras.layers.Conv3D}
        layer = kinds[len(shape)](12, 1) if len(shape) > 1 else keras.layers.Dense(12)
        return [layer, keras.layers.ReLU()]

    model = keras_aen.wrap(randomized(keras.Sequential([keras.Input(shape), *block(), *block()])))
    y = np.arange(180) % 3
    x = np.random.default_rng(0).normal(0, 0.2, (180, *shape))
    x += np.eye(6)[y].reshape(180, *[1] * (len(shape) - 1), 6)
    model.learn("t", x[:90], y[:90], **ONE_PASS)
    assert accuracy(model, "t", x[90:], y[90:]) > 0.9


def test_one_sample_a_class_is_enough(model):
    x, y = tints(8)
    model.learn("t", x, y, **ONE_PASS)
    np.testing.assert_array_equal(model.classify(x).label, y)


def test_the_validation_score_is_not_that_of_the_heads_own_samples():
    """The labels mean nothing, and there are features enough to learn them all by heart."""
    x = np.random.default_rng(0).normal(size=(120, 300))
    dense = keras.Sequential([keras.Input((300,)), keras.layers.Dense(300, "tanh")])
    task = keras_aen.wrap(randomized(dense)).learn("t", x, np.arange(120) % 4, **ONE_PASS)
    assert task.history.history["accuracy"][-1] > 0.95
    assert task.history.history["val_accuracy"][-1] < 0.4
    assert task(np.random.default_rng(1).normal(size=(200, 300))).numpy().max(axis=1).mean() < 0.4


def test_validation_data_overrules_a_split(model):
    task = model.learn(
        "t", *tints(), validation_data=tints(40, 1), validation_split=0.3, **ONE_PASS
    )
    assert parts_of(task).config.record.validation.samples == 40
