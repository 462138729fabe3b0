import copy

import numpy as np
import pytest

from keras_aen.model import keep_scores, sibling_of
from keras_aen.report import report_html
from tests.detection.shapes import scenes
from tests.review.pages import Page

IMAGES, ENTRIES = scenes(16, seed=1)


def has_colour(photo, colour):
    return (np.abs(photo.astype(int) - colour).max(axis=2) < 40).sum() > 200


def test_a_review_draws_the_missed_and_the_false_boxes(shapes_model, tmp_path):
    model = sibling_of(shapes_model, {"shapes": shapes_model["shapes"]})
    clean = model.review("shapes", IMAGES, ENTRIES, against="shapes")
    scores = model.evaluate(IMAGES, ENTRIES, task="shapes", return_dict=True, verbose=0)
    assert clean.scores == pytest.approx(scores)
    assert {own["recall_change"] for own in clean.per_class.values()} == {0}
    found = model.predict(IMAGES, task="shapes", verbose=0)
    drawn = np.concatenate(found["labels"])[np.concatenate(found["scores"]) >= 0.5]
    labels = [label for entry in ENTRIES for label in entry["labels"]]
    for label, own in clean.per_class.items():
        assert (own["samples"], own["predicted"]) == (labels.count(label), np.sum(drawn == label))

    entries = copy.deepcopy(ENTRIES)
    unlabelled, strange = [row for row in range(1, 8) if row not in clean.suspects][:2]
    lost = len(entries[unlabelled]["boxes"])
    entries[unlabelled] = {"boxes": [], "labels": []}
    entries[0] = {"boxes": [[5, 5, 30, 30]], "labels": ["red"]}
    entries[strange]["boxes"].append([0, 56, 8, 64])
    entries[strange]["labels"].append("mauve")
    review = model.review("shapes", IMAGES, entries)
    assert (review.missed, review.false) == (clean.missed + 1, clean.false + lost)
    assert set(review.suspects) == {*clean.suspects, 0, unlabelled}
    assert review.strangers.tolist() == [strange]
    page = Page.of(review, tmp_path)
    assert all(has_colour(photo, (255, 212, 59)) for photo in page.photos["missed"])
    assert all(has_colour(photo, (255, 107, 107)) for photo in page.photos["false"])
    assert f"0 missed, {lost} false, 0 right {review.names[unlabelled]}" in page.sections["false"]

    keep_scores(model, "shapes", review)
    kind, _, score = Page(report_html(model, "title")).rows[1]
    assert kind == "boxes"
    assert f"Its mAP50 is {score.split()[0]} on 16 images" in page.text


def test_what_has_no_meaning_for_boxes_is_refused(shapes_model):
    with pytest.raises(ValueError, match="a task of kind 'boxes'"):
        shapes_model.calibrate("shapes", IMAGES, ENTRIES)
    with pytest.raises(ValueError, match="a task of kind 'boxes'"):
        shapes_model.suggest("shapes", IMAGES)
    with pytest.raises(ValueError, match="is a detection task"):
        shapes_model.explain(IMAGES, task="shapes")
    with pytest.raises(ValueError, match="not among the task's classes"):
        shapes_model.review("shapes", *scenes(4, classes=("green",)))
