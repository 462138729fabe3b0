"""Tasks do not move if the user goes on training the model that they wrapped."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from tests.toys import ONE_PASS, colours, convnet, randomized

X, Y = colours(30)


def predicted(model):
    return model.predict(X, task="t", verbose=0)


@pytest.fixture(scope="module")
def trained_afterwards(tmp_path_factory):
    """The model, its outputs before the training, and a file of it from then."""
    layers = [keras.layers.Conv2D(8, 1), keras.layers.GlobalAveragePooling2D()]
    mine = keras.Sequential([convnet(), *layers, keras.layers.Dense(3, "softmax")])
    mine.compile(keras.optimizers.SGD(0.5), "sparse_categorical_crossentropy")
    mine.fit(X, Y, verbose=0)
    model = keras_aen.wrap(mine)
    model.learn("t", X, Y, **ONE_PASS)
    before = predicted(model)
    model.save(path := tmp_path_factory.mktemp("pinned") / "model.keras")
    kernel = layers[0].kernel.numpy()
    mine.fit(X, Y[::-1], epochs=3, verbose=0)
    assert not np.allclose(kernel, layers[0].kernel)
    return model, before, path


def test_answers_and_files_stay_as_they_were(trained_afterwards, tmp_path):
    model, before, _ = trained_afterwards
    np.testing.assert_array_equal(predicted(model), before)
    for found in (model["t"](X), model(X)["t"], tf.function(model["t"])(X)):
        np.testing.assert_allclose(found, before, atol=1e-5)
    trained = model.backbone.get_weights()
    model.save(tmp_path / "model.keras")
    np.testing.assert_equal(model.backbone.get_weights(), trained)
    loaded = keras_aen.load(tmp_path / "model.keras")
    np.testing.assert_array_equal(predicted(loaded), before)
    assert loaded.extend("t", X[:3] + 1, [3, 3, 3], verbose=0).classes == [0, 1, 2, 3]


def test_work_on_the_new_weights_is_refused(trained_afterwards, tmp_path):
    model = trained_afterwards[0]
    for work in (
        lambda: model.learn("u", X, Y, **ONE_PASS),
        lambda: model.extend("t", X[:3] + 1, Y[:3]),
        lambda: model.explain(X),
        lambda: model.export(tmp_path / "served"),
        lambda: model["t"].export(tmp_path / "served"),
        lambda: keras.saving.save_model(model, tmp_path / "model.keras"),
    ):
        with pytest.raises(ValueError, match="backbone's weights have changed"):
            work()
    assert not (tmp_path / "served").exists()


def test_a_loaded_model_does_not_move_before_its_first_use(trained_afterwards):
    _, before, path = trained_afterwards
    ours, by_keras = keras_aen.load(path), keras.saving.load_model(path)
    for model in (ours, by_keras):
        randomized(model.backbone, seed=1)
    np.testing.assert_allclose(predicted(ours), before, atol=1e-5)
    for use in (
        predicted,
        lambda model: model["t"](X),
        lambda model: model["t"].predict(X),
        lambda model: model["t"].evaluate(X, Y),
    ):
        with pytest.raises(ValueError, match="backbone's weights have changed"):
            use(by_keras)


def test_a_task_inside_a_model_of_the_users_own_is_saved_and_loaded(tmp_path):
    task = keras_aen.wrap(convnet()).learn("t", X, Y, **ONE_PASS)
    images = keras.Input(X.shape[1:])
    keras.Model(images, task(images)).save(tmp_path / "own.keras")
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    np.testing.assert_allclose(loaded(X), task(X), atol=1e-6)
