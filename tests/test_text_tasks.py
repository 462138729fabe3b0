"""Text from end to end, as a user would go about it."""

import csv
import io
import json
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import keras_aen
from keras_aen import Recipe
from keras_aen.review.token_weights import TokenWeights
from tests import text_toys
from tests.text_toys import requests
from tests.toys import randomized

X, Y = requests(120)
NEW_X, NEW_Y = requests(45, seed=1)
NOTICE = "please help with the " * 8
RELEASED = Path(__file__).parent / "files/v3/text"


@pytest.fixture(scope="module")
def model():
    model = keras_aen.wrap(text_toys.encoder())
    model.learn("intents", X, Y, epochs=0, seed=0, verbose=0)
    return model


def probabilities(model, x, task="intents", **options):
    return model.predict(x, task=task, verbose=0, **options)


def test_strings_go_in_and_intents_come_out(model):
    assert np.mean(model.classify(NEW_X, task="intents").label == NEW_Y) > 0.9
    assert model.classify("refund my money", task="intents").label.tolist() == ["refund"]
    dataset = tf.data.Dataset.from_tensor_slices((NEW_X, NEW_Y)).batch(7)
    scores = model.evaluate(NEW_X, NEW_Y, task="intents", verbose=0)
    assert scores[1] > 0.9
    assert model.evaluate(dataset, task="intents", verbose=0) == pytest.approx(scores)


def test_an_empty_text_keeps_its_place_and_is_not_known(model):
    with pytest.warns(UserWarning, match="`known` is false"):
        found = model.classify([" ", *NEW_X, ""], task="intents")
    assert found.familiarity[[0, -1]].tolist() == [0, 0]
    assert found.accepted[1:-1].mean() > 0.5 > found.accepted[[0, -1]].max()


def test_the_other_texts_of_a_batch_change_nothing(model):
    together = model.classify(NEW_X, task="intents")
    alone = model.classify(NEW_X, task="intents", batch_size=1)
    np.testing.assert_allclose(together.confidence, alone.confidence, atol=1e-4)
    np.testing.assert_allclose(together.familiarity, alone.familiarity, atol=1e-3)
    in_keras = model["intents"](tf.constant(NEW_X))
    np.testing.assert_allclose(probabilities(model, NEW_X), in_keras, atol=1e-4)


def test_a_spreadsheets_file_gives_the_task_of_a_clean_list(model, tmp_path):
    rows = [[label, text.replace(" ", "\n", 1) + " "] for text, label in zip(X, Y, strict=True)]
    csv.writer(sheet := io.StringIO(), delimiter=";").writerows(
        [["Category", "Text"], *rows, ["card", ""], ["", ""]]
    )
    (path := tmp_path / "requests.csv").write_bytes(sheet.getvalue().encode("utf-8-sig"))
    with pytest.warns(UserWarning, match="empty cell"):
        model.learn("sheet", path, epochs=0, seed=0, verbose=0)
    found = probabilities(model, pd.Series(NEW_X), "sheet")
    model.delete_task("sheet")
    np.testing.assert_array_equal(found, probabilities(model, NEW_X))


def test_a_task_grows_and_forgets_and_its_file_keeps_the_tokenizer(model, tmp_path):
    weather = requests(30, topics=["weather"])
    model.extend("intents", *weather, name="grown", verbose=0)
    assert model.classify("rain or snow", task="grown").label.tolist() == ["weather"]
    model.save(tmp_path / "model.keras")
    loaded = keras_aen.load(tmp_path / "model.keras")
    expected = probabilities(model, NEW_X, "grown")
    np.testing.assert_array_equal(probabilities(loaded, NEW_X, "grown"), expected)
    model.delete_task("grown")
    assert loaded.forget("grown", *weather, verbose=0).classes == model["intents"].classes
    found = probabilities(loaded, NEW_X, "grown")
    assert (found.argmax(1) == probabilities(model, NEW_X).argmax(1)).all()


def test_adapters_train_on_texts_of_any_length():
    model = keras_aen.wrap(text_toys.encoder())
    recipe = Recipe(adapter="token", gates=False, max_sites=1)
    texts = [NOTICE * 4 + X[0], *X[1:]]
    task = model.learn("intents", texts, Y, recipe=recipe, epochs=1, seed=0, verbose=0)
    assert task.active_sites
    together = probabilities(model, NEW_X)
    np.testing.assert_allclose(together, probabilities(model, NEW_X, batch_size=1), atol=1e-4)
    assert np.mean(np.array(task.classes)[together.argmax(1)] == NEW_Y) > 0.9


