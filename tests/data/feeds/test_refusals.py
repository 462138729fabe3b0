"""Every call refuses inputs on another scale, or in another order, unless it is told not to."""

import itertools
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen.data import read
from keras_aen.data.feeds.order import check_in_order
from keras_aen.data.feeds.pixel_scale import check_pixels
from tests.toys import ONE_PASS, colours, convnet, write_folder

X, Y = colours(24)
PLAIN = SimpleNamespace(wants_raw_pixels=False)
SCALES = {
    "0-255": lambda x: x,
    "0-1": lambda x: x / 255,
    "from -1 to 1": lambda x: x / 127.5 - 1,
    "standardised": lambda x: (x / 255 - 0.45) / 0.226,
    "mean subtracted": lambda x: x - 115.0,
    "beyond 255": lambda x: x * 257.0,
}


@pytest.mark.parametrize(("learned", "given"), list(itertools.product(SCALES, repeat=2)))
def test_any_two_scales_are_told_apart(learned, given):
    ranges = {"t": SCALES[learned](np.array([0, 255])).tolist()}
    if given == learned:
        check_pixels(SCALES[given](X), PLAIN, ranges)
        return
    with pytest.raises(ValueError, match=f"{given}.*but.*{learned}"):
        check_pixels(SCALES[given](X), PLAIN, ranges)


@pytest.mark.parametrize("scale", list(SCALES)[:5])
@pytest.mark.parametrize("extremes", [(0, 0), (0, 5), (0, 60), (100, 160), (200, 255), (-9, 270)])
def test_one_dark_dull_or_bright_image_is_not_refused(scale, extremes):
    ranges = {"t": SCALES[scale](np.array([10, 240])).tolist()}
    check_pixels(SCALES[scale](np.array([extremes])), PLAIN, ranges)


@pytest.mark.parametrize("learned", [(0, 255), (0, 1)])
def test_one_black_photo_or_one_drawing_in_0_and_1_is_not_refused(learned):
    check_pixels(X[:1] % 2, PLAIN, {"t": learned})


def test_every_call_refuses_another_scale(tmp_path):
    model = keras_aen.wrap(convnet())
    with pytest.raises(ValueError, match="scales its input itself and expects pixels of 0-255"):
        model.learn("t", X / 255, Y, **ONE_PASS)
    task = model.learn("t", read(X / 255, check=False), Y, **ONE_PASS)
    assert len(model.classify(X / 255, verbose=0).label) == len(X)
    dataset = tf.data.Dataset.from_tensor_slices((X, Y)).batch(8)
    for x, y in ((X, Y), (write_folder(tmp_path, X, Y), None), (dataset, None)):
        with pytest.raises(ValueError, match="learned on pixels of 0-1"):
            model.classify(x, verbose=0)
        with pytest.raises(ValueError, match="learned on pixels of 0-1"):
            model.evaluate(x, y, task="t", verbose=0)
        with pytest.raises(ValueError, match="learned on pixels of 0-1"):
            model.extend("t", x, y, verbose=0)
    assert model["t"] is task
    for x in (X, dataset):
        assert len(model.predict(read(x, check=False), task="t", verbose=0)) == len(X)


def test_a_data_set_that_shuffles(learned, tmp_path):
    def from_directory(**options):
        return keras.utils.image_dataset_from_directory(
            write_folder(tmp_path, X, Y), image_size=(12, 12), verbose=False, **options
        )

    with pytest.raises(ValueError, match="shuffles"):
        learned.predict(from_directory().prefetch(1), task="stripes", verbose=0)
    plain = from_directory(shuffle=False)
    for shuffled in (
        tf.data.Dataset.zip(plain, plain.shuffle(2)).cache(),
        tf.data.Dataset.list_files(str(tmp_path / "*/*")),
        tf.data.Dataset.sample_from_datasets([plain, plain]),
        plain.map(lambda x, y: x, num_parallel_calls=2, deterministic=False),
        SimpleNamespace(shuffle=True),
        SimpleNamespace(sampler=type("RandomSampler", (), {})()),
    ):
        with pytest.raises(ValueError, match="shuffles"):
            check_in_order(shuffled)
    check_in_order(plain.map(lambda x, y: x, num_parallel_calls=2).prefetch(1))
    check_in_order(iter(X))


def test_a_warning_points_at_the_users_own_line(model, tmp_path):
    folder = write_folder(tmp_path, X, np.array(["a", "b", "unlabeled"])[Y])
    with pytest.warns(match="Skipped 8 of the 24") as caught:
        assert model.learn("t", folder, **ONE_PASS).classes == ["a", "b"]
    assert [warning.filename for warning in caught] == [__file__]
