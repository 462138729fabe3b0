"""Each kind of head, in each format, gives what `predict` and `classify` give."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen.tasks.task import parts_of
from keras_aen.tasks.thresholds import Thresholds
from tests.export.runtimes import run
from tests.toys import ONE_PASS, convnet, tints

X, Y = tints(120, classes=3)
UNSEEN = np.float32([*tints(12, seed=1, classes=3)[0], *np.zeros((1, 12, 12, 3))])
OUTPUTS = {"quadratic": "probabilities", "tags": "probabilities", "size": "number"}
THRESHOLDS = Thresholds(
    confidence=0,
    familiarity=0,
    precision=0.9,
    coverage=0.5,
    samples=9,
    strangers=0,
    day="2026-01-01",
)


def with_quadratic_term(task):
    """Whether held-out samples would choose one is not the question here."""
    parts = parts_of(task)
    curved = parts.kind.task(parts.backbone, replace(parts.config, axes=2), "quadratic")
    curved._parts = replace(curved._parts, statistics=parts.statistics)
    random = np.random.default_rng(0)
    curved.head.set_weights([random.normal(0, 0.2, w.shape) for w in curved.head.weights])
    return curved


@pytest.fixture(scope="module")
def model():
    model = keras_aen.wrap(convnet())
    model._registry.add("quadratic", with_quadratic_term(model.learn("label", X, Y, **ONE_PASS)))
    model.delete_task("label")
    model.learn("tags", X, [["a"], ["a", "b"], [], ["b"]] * 30, **ONE_PASS)
    model.learn("size", X, X.mean(axis=(1, 2, 3)) / 255, kind="number", **ONE_PASS)
    for name in ("quadratic", "tags"):
        found = model.classify(UNSEEN, task=name)
        middle = np.sort(found.confidence[found.known])[3:5].mean()
        task = model[name]
        task._parts = task._parts.configured(
            thresholds=replace(THRESHOLDS, confidence=float(middle))
        )
    return model


def check(model, name, found, tolerance=1e-4):
    classified = model.classify(UNSEEN, task=name)
    if model[name].thresholds:
        assert 0 < classified.accepted.sum() < classified.known.sum()
        np.testing.assert_array_equal(found.pop("accepted"), classified.accepted)
    assert set(found) == {OUTPUTS[name], "familiarity"}
    expected = model.predict(UNSEEN, task=name, verbose=0)
    assert found[OUTPUTS[name]].shape == expected.shape
    np.testing.assert_allclose(found[OUTPUTS[name]], expected, atol=tolerance)
    familiarity = classified.familiarity
    assert familiarity[-1] < 0.05 < familiarity.max()
    np.testing.assert_allclose(found["familiarity"], familiarity, atol=max(tolerance, 2e-3))


@pytest.mark.filterwarnings("ignore:Most weights")
@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(("format", "int8"), [("onnx", False), ("litert", False), ("litert", True)])
def test_one_task(model, name, format, int8, tmp_path):
    model.export(tmp_path / "m", format, task=name, known=True, int8=int8)
    check(model, name, run(tmp_path / "m", format, images=UNSEEN), 0.02 if int8 else 1e-4)


def test_all_in_a_saved_model(model, tmp_path):
    model.export(tmp_path / "m", known=True)
    served = tf.saved_model.load(tmp_path / "m")
    for name in OUTPUTS:
        check(model, name, served.signatures[name](images=UNSEEN))
    routed = served.signatures["classify"](images=UNSEEN)
    assert set(routed["task"].numpy()) == {b"quadratic"}
    np.testing.assert_array_equal(routed["accepted"], model.classify(UNSEEN).accepted)
