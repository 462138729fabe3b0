import numpy as np
import pytest
from sklearn.metrics import mean_absolute_error, r2_score

import keras_aen
from keras_aen import Recipe
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS, convnet, stripes


def lights(count=240, seed=0):
    """Each channel is bright or dark by itself. The tags name the bright ones."""
    random = np.random.default_rng(seed)
    is_on = random.random((count, 3)) < 0.5
    x = random.integers(0, 100, (count, 12, 12, 3)) + 120 * is_on[:, None, None]
    names = np.array(["red", "green", "blue"])
    return x.astype("uint8"), [names[row].tolist() for row in is_on]


def years(count=240, seed=0):
    """The later the year, the brighter."""
    random = np.random.default_rng(seed)
    level = random.uniform(0, 150, count)
    x = random.integers(0, 100, (count, 12, 12, 3)) + level[:, None, None, None]
    return x.astype("uint8"), 1990 + level / 5 + random.normal(0, 0.5, count)


@pytest.fixture(scope="module")
def shop():
    """Tests make their versions beside these tasks."""
    model = keras_aen.wrap(convnet())
    x, tags = lights()
    model.learn("tags", x, [[tag for tag in own if tag != "blue"] for own in tags], **ONE_PASS)
    model.learn("year", *years(), kind="number", source="archive", **ONE_PASS)
    return model


def test_a_new_tag_arrives_and_classify_gives_those_that_apply(shop):
    (x, tags), (new, truth) = lights(), lights(100, 1)
    task = shop.extend("tags", x, tags, name="three", verbose=0)
    assert (task.kind, task.classes) == ("tags", ["blue", "green", "red"])
    assert parts_of(task).unpacked().samples == 240
    found = shop.classify(new, task="three", top=2)
    assert np.mean([set(a) == set(b) for a, b in zip(found.label, truth, strict=True)]) > 0.97
    assert found.labels.shape == (100, 2)
    assert found.known.mean() > 0.85
    assert not shop.classify(255 * (new[:20] % 2), task="three").known.any()


def test_passing_samples_again_with_other_tags_corrects_them(shop):
    x, tags = lights()
    rows = [row for row, own in enumerate(tags) if own == ["red"]]
    task = shop.extend("tags", x[rows], [["warm"]] * len(rows), name="warm", verbose=0)
    found = shop.classify(x[rows], task="warm").label
    assert np.mean([own == ["warm"] for own in found]) > 0.8
    assert parts_of(task).unpacked().samples == parts_of(shop["tags"]).unpacked().samples


@pytest.mark.filterwarnings("ignore:These classes were removed")
def test_a_removed_tag_stays_out_and_tags_are_not_merged(shop):
    (x, tags), before = lights(), shop["tags"]
    assert shop.edit("tags", remove="green", name="one").classes == ["red"]
    assert shop.extend("one", x, tags, verbose=0).classes == ["blue", "red"]
    with pytest.raises(ValueError, match="Tags cannot be merged"):
        shop.edit("tags", rename={"green": "red"})
    assert shop["tags"] is before


def test_a_number_is_predicted_scored_and_known(shop):
    task, (x, y) = shop["year"], years(200, 1)
    found = shop.predict(x, task="year", verbose=0)
    assert (task.kind, task.classes, found.shape) == ("number", [], (200,))
    weights = np.arange(200) % 3
    scores = shop.evaluate(x, y, task="year", return_dict=True, verbose=0)
    assert 0.98 < scores["r2"] == pytest.approx(r2_score(y, found), abs=1e-4)
    assert scores["mae"] == pytest.approx(mean_absolute_error(y, found), abs=1e-3)
    loss = shop.evaluate(x, y, task="year", sample_weight=weights, verbose=0)[0]
    assert loss == pytest.approx(np.mean(weights * (found - y) ** 2), rel=1e-2)
    answers = shop.classify(np.r_[x, stripes(20)[0]], task="year")
    np.testing.assert_allclose(answers.label[:200], found, atol=1e-2)
    assert answers.known[:200].mean() > 0.85 > 0.1 > answers.known[200:].mean()


def test_a_number_grows_forgets_and_is_stored(shop, tmp_path):
    x, y = years(120, 2)
    before = shop["year"](x).numpy()
    shop.extend("year", x, y + 50, source="wrong", name="spoilt", verbose=0)
    assert np.mean(shop["spoilt"](x) - before) > 10
    shop.save(tmp_path / "m.keras")
    reopened = keras_aen.load(tmp_path / "m.keras")
    for how in ({"source": "wrong"}, {"x": x}):
        task = reopened.forget("spoilt", **how, name=str(*how), verbose=0)
        np.testing.assert_allclose(task(x), before, atol=0.3)
    assert reopened.evaluate(x, y, task="year", return_dict=True, verbose=0)["r2"] > 0.98


def test_what_a_kind_cannot_do_is_refused_with_the_cure(shop):
    (x, y), (lit, tags) = years(24), lights(24)
    for call, message in (
        (lambda: shop.learn("t", x, y), 'kind="number"'),
        (lambda: shop.learn("t", x, y, kind="numbers"), "one of"),
        (lambda: shop.learn("t", lit, tags, kind="label"), 'kind="tags"'),
        (lambda: shop.learn("t", x, y, kind="number", class_weight="balanced"), "sample_weight"),
        (lambda: shop.learn("t", x, y, kind="number", recipe=Recipe.paper()), "add_task"),
        (lambda: shop.learn("t", x, y * 1e15, kind="number"), "larger unit"),
        (lambda: shop.edit("year", remove=1), "no classes"),
        (lambda: shop.extend("year", x, y, epochs=3), "no gradient step"),
        (lambda: shop.classify(x), "Name a `task`"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
