"""Files of each released format version must go on opening. Never write them again."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import pytest
from safetensors import safe_open
from sklearn.utils.class_weight import compute_class_weight

import keras_aen
from keras_aen.files import migrate
from keras_aen.files.checkpoint import Checkpoint
from tests.toys import LONG, accuracy, colours, far, stripes, tints

V1 = Path(__file__).parent / "v1"
V2 = Path(__file__).parent / "v2"
V3 = Path(__file__).parent / "v3"
V4 = Path(__file__).parent / "v4"
DATA = np.load(V1 / "expected.npz")


def stored_blueprint(file):
    with safe_open(file, "numpy") as opened:
        return json.loads(opened.metadata()["keras_aen"])["blueprint"]


def begun_with(version, **fields):
    """A checkpoint of a run with the default recipe of format 2, but for `fields`."""
    recipe = stored_blueprint(V2 / "task.safetensors")["recipe"] | fields
    run = {"recipe": recipe, "epochs or batch size": [1, 1, 1]}
    checkpoint = Checkpoint(None, "t", None)
    checkpoint.progress = migrate.checkpoint({"format_version": version, "run": run}, 4)
    return checkpoint


def from_task_file():
    model = keras_aen.wrap(keras.saving.load_model(V1 / "store/backbone.keras"))
    model.load_task(V1 / "store/tasks/00001-stripes.safetensors")
    return model


@pytest.mark.parametrize(
    "load",
    [
        lambda: keras.saving.load_model(V1 / "model.keras"),
        lambda: keras_aen.load(V1 / "store"),
        from_task_file,
    ],
)
def test_version_1_gives_its_outputs(load):
    model = load()
    assert model["stripes"].classes == ["across", "along"]
    for name, found in model(DATA["x"]).items():
        np.testing.assert_allclose(found, DATA[name], atol=1e-5)
    assert "stripes" in model.classify(DATA["x"]).task


def test_version_1_wide_adapters_give_their_outputs():
    model = keras_aen.load(V1 / "store")
    task = model.load_task(V1 / "wide/task.safetensors")
    np.testing.assert_allclose(task(DATA["x"]), np.load(V1 / "wide/expected.npy"), atol=1e-5)


def test_a_version_1_checkpoint_resumes(tmp_path):
    shutil.copytree(V1 / "checkpoint", tmp_path / "run")
    model, epochs = keras_aen.load(V1 / "store"), []
    task = model.learn(
        "resumed",
        *stripes(32),
        epochs=2,
        recipe=model["stripes"].recipe,
        callbacks=[keras.callbacks.LambdaCallback(lambda epoch, _: epochs.append(epoch))],
        checkpoint_dir=tmp_path / "run",
        verbose=0,
    )
    assert epochs == [1]
    np.testing.assert_allclose(task(DATA["x"]), DATA["stripes"], atol=0.02)


def test_version_1_detectors_give_their_boxes():
    expected = np.load(V1 / "detection/expected.npz")
    detector = keras.saving.load_model(V1 / "detection/detector.keras")
    wrapped = keras_aen.load(V1 / "detection/wrapped.keras")
    own = keras_aen.wrap(detector.backbone).load_task(V1 / "detection/task.safetensors")
    assert own.classes == ["blue", "red"]
    for name, model in (("base", detector), ("wrapped", wrapped["new"]), ("own", own)):
        found = model(expected["x"])
        np.testing.assert_allclose(found["boxes"][:, 0], expected[f"{name}_boxes"], atol=0.01)
        np.testing.assert_allclose(found["scores"][:, 0], expected[f"{name}_scores"], atol=1e-4)


def test_a_version_1_checkpoint_of_the_default_recipe_finishes_with_its_wide_adapters(tmp_path):
    shutil.copytree(V1 / "wide/checkpoint", tmp_path / "run")
    model = keras_aen.load(V1 / "store")
    task = model.learn("far", *far(), checkpoint_dir=tmp_path / "run", **LONG)
    assert {layer.adapter.kind for layer in task.layers[1:-1]} == {"wide"}
    np.testing.assert_allclose(task(DATA["x"]), np.load(V1 / "wide/finished.npy"), atol=0.05)


def version_2_from_task_file():
    model = keras_aen.load(V1 / "store")
    model.load_task(V2 / "task.safetensors")
    return model


@pytest.mark.parametrize(
    "load", [lambda: keras.saving.load_model(V2 / "model.keras"), version_2_from_task_file]
)
def test_version_2_gives_its_outputs_and_grows(load):
    model, expected = load(), np.load(V2 / "expected.npz")
    model.delete_task("stripes")
    np.testing.assert_allclose(model["t"](expected["x"]), expected["before"], atol=1e-4)
    np.testing.assert_array_equal(model.classify(expected["x"]).known, expected["known"])
    grown = model.extend("t", colours(12)[0], [9] * 12, verbose=0)
    assert grown.classes == [*range(8), 9]
    # Its confidence is measured again, so only the labels are still those that the release gave.
    is_sure = expected["after"].max(axis=1) > 0.6
    found, then = (np.argmax(x, axis=1)[is_sure] for x in (grown(expected["x"]), expected["after"]))
    np.testing.assert_array_equal(found, then)
    assert accuracy(model, "t", *tints(800, seed=1)) > 0.7


@pytest.mark.parametrize("version", [V2, V3, V4])
def test_a_later_checkpoint_resumes(tmp_path, version):
    shutil.copytree(version / "checkpoint", tmp_path / "run")
    model, epochs = keras_aen.load(V1 / "store"), []
    task = model.learn(
        "t",
        *tints(64),
        epochs=2,
        recipe=keras_aen.Recipe(gates=False, max_sites=1),
        callbacks=[keras.callbacks.LambdaCallback(lambda epoch, _: epochs.append(epoch))],
        checkpoint_dir=tmp_path / "run",
        verbose=0,
    )
    assert (epochs, len(task.active_sites)) == ([1], 1)


@pytest.mark.parametrize("version", [1, 2])
def test_an_early_checkpoint_keeps_the_defaults_that_it_began_with(version):
    checkpoint = begun_with(version, lasso=1.0, mac_price=0.25)
    assert checkpoint.resumed(keras_aen.Recipe.paper()).lasso == 1.0
    assert checkpoint.resumed(keras_aen.Recipe()).mac_price == 0.25
    assert checkpoint.resumed(keras_aen.Recipe.paper(lasso=0.2)).lasso == 0.2
    assert begun_with(version, lasso=0.05).resumed(keras_aen.Recipe.paper()).lasso == 0.05


def test_stored_recipes_say_what_was_done():
    stored = stored_blueprint(V3 / "task.safetensors")

    def recipe(**fields):
        changed = stored | {"recipe": stored["recipe"] | fields}
        return keras_aen.Recipe(**migrate.task_config(changed)["recipe"])

    plain = recipe()
    assert (plain.adapter, plain.widen, plain.label_smoothing) == ("auto", True, "auto")
    assert recipe(adapter="wide") == replace(plain, adapter="wide", widen=False)
    off = dict.fromkeys(("calibrate", "widen", "depths", "screen"), False)
    assert recipe(calibrate=False) == replace(plain, **off)


def test_version_2s_balanced_weights_are_a_rule_again():
    stored = stored_blueprint(V2 / "task.safetensors")
    balanced = compute_class_weight("balanced", classes=np.arange(3), y=[0] * 7 + [1, 1, 2])
    for weights, expected in ((balanced.tolist(), "balanced"), ([1.0, 2.0, 1.0], [1, 2, 1])):
        changed = stored | {"solver": stored["solver"] | {"class_weights": weights}}
        assert migrate.task_config(changed)["solver"]["class_weights"] == expected


@pytest.mark.parametrize("version", [V2, V3])
def test_the_newest_of_two_stored_versions_goes_on_answering(version):
    first = stored_blueprint(version / "task.safetensors")
    later = first | {"record": first["record"] | {"extensions": 1}}
    older, newer = map(
        migrate.task_config, (first, later | {"revision": 1} if version is V3 else later)
    )
    assert older["family"] == newer["family"] is not None
    assert newer["precedence"] < older["precedence"]


def test_a_version_2_task_says_that_it_cannot_recognise_its_samples():
    with pytest.raises(ValueError, match="cannot recognise 64 from an earlier release"):
        version_2_from_task_file().forget("t", *tints(64))


@pytest.mark.parametrize("file", ["model.keras", "task.safetensors"])
def test_version_3_gives_its_outputs_and_knows_its_samples(file):
    model, expected = (
        keras_aen.load(V3 / file if "keras" in file else V1 / "store"),
        np.load(V3 / "expected.npz"),
    )
    task = model["t"] if "t" in model else model.load_task(V3 / file)
    np.testing.assert_allclose(task(expected["x"]), expected["before"], atol=1e-4)
    found = model.classify(expected["x"], task="t").familiarity
    np.testing.assert_allclose(found, expected["familiarity"], atol=0.01)
    assert model.extend("t", *tints(64), verbose=0) is task
    smaller = model.forget("t", tints(64)[0][:16], keep_adapters=True, verbose=0)
    # Its head is solved by today's code, so it is only near that which the release gave.
    np.testing.assert_allclose(smaller(expected["x"]), expected["after"], atol=0.1)


def test_a_version_3_task_that_refused_its_own_kind_knows_it():
    """Release 0.3 knows 1 of these 500. To keep the file small, its scatter had 48 rows for 192."""
    x = inputs = keras.Input((192,))
    for _ in range(2):
        x = keras.layers.Dense(192, "relu", kernel_initializer="identity")(x)
    model = keras_aen.wrap(keras.Model(inputs, x))
    model.load_task(V3 / "refusing.safetensors")
    mix = np.linalg.qr(np.random.default_rng(0).normal(size=(192, 192)))[0]
    centres = 0.7 * np.random.default_rng(0).normal(size=(3, 192))
    points = centres[np.arange(500) % 3] + np.random.default_rng(2).normal(size=(500, 192))
    own = np.maximum(3 * points / np.sqrt(np.arange(1, 193)) @ mix + 2, 0).astype("float32") ** 2
    assert model.classify(own).known.mean() > 0.85
    assert not model.classify(own[:, ::-1]).known.any()


def test_a_version_2_checkpoint_with_narrow_adapters_finishes_with_them(tmp_path):
    shutil.copytree(V2 / "narrow_checkpoint", tmp_path / "run")
    model = keras_aen.load(V1 / "store")
    options = {"epochs": 2, "recipe": keras_aen.Recipe(gates=False), "verbose": 0}
    task = model.learn("t", *colours(), checkpoint_dir=tmp_path / "run", **options)
    assert {layer.adapter.kind for layer in task.layers[1:-1]} == {"light"}
    assert accuracy(model, "t", *colours(seed=1)) > 0.95


def test_version_4_gives_the_outputs_of_every_kind():
    model, expected = keras_aen.load(V4 / "model.keras"), np.load(V4 / "expected.npz")
    assert [model[name].kind for name in model.tasks] == ["label", "tags", "number", "label"]
    for name, found in model(expected["x"]).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-4, atol=1e-4)


def test_version_4_keeps_its_sources_edits_and_thresholds():
    model, expected = keras_aen.load(V1 / "store"), np.load(V4 / "expected.npz")
    task = model.load_task(V4 / "task.safetensors")
    found = model.classify(expected["x"], task="t")
    np.testing.assert_allclose(found.familiarity, expected["familiarity"], atol=0.01)
    np.testing.assert_array_equal(found.accepted, expected["accepted"])
    assert (task.sources, task.thresholds.precision) == ({"shop": 48, "acme": 12}, 0.8)
    x, y = tints(12, seed=1, classes=3)
    assert model.extend("t", x, np.array(["red", "gren", "blue"])[y], verbose=0) is task
    with pytest.warns(UserWarning, match="calibrate"):
        assert model.forget("t", source="acme", verbose=0).sources == {"shop": 48}
