import numpy as np
import pytest
from scipy.spatial.distance import cdist

from keras_aen.heads.examples import DESCRIPTORS, Examples
from keras_aen.heads.novelty import LEAST_KNOWN, Gaussian, Novelty, strangeness_for
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.validation import Fold, validate
from tests.heads.blobs import features_of, pooled_of

PHOTOS = strangeness_for("images")


def wide(count, seed):
    """With a long tail of weak directions, as a backbone's features have."""
    fixed, y = np.random.default_rng(0), np.arange(count) % 10
    turn = np.linalg.qr(fixed.normal(size=(512, 512)))[0]
    x = fixed.normal(size=(10, 512))[y] + np.random.default_rng(seed).normal(size=(count, 512))
    x = (x / np.sqrt(np.arange(1, 513)) @ turn).astype("f4")
    return features_of(Examples(x, y, np.ones(count, "f4"))).only(DESCRIPTORS)


def validated(features):
    folds = np.arange(len(features)) // 10 % 5
    each = (Fold(features[folds == k], Statistics.of(features[folds != k], 10)) for k in range(5))
    compressed = (fold._replace(others=fold.others.compressed()) for fold in each)
    whole = Statistics.of(features, 10).compressed()
    return validate(whole, compressed, strangeness=PHOTOS).statistics


def share_known(statistics):
    novelty = Novelty(statistics.descriptors(), statistics.measures(), PHOTOS)
    return np.mean(novelty.familiarity(list(wide(1000, seed=2).vectors.values())) >= LEAST_KNOWN)


@pytest.mark.parametrize("count", [150, 400, 450, 550, 1200])  # Compression begins at 410.
def test_about_95_percent_are_known_at_every_size(count):
    assert 0.91 < share_known(validated(wide(count, seed=1))) < 0.985


def test_about_as_many_are_known_after_forgetting_most():
    features = wide(900, seed=1)
    assert 0.9 < share_known(validated(features).without(features[150:])) < 0.985


def test_a_strangers_distance_is_scipys():
    random, y = np.random.default_rng(0), np.arange(300) % 3
    x = (random.normal(size=(300, 6)) @ random.normal(size=(6, 6)) + np.eye(6)[y]).astype("f4")
    means = np.stack([x[y == label].mean(axis=0) for label in range(3)])
    covariance = (x - means[y]).T @ (x - means[y]) / 297
    covariance += 0.05 * np.trace(covariance) / 6 * np.eye(6)
    expected = cdist(2 * x, means, "mahalanobis", VI=np.linalg.inv(covariance)).min(axis=1)
    gaussian = Gaussian(pooled_of(Examples(x, y, np.ones(300, "f4")), 3), 0.05)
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
    gaussian = Gaussian(pooled_of(Examples(x, y, np.ones(8000, "f4"))[:4000], 20), 0.05)
    cosines, y = np.asarray(gaussian.measures(x[4000:])[1]), y[4000:]
    # Plain cosines would be 0.3 and 0.6.
    assert cosines[y < 3].mean() == pytest.approx(cosines[y > 16].mean(), abs=0.03)
