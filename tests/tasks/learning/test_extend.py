import warnings
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from keras_aen import Recipe
from keras_aen.data import read
from keras_aen.heads.packing import VECTORS
from keras_aen.tasks.task import parts_of
from tests.files.test_released_files import V1
from tests.tasks.learning.test_one_pass import corners
from tests.toys import (
    ONE_PASS,
    QUICK,
    accuracy,
    colours,
    convnet,
    own_weights,
    randomized,
    stripes,
    tints,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("ignore:New classes look")
X, Y = tints(480)
TEST = tints(800, seed=1)


def classes(*labels):
    return X[np.isin(Y, labels)], Y[np.isin(Y, labels)]


def counts(task):
    return dict(zip(task.classes, parts_of(task).unpacked().counts, strict=True))


@pytest.fixture
def begun(model):
    model.learn("t", *classes(2, 5), **ONE_PASS)
    return model


FIRST_OF_EACH, SHUFFLED = np.arange(480) < 8, np.random.default_rng(0).permutation(480)
HISTORIES = {
    "two classes first": [np.isin(Y, own) for own in ((2, 5), (7,), (0, 6), (4, 1, 3))],
    "one image a class first": [FIRST_OF_EACH, ~FIRST_OF_EACH],
    "shuffled steps": np.split(SHUFFLED, 6),
    "one image a call": np.split(SHUFFLED, range(474, 480)),
}


@pytest.fixture(scope="module")
def at_once():
    model = keras_aen.wrap(convnet())
    model.learn("t", X, Y, **ONE_PASS)
    return model


@pytest.mark.parametrize("history", HISTORIES)
def test_growing_in_any_order_is_learning_all_at_once(model, at_once, history):
    first, *later = HISTORIES[history]
    model.learn("t", X[first], Y[first], **ONE_PASS)
    for rows in later:
        model.extend("t", X[rows], Y[rows], verbose=0)
    assert model["t"].classes == list(range(8))
    for name in VECTORS:
        grown, whole = (parts_of(own["t"]).unpacked().pooled(name) for own in (model, at_once))
        np.testing.assert_array_equal(grown.counts, whole.counts)
        np.testing.assert_allclose(grown.means, whole.means, atol=1e-4)
        scatters = [own.rows.T @ own.rows for own in (grown, whole)]
        np.testing.assert_allclose(*scatters, atol=1e-3 * scatters[1].max())
    found, expected = model.classify(TEST[0]), at_once.classify(TEST[0])
    right = [np.mean(own.label == TEST[1]) for own in (found, expected)]
    assert right[0] == pytest.approx(right[1], abs=0.015)
    assert np.mean((found.label == expected.label)[expected.confidence > 0.7]) > 0.98
    assert found.confidence.mean() == pytest.approx(expected.confidence.mean(), abs=0.04)
    assert 0.92 <= found.known.mean() <= 0.98


def test_the_head_comes_to_read_a_grid_when_later_classes_need_one():
    model, (x, y) = keras_aen.wrap(convnet((24, 24, 3))), corners()
    flat = np.random.default_rng(0).integers(0, 100, (80, 24, 24, 3), "uint8")
    flat[::2] += 100
    dear = Recipe(param_price=1000)
    first = model.learn("t", flat, [8, 9] * 40, recipe=dear, **ONE_PASS)
    grids = [
        max(g for _, g in parts_of(own).config.record.depths)
        for own in (first, model.extend("t", x, y, verbose=0))
    ]
    assert grids[0] == 1 < grids[1]
    assert accuracy(model, "t", *corners(seed=1)) > 0.95


def test_a_later_class_weight_only_multiplies_the_probabilities(model):
    x, _ = tints(201)
    y = np.where(np.arange(201) % 7, "common", "rare")
    model.learn("t", x[:200], y[:200], epochs=0, seed=0, verbose=0)
    plain = model.extend("t", x[200:], y[200:], name="plain", verbose=0)
    weighted = model.extend("t", x[200:], y[200:], class_weight={"rare": 6}, verbose=0)
    expected = plain(x).numpy() * [1, 6]
    np.testing.assert_allclose(weighted(x), expected / expected.sum(1, keepdims=True), atol=1e-4)


def test_balanced_follows_the_classes_as_they_grow(model, at_once):
    is_first = (Y != 5) | (np.arange(480) < 24)
    for name, weights in (("t", "balanced"), ("plain", None)):
        model.learn(name, X[is_first], Y[is_first], class_weight=weights, **ONE_PASS)
        model.extend(name, X[~is_first], Y[~is_first], verbose=0)
    found, expected = (own.classify(TEST[0], task="t") for own in (model, at_once))
    assert np.mean((found.label == expected.label)[expected.confidence > 0.7]) > 0.98
    # The classes end with equal sizes, so nothing is left to balance.
    np.testing.assert_allclose(model["t"](TEST[0]), model["plain"](TEST[0]), atol=1e-4)


@pytest.mark.parametrize("form", ["folder", "arrays", "data set"])
def test_a_growing_source_adds_only_what_is_new_and_corrects_what_moved(
    model, tmp_path, capsys, form
):
    def source(name, x, y):
        if form == "folder":
            return (write_folder(tmp_path / name, x, y),)
        pairs = (x.astype("float32"), y.astype(str))
        return (
            pairs
            if form == "arrays"
            else (tf.data.Dataset.from_tensor_slices(pairs).shuffle(99).batch(16),)
        )

    first = model.learn("t", X[:40], np.r_[[7] * 3, Y[3:40]].astype(str), **ONE_PASS)
    grown = model.extend("t", *source("more", X[:64], Y[:64]), verbose=2)
    assert capsys.readouterr().out.startswith(
        "Added 24 samples and 0 classes. Corrected the class or the weight of 3 samples. Skipped 37"
    )
    whole = model.learn("whole", X[:64], Y[:64].astype(str), **ONE_PASS)
    found, expected = (parts_of(own).unpacked().pooled("head") for own in (grown, whole))
    np.testing.assert_array_equal(found.counts, [8] * 8)
    np.testing.assert_allclose(found.means, expected.means, atol=1e-4)
    np.testing.assert_allclose(found.ssd, expected.ssd, rtol=0.01)
    assert model.extend("t", *source("again", X[:64], Y[:64]), verbose=2) is grown is not first
    assert capsys.readouterr().out == "Nothing to add: the task has learned all 64 samples.\n"


def test_a_class_whose_samples_all_moved_is_gone(begun):
    with pytest.warns(UserWarning, match="have no samples"):
        assert begun.extend("t", classes(5)[0], [6] * 60, verbose=0).classes == [2, 6]


def test_a_third_stage_in_a_line_takes_nothing_from_the_first(model):
    def stages(labels, seed):
        y = np.repeat(labels, 20)
        noise = np.random.default_rng(seed).integers(0, 20, (len(y), 12, 12, 3))
        return (noise + np.multiply.outer(y, [100, 0, 0])[:, None, None]).astype("uint8"), y

    model.learn("t", *stages([0, 1], 0), **ONE_PASS)
    model.extend("t", *stages([2], 1), verbose=0)
    assert accuracy(model, "t", *stages([0, 1, 2], 2)) == 1


def test_one_correction_takes_every_copy_and_a_weight_of_zero_takes_a_sample_out(begun):
    new = TEST[0][:1]
    assert counts(begun.extend("t", new.repeat(6, 0), [2] * 6, verbose=0)) == {2: 66, 5: 60}
    assert counts(begun.extend("t", new, [5], verbose=0)) == {2: 60, 5: 61}
    weights = np.arange(60) % 2
    assert counts(begun.extend("t", *classes(2), sample_weight=weights, verbose=0))[2] == 30


def test_each_class_keeps_its_last_held_out_score(begun):
    first = parts_of(begun["t"]).config.record
    record = parts_of(begun.extend("t", *classes(3), verbose=0)).config.record
    assert (record.validation, record.earlier_validation) == (None, first.validation)
    assert record.class_scores[::2] == first.class_scores
    assert record.class_scores[1].samples == 60


def test_a_new_class_that_will_take_from_an_earlier_one_is_named(begun):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        begun.extend("t", colours(90)[0][::3], [8] * 30, verbose=0)
    with pytest.warns(UserWarning, match=r"lose samples(.|\n)* 5 to 9$"):
        begun.extend("t", TEST[0][TEST[1] == 5], [9] * 100, verbose=0)


def test_more_samples_add_up_and_new_classes_become_known(begun):
    strangers = colours()[0][::3]
    assert not begun.classify(strangers).known.any()
    assert counts(begun.extend("t", TEST[0][5::8], [5] * 100, verbose=0)) == {2: 60, 5: 160}
    begun.extend("t", colours(300, seed=1)[0][::3], np.full(100, 9), verbose=0)
    found = begun.classify(strangers)
    assert found.known.mean() > 0.8
    assert set(found.label) == {9}


def test_the_earlier_task_stays_and_its_adapters_go_on(learned, model, tmp_path):
    learned.save_task("stripes", tmp_path / "t.safetensors")
    earlier, (x, y) = model.load_task(tmp_path / "t.safetensors"), colours()
    before = earlier(x).numpy()
    grown = model.extend(
        "stripes", write_folder(tmp_path / "more", x, np.array(["r", "g", "b"])[y]), verbose=0
    )
    assert model["stripes"] is grown is not earlier
    assert grown.classes == ["across", "along", "b", "g", "r"]
    np.testing.assert_array_equal(earlier(x), before)
    assert grown.active_sites == earlier.active_sites != []
    for name, value in own_weights(earlier).items():
        assert name.startswith("head") or np.array_equal(own_weights(grown)[name], value)
    model.save(tmp_path / "m.keras")
    reopened = keras_aen.load(tmp_path / "m.keras")
    np.testing.assert_array_equal(reopened["stripes"](x), grown(x))
    assert counts(reopened.extend("stripes", x[:1] + 1, ["r"], verbose=0))["r"] == 21


def test_a_task_that_outgrows_its_adapters_data_stays_honest(widened, model, tmp_path):
    widened.save_task("far", tmp_path / "t.safetensors")
    model.load_task(tmp_path / "t.safetensors")
    x, y = tints(1600)
    model.extend("far", x, y + 8, verbose=0)
    confidence = model.predict(TEST[0], task="far", verbose=0).max(axis=1).mean()
    assert confidence == pytest.approx(accuracy(model, "far", TEST[0], TEST[1] + 8), abs=0.04)


@pytest.mark.parametrize("count", [2400, 400])
def test_a_task_knows_about_95_percent_as_it_grows(count):
    def noise(count, seed):
        y = np.arange(count) % 8
        return np.random.default_rng(seed).normal(size=(count, 150)) + np.eye(150)[y] * 3, y

    dense = keras.Sequential([keras.Input((150,)), keras.layers.Dense(150, "tanh")])
    model, (x, y) = keras_aen.wrap(randomized(dense)), noise(count, 0)
    model.learn("t", x[y < 2], y[y < 2], **ONE_PASS)
    new, truth = noise(4000, 1)
    for first in (2, 4, 6):
        assert model.classify(new[truth < first]).known.mean() > 0.9
        model.extend("t", x[y // 2 == first // 2], y[y // 2 == first // 2], verbose=0)
    assert 0.92 < model.classify(new).known.mean() < 0.98


def test_a_failure_changes_nothing(begun):
    with_huge_row = np.where(np.arange(12)[:, None] == 3, 1e30, X[:1])
    earlier = begun["t"]
    for arguments, options, message in (
        ((X[:4] * np.nan, Y[:4]), {}, "NaN"),
        ((X[:2], ["a", "b"]), {}, "labels of that type"),
        ((X[:0], Y[:0]), {}, "empty|no samples"),
        (classes(1), {"sample_weight": np.zeros(60)}, "nothing to add"),
        ((X[:9].astype("uint16") * 257, Y[:9]), {}, "pixels beyond 255"),
        ((read(X[:9] * 257.0, check=False), Y[:9]), {}, "ruin its earlier classes"),
        ((X[:9] // 2, Y[:9]), {"sample_weight": np.full(9, 1e5)}, "hardly count"),
        ((read(with_huge_row, check=False), [1]), {}, "ruin its earlier"),
        (classes(1), {"validation_data": classes(3)}, "not among"),
    ):
        with pytest.raises((ValueError, FloatingPointError), match=message):
            begun.extend("t", *arguments, verbose=0, **options)
    assert begun["t"] is earlier
    with pytest.raises(ValueError, match=r"extend\('t'"):
        begun.learn("t", X, Y)


def test_a_task_that_cannot_grow_says_why(model):
    model.add_task("own", head=keras.layers.Dense(1))
    model.learn("plain", X[:32], Y[:32], recipe=Recipe(depths=False, max_sites=0), **QUICK)
    detector = keras_aen.load(V1 / "detection/wrapped.keras")
    for owner, name, cause in (
        (model, "own", "head of your own"),
        (model, "plain", "trained by gradient"),
        (keras_aen.load(V1 / "store"), "stripes", "earlier release"),
        (detector, "new", "detector"),
    ):
        with pytest.raises(ValueError, match=f"cannot grow.*{cause}.*Instead"):
            owner.extend(name, X, Y)


def test_the_budget_still_holds(model):
    model.learn("t", *classes(0, 1), max_params=80, **ONE_PASS)
    assert model.extend("t", *classes(2, 3), verbose=0).added_params <= 80
    with pytest.raises(ValueError, match="larger budget"):
        model.extend("t", *tints(120, seed=2, classes=12), verbose=0)


def test_validation_data_scores_the_new_version(begun):
    held = classes(2, 3, 5)
    task = begun.extend("t", *classes(3), validation_data=held, verbose=0)
    assert task.history.history["val_accuracy"] == [pytest.approx(accuracy(begun, "t", *held))]


def test_two_threads_lose_neithers_data(begun):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda label: begun.extend("t", *classes(label), verbose=0), (0, 7)))
    assert counts(begun["t"]) == dict.fromkeys((0, 2, 5, 7), 60)


def test_under_a_strategy(begun, mirrored):
    with mirrored.scope():
        model = keras_aen.wrap(convnet())
    model.learn("t", *classes(2, 5), **ONE_PASS)
    found, expected = (own.extend("t", *classes(3), verbose=0)(X) for own in (model, begun))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_version_1_task_routes_beside_a_new_one():
    model = keras_aen.load(V1 / "store")
    model.learn("tints", *colours(), **ONE_PASS)
    x = np.concatenate([colours(30, seed=1)[0], stripes(30, seed=1)[0]])
    assert np.mean(model.classify(x).task == ["tints"] * 30 + ["stripes"] * 30) > 0.9


def test_every_sample_may_move_at_once(model):
    model.learn("t", X[:4], [0, 0, 1, 1], **ONE_PASS)
    with pytest.warns(UserWarning, match="have no samples"):
        model.extend("t", X[:4], [4, 5, 6, 7], verbose=0)
    np.testing.assert_array_equal(model.classify(X[:4]).label, [4, 5, 6, 7])
