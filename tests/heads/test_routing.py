import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial.distance import cdist
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import keras_aen
from keras_aen.heads import routing
from keras_aen.heads.examples import Examples
from keras_aen.heads.novelty import Gaussian
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.sums import Sums
from keras_aen.tasks.inference.runner import BatchRun
from tests.toys import ONE_PASS, colours, stripes, tints

X = np.concatenate([colours(30, seed=1)[0], stripes(30, seed=1)[0]])


class Profile:
    def __init__(self, sums):
        self.reads = range(len(sums))
        self.restored = lambda: Statistics(dict(zip(("late", "early"), sums, strict=False)))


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
    with pytest.raises(ValueError, match="finished classification task"):
        model.classify(X)
    for name in learned.tasks[::-1]:
        learned.save_task(name, tmp_path / "task.safetensors")
        model.load_task(tmp_path / "task.safetensors")
        assert name in model.classify(X).task
    np.testing.assert_equal(vars(model.classify(X)), vars(learned.classify(X)))
    model.delete_task("stripes")
    assert "stripes" not in model.classify(X).task


def test_separate_sums_make_scikit_learns_joint_discriminant():
    random, y = np.random.default_rng(0), np.arange(4000) % 4
    x = random.normal(size=(4000, 8)) @ random.normal(size=(8, 8)) + 12 + np.eye(8)[y]
    data = Examples(x.astype("float32"), y % 2, np.ones(4000, "float32"))
    profiles = [Profile([Sums.of(data[rows], 2)]) for rows in (y < 2, y >= 2)]
    chosen = np.argmax(routing.Router(profiles).priors([data.x])[0], axis=1)
    reference = LinearDiscriminantAnalysis("lsqr", routing._LEAST_SHRINKAGE).fit(x, y)
    odds = np.exp(reference.decision_function(x) / routing._TEMPERATURE)
    assert np.mean(chosen == (odds[:, 2:].sum(1) > odds[:, :2].sum(1))) > 0.95


def test_a_strangers_distance_is_scipys():
    random, y = np.random.default_rng(0), np.arange(300) % 3
    x = (random.normal(size=(300, 6)) @ random.normal(size=(6, 6)) + np.eye(6)[y]).astype("f4")
    means = np.stack([x[y == label].mean(axis=0) for label in range(3)])
    covariance = (x - means[y]).T @ (x - means[y]) / 297
    covariance += 0.05 * np.trace(covariance) / 6 * np.eye(6)
    expected = cdist(2 * x, means, "mahalanobis", VI=np.linalg.inv(covariance)).min(axis=1)
    gaussian = Gaussian(Sums.of(Examples(x, y, np.ones(300, "f4")), 3))
    distances, cosines = gaussian.measures(2 * x)
    in_covariances = distances + np.log(297 * gaussian.expected)
    np.testing.assert_allclose(in_covariances, 2 * np.log(expected), atol=5e-3)
    whiten, centre = np.linalg.cholesky(np.linalg.inv(covariance)), gaussian._centre
    plain = 1 - cdist((2 * x - centre) @ whiten, (means - centre) @ whiten, "cosine")
    fairness = gaussian._along * np.sqrt(gaussian._norms)
    np.testing.assert_allclose(cosines, np.minimum((plain * fairness).max(axis=1), 1), atol=5e-3)


def test_a_class_near_the_centre_is_as_familiar_as_one_far_out():
    random, y = np.random.default_rng(0), np.arange(8000) % 20
    means = random.normal(size=(20, 200)) * np.linspace(0.3, 0.8, 20)[:, None]
    x = (means[y] + random.normal(size=(8000, 200))).astype("f4")
    gaussian = Gaussian(Sums.of(Examples(x, y, np.ones(8000, "f4"))[:4000], 20))
    cosines, y = np.asarray(gaussian.measures(x[4000:])[1]), y[4000:]
    # Plain cosines would be 0.3 and 0.6.
    assert cosines[y < 3].mean() == pytest.approx(cosines[y > 16].mean(), abs=0.03)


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
        [Sums.of(Examples(x, y % 2, np.ones(400, "f4"))[rows], 2) for x in (late, early)]
        for rows in (y < 2, y >= 2)
    ]

    def accuracy(first, second):
        router = routing.Router([Profile(own) for own in (first, second)])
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


def test_only_the_newest_version_of_a_task_is_asked(model, tmp_path):
    x, y = tints()
    model.learn("b", x[y < 6], y[y < 6], **ONE_PASS)
    model.extend("b", x[y == 6], y[y == 6], name="c", verbose=0)
    model.edit("c", rename={6: 60})
    model.extend("b", x[y == 7], y[y == 7], name="a", verbose=0)
    found = model.classify(x)
    np.testing.assert_equal(vars(found), vars(model.classify(x, task="a")))
    assert set(model.classify(x, task="b").task) == {"b"}
    model.save(tmp_path / "m.keras")
    reopened = keras_aen.load(tmp_path / "m.keras")
    reopened.delete_task("a")
    assert set(reopened.classify(x).task) == {"c"}
    reopened.learn("twin of b", x[y < 6], y[y < 6], **ONE_PASS)
    assert set(reopened.classify(x).task) == {"c", "twin of b"}


def test_confidence_stays_honest_among_two_hundred_tasks():
    random, y = np.random.default_rng(0), np.arange(8000) % 400
    x = (0.4 * random.normal(size=(400, 60))[y] + random.normal(size=(8000, 60))).astype("f4")
    data = Examples(x, y % 2, np.ones(8000, "f4"))[:6000]
    router = routing.Router([Profile([Sums.of(data[y[:6000] // 2 == i], 2)]) for i in range(200)])
    priors, runs = router.priors([x[6000:]])
    chosen, _, share = routing.decide(priors, runs, np.zeros((2000, 200, 3), "f4"), router.doubt)
    assert 0.2 < np.mean(share) == pytest.approx(np.mean(chosen == y[6000:] // 2), abs=0.1)
