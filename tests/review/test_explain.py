from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from sklearn.linear_model import Ridge

import keras_aen
from keras_aen.backbones.transformer import transformer
from keras_aen.model import sibling_of
from keras_aen.tasks.task import parts_of
from tests import text_toys
from tests.review.scenes import COLOURS, share_of_peaks_on, squares
from tests.toys import (
    EVERY_SITE,
    ONE_PASS,
    QUICK,
    TINY_VIT,
    accuracy,
    convnet,
    randomized,
    write_folder,
)

X, Y, _ = squares(90)
NEW, NEW_Y, MASKS = squares(30, seed=1)
BACKBONES = {
    "convnet": lambda: convnet((24, 24, 3)),
    "transformer": lambda: randomized(transformer(TINY_VIT, 24, None)),
}


@pytest.fixture(scope="module")
def solved():
    model = keras_aen.wrap(convnet((None, None, 3)))
    model.learn("squares", X, Y, **ONE_PASS)
    return model


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize(
    "options", [ONE_PASS, QUICK | {"recipe": EVERY_SITE}], ids=["0", "adapters"]
)
def test_the_peak_is_on_the_object(backbone, options):
    model = keras_aen.wrap(BACKBONES[backbone]())
    task = model.learn("squares", X, Y, **options)
    assert bool(task.active_sites) == ("recipe" in options)
    maps = model.explain(NEW)
    assert share_of_peaks_on(MASKS, maps) >= 0.9
    assert maps.min() >= 0
    np.testing.assert_allclose(maps.max(axis=(1, 2)), 1)


def test_of_two_objects_the_peak_is_on_that_of_the_label(solved):
    halves = [squares(30, seed, (24, 12)) for seed in (2, 3)]
    right = np.roll(halves[1][0], 1, axis=0), np.roll(halves[1][2], 1, axis=0)
    x = np.concatenate([halves[0][0], right[0]], axis=2)
    is_left = solved.classify(x).label == halves[0][1]
    assert 0 < is_left.sum() < 30
    masks = np.concatenate(
        [halves[0][2] & is_left[:, None, None], right[1] & ~is_left[:, None, None]], 2
    )
    assert share_of_peaks_on(masks, solved.explain(x)) >= 0.9


@pytest.mark.parametrize(
    ("head", "classes"),
    [
        (lambda: None, 3),
        (lambda: keras.Sequential([layers.Dense(3), layers.Softmax()]), 3),
        (lambda: layers.Dense(3), 3),
        (lambda: layers.Dense(1, "sigmoid"), 2),
    ],
    ids=["default", "nested", "logits", "one unit"],
)
def test_a_trained_head_is_explained_even_when_it_is_sure(model, head, classes):
    model = keras_aen.wrap(convnet((24, 24, 3)))
    recipe = keras_aen.Recipe(max_sites=0)
    task = model.add_task("squares", COLOURS[:classes].tolist(), recipe, head=head())
    parts, own = parts_of(task), np.isin(NEW_Y, COLOURS[:classes])
    features = parts.network().features(parts.feed(X))[0].numpy()
    means = np.array([features[name == Y].mean(axis=0) for name in COLOURS[:classes]])
    centred = 1e6 * (means - means.mean(axis=0))
    kernel, bias = centred.T, -centred @ means.mean(axis=0)
    task.head.set_weights([kernel, bias] if classes == 3 else [kernel[:, 1:], bias[1:]])
    assert share_of_peaks_on(MASKS[own], model.explain(NEW[own])) >= 0.9


def test_a_head_that_is_all_quadratic_is_explained(solved):
    """Each class scores the square of its own colour's evidence, which one class has negated."""
    linear = parts_of(solved["squares"])
    config = replace(linear.config, axes=1)
    task = linear.kind.task(linear.backbone, config, "curved")
    features = np.hstack(tf.nest.flatten(linear.network().features(linear.feed(X))[0]))
    is_of = np.equal.outer(Y, task.classes).astype(float)
    fit = Ridge(1e-3).fit(features, 3 * is_of * [1, -1, 1])
    task.head.axes.assign(fit.coef_.T)
    task.head.shifts.assign(fit.intercept_)
    model = sibling_of(solved, {"curved": task})
    assert accuracy(model, "curved", NEW, NEW_Y) > 0.9
    assert share_of_peaks_on(MASKS, model.explain(NEW)) >= 0.9


