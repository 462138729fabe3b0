"""Files of each released format version must go on opening. Never write them again."""

import shutil
from dataclasses import asdict, replace
from pathlib import Path

import keras
import numpy as np
import pytest
from sklearn.utils.class_weight import compute_class_weight

import keras_aen
from keras_aen.adapters.training.checkpoint import Checkpoint
from keras_aen.heads.head import Solver
from tests.toys import LONG, accuracy, colours, far, stripes, tints

V1 = Path(__file__).parent / "v1"
V2 = Path(__file__).parent / "v2"
V3 = Path(__file__).parent / "v3"
DATA = np.load(V1 / "expected.npz")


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


def test_a_version_1_checkpoint_of_the_papers_recipe_keeps_its_lasso():
    checkpoint = Checkpoint(None, "t", None)
    then = keras_aen.Recipe.paper(lasso=0.05, coupled_decay=False)
    fields = {k: v for k, v in asdict(then).items() if k not in ("depths", "coupled_decay")}
    checkpoint.progress = {"format_version": 1, "run": {"recipe": fields}}
    assert checkpoint.resumed(keras_aen.Recipe.paper()) == then
    assert checkpoint.resumed(keras_aen.Recipe.paper(lasso=0.2)).lasso == 0.2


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


@pytest.mark.parametrize("version", [V2, V3])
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


@pytest.mark.parametrize(
    ("recipe", "earlier"),
    [
        (keras_aen.Recipe.paper(), {"lasso": 1.0}),
        (keras_aen.Recipe(), {"mac_price": 0.25, "depth_price": 0.03}),
    ],
)
def test_a_version_2_checkpoint_keeps_the_defaults_that_it_began_with(recipe, earlier):
    checkpoint, then = Checkpoint(None, "t", None), replace(recipe, **earlier)
    checkpoint.progress = {"format_version": 2, "run": {"recipe": asdict(then)}}
    assert checkpoint.resumed(recipe) == then


def test_version_2s_balanced_weights_are_a_rule_again():
    stored = {"depths": [[4, 1]], "chosen": [1, 0.5, 1, 0], "general": [1, 0.5, 1, 0], "samples": 9}
    balanced = compute_class_weight("balanced", classes=np.arange(3), y=[0] * 7 + [1, 1, 2])
    for weights, expected in ((balanced.tolist(), "balanced"), ([1.0, 2.0, 1.0], (1, 2, 1))):
        assert Solver.from_dict(stored | {"class_weights": weights}).class_weights == expected


def test_versions_that_version_2_made_of_one_task_do_not_compete():
    model = version_2_from_task_file()
    model.extend("t", colours(12)[0], [9] * 12, name="a", verbose=0)
    assert "t" not in model.classify(tints()[0]).task
    with pytest.warns(UserWarning, match="64 without keeping a record"):
        assert model.forget("a", *tints(64)) is model["a"]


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
    smaller = model.forget("t", tints(64)[0][:16], verbose=0)
    np.testing.assert_allclose(smaller(expected["x"]), expected["after"], atol=0.01)


def test_a_version_2_checkpoint_with_narrow_adapters_finishes_with_them(tmp_path):
    shutil.copytree(V2 / "narrow_checkpoint", tmp_path / "run")
    model = keras_aen.load(V1 / "store")
    options = {"epochs": 2, "recipe": keras_aen.Recipe(gates=False), "verbose": 0}
    task = model.learn("t", *colours(), checkpoint_dir=tmp_path / "run", **options)
    assert {layer.adapter.kind for layer in task.layers[1:-1]} == {"light"}
    assert accuracy(model, "t", *colours(seed=1)) > 0.95
