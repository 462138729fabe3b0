"""The solved head, against scikit-learn, and the evidence that chooses it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import cosine_similarity

from keras_aen.heads.calibration import Evidence, Trial
from keras_aen.heads.discriminant import Discriminant
from keras_aen.heads.fits import FITS, Choice, Fit
from keras_aen.heads.sums import Sums
from keras_aen.heads.validation import trial_of
from tests.heads.blobs import blobs, menu_of

TEXTBOOK = Fit("all depths", 0.5, "distance")


def scaled(data, sizes):
    """Each depth to the same variance, and all of them to 1."""
    depths = np.split(data.x - data.x.mean(axis=0, dtype="float64"), np.cumsum(sizes)[:-1], axis=1)
    return np.hstack([x / np.sqrt(x.var(axis=0).sum() * len(sizes)) for x in depths])


def standardized(scores):
    scores = scores - scores.mean(axis=1, keepdims=True)
    return scores / scores.std()


@pytest.mark.parametrize(("count", "size"), [(120, 12), (40, 60), (40, 400)])
def test_the_head_is_scikit_learns_shrunk_discriminant(count, size):
    data, sizes = blobs(count, size), [4, size - 4]
    x = scaled(data, sizes)

    class Covariance:
        def fit(self, own):
            self.covariance_ = np.cov(own.T, bias=True) + 0.5 / count * np.eye(size)

    reference = LinearDiscriminantAnalysis("lsqr", covariance_estimator=Covariance())
    expected = reference.fit(x, data.targets).decision_function(x)
    found = menu_of(*sizes).head(Sums.of(data, 4), Choice(TEXTBOOK, 1.0))(data.x)
    np.testing.assert_allclose(standardized(found), standardized(expected), atol=1e-3)


def test_the_usual_head_reads_the_direction_of_each_whitened_mean():
    data = blobs(80, 30)
    x, y = scaled(data, [30]), data.targets
    means = np.stack([x[y == label].mean(axis=0) for label in range(4)])
    whiten = np.linalg.cholesky(np.linalg.inv((x - means[y]).T @ (x - means[y]) + 0.5 * np.eye(30)))
    x, means = x @ whiten, means @ whiten
    for _ in range(3):  # A centre to which far classes matter less.
        norms = np.sum(means**2, axis=1)
        centre = np.average(means, axis=0, weights=1 / np.maximum(norms, np.median(norms)))
        x, means = x - centre, means - centre
    along = cosine_similarity(x, means) * np.linalg.norm(x, axis=1, keepdims=True)
    found = menu_of(30).scores(Sums.of(data, 4), data.x, FITS[:1])[0]
    expected = along - np.linalg.norm(means, axis=1) / 8
    np.testing.assert_allclose(standardized(found), standardized(expected), atol=1e-3)


def test_several_labels_give_scikit_learns_ridge():
    data = blobs()
    targets = (data.x[:, :3] > 5).astype("float32")
    expected = Ridge(2.0).fit(scaled(data, [12]), targets).predict(scaled(data, [12]))
    sums, fit = Sums.of(replace(data, targets=targets), 3), FITS[0]._replace(shrinkage=2.0)
    np.testing.assert_allclose(menu_of(12).scores(sums, data.x, [fit])[0], expected, atol=1e-4)


@pytest.mark.parametrize("class_weights", [None, "balanced", (1.0, 5.0, 0.2, 1.0)])
def test_what_is_validated_is_what_is_shipped(class_weights):
    data, held = blobs(200)[np.r_[:40, 40:200:4]], blobs(seed=1)
    menu, sums = menu_of(4, 4, 4, class_weights=class_weights), Sums.of(data, 4)
    trial = trial_of(menu, sums, held)
    for choice in (Choice(fit, 7.0) for fit in FITS):
        np.testing.assert_allclose(
            trial.logits(choice).x, menu.head(sums, choice)(held.x), atol=1e-3
        )


def test_the_scale_of_the_sample_weights_does_not_matter():
    data = blobs()
    heavy = replace(data, weights=1000 * data.weights)
    heads = [menu_of(12).head(Sums.of(own, 4), Choice(FITS[0], 5.0)) for own in (data, heavy)]
    np.testing.assert_allclose(heads[0](data.x), heads[1](data.x), atol=1e-3)


def test_the_noise_is_that_of_new_samples():
    data, new = (blobs(200, 100, seed=seed) for seed in (0, 1))
    sums = Sums.of(data, 4)
    solved = Discriminant(sums, 20.0)
    root, basis = solved.whitening()
    offsets = (new.x - sums.means[new.targets]) * root
    measured = np.mean(np.sum(offsets**2, axis=1) - np.sum((offsets @ basis) ** 2, axis=1))
    assert solved.noise == pytest.approx(measured, rel=0.08)


@pytest.mark.parametrize("fit", FITS[:2])
def test_a_class_of_two_samples_is_not_hidden_by_large_ones(fit):
    data, test = (blobs(800, 300, 4, seed, 0.8) for seed in (0, 1))
    rows = (data.targets > 0) | (np.arange(800) < 8)
    found = menu_of(300).scores(Sums.of(data[rows], 4), test.x, [fit])[0].argmax(axis=1)
    assert np.mean(found[test.targets == 0] == 0) > 0.5


def test_depths_that_do_not_pay_or_fit_are_left_out():
    def with_noise(seed):
        data, noise = (
            blobs(400, 12, seed=seed),
            np.random.default_rng(seed + 9).normal(size=(400, 8)),
        )
        return replace(data, x=np.column_stack([noise, data.x]).astype("float32"))

    def kept(**options):
        menu = menu_of(4, 4, 12, **options)
        choice = trial_of(menu, Sums.of(with_noise(0), 4), with_noise(1)).choice(menu.prices())
        return menu.depths_of(choice.fit)

    assert kept(price=-0.1) == (0, 1, 2)
    assert kept(price=0.1) == kept(most_features=15) == (2,)
    assert kept(most_features=5) == (1,)


def trial_at(gain, count, seed=0, weights=None):
    random = np.random.default_rng(seed)
    scores = random.normal(size=(count, 5)).astype("float32") * 10
    y = (softmax(gain * scores, axis=1).cumsum(axis=1) < random.random((count, 1))).sum(axis=1)
    weights = np.ones(count) if weights is None else weights
    return Trial(FITS[:1], scores[None], 0 * scores, y, weights)


def test_calibration_finds_the_true_gain_and_heeds_sample_weights():
    assert trial_at(0.25, 6000).choice().gain == pytest.approx(0.25, rel=0.06)
    mixed = trial_at(0.25, 6000) + trial_at(0.03, 6000, 1, np.full(6000, 1e-3))
    assert mixed.choice().gain == pytest.approx(0.25, rel=0.06)


def test_evidence_adds_up_one_sample_at_a_time():
    trial = trial_at(0.25, 200)
    whole = Evidence.of(trial, 200)
    added = sum((Evidence.of(trial[i : i + 1], 1) for i in range(200)), Evidence.none())
    np.testing.assert_allclose(added.losses, whole.losses, rtol=1e-5)
    np.testing.assert_allclose(added.overconfidence, whole.overconfidence, atol=1e-5)
    assert (added.weight, added.support) == pytest.approx((200, 200))


def test_a_few_wrong_labels_do_not_choose_a_worse_head():
    """The usual fit flatly contradicts four labels. The other is mildly wrong on twenty."""
    y = np.arange(200) % 2
    leads = np.stack([np.where(np.arange(200) < 4, -200, 1), np.where(np.arange(200) < 20, -1, 1)])
    scores = (leads[:, :, None] * np.eye(2)[y]).astype("float32")
    assert Trial(FITS[:2], scores, 0 * scores[0], y, np.ones(200)).choice().fit == FITS[0]
