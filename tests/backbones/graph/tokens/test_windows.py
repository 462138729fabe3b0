"""The encoder itself, called on one window at a time, is the reference."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.tokenizer import MOST_TOKENS
from tests import text_toys

SIZE = 8
WORDS = np.random.default_rng(0).choice(text_toys.VOCABULARY[9:30], 60).tolist()


@pytest.fixture(scope="module")
def backbone():
    return Backbone(text_toys.encoder(SIZE))


def traced(backbone, graph):
    def run(*inputs):
        return graph.run(graph.feed(inputs), [*backbone.maps, backbone.features])

    return tf.function(run, [tf.TensorSpec((None, None), "int32")] * 2, autograph=False)


@pytest.fixture(scope="module")
def runs(backbone):
    return [traced(backbone, graph) for graph in (backbone.graph, backbone.folded(()))]


@pytest.fixture(scope="module")
def encode(backbone):
    return tf.function(backbone.model, [[tf.TensorSpec((1, None), "int32")] * 2], autograph=False)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 20), min_size=1, max_size=3))
def test_each_window_is_encoded_alone_and_pooled_by_its_length(backbone, runs, encode, counts):
    texts = [" ".join(WORDS[count : 2 * count]) for count in counts]
    found = [run(*backbone.tokenizer.encode(texts)) for run in runs]
    for row, text in enumerate(texts):
        words = text.split()
        parts = [" ".join(words[i : i + SIZE - 2]) for i in range(0, len(words) or 1, SIZE - 2)]
        windows = [encode(backbone.cutting.tokenizer.encode([part]))[0].numpy() for part in parts]
        states = np.concatenate(windows)
        first = np.average([w[0] for w in windows], 0, [len(w) for w in windows])
        assert len(backbone.tokenizer.tokens(text)) == len(states)
        for maps, features in found:
            np.testing.assert_allclose(maps[row, : len(states)], states, atol=1e-4)
            np.testing.assert_allclose(features[row], [*first, *states.mean(0)], atol=1e-4)


def test_a_text_is_cut_at_the_limit(backbone):
    (ids,), cut = backbone.tokenizer.rows(["card " * 2 * MOST_TOKENS])
    assert (len(ids), ids[-1], cut) == (MOST_TOKENS, text_toys.VOCABULARY.index("[SEP]"), 1)


def test_layers_of_the_users_own_see_the_mask_of_the_windows(backbone):
    ids, mask = (keras.Input((None,), dtype="int32", name=name) for name in ("ids", "mask"))
    kept = backbone.model([ids, mask]) * keras.ops.cast(mask, "float32")[..., None]
    own = Backbone(keras.Model([ids, mask], kept))
    inputs = own.inputs.from_texts([" ".join(WORDS[:15]), "card"])
    features = [traced(each, each.graph)(*inputs)[1] for each in (own, backbone)]
    np.testing.assert_allclose(*features, atol=1e-5)


def test_a_gradient_step_gets_the_start_and_the_end(backbone):
    encode = backbone.inputs.from_texts
    found = backbone.inputs.shortened(encode([" ".join(WORDS), " ".join(WORDS[:9])]))
    np.testing.assert_equal(found, encode([" ".join(WORDS[:6] + WORDS[-6:]), " ".join(WORDS[:9])]))