@pytest.mark.parametrize("options", [{}, {"shape": (1,), "length": 8, "mask_zero": False}])
def test_a_users_own_backbone_with_a_string_input(options, tmp_path):
    model = keras_aen.wrap(text_toys.string_backbone(**options))
    dataset = tf.data.Dataset.from_tensor_slices((X, Y)).batch(16)
    model.learn("intents", dataset, epochs=0, seed=0, verbose=0)
    assert model.evaluate(NEW_X, NEW_Y, task="intents", verbose=0)[1] > 0.9
    together = probabilities(model, NEW_X)
    np.testing.assert_allclose(together, probabilities(model, NEW_X, batch_size=1), atol=1e-4)
    model.save(tmp_path / "model.keras")
    loaded = keras_aen.load(tmp_path / "model.keras")
    np.testing.assert_array_equal(probabilities(loaded, NEW_X), together)


def convolving(mask_zero):
    """A convolution reads the padding beside a text's end, whatever the mask says."""
    words = text_toys.string_backbone(mask_zero=mask_zero)
    mixed = keras.layers.Conv1D(8, 3, padding="same", activation="relu")(words.output)
    return randomized(keras.Model(words.input, mixed))


@pytest.mark.filterwarnings("ignore:.*mask")
@pytest.mark.parametrize("make", [text_toys.string_backbone, convolving])
def test_a_backbone_that_padding_reaches_is_refused_unless_it_is_stored(make, tmp_path):
    backbone = make(mask_zero=make is convolving)
    with pytest.raises(ValueError, match="depends on the others in its batch"):
        keras_aen.wrap(backbone)
    keras_aen.TaskSequence(backbone).save(tmp_path / "model.keras")
    assert keras_aen.load(tmp_path / "model.keras").tasks == []


def test_what_follows_a_long_notice_decides_the_answer():
    model = keras_aen.wrap(text_toys.encoder())
    model.learn("mails", [NOTICE + text for text in X], Y, epochs=0, seed=0, verbose=0)
    mails = [NOTICE + text for text in NEW_X]
    assert np.mean(model.classify(mails).label == NEW_Y) > 0.9
    pairs = model.explain(NOTICE + "refund money")[0]
    assert [token for token, _ in pairs] == [*NOTICE.split(), "refund", "money"]
    last_window = "please help with the refund money"
    whole, alone = TokenWeights(model["mails"])(
        [NOTICE + "refund money", last_window], np.ones(2, int)
    )
    ratios = [a.weight / b.weight for a, b in zip(whole[-6:], alone, strict=True)]
    np.testing.assert_allclose(ratios, abs(ratios[0]), rtol=1e-2)


@pytest.mark.filterwarnings("ignore:Cut", "ignore:The encoder sees")
def test_a_released_task_reads_texts_as_it_did_even_beside_a_new_one(tmp_path):
    definition = json.loads((text_toys.encoder_folder(tmp_path) / "tokenizer.json").read_text())
    definition["normalizer"]["lowercase"] = False
    (tmp_path / "tokenizer.json").write_text(json.dumps(definition))
    (tmp_path / "tokenizer_config.json").write_text('{"do_lower_case": true}')
    model = keras_aen.wrap(keras_aen.backbones.text_encoder(tmp_path, 16))
    model.load_task(RELEASED / "task.safetensors")
    texts, expected = json.loads((RELEASED / "expected.json").read_text()).values()
    before = probabilities(model, texts)
    alone = model.classify(texts)
    np.testing.assert_allclose(before, expected, atol=1e-5)

    model.learn("new", *requests(30, topics=["weather", "travel"]), epochs=0, seed=0, verbose=0)
    both = model.predict(texts, verbose=0)
    np.testing.assert_array_equal(both["intents"], before)
    np.testing.assert_array_equal(both["new"], probabilities(model, texts, "new"))
    for name, found in model(tf.constant(texts)).items():
        np.testing.assert_allclose(found, both[name], atol=1e-4)
    routed = model.classify(texts)
    own = routed.task == "intents"
    assert own[[1, 3]].any()
    assert routed.label[own].tolist() == alone.label[own].tolist()
    np.testing.assert_allclose(routed.familiarity[own], alone.familiarity[own], atol=1e-3)
    with pytest.raises(ValueError, match="no one tokenizer"):
        model.export(tmp_path / "served")

    grown = model.extend("intents", ["rain sun", "snow wind"], ["weather"] * 2, verbose=0)
    first, second = grown(tf.constant([NOTICE + "rain", NOTICE + "card"]))
    np.testing.assert_allclose(first, second, atol=1e-6)
