import numpy as np
import pytest
from sklearn.metrics import average_precision_score, r2_score

from keras_aen.tasks.metrics import MeanAveragePrecision, RSquared


@pytest.mark.parametrize("sharpness", [0.5, 3])
def test_average_precision_agrees_with_scikit_learn_in_any_batches(sharpness):
    random = np.random.default_rng(0)
    truth = (random.random((300, 4)) < (0.5, 0.2, 0.05, 0)).astype("float32")
    scores = 1 / (1 + np.exp(-sharpness * (2 * truth - 1 + random.normal(size=truth.shape))))
    scores[:2] = [[0], [1]]
    weights = random.uniform(0, 2, 300)
    metric = MeanAveragePrecision(4)
    for part in np.array_split(np.arange(300), 7):
        metric.update_state(truth[part], scores[part], weights[part])
    expected = average_precision_score(truth[:, :3], scores[:, :3], sample_weight=weights)
    assert float(metric.result()) == pytest.approx(expected, abs=0.002)


def test_r_squared_agrees_with_scikit_learn_far_from_zero():
    random = np.random.default_rng(0)
    years = random.normal(2000, 3, 300).astype("float32")
    found, weights = years + random.normal(size=300).astype("float32"), random.uniform(0, 2, 300)
    metric = RSquared()
    for part in np.array_split(np.arange(300), 7):
        metric.update_state(years[part], found[part], weights[part])
    expected = r2_score(years.astype("f8"), found, sample_weight=weights)
    assert float(metric.result()) == pytest.approx(expected, abs=1e-5)
