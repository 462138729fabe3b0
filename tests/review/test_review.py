import os
import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image
from sklearn.metrics import accuracy_score, classification_report, r2_score, recall_score

import keras_aen
from tests import text_toys
from tests.review.pages import Page
from tests.toys import ONE_PASS, colours, convnet, tints, write_folder

NAMES = np.array(["<script>alert(1)</script>", "b & c", "{{ 7 * 7 }}", "猫", "e", "f", "g", "h"])
TRAIN, TEST = ((x, NAMES[y]) for x, y in (tints(320), tints(400, seed=1)))


@pytest.fixture(scope="module")
def shop():
    """The task "before" has half the classes of "shelf"."""
    model, first = keras_aen.wrap(convnet()), np.isin(TRAIN[1], NAMES[4:])
    model.learn("before", TRAIN[0][first], TRAIN[1][first], **ONE_PASS)
    model.extend("before", TRAIN[0][~first], TRAIN[1][~first], name="shelf", verbose=0)
    model.learn("colours", *colours(), **ONE_PASS)
    return model


@pytest.fixture(scope="module")
def review(shop):
    return shop.review("shelf", *TEST, against="before")


def predicted(model, task, x):
    return np.array(model[task].classes)[model.predict(x, task=task, verbose=0).argmax(axis=1)]


def test_the_scores_are_those_of_scikit_learn_and_of_evaluate(shop, review):
    labels = predicted(shop, "shelf", TEST[0])
    expected = classification_report(TEST[1], labels, output_dict=True)
    assert 0.4 < review.accuracy == expected["accuracy"] < 0.95
    assert list(review.per_class) == shop["shelf"].classes
    for label, scores in review.per_class.items():
        found = [scores[key] for key in ("precision", "recall", "samples")]
        assert found == [expected[label][key] for key in ("precision", "recall", "support")]
        assert scores["predicted"] == np.sum(labels == label)
    assert review.weakest(1) == [min(NAMES, key=lambda name: expected[name]["recall"])]
    scores = shop.evaluate(*TEST, task="shelf", verbose=0, return_dict=True)
    assert review.scores == pytest.approx(scores, rel=0.02)


@pytest.mark.parametrize(("task", "other"), [("shelf", "before"), ("before", "shelf")])
def test_the_change_in_recall_is_by_name(shop, task, other):
    x, y = (values[np.isin(TEST[1], shop[task].classes)] for values in TEST)
    scores = shop.review(task, x, y, against=other).per_class
    now, then = (
        recall_score(y, predicted(shop, name, x), labels=NAMES[4:], average=None)
        for name in (task, other)
    )
    assert (now != then).any()
    assert [scores[name]["recall_change"] for name in NAMES[4:]] == pytest.approx(now - then)
    assert all(scores[name]["recall_change"] is None for name in set(scores) - set(NAMES[4:]))


def test_the_threshold_applies_to_the_confidence_of_predict(shop, review):
    confidence = shop.predict(TEST[0], task="shelf", verbose=0).max(axis=1)
    kept = confidence >= review.threshold(precision=0.85)
    assert 0 < review.coverage(0.85) == kept.mean() < 1
    assert accuracy_score(TEST[1][kept], predicted(shop, "shelf", TEST[0])[kept]) > 0.85
    assert (review.threshold(0.999), review.coverage(0.999)) == (None, 0)
    assert "at least 2,302 samples, and these are 400" in review.summary(0.999)


def test_suspects_index_the_list_that_was_given(shop, tmp_path):
    x, y = colours(30, seed=1)
    files = sorted(write_folder(tmp_path, x, ["all"] * 30).rglob("*.png"))
    files[2].write_bytes(b"damaged")
    y[[7, 20]] = (y[[7, 20]] + 1) % 3
    with pytest.warns(UserWarning, match="1 of 30 images"):
        review = shop.review("colours", files, y)
    assert sorted(review.suspects) == [7, 20]
    assert [review.names[index] for index in (7, 20)] == [str(files[7]), str(files[20])]
    assert str(files[20]) in Page.of(review, tmp_path).text


def test_learned_samples_are_judged_as_if_they_were_new():
    model = keras_aen.wrap(convnet(widths=(64, 256)))
    (x, y), planted = colours(45), [4, 17, 30]
    y[planted] = (y[planted] + 1) % 3
    model.learn("t", x, y, **ONE_PASS)
    new = colours(9, seed=1)
    with pytest.warns(UserWarning, match="leaves out 45 of 54"):
        review = model.review("t", np.concatenate([new[0], x]), np.concatenate([new[1], y]))
    assert review.samples == 9
    assert sorted(review.suspects[:3] - 9) == planted
    assert "has learned 45 of these samples" in review.summary()

    # Noise can only be learned by heart, so no label should hold once its sample is left out.
    noise = np.random.default_rng(0).integers(0, 256, x.shape, "uint8")
    model.learn("noise", noise, y, **ONE_PASS)
    review = model.review("noise", noise, y)
    assert review.accuracy > 0.8
    assert len(review.suspects) > 45 / 2
    assert review.threshold(0.7) is None


def test_a_data_set_gives_the_same_review(shop, review):
    dataset = tf.data.Dataset.from_tensor_slices(TEST).batch(40)
    streamed = shop.review("shelf", dataset.repeat(), against="before", steps=10)
    assert streamed.per_class == review.per_class
    first = shop.review("shelf", *TEST, batch_size=8, steps=2)
    assert {scores["samples"] for scores in first.per_class.values()} == {2}


