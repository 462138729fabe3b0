"""Heads, callbacks, precision and resuming."""

import keras
import numpy as np
import pytest

import keras_aen
from keras_aen import Recipe
from keras_aen.adapters.training import trainer
from tests.toys import EVERY_SITE, HEAD_ALONE, accuracy, assert_same_task, colours, convnet, stripes

X, Y = colours()
ONE_SITE = Recipe(max_sites=1)


def test_any_optimizer_metric_and_class_weight_by_hand(model):
    task = model.add_task("t", [7, 5, 6], ONE_SITE, seed=0)
    optimizer = keras.optimizers.AdamW(0.05, gradient_accumulation_steps=2)
    top = keras.metrics.SparseTopKCategoricalAccuracy(1, name="top")
    task.compile(optimizer, "sparse_categorical_crossentropy", metrics=[top], steps_per_execution=2)
    weights = {5: 1.0, 6: 2.0, 7: 1.0}
    history = task.fit(X, Y + 5, batch_size=10, epochs=15, class_weight=weights, verbose=0).history
    assert history["top"][-1] > 0.9
    terms = sum(history[name][0] for name in ("task_loss", "lasso", "activation", "price"))
    assert history["loss"][0] == pytest.approx(terms, rel=1e-5)
    model.prune("t", (X, Y + 5))
    assert model.evaluate(X, Y + 5, task="t", return_dict=True, verbose=0)["top"] > 0.9
    assert (model.classify(X).label == Y + 5).mean() > 0.9


@pytest.mark.parametrize("kind", ["regression", "multi-label", "dense"])
def test_a_head_of_ones_own_learns_and_travels(model, tmp_path, kind):
    tint = X.mean((1, 2), dtype="float32") / 255
    head, loss, y = {
        "regression": (keras.layers.Dense(1), "mse", tint[:, :1]),
        "multi-label": (keras.layers.Dense(3, "sigmoid"), "binary_crossentropy", 1 - np.eye(3)[Y]),
        "dense": (keras.Sequential([keras.layers.Conv2D(3, 1)]), "mse", X[:, ::2, ::2] / 255),
    }[kind]
    task = model.add_task("t", recipe=ONE_SITE, head=head, pool=kind != "dense", seed=0)
    task.compile(keras.optimizers.Adam(0.03), loss)
    losses = task.fit(X, y, epochs=25, batch_size=20, verbose=0).history["task_loss"]
    assert losses[-1] < losses[0] / 2
    model.prune("t", X)
    model.save_task("t", tmp_path / "t.safetensors")
    other = keras_aen.wrap(convnet())
    np.testing.assert_array_equal(other.load_task(tmp_path / "t.safetensors")(X), task(X))
    assert other.evaluate(X, y, task="t", verbose=0) < losses[0] / 2


def test_callbacks_work_while_the_graph_shrinks(model, tmp_path):
    kept = {}
    callbacks = [
        keras.callbacks.EarlyStopping("loss", patience=6, mode="max", restore_best_weights=True),
        keras.callbacks.LambdaCallback(on_epoch_end=lambda e, _: kept.update({e: head().numpy()})),
        keras.callbacks.ModelCheckpoint(tmp_path / "last.keras"),
        keras.callbacks.TensorBoard(tmp_path / "logs"),
    ]

    def head():
        return callbacks[0].model.head.kernel

    recipe = Recipe(screen=False, mac_price=25, depths=False, widen=False)
    task = model.learn("t", X, Y, epochs=10, callbacks=callbacks, recipe=recipe, seed=0, verbose=0)
    assert len(kept) < 10
    assert task.history.history["open_sites"][-1] < task.history.history["open_sites"][0]
    np.testing.assert_array_equal(task.head.kernel, kept[callbacks[0].best_epoch])
    last = keras.saving.load_model(tmp_path / "last.keras")
    np.testing.assert_array_equal(last.head.kernel, kept[max(kept)])
    assert list((tmp_path / "logs" / "validation").glob("events*"))


