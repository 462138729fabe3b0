"""Every call checks its inputs' scale, order and content, and says each thing once."""

import itertools
import warnings
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen.data.feeds.order import warn_if_shuffled
from keras_aen.data.feeds.pixel_scale import warn_of_scale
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


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    assert {own.filename for own in caught if own.category is UserWarning} <= {__file__}
    return [str(own.message) for own in caught if own.category is UserWarning]


@pytest.mark.parametrize(("learned", "given"), list(itertools.product(SCALES, repeat=2)))
def test_any_two_scales_are_told_apart(learned, given):
    ranges = {"t": SCALES[learned](np.array([0, 255])).tolist()}
    messages = said(warn_of_scale, SCALES[given](X), PLAIN, ranges)
    assert len(messages) == (given != learned)
    assert all(given in text.partition("but")[0] and learned in text for text in messages)


@pytest.mark.parametrize("scale", list(SCALES)[:5])
@pytest.mark.parametrize("extremes", [(0, 0), (0, 5), (0, 60), (100, 160), (200, 255), (-9, 270)])
def test_one_dark_dull_or_bright_image_is_on_the_same_scale(scale, extremes):
    ranges = {"t": SCALES[scale](np.array([10, 240])).tolist()}
    assert not said(warn_of_scale, SCALES[scale](np.array([extremes])), PLAIN, ranges)


def test_every_call_warns_once_of_another_scale(tmp_path):
    model, folder = keras_aen.wrap(convnet()), write_folder(tmp_path, X, Y)
    (message,) = said(model.learn, "t", X / 255, Y, **ONE_PASS)
    assert "backbone scales its input itself and expects pixels of 0-255" in message
    assert not said(model.classify, X / 255, verbose=0)
    dataset = tf.data.Dataset.from_tensor_slices((X, Y)).batch(8)
    for x, y in ((X, Y), (folder, None), (dataset, None)):
        for messages in (
            said(model.predict, x, batch_size=8, verbose=0),
            said(model.evaluate, x, y, task="t", verbose=0),
        ):
            assert ["learned on pixels of 0-1" in text for text in messages] == [True]
    assert len(said(model.classify, X[:1], verbose=0)) == 1
    assert "learned on pixels of 0-1" in said(model.extend, "t", dataset, verbose=0)[0]


def test_a_data_set_that_shuffles(learned, tmp_path):
    def from_directory(**options):
        return keras.utils.image_dataset_from_directory(
            write_folder(tmp_path, X, Y), image_size=(12, 12), verbose=False, **options
        )

    (message,) = said(learned.predict, from_directory().prefetch(1), task="stripes", verbose=0)
    assert "shuffles" in message
    plain = from_directory(shuffle=False)
    shuffled = [
        tf.data.Dataset.zip(plain, plain.shuffle(2)).cache(),
        tf.data.Dataset.list_files(str(tmp_path / "*/*")),
        tf.data.Dataset.sample_from_datasets([plain, plain]),
        plain.map(lambda x, y: x, num_parallel_calls=2, deterministic=False),
        SimpleNamespace(shuffle=True),
        SimpleNamespace(sampler=type("RandomSampler", (), {})()),
    ]
    assert [len(said(warn_if_shuffled, own)) for own in shuffled] == [1] * len(shuffled)
    for own in (plain.map(lambda x, y: x, num_parallel_calls=2).prefetch(1), iter(X)):
        assert not said(warn_if_shuffled, own)


def test_every_call_checks_the_images_and_classes(model, tmp_path):
    folder = write_folder(
        tmp_path, np.concatenate([X[1:], 0 * X[:1]]), np.array(["a", "b", "unlabeled"])[Y]
    )
    empty, no_class = said(model.learn, "t", folder, **ONE_PASS)
    assert "1 of the 24 images" in empty and "'unlabeled'" in no_class
    assert said(model.predict, folder, verbose=0) == [empty]
    assert said(model.evaluate, folder, task="t", verbose=0) == [empty]
