"""Backbones of ordinary layers export, or get an error that names what is lacking."""

import json
import zipfile

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
import tokenizers
from keras import layers, ops

import keras_aen
from keras_aen.export import substitutes
from keras_aen.export.portable import portable
from keras_aen.heads.novelty import Novelty
from keras_aen.model import wrapped_of
from tests import text_toys
from tests.export.runtimes import FORMATS, run
from tests.toys import HEAD_ALONE, ONE_PASS, convnet, finished, randomized

X = np.random.default_rng(0).normal(0, 2, (2, 8, 6, 3)).astype("float32")


def untrained(backbone, **options):
    model = keras_aen.wrap(backbone)
    finished(model.add_task("t", recipe=HEAD_ALONE, seed=0, **(options or {"classes": 3})))
    return model


def chain(*operations, shape=X.shape[1:], **options):
    x = inputs = keras.Input(shape, name="x", **options)
    for operation in operations:
        x = operation(x)
    return randomized(keras.Model(inputs, x))


@pytest.mark.parametrize("format", ["litert", "onnx"])
def test_layers_that_the_converters_lack(format, tmp_path):
    model = untrained(
        chain(
            layers.Normalization(axis=(1, 2, 3), mean=X[0], variance=X[1] ** 2 + 1),
            layers.Resizing(7, 7, "lanczos3"),
            layers.Conv2D(8, 3, activation="gelu"),
            layers.Conv2D(8, 3, groups=2, activation="silu"),
            lambda x: ops.roll(ops.erf(x) + ops.log1p(ops.abs(x)), 1, 1),
            layers.Conv2D(8, 1, activation="relu"),
        )
    )
    model.export(tmp_path / "m", format)
    found = run(tmp_path / "m", format, x=X)["probabilities"]
    np.testing.assert_allclose(found, model["t"](X), atol=1e-5)


@pytest.mark.parametrize("index", [np.s_[..., None], np.s_[None, 1:, None, ..., None, 0, None]])
def test_a_slice_adds_its_axes_first(index):
    function = tf.function(lambda x: x[index], [tf.TensorSpec((None, None, None, 3))])
    np.testing.assert_array_equal(portable(function, substitutes.FOR_LITERT)(X), X[index])


