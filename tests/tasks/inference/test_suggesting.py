import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen.tasks.inference import suggesting
from tests import text_toys
from tests.toys import ONE_PASS, convnet

COLOURS = 40 + 150 * np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1]])


def patches(y, seed=0):
    noise = np.random.default_rng(seed).integers(0, 60, (len(y), 12, 12, 3))
    return (COLOURS[y][:, None, None] + noise).astype("uint8")


@pytest.fixture(scope="module")
def three_colours():
    model = keras_aen.wrap(convnet())
    y = np.arange(90) % 3
    model.learn("t", patches(y), y, **ONE_PASS)
    return model


def test_embed_gives_the_pooled_output_at_unit_length_with_no_task():
    backbone = convnet()
    x = patches(np.arange(5))
    expected = np.mean(backbone(x), axis=(1, 2))
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    np.testing.assert_allclose(keras_aen.wrap(backbone).embed(x, batch_size=2), expected, atol=1e-5)


def test_each_new_class_gets_a_group_and_the_larger_comes_first(three_colours):
    y = np.random.default_rng(0).permutation([0, 1, 2] * 20 + [3] * 8 + [4] * 16)
    x = patches(y, seed=1)
    groups = three_colours.suggest("t", x, count=3)
    assert y[groups[0].example] == 4
    assert 3 in [y[group.example] for group in groups]
    assert all(group.members[0] == group.example for group in groups)
    members = np.concatenate([group.members for group in groups])
    assert len(set(members)) == len(members)
    assert set(np.flatnonzero(y > 2)) <= set(members)
    streamed = three_colours.suggest("t", tf.data.Dataset.from_tensor_slices(x).batch(7), count=3)
    assert streamed[0].example == groups[0].example


def test_copies_make_one_group(three_colours):
    x = np.repeat(patches([3]), 4, axis=0)
    for count in (1, 4):
        (group,) = three_colours.suggest("t", x[:count])
        assert sorted(group.members) == list(range(count))


def test_texts_keep_their_indices():
    model = keras_aen.wrap(text_toys.encoder())
    model.learn("t", *text_toys.requests(), **ONE_PASS)
    texts, topics = text_toys.requests(60, seed=1, topics=tuple(text_toys.TOPICS))
    (group,) = model.suggest("t", texts, count=1)
    assert np.mean(np.array(topics)[group.members] == "weather") > 0.6
    np.testing.assert_allclose(model.embed(texts)[7], model.embed(texts[7:8])[0], atol=1e-5)


def test_only_the_least_sure_are_ever_held(monkeypatch):
    monkeypatch.setattr(suggesting, "MOST_GROUPED", 20)
    sureness = np.random.default_rng(0).random(500)
    vectors = np.column_stack([np.cos(sureness), np.sin(sureness)])
    doubtful = suggesting.Doubtful()
    for rows in np.split(np.arange(500), 100):
        doubtful.add(sureness[rows], vectors[rows])
        assert sum(len(part[0]) for part in doubtful._parts) <= 30
    numbers, kept = doubtful.least_sure(125)
    assert numbers.tolist() == np.argsort(sureness)[:20].tolist()
    np.testing.assert_allclose(kept, vectors[numbers], atol=1e-3)


def test_bad_arguments_say_why(three_colours, model):
    for count in (0, 2.5, None, 1001):
        with pytest.raises(ValueError, match="`count`"):
            three_colours.suggest("t", patches([0]), count)
    model.add_task("own", head=keras.layers.Dense(2))
    with pytest.raises(ValueError, match="needs a finished task"):
        model.suggest("own", patches([0]))