def test_the_page_leads_with_what_to_act_on_and_keeps_names_as_text(review, tmp_path):
    page = Page.of(review, tmp_path, precision=0.85)
    assert all(name in page.text for name in NAMES)
    worst = min(NAMES[4:], key=lambda name: review.per_class[name]["recall_change"])
    actions = page.sections["actions"]
    assert actions.startswith('What to act on New since "before": ')
    assert all(name in page.sections["new"] for name in NAMES[:4])
    assert f'Since "before": "{worst}" fell from' in actions
    assert re.search(r"For 85% precision, accept an answer from a confidence of \d+%", actions)
    assert all(f"x[{index}]" in page.sections["suspects"] for index in review.suspects)
    shown = [photo.mean(axis=(0, 1)) for photo in page.photos["suspects"]]
    np.testing.assert_allclose(shown, TEST[0][review.suspects[:24]].mean(axis=(1, 2)), atol=3)


def test_a_task_with_no_mistake_has_a_short_page(shop, tmp_path):
    page = Page.of(shop.review("colours", *colours(90, seed=1)), tmp_path)
    assert "no threshold is needed" in page.text
    assert page.photos.keys() <= {"refused"}


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such file names")
def test_a_file_name_that_is_no_unicode_is_shown(shop, tmp_path):
    Image.fromarray(colours(1)[0][0]).save(file := tmp_path / os.fsdecode(b"caf\xe9.png"))
    assert "caf?.png" in Page.of(shop.review("colours", [file], [1]), tmp_path).text


def test_several_labels_a_sample(model, tmp_path):
    random = np.random.default_rng(0)
    marks = random.random((400, 3)) < 0.5
    x = (random.integers(0, 128, (400, 12, 12, 3)) + 100 * marks[:, None, None]).astype("uint8")
    model.learn("marks", x[:200], marks[:200].astype("float32"), **ONE_PASS)
    x, marks = x[200:], marks[200:]
    marks[[3, 50, 99], [0, 1, 2]] ^= True
    review = model.review("marks", x, marks.astype("float32"), against="marks")
    found = model.predict(x, task="marks", verbose=0) >= 0.5
    assert review.accuracy == accuracy_score(marks, found)
    recalls = [scores["recall"] for scores in review.per_class.values()]
    assert recalls == pytest.approx(recall_score(marks, found, average=None))
    assert sorted(review.suspects[:3]) == [3, 50, 99]
    scores = model.evaluate(x, marks.astype("float32"), task="marks", verbose=0, return_dict=True)
    assert review.scores == pytest.approx(scores, rel=0.02)
    assert "but seems" in Page.of(review, tmp_path).text


def test_texts_are_shown_with_their_words_marked(tmp_path):
    model = keras_aen.wrap(text_toys.encoder())
    model.learn("intents", *text_toys.requests(), **ONE_PASS)
    texts, topics = text_toys.requests(30, seed=1)
    texts[1], texts[9], topics[9] = "", "hotel trip flight abroad <b>", "card"
    with pytest.warns(UserWarning, match="Skipped 1 of 30"):
        review = model.review("intents", texts, topics)
    assert review.suspects[0] == 9
    page = Page.of(review, tmp_path)
    assert all(review.names[9] in page.sections[name] for name in ("mistakes", "suspects"))
    assert "mark" in page.tags

    rows = [f"{text},{topic}" for text, topic in zip(texts, topics, strict=True) if text]
    (tmp_path / "tickets.csv").write_text("\n".join(["text,label", *rows]))
    page = Page.of(model.review("intents", tmp_path / "tickets.csv"), tmp_path)
    assert re.search(r"<b> 1\. Labelled .*?tickets\.csv'?, line 10", page.sections["suspects"])


def test_a_number_is_reviewed_by_its_worst_errors(model, tmp_path):
    x, _ = tints(200)
    y = x[..., 0].mean(axis=(1, 2))
    model.learn("red", x[:120], y[:120], kind="number", **ONE_PASS)
    x, y = x[120:], y[120:]
    y[[5, 60]] += [90, -70]
    review = model.review("red", x, y, against="red")
    found = model.predict(x, task="red", verbose=0)
    assert review.r2 == pytest.approx(r2_score(y, found), abs=1e-4)
    scores = model.evaluate(x, y, task="red", verbose=0, return_dict=True)
    assert review.scores == pytest.approx(scores, rel=1e-3)
    assert review.suspects[:2].tolist() == [5, 60]
    page = Page.of(review, tmp_path)
    assert page.sections["suspects"].startswith(f"Worst errors Labelled {y[5]:.1f}. Answer: ")
    shown = page.photos["suspects"][0].mean(axis=(0, 1))
    np.testing.assert_allclose(shown, x[5].mean(axis=(0, 1)), atol=3)


def test_bad_arguments_say_why_and_leave_the_file(shop, review, model, tmp_path):
    with pytest.raises(ValueError, match="share no class"):
        shop.review("shelf", *TEST, against="colours")
    with pytest.raises(KeyError, match="no task 'shelf 1'"):
        shop.review("shelf", *TEST, against="shelf 1")
    with pytest.raises(ValueError, match="not among the task's classes"):
        shop.review("colours", *TEST)
    with pytest.raises(ValueError, match="Expected labels"):
        shop.review("shelf", TEST[0])
    model.add_task(
        "logits", 3, head=keras.layers.Dense(3, bias_initializer=keras.initializers.Constant(9))
    )
    with pytest.raises(ValueError, match="End its head in a softmax"):
        model.review("logits", *colours())
    (file := tmp_path / "review.html").write_text("earlier")
    with pytest.raises(ValueError, match="precision=95"):
        review.save(file, precision=95)
    with pytest.raises(IsADirectoryError, match="Name a file"):
        review.save(tmp_path)
    assert file.read_text() == "earlier"
