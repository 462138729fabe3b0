from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import keras_aen
from keras_aen.heads.examples import Examples
from keras_aen.heads.routing import _LEAST_SHRINKAGE
from keras_aen.tasks.inference import routing
from keras_aen.tasks.inference.runner import BatchRun
from tests.heads.blobs import pooled_of
from tests.toys import ONE_PASS, colours, convnet, stripes, tints, write_folder

X = np.concatenate([colours(30, seed=1)[0], stripes(30, seed=1)[0]])


def task_with(pooled):
    """As much of its parts as a router reads."""
    summary = SimpleNamespace(descriptors=range(len(pooled)))
    return SimpleNamespace(summary=summary, descriptors=lambda: pooled)


def test_classify_finds_the_task_and_the_label_as_given(learned):
    found = learned.classify(X)
    assert np.mean(found.task == ["org/v0.6 猫"] * 30 + ["stripes"] * 30) > 0.9
    assert np.mean(found.label == np.array([*colours(30)[1] + 5, *stripes(30)[1]], object)) > 0.85
    assert ((found.confidence > 0) & (found.confidence <= 1)).all()


def test_confidence_is_honest_among_tasks_that_overlap(model):
    (x, y), (new, truth) = tints(480), tints(800, seed=1)
    for index in range(4):
        model.learn(str(index), x[y // 2 == index], y[y // 2 == index], **ONE_PASS)
    found = model.classify(new)
    assert found.confidence.mean() == pytest.approx(np.mean(found.label == truth), abs=0.1)


def test_the_order_of_tasks_does_not_matter(learned, model, tmp_path):
    with pytest.raises(ValueError, match="there is none"):
        model.classify(X)
    for name in learned.tasks[::-1]:
        learned.save_task(name, tmp_path / "task.safetensors")
        model.load_task(tmp_path / "task.safetensors")
        assert name in model.classify(X).task
    np.testing.assert_equal(vars(model.classify(X)), vars(learned.classify(X)))
    model.delete_task("stripes")
    assert "stripes" not in model.classify(X).task


def test_separate_summaries_make_scikit_learns_joint_discriminant():
    random, y = np.random.default_rng(0), np.arange(4000) % 4
    x = random.normal(size=(4000, 8)) @ random.normal(size=(8, 8)) + 12 + np.eye(8)[y]
    data = Examples(x.astype("float32"), y % 2, np.ones(4000, "float32"))
    profiles = [task_with([pooled_of(data[rows], 2)]) for rows in (y < 2, y >= 2)]
    chosen = np.argmax(routing.Router(profiles).priors([data.x])[0], axis=1)
    reference = LinearDiscriminantAnalysis("lsqr", _LEAST_SHRINKAGE).fit(x, y)
    odds = np.exp(reference.decision_function(x) / routing._TEMPERATURE)
    assert np.mean(chosen == (odds[:, 2:].sum(1) > odds[:, :2].sum(1))) > 0.95


def test_own_images_are_known_and_strangers_are_not(model, tmp_path):
    model.learn("tints", *colours(600), epochs=0, seed=0, verbose=0)
    own, strangers = colours(600, seed=1)[0], stripes(100)[0]
    assert 0.92 < model.classify(own).known.mean() < 0.98
    assert model.classify(strangers).known.mean() < 0.05
    found = model.classify(own)
    np.testing.assert_array_equal(found.known, found.familiarity >= 0.05)
    shares = np.array([0.2, 0.5, 0.8])
    np.testing.assert_allclose(np.quantile(found.familiarity, shares), shares, atol=0.07)
    model.export(tmp_path / "served")
    x = np.concatenate([own[:60], strangers[:4]]).astype("float32")
    served = tf.saved_model.load(tmp_path / "served").signatures["classify"](images=x)
    np.testing.assert_array_equal(served["known"], model.classify(x).known)
    np.testing.assert_allclose(served["confidence"], model.classify(x).confidence, atol=1e-4)


def test_with_one_image_a_class_only_close_matches_are_known(model):
    x = np.tile(20 + 200 * np.eye(3, dtype="uint8")[:, None, None], (1, 12, 12, 1))
    model.learn("few", x, ["red", "green", "blue"], epochs=0, verbose=0)
    assert model.classify(x + 5, task="few").known.all()
    noise = np.random.default_rng(0).integers(0, 256, (50, 12, 12, 3), "uint8")
    assert not model.classify(noise, task="few").known.any()


def test_only_a_few_of_many_tasks_run(model, monkeypatch):
    x, y = colours(60)
    for index in range(6):
        model.learn(str(index), x // 6 + 40 * index, y, epochs=0, seed=0, verbose=0)
    ran, output = [], BatchRun.output
    monkeypatch.setattr(BatchRun, "output", lambda *a: ran.append(a[1].name) or output(*a))
    assert set(model.classify(colours(9, seed=1)[0] // 6 + 80).task) == {"2"}
    assert "2" in ran
    assert len(ran) <= routing.MOST_CANDIDATES


def test_a_head_that_is_always_sure_does_not_outvote_a_clear_prior():
    verdicts = np.array([[[0, 0.9, 2.2], [1, 1.0, 16.0]]], "float32")
    chosen = routing.decide(np.array([[1.0, 0.0]], "f4"), np.ones((1, 2), bool), verdicts, 1.0)[0]
    assert chosen[0] == 0


def test_early_features_route_where_late_ones_cannot_unless_a_task_lacks_them():
    random, y = np.random.default_rng(0), np.arange(400) % 4
    late, early = random.normal(size=(2, 400, 8)).astype("float32")
    early += 6 * np.eye(8, dtype="float32")[y]
    sums = [
        [pooled_of(Examples(x, y % 2, np.ones(400, "f4"))[rows], 2) for x in (late, early)]
        for rows in (y < 2, y >= 2)
    ]

    def accuracy(first, second):
        router = routing.Router([task_with(own) for own in (first, second)])
        return np.mean(np.argmax(router.priors([late, early])[0], axis=1) == y // 2)

    assert accuracy(*sums) > 0.98
    assert accuracy(sums[0], sums[1][:1]) < 0.7


def test_one_task_can_be_asked_for_its_best_classes(learned):
    name, classes = "org/v0.6 猫", np.array([5, 6, 7])
    found, expected = learned.classify(X, task=name, top=2), learned.predict(X, 32, 0, task=name)
    assert set(found.task) == {name}
    np.testing.assert_array_equal(found.labels, classes[np.argsort(-expected, axis=1)[:, :2]])
    np.testing.assert_allclose(found.confidences, -np.sort(-expected)[:, :2], atol=1e-6)
    np.testing.assert_array_equal(found.label, found.labels[:, 0])
    every = learned.classify(X, top=9)
    assert every.labels.shape == (60, 3)
    assert set(every.labels[every.task == "stripes", 2]) == {None}
    with pytest.raises(ValueError, match="top=0"):
        learned.classify(X, top=0)


def test_a_copy_is_asked_only_by_name_or_once_its_task_is_gone(model, tmp_path):
    x, y = tints()
    model.learn("m", x[y < 6], y[y < 6], **ONE_PASS)
    before = model.classify(x)
    model.edit("m", remove=[0], name="b")
    model.extend("b", x[y == 7], y[y == 7], name="a", verbose=0)
    np.testing.assert_equal(vars(model.classify(x)), vars(before))
    assert set(model.classify(x, task="a").task) == {"a"}
    model.edit("m", rename={1: 10})
    model.save(tmp_path / "m.keras")
    reopened = keras_aen.load(tmp_path / "m.keras")
    assert set(reopened.classify(x).task) == {"m"}
    reopened.delete_task("m")
    assert set(reopened.classify(x).task) == {"b"}
    reopened.learn("twin", x[y < 6], y[y < 6], **ONE_PASS)
    assert set(reopened.classify(x).task) == {"b", "twin"}


def test_a_task_of_other_photos_leaves_an_earlier_ones_answers_on_files(tmp_path):
    model, (x, y) = keras_aen.wrap(convnet((None, None, 3))), tints(32)
    large = write_folder(tmp_path / "large", x.repeat(3, 1).repeat(3, 2), y)
    model.learn("z", write_folder(tmp_path / "small", x, y), **ONE_PASS)
    files = sorted(tmp_path.glob("*/0/*.png"))
    before = model.predict(files, verbose=0)["z"]
    alone = model.classify(files, task="z")
    model.learn("a", large, **ONE_PASS)
    np.testing.assert_array_equal(model.predict(files, verbose=0)["z"], before)
    found = model.classify(files, top=8)
    is_z = found.task == "z"
    assert is_z.any()
    np.testing.assert_array_equal(found.familiarity[is_z], alone.familiarity[is_z])


def test_confidence_stays_honest_among_two_hundred_tasks():
    random, y = np.random.default_rng(0), np.arange(8000) % 400
    x = (0.4 * random.normal(size=(400, 60))[y] + random.normal(size=(8000, 60))).astype("f4")
    data = Examples(x, y % 2, np.ones(8000, "f4"))[:6000]
    router = routing.Router(
        [task_with([pooled_of(data[y[:6000] // 2 == i], 2)]) for i in range(200)]
    )
    priors, runs = router.priors([x[6000:]])
    chosen, _, share = routing.decide(priors, runs, np.zeros((2000, 200, 3), "f4"), router.doubt)
    assert 0.2 < np.mean(share) == pytest.approx(np.mean(chosen == y[6000:] // 2), abs=0.1)