@pytest.mark.parametrize(
    ("policy", "two_devices"), [("mixed_float16", True), ("mixed_bfloat16", False)]
)
def test_mixed_precision_is_within_a_point_of_float32(learned, mirrored, policy, two_devices):
    keras.config.set_dtype_policy(policy)
    try:
        with mirrored.scope() if two_devices else keras.device("cpu:0"):
            model = keras_aen.wrap(convnet())
        task = model.learn("stripes", *stripes(), epochs=8, recipe=EVERY_SITE, seed=0, verbose=0)
    finally:
        keras.config.set_dtype_policy("float32")
    assert np.isfinite(list(task.history.history.values())).all()
    test = stripes(400, seed=1)
    assert accuracy(model, "stripes", *test) >= accuracy(learned, "stripes", *test) - 0.01


def test_loss_scaling_and_xla_by_hand(model):
    def losses(name, optimizer, jit_compile):
        task = model.add_task(name, 3, Recipe.paper(max_sites=1, gate_noise=False), seed=0)
        task.compile(optimizer, "sparse_categorical_crossentropy", jit_compile=jit_compile)
        assert task.jit_compile == jit_compile
        return task.fit(X, Y, epochs=3, batch_size=60, shuffle=False, verbose=0).history["loss"]

    scaled = keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD(0.1))
    expected = losses("plain", keras.optimizers.SGD(0.1), False)
    np.testing.assert_allclose(losses("scaled", scaled, True), expected, rtol=1e-4)


def test_learn_with_xla_equals_learn_without(model):
    for jit in (False, True):
        recipe = Recipe(max_sites=1, gates=False, widen=False, jit_compile=jit)
        model.learn(str(jit), *stripes(32), epochs=2, recipe=recipe, seed=0, verbose=0)
    np.testing.assert_allclose(*model(X).values(), atol=1e-3)


class Interrupt(keras.callbacks.Callback):
    def __init__(self, steps):
        super().__init__()
        self.left = steps

    def on_train_batch_begin(self, batch, logs=None):
        self.left -= 1
        if self.left < 0:
            raise KeyboardInterrupt


def test_a_resumed_run_equals_an_unbroken_one(model, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "EVERY_STEPS", 3)
    # So short a run gains nothing, and some adapter must be left to compare.
    monkeypatch.setattr(trainer.Placement, "_best_neighbours", lambda _, groups, __: groups[-1])
    options = {
        "epochs": 4,
        "verbose": 0,
        "checkpoint_dir": tmp_path,
        "recipe": Recipe(depths=False, widen=False),
    }
    unbroken = model.learn("unbroken", *stripes(), seed=3, **options)
    for steps, seed in ((11, 3), (13, None)):  # In the search, then after it.
        with pytest.raises(KeyboardInterrupt):
            model.learn("t", *stripes(), callbacks=[Interrupt(steps)], seed=seed, **options)
        assert model.tasks == ["unbroken"]
    with pytest.raises(ValueError, match=r"differs in \['seed'"):
        model.learn("t", *stripes(), seed=4, **options)
    other = stripes()[0]
    other[50:60] += 1
    with pytest.raises(ValueError, match=r"differs in \['samples'\]"):
        model.learn("t", other, stripes()[1], **options)
    resumed = model.learn("t", *stripes(), callbacks=[Interrupt(12)], **options)
    assert resumed.active_sites
    assert_same_task(resumed, unbroken)
    assert resumed.history.history == unbroken.history.history
    assert not list(tmp_path.iterdir())


def test_a_damaged_checkpoint_is_named(model, tmp_path):
    options = {"epochs": 2, "verbose": 0, "checkpoint_dir": tmp_path, "recipe": HEAD_ALONE}
    with pytest.raises(KeyboardInterrupt):
        model.learn("t", X, Y, callbacks=[Interrupt(5)], **options)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        model.learn("t", X, Y, **options)