@pytest.mark.parametrize("slope", [1, -50])
def test_the_peak_is_on_what_raises_or_lowers_a_number(solved, slope):
    def scenes(count, seed):
        left, _, red = squares(count, seed, (24, 12))
        right, _, blue = squares(count, seed + 1, (24, 12))
        reds, blues = np.random.default_rng(seed).integers(130, 250, (2, count))
        left[red] = np.repeat(reds, 64)[:, None] * [1, 0, 0]
        right[blue] = np.repeat(blues, 64)[:, None] * [0, 0, 1]
        return np.concatenate([left, right], 2), slope * reds, np.concatenate([red, 0 * blue], 2)

    model = sibling_of(solved, {})
    model.learn("redness", *scenes(120, 0)[:2], kind="number", **ONE_PASS)
    x, _, masks = scenes(20, 2)
    assert share_of_peaks_on(masks, model.explain(x)) >= 0.9


def test_every_form_of_data_gives_the_same_maps(solved, tmp_path):
    maps = solved.explain(NEW[:6], task="squares")
    folder = write_folder(tmp_path, NEW[:6], ["all"] * 6)
    for x in (folder, sorted(folder.rglob("*.png")), tf.data.Dataset.from_tensor_slices(NEW[:6])):
        np.testing.assert_allclose(solved.explain(x, batch_size=4), maps, atol=1e-3)


def test_a_map_has_the_shape_of_its_image(solved):
    x, _, masks = squares(12, 4, (20, 40))
    assert share_of_peaks_on(masks, solved.explain(x)) >= 0.9


@pytest.mark.parametrize(
    "first",
    [lambda: layers.CenterCrop(24, 24), lambda: layers.Resizing(24, 24, crop_to_aspect_ratio=True)],
    ids=["crop", "resize and crop"],
)
def test_the_map_lies_on_the_part_that_the_backbone_keeps(first):
    backbone = keras.Sequential([keras.Input((24, 72, 3)), first(), convnet((24, 24, 3))])
    model, sides = keras_aen.wrap(backbone), ((0, 0), (0, 0), (24, 24))
    model.learn("squares", np.pad(X, (*sides, (0, 0))), Y, **ONE_PASS)
    maps = model.explain(np.pad(NEW, (*sides, (0, 0))))
    assert share_of_peaks_on(np.pad(MASKS, sides), maps) >= 0.9
    assert not maps[:, :, :24].any()


@pytest.mark.parametrize("backbone", [text_toys.encoder, text_toys.string_backbone])
def test_the_words_of_the_topic_weigh_most(backbone):
    model = keras_aen.wrap(backbone())
    model.learn("intents", *text_toys.requests(), **ONE_PASS)
    texts, topics = text_toys.requests(18, seed=1)
    found = model.explain([text.title() for text in texts])
    assert [" ".join(token for token, _ in own).lower() for own in found] == texts
    heaviest = [max(own, key=lambda pair: pair[1])[0].lower() for own in found]
    pairs = zip(heaviest, topics, strict=True)
    assert np.mean([word in text_toys.TOPICS[topic] for word, topic in pairs]) >= 0.9
    shortest = int(np.argmin([len(text) for text in texts]))
    (alone,) = model.explain(texts[shortest])
    np.testing.assert_allclose([w for _, w in alone], [w for _, w in found[shortest]], atol=1e-3)


def test_what_cannot_be_explained_says_why(model):
    x = np.zeros((2, 12, 12, 3))
    model.add_task("age", head=layers.Dense(2))
    with pytest.raises(ValueError, match=r"one number.*Received: 0 classes"):
        model.explain(x)
    model.add_task("odd", ["a", "b", "c"], head=layers.Dense(5))
    with pytest.raises(ValueError, match=r"one score for each of its classes.*Received: 3 classes"):
        model.explain(x, task="odd")
    with pytest.raises(ValueError, match="Name the task"):
        model.explain(x)
    for shape, cause in (((12, 12, 3), "rows and columns"), ((5,), "one image or one text")):
        dense = keras.Sequential([keras.Input(shape), layers.Flatten(), layers.Dense(8, "relu")])
        flat = keras_aen.wrap(dense)
        flat.add_task("t", 2)
        with pytest.raises(ValueError, match=cause):
            flat.explain(np.zeros((2, *shape)))


def test_half_precision_and_channels_first_give_the_same_maps():
    def maps(dtype, data_format):
        form = {"data_format": data_format, "dtype": dtype}
        x = [own if data_format == "channels_last" else np.moveaxis(own, 3, 1) for own in (X, NEW)]
        blocks = [layers.Conv2D(8, 3, 2, "same", activation="relu", **form) for _ in range(2)]
        start = [keras.Input(x[0].shape[1:]), layers.Rescaling(1 / 255)]
        model = keras_aen.wrap(randomized(keras.Sequential([*start, *blocks])))
        model.learn("squares", x[0], Y, **ONE_PASS)
        return model.explain(x[1])

    expected = maps("float32", "channels_last")
    np.testing.assert_allclose(maps("mixed_bfloat16", "channels_last"), expected, atol=0.1)
    np.testing.assert_allclose(maps("float32", "channels_first"), expected, atol=1e-3)