@pytest.mark.parametrize(
    "compute",
    [
        *(tf.math.erf, tf.math.erfc, tf.math.expm1),
        lambda x: tf.roll(x, (2, -7), (1, -2)),
        lambda x: tf.image.resize(x, (5, 9), "bicubic"),
        lambda x: tf.image.resize(x, (5, 9), "lanczos5"),
        lambda x: tf.image.resize(x, (3, 9), "bicubic", antialias=True),
        lambda x: tf.image.resize(x, tf.shape(x)[1:3] // 2, "bilinear", antialias=True),
    ],
)
def test_a_substitute_gives_what_tensorflow_does(compute):
    every = substitutes.FOR_ONNX | substitutes.FOR_LITERT | substitutes.ERROR_FUNCTIONS
    function = tf.function(lambda x: compute(x), [tf.TensorSpec((None, None, None, 3))])
    rewritten = portable(function, every)
    before, after = (
        {operation.type for operation in f.get_concrete_function().graph.get_operations()}
        for f in (function, rewritten)
    )
    replaced = every.keys() - {"StridedSlice"}
    assert before & replaced and not after & replaced
    # TensorFlow's own bicubic weights come from a table of 1,024 steps.
    tolerance = 1e-2 if "ResizeBicubic" in before else 1e-5
    np.testing.assert_allclose(rewritten(X), function(X), atol=tolerance, rtol=1e-5)


def test_a_recurrent_backbone_gets_fixed_shapes_in_litert(tmp_path):
    model = untrained(chain(layers.Dense(4, "relu"), layers.GRU(4), shape=(6, 3)))
    with pytest.warns(UserWarning, match="one sample a call"):
        model.export(tmp_path / "m", "litert")
    found = run(tmp_path / "m", "litert", x=X[0, :1])["probabilities"]
    np.testing.assert_allclose(found, model["t"](X[0, :1]), atol=1e-5)


@pytest.mark.parametrize("format", ["litert", "onnx"])
def test_what_a_format_lacks_is_named(format, tmp_path):
    odd = layers.Lambda(lambda x: tf.math.digamma(x + 1), output_shape=lambda shape: shape)
    model = untrained(chain(layers.Dense(4, "relu"), odd, shape=(3,)))
    with pytest.raises(ValueError, match=r"Digamma.*Use a SavedModel"):
        model.export(tmp_path / "m", format)
    assert not any(tmp_path.iterdir())


class TwoOutputs(layers.Layer):
    def call(self, x):
        return {"sum": ops.sum(x, 1), "ends": [x[:, 0], x[:, -1]]}


@pytest.mark.parametrize(("format", "dtype"), [("saved_model", "bfloat16"), ("onnx", "float16")])
def test_every_output_is_float32(format, dtype, tmp_path):
    backbone = chain(layers.Dense(4, "relu", dtype=dtype), shape=(3,))
    model = untrained(backbone, head=TwoOutputs(dtype=dtype))
    model.export(tmp_path / "m", format, task="t")
    found = run(tmp_path / "m", format, x=X[0, 0])
    assert {n: y.dtype for n, y in found.items()} == dict.fromkeys(
        ["sum", "ends_0", "ends_1"], "f4"
    )
    np.testing.assert_allclose(found["sum"], ops.cast(model["t"](X[0, 0])["sum"], "float32"), 0.02)


@pytest.fixture(scope="module")
def intents():
    model = keras_aen.wrap(text_toys.encoder())
    model.learn("t", *text_toys.requests(), **ONE_PASS)
    return model


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.filterwarnings("ignore:.*cut", "ignore:.*`known` is false")
def test_a_text_export_brings_its_tokenizer_and_takes_any_length(intents, format, tmp_path):
    intents.export(path := tmp_path / "m", format, task="t", known=True)
    if format == "onnx":
        stored = onnxruntime.InferenceSession(path).get_modelmeta().custom_metadata_map
        definition = stored["tokenizer.json"]
    elif format == "litert":
        definition = zipfile.ZipFile(path).read("tokenizer.json").decode()
    else:
        definition = (path / "assets.extra/tokenizer.json").read_text("utf-8")
    tokenizer = tokenizers.Tokenizer.from_str(definition)
    tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
    for texts in (["card"], ["where is my 猫?", "money back " * 20, "", "Trip"]):
        rows = tokenizer.encode_batch(texts)
        ids, mask = np.int32([r.ids for r in rows]), np.int32([r.attention_mask for r in rows])
        found = run(path, format, input_ids=ids, attention_mask=mask)
        expected = intents.predict(texts, task="t", verbose=0)
        np.testing.assert_allclose(found["probabilities"], expected, atol=1e-4)
        expected = intents.classify(texts, task="t", verbose=0).familiarity
        np.testing.assert_allclose(found["familiarity"], expected, atol=1e-2)
    if format == "saved_model":
        untrained(convnet()).export(path)
        assert [file.name for file in (path / "assets.extra").iterdir()] == ["classes.json"]
        assert "text" not in json.loads((path / "assets.extra/classes.json").read_text())


def test_an_export_never_knows_an_empty_text(intents, tmp_path, monkeypatch):
    monkeypatch.setattr(Novelty, "familiarity", lambda _, x, ops: ops.ones_like(x[0][:, 0]))
    intents.export(tmp_path / "m", task="t", known=True)
    ids, mask = wrapped_of(intents).backbone.tokenizer.encode(["", "card", " "])
    found = run(tmp_path / "m", "saved_model", input_ids=ids, attention_mask=mask)
    assert found["familiarity"].tolist() == [0, 1, 0]
    intents.export(tmp_path / "all")
    classify = tf.saved_model.load(tmp_path / "all").signatures["classify"]
    assert classify(input_ids=ids, attention_mask=mask)["known"].numpy().tolist() == [0, 1, 0]


def test_a_string_input_is_served_with_its_vocabulary(tmp_path):
    model, (texts, labels) = keras_aen.wrap(text_toys.string_backbone()), text_toys.requests()
    model.learn("t", texts, labels, **ONE_PASS)
    model.export(tmp_path / "m", task="t")
    found = run(tmp_path / "m", "saved_model", text=texts[:5])["probabilities"]
    np.testing.assert_allclose(found, model.predict(texts[:5], task="t", verbose=0), atol=1e-5)
    with pytest.raises(ValueError, match="takes strings"):
        model.export(tmp_path / "m.onnx", "onnx")
