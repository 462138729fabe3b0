"""Wide adapters, which the default recipe gives a convolutional backbone."""

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf

from keras_aen import Recipe
from keras_aen.tasks.learning import objective
from tests.toys import (
    EVERY_SITE,
    LONG,
    ONE_PASS,
    QUICK,
    SURE,
    accuracy,
    assert_same_task,
    colours,
    far,
    stripes,
)


def kinds(task):
    return {structure.adapter.kind for structure in task.layers[1:-1]}


def test_adapters_are_wide_for_near_and_far_tasks_alike(model):
    class Stop(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            raise InterruptedError(*kinds(self.model))

    for data, recipe, kind in (
        (colours(24), Recipe(screen=False), "wide"),
        (far(64), None, "wide"),
        (far(64), Recipe(widen=False), "light"),
        (far(64), Recipe(calibrate=False), "wide"),
    ):
        with pytest.raises(InterruptedError, match=f"^{kind}$"):
            model.learn("t", *data, epochs=1, recipe=recipe, callbacks=[Stop()], verbose=0)


def widths(task):
    return [structure.adapter.kernels[0].shape[-1] for structure in task.layers[1:-1]]


def test_adapters_are_narrower_if_the_head_leaves_little_loss(widened, model):
    assert widths(widened["far"])[0] == 8  # All the channels of that site.
    assert widths(model.learn("t", *colours(), recipe=EVERY_SITE, **QUICK)) == [5, 5]


def test_a_run_resumes_with_its_widths_though_its_head_now_leaves_another_loss(
    model, tmp_path, monkeypatch
):
    class Interrupt(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs=None):
            raise InterruptedError

    options = QUICK | {"epochs": 2, "recipe": EVERY_SITE}
    whole = model.learn("whole", *colours(), **options)
    with pytest.raises(InterruptedError):
        model.learn("t", *colours(), callbacks=[Interrupt()], checkpoint_dir=tmp_path, **options)
    monkeypatch.setattr(objective, "_LEAST_EFFORT", 1.0)
    assert_same_task(model.learn("t", *colours(), checkpoint_dir=tmp_path, **options), whole)


@pytest.mark.parametrize("gates", [True, False])
def test_the_budget_counts_the_wide_adapters(widened, model, gates):
    assert widened["far"].added_params > 3500
    task = model.learn("t", *far(), max_params=3500, recipe=Recipe(gates=gates), **LONG)
    assert kinds(task) == {"wide"}
    assert task.count_params() - model.backbone.count_params() == task.added_params <= 3500


@pytest.mark.parametrize(
    "recipe",
    [Recipe(precision="mixed_float16"), Recipe(jit_compile=True)],
    ids=["float16", "XLA"],
)
def test_wide_adapters_learn_as_they_would_on_a_gpu(model, recipe):
    assert kinds(model.learn("far", *far(), recipe=recipe, **LONG)) == {"wide"}
    model.learn("alone", *far(), **ONE_PASS)
    assert accuracy(model, "far", *far(400, seed=1)) > accuracy(model, "alone", *far(400, seed=1))


def test_wide_adapters_are_saved_and_exported(widened, model, tmp_path):
    x = stripes(5)[0]
    expected = widened.predict(x, task="far", verbose=0)
    widened.save(tmp_path / "model.keras")
    assert_same_task(keras.saving.load_model(tmp_path / "model.keras")["far"], widened["far"])
    widened.save_task("far", tmp_path / "far.safetensors")
    model.load_task(tmp_path / "far.safetensors")
    np.testing.assert_array_equal(model.predict(x, task="far", verbose=0), expected)
    widened.export(tmp_path / "served", task="far")
    served = tf.saved_model.load(tmp_path / "served")
    found = served.signatures["serving_default"](images=x.astype("float32"))["probabilities"]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    widened.export(tmp_path / "far.onnx", format="onnx", task="far")
    session = onnxruntime.InferenceSession(tmp_path / "far.onnx")
    (found,) = session.run(None, {session.get_inputs()[0].name: x.astype("float32")})
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_widened_run_resumes_to_the_same_task(widened, model, tmp_path):
    class Interrupt(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs=None):
            if epoch == 1:
                raise InterruptedError

    with pytest.raises(InterruptedError):
        model.learn("far", *far(), callbacks=[Interrupt()], checkpoint_dir=tmp_path, **SURE)
    assert_same_task(model.learn("far", *far(), checkpoint_dir=tmp_path, **SURE), widened["far"])


def test_adapters_learn_a_number_whatever_its_unit(model):
    (x, y), (test_x, test_y) = far(), far(400, seed=1)
    pitch, test_pitch = (5000 + 300.0 * (own // 2) for own in (y, test_y))

    def error(name, **options):
        model.learn(name, x, pitch, kind="number", **options)
        return np.abs(model.predict(test_x, task=name, verbose=0) - test_pitch).mean()

    assert error("adapted", **LONG) < 0.85 * error("alone", **ONE_PASS)
    record = model["adapted"]._parts.config.record
    assert record.validation.value > record.head_score
