import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from hypothesis import given
from hypothesis import strategies as st
from keras import Input, Sequential, layers

import keras_aen
from keras_aen.export.int8 import rounded
from tests import text_toys
from tests.export.runtimes import run
from tests.toys import ONE_PASS, randomized, tints


@given(st.sampled_from([(4, 3, 3, 16), (3, 1, 1, 40), (5, 70), (2, 7, 7, 1)]), st.integers(0, 99))
def test_rounding_errors_cancel_in_each_window_and_each_row(shape, seed):
    kernel = np.random.default_rng(seed).standard_t(3, shape).astype("float32")
    kernel[0] = 0
    values, scales = rounded(kernel)
    steps = (len(kernel), -1, shape[-1])
    errors = values.reshape(steps) - kernel.reshape(steps) / scales[:, None, None]
    assert values.dtype == np.int8 and values.min() >= -127 and not values[0].any()
    assert np.abs(errors).max() <= 1.001
    assert np.abs(errors.sum(axis=1)).max() <= 1.001
    assert np.abs(errors.sum(axis=(1, 2))).max() <= 0.501


def stored_as(path):
    """The shapes of the weights of 8 bits, and of 16."""
    tensors = Interpreter(str(path)).get_tensor_details()
    kept = [t for t in tensors if t["name"] and t["shape"].size and t["shape"][0] > 1]
    return [
        {tuple(t["shape"]) for t in kept if np.dtype(t["dtype"]) == kind} for kind in ("i1", "f2")
    ]


@pytest.mark.parametrize("known", [False, True])
def test_small_layers_and_the_head_are_spared_and_for_familiarity_dense_layers(known, tmp_path):
    stack = [layers.Conv2D(width, 3, 2, activation="relu") for width in (160, 384)]
    front = [Input((12, 12, 3), name="x"), layers.Rescaling(1 / 255)]
    model = keras_aen.wrap(randomized(Sequential([*front, *stack, layers.Dense(512, "relu")])))
    model.learn("t", *tints(120), **ONE_PASS)
    model.export(path := tmp_path / "m.tflite", "litert", int8=True, known=known)
    small, large, dense = (160, 3, 3, 3), (384, 3, 3, 160), (512, 384)
    assert stored_as(path) == ([{large}, {small, dense}] if known else [{large, dense}, {small}])
    x = tints(40, seed=1)[0].astype("float32")
    found = run(path, "litert", x=x)
    np.testing.assert_allclose(found["probabilities"], model["t"](x), atol=0.05)
    assert sorted(found) == ["familiarity"] * known + ["probabilities"]
    if known:
        expected = model.classify(x)
        assert np.abs(found["familiarity"] - expected.familiarity).mean() < 0.01
        assert ((found["familiarity"] >= 0.05) == expected.known).all()


def test_a_backbone_of_tokens_gets_16_bits_and_a_warning(tmp_path):
    model, (texts, labels) = keras_aen.wrap(text_toys.encoder()), text_toys.requests()
    model.learn("t", texts, labels, **ONE_PASS)
    with pytest.warns(UserWarning, match="stored in 16 bits"):
        model.export(path := tmp_path / "m.tflite", "litert", int8=True)
    in_int8, in_float16 = stored_as(path)
    assert not in_int8 and (len(text_toys.VOCABULARY), text_toys.WIDTH) in in_float16
    ids, mask = model.backbone.get_layer("tokenizer").encode(texts)
    found = run(path, "litert", input_ids=ids, attention_mask=mask)["probabilities"]
    np.testing.assert_allclose(found, model.predict(texts, task="t", verbose=0), atol=0.01)
    inputs = Interpreter(str(path)).get_input_details()
    assert ["input_ids" in entry["name"] for entry in inputs] == [True, False]
