import warnings

import numpy as np
import pytest

import keras_aen
from keras_aen.model import sibling_of
from tests.review.pages import Page
from tests.toys import ONE_PASS, convnet, tints

TRAIN = tints(320)
TRAFFIC = tints(800, seed=1)
LATER = tints(1600, seed=2)


@pytest.fixture(scope="module")
def six_of_eight():
    model = keras_aen.wrap(convnet())
    model.learn("t", *(values[TRAIN[1] < 6] for values in TRAIN), **ONE_PASS)
    return model


@pytest.fixture(scope="module")
def calibrated(six_of_eight):
    model = sibling_of(six_of_eight, {"t": six_of_eight["t"]})
    model.calibrate("t", *TRAFFIC, precision=0.9, verbose=0)
    return model


def test_the_precision_holds_on_later_traffic_with_strangers(six_of_eight, calibrated):
    before = six_of_eight.classify(LATER[0])
    found = calibrated.classify(LATER[0])
    np.testing.assert_array_equal(before.accepted, before.known)
    np.testing.assert_array_equal(found.confidence, before.confidence)
    is_right = found.label == LATER[1]
    assert is_right[found.known].mean() < 0.85
    assert 0.88 < is_right[found.accepted].mean() < 0.96
    assert found.known[found.accepted].all()
    thresholds = calibrated["t"].thresholds
    assert (thresholds.samples, thresholds.strangers) == (800, 200)
    assert thresholds.coverage == calibrated.classify(TRAFFIC[0]).accepted.mean()


def test_the_thresholds_are_stored(calibrated, model, tmp_path):
    calibrated.save_task("t", tmp_path / "t.safetensors")
    assert model.load_task(tmp_path / "t.safetensors").thresholds == calibrated["t"].thresholds


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.extend("t", TRAIN[0][6::8], TRAIN[1][6::8], verbose=0),
        lambda model: model.edit("t", remove=[0]),
        lambda model: model.forget("t", TRAIN[0][:4], verbose=0),
    ],
    ids=["extend", "edit", "forget"],
)
def test_a_change_keeps_the_thresholds_and_says_that_they_are_outdated(calibrated, change):
    model = sibling_of(calibrated, {"t": calibrated["t"]})
    with pytest.warns(UserWarning, match="Run `calibrate` again"):
        thresholds = change(model).thresholds
    assert thresholds.outdated
    assert not calibrated["t"].thresholds.outdated
    with pytest.warns(UserWarning, match="no longer give 90% precision"):
        found = model.classify(LATER[0][:100])
    assert found.confidence[found.accepted].min() >= calibrated["t"].thresholds.confidence


def test_a_new_name_for_a_class_leaves_them_as_they_are(calibrated):
    model = sibling_of(calibrated, {"t": calibrated["t"]})
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert model.edit("t", rename={0: 100}).thresholds == calibrated["t"].thresholds


def test_a_review_shows_what_classify_would_refuse(calibrated, tmp_path):
    x, y = (values[:200] for values in LATER)
    review = calibrated.review("t", x, np.where(y == 7, "other", y.astype(str)))
    found = calibrated.classify(x)
    assert review.refused.tolist() == np.flatnonzero(~found.accepted).tolist()
    assert review.strangers.tolist() == np.flatnonzero(y >= 6).tolist()
    assert (review.samples, review.accuracy) == (150, np.mean((found.label == y)[y < 6]))
    assert not np.isin(review.suspects, review.strangers).any()
    page = Page.of(review, tmp_path)
    refused = np.flatnonzero(~found.accepted & (y < 6))
    assert f"would refuse {len(refused)} of the 150 samples" in page.sections["actions"]
    assert all(f"x[{index}]" in page.sections["refused"] for index in refused)
    assert f"would accept {found.accepted[y >= 6].sum()} of 50 strangers" in page.text


def test_tags_are_accepted_if_all_are_right_that_often(model):
    random = np.random.default_rng(0)
    marks = random.random((900, 3)) < [0.5, 0.5, 0.1]
    tint = 80 + 40 * marks + random.normal(0, 14, marks.shape)
    x = (tint[:, None, None] + random.normal(0, 8, (900, 12, 12, 3))).clip(0, 255).astype("uint8")
    tags = [np.array(["r", "g", "b"])[row].tolist() for row in marks]
    model.learn("t", x[:200], [set(own) - {"b"} for own in tags[:200]], **ONE_PASS)
    task = model.calibrate("t", x[200:600], tags[200:600], precision=0.87, verbose=0)
    assert task.thresholds.strangers == marks[200:600, 2].sum()
    found = model.classify(x[600:])
    is_right = np.array([set(a) == set(b) for a, b in zip(found.label, tags[600:], strict=True)])
    assert is_right[found.known].mean() < 0.84 < is_right[found.accepted].mean()


def test_what_cannot_be_calibrated_says_why_and_changes_nothing(six_of_eight):
    model = sibling_of(six_of_eight, {"t": six_of_eight["t"]})
    with pytest.raises(ValueError, match=r"most that they can promise is \d+%, from a confidence"):
        model.calibrate("t", *TRAFFIC, precision=0.999)
    with pytest.raises(ValueError, match="240 samples that it has all learned"):
        model.calibrate("t", *(values[TRAIN[1] < 6] for values in TRAIN))
    with pytest.raises(ValueError, match="precision=95"):
        model.calibrate("t", *TRAFFIC, precision=95)
    assert model["t"] is six_of_eight["t"]
    model.learn("n", TRAIN[0][:40], TRAIN[1][:40] / 2, kind="number", **ONE_PASS)
    with pytest.raises(ValueError, match="a task of kind 'number'"):
        model.calibrate("n", *TRAFFIC)
