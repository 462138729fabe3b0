import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from keras_aen.review.thresholds import Curve, Traffic, fewest_samples
from keras_aen.review.words import sureness


@given(
    st.lists(st.tuples(st.integers(0, 8), st.integers(0, 6).map(bool)), min_size=1, max_size=60),
    st.sampled_from([0.3, 0.6, 0.8]),
)
def test_the_threshold_is_the_least_that_passes_a_binomial_test(claims, precision):
    confidence, is_right = np.array([c / 10 for c, _ in claims]), np.array([r for _, r in claims])

    def passes(threshold):
        kept = is_right[confidence >= threshold]
        return binomtest(kept.sum(), len(kept), precision, "greater").pvalue <= 0.1

    expected = min(filter(passes, np.unique(confidence)), default=None)
    assert Curve.of(confidence, is_right).threshold(precision) == expected


def test_the_precision_holds_on_new_samples_of_a_task_that_is_too_sure():
    random, true_precisions = np.random.default_rng(0), []
    for _ in range(100):
        confidence = 1 - random.random(500) ** 4
        threshold = Curve.of(confidence, random.random(500) < confidence**2).threshold(0.95)
        everyone = 1 - np.linspace(0, 1, 10_000) ** 4
        true_precisions.append(np.mean(everyone[everyone >= threshold] ** 2))
    assert np.mean(np.array(true_precisions) >= 0.95) >= 0.8  # With no margin, half.
    assert np.mean(true_precisions) < 0.98  # A margin, and not a refusal to answer.


@pytest.mark.parametrize("precision", [0.8, 0.95, 0.99])
def test_too_few_samples_promise_nothing(precision):
    count = fewest_samples(precision)
    assert Curve.of(np.ones(count), np.ones(count, bool)).threshold(precision) == 0.999999
    assert Curve.of(np.ones(count - 1), np.ones(count - 1, bool)).threshold(precision) is None


@pytest.mark.parametrize("precision", [0, 1, 95, -0.5, float("nan"), "0.9", None, True])
def test_a_precision_is_a_share(precision):
    with pytest.raises(ValueError, match="above 0 and below 1"):
        Curve.of(np.ones(3), np.ones(3, bool)).threshold(precision)


@given(st.floats(0, 1, width=32), st.floats(0, 1, width=32))
def test_a_confidence_is_shown_so_that_it_compares_with_a_threshold(confidence, lowest):
    threshold = Curve.of(np.full(50, lowest, "float32"), np.ones(50, bool)).threshold(0.9)
    assert np.float32(lowest) >= threshold
    shown = [float(sureness(value).rstrip("%")) for value in (confidence, threshold)]
    assert shown[1] == pytest.approx(100 * threshold, abs=1e-9)
    assert (shown[0] >= shown[1]) == (np.float32(confidence) >= threshold)


def test_familiarity_keeps_out_the_strangers_that_confidence_cannot():
    is_stranger = np.arange(600) < 100
    familiarity = np.where(is_stranger, 0.15, np.linspace(0, 1, 600))
    found = Traffic(np.full(600, 0.9), familiarity, ~is_stranger, is_stranger).thresholds(0.95)
    assert (found.confidence, found.familiarity, found.coverage) == (0.9, 0.2, 0.8)
