"""Text transformers: padding is found, and changes nothing."""

import keras
import numpy as np
import pytest
from keras import layers, ops

import keras_aen
from keras_aen import Recipe
from keras_aen.backbones.graph.backbone import Backbone
from tests.toys import randomized

STYLES = ("mask input", "inverted input", "mask_zero", "compared ids")


def text_transformer(style, length=None):
    ids = keras.Input((length,), dtype="int32", name="token_ids")
    inputs, mask = {"token_ids": ids}, None
    if style.endswith("input"):
        mask = inputs["padding_mask"] = keras.Input((length,), dtype="int32", name="padding_mask")
        mask = (1 - mask if style == "inverted input" else mask)[:, None, :]
    elif style == "compared ids":
        mask = ops.not_equal(ids, 0)[:, None, :]
    x = layers.Embedding(12, 16, mask_zero=style == "mask_zero")(ids)
    for _ in range(2):
        h = layers.LayerNormalization()(x)
        x = layers.Add()([x, layers.MultiHeadAttention(2, 8)(h, h, attention_mask=mask)])
        h = layers.Dense(32, "gelu")(layers.LayerNormalization()(x))
        x = layers.Add()([x, layers.Dense(16)(h)])
    return randomized(keras.Model(inputs, layers.LayerNormalization()(x)))


def as_inputs(style, ids):
    if not style.endswith("input"):
        return {"token_ids": ids}
    return {"token_ids": ids, "padding_mask": np.int32((ids > 0) ^ (style == "inverted input"))}


@pytest.mark.parametrize("style", STYLES)
def test_the_mask_is_found_and_outlives_hooks(style):
    model = text_transformer(style)
    backbone, ids = Backbone(model), np.int32([[3, 4, 5, 0, 0], [7, 1, 1, 2, 0]])
    x = as_inputs(style, ids)
    sites = backbone.find_sites(None)
    for graph in (backbone.graph, backbone.folded(sites)):
        known = graph.feed(backbone.inputs.conform(backbone.inputs.flatten(x)))
        hooks = dict.fromkeys(sites, lambda tensor: ops.multiply(tensor, 1.0))
        mask, tokens = graph.run(known, [backbone.mask, *backbone.maps], hooks)
        np.testing.assert_array_equal(mask, np.float32(ids > 0), strict=True)
        np.testing.assert_allclose(tokens[ids > 0], model(x)[ids > 0], atol=1e-5)


def test_there_is_no_mask_without_padding():
    assert Backbone(text_transformer("none")).mask is None


@pytest.mark.filterwarnings("ignore:Layer .* was passed an input with a mask")
def test_kerass_mask_still_ends_at_the_kinds_of_adapter_that_stored_tasks_have():
    model, ids = keras_aen.wrap(text_transformer("mask_zero")), np.int32([[3, 4, 5, 0, 0]])
    new = model.add_task("t", 2, Recipe(adapter="light", gates=False))._parts
    parts = new.configured(pools_padding=True)
    as_traced = parts.backbone._trunk
    (tokens,) = as_traced.run(as_traced.feed([ids]), as_traced.outputs, parts.structures)
    expected = parts.head(np.concatenate([tokens[:, 0], np.mean(tokens, axis=1)], axis=1))
    np.testing.assert_allclose(keras_aen.Task(parts, "t")(ids), expected, atol=1e-6)


def sentences(count, seed, length=8):
    """Padded token ids, and two questions: is there a 1, and are there more odd ids than even?"""
    random = np.random.default_rng(seed)
    ids = random.integers(1, 12, (count, length), "int32")
    ids[np.arange(length) >= random.choice([3, 5, 7], (count, 1))] = 0
    return ids, {"has 1": (ids == 1).any(axis=1), "odd": 2 * (ids % 2).sum(1) > (ids > 0).sum(1)}


@pytest.mark.parametrize("style", ["mask input", "mask_zero"])
def test_two_text_tasks_are_learned_and_padding_changes_nothing(style):
    model = keras_aen.wrap(text_transformer(style))
    (ids, labels), (test, truth) = sentences(400, 0), sentences(200, 1)
    adapted = {"epochs": 3, "recipe": Recipe(gates=False, max_sites=2)}
    for name, options in (("has 1", adapted), ("odd", {"epochs": 0})):
        model.learn(name, as_inputs(style, ids), labels[name], seed=0, verbose=0, **options)
    assert {layer.adapter.kind for layer in model["has 1"].layers[1:-1]} == {"token"}
    found = model.predict(as_inputs(style, test), verbose=0)
    longer = np.pad(test, ((0, 0), (0, 56)))
    padded = model.predict(as_inputs(style, longer), verbose=0)
    for name in model.tasks:
        assert np.mean(found[name].argmax(axis=1) == truth[name]) > 0.9
        np.testing.assert_allclose(padded[name], found[name], atol=1e-5)
        short, long = (model.classify(as_inputs(style, x), task=name) for x in (test, longer))
        np.testing.assert_allclose(long.familiarity, short.familiarity, atol=1e-3)
