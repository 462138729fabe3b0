"""Scores leave out what the task has learned, unless they are given the training data itself."""

import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen.data import read
from tests.toys import ONE_PASS, colours, convnet, write_folder

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y = colours(24)
NEW = colours(6, seed=1)[0]
WRONG = (Y[:6] + 1) % 3


@pytest.fixture(scope="module")
def model():
    model = keras_aen.wrap(convnet())
    model.learn("t", X, Y, **ONE_PASS)
    return model


def accuracy(model, *data):
    return model.evaluate(*data, task="t", verbose=0, return_dict=True)["accuracy"]


def forms(x, y):
    return [(x, y), (tf.data.Dataset.from_tensor_slices((x, y)).batch(5),)]


def test_learned_samples_among_others_do_not_count(model):
    for data in forms(np.concatenate([X[:12], NEW, X[12:]]), np.r_[Y[:12], WRONG, Y[12:]]):
        with pytest.warns(match="leaves out 24 of 30 samples"):
            assert accuracy(model, *data) == 0
    assert accuracy(model, read(data[0], check=False)) == pytest.approx(0.8)


def test_the_training_data_is_scored_unless_it_is_called_a_test_split(model, tmp_path):
    for split in ("train", "test"):
        write_folder(tmp_path / split, X, Y)
    for data in (*forms(X[:9], Y[:9]), (tmp_path / "train",), (read(tmp_path, split="train"),)):
        assert accuracy(model, *data) == 1
    for source in (tmp_path, tmp_path / "test"):
        with pytest.raises(ValueError, match="24 samples it has all learned"):
            accuracy(model, source)


def test_learned_samples_do_not_count_in_validation_data():
    model = keras_aen.wrap(convnet())
    options = {"validation_data": (np.concatenate([X[:12], NEW]), np.r_[Y[:12], WRONG])}
    with pytest.warns(match="leaves out 12 of 18 samples"):
        first = model.learn("t", X[:18], Y[:18], **options, **ONE_PASS)
    with pytest.warns(match="leaves out 12 of 18 samples"):
        grown = model.extend("t", X[18:], Y[18:], **options, verbose=0)
    assert first.history.history["val_accuracy"] == grown.history.history["val_accuracy"] == [0]
