"""The algebra of the summaries, against NumPy on all the data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_aen.heads import packing
from keras_aen.heads.examples import HEAD, Examples, Features
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.statistics import MOST_ROWS, Statistics
from keras_aen.heads.summary import Summary
from tests.heads.blobs import blobs, features_of, statistics_of

SEEDS = st.integers(0, 2**31)


def weighted(seed, size=12):
    weights = np.random.default_rng(seed).uniform(0.2, 3, 120).astype("float32")
    return replace(blobs(size=size, seed=seed), weights=weights)


def scatter(pooled):
    return pooled.rows.T @ pooled.rows + np.diag(pooled.residual)


def assert_summarises(statistics, data):
    pooled, x, present = statistics.pooled(HEAD), data.x.astype("f8"), np.unique(data.targets)
    means = np.zeros(pooled.means.shape)
    for label in present:
        rows = data.targets == label
        means[label] = np.average(x[rows], axis=0, weights=data.weights[rows])
    offsets, classes = x - means[data.targets], len(means)
    np.testing.assert_array_equal(pooled.counts, np.bincount(data.targets, minlength=classes))
    np.testing.assert_allclose(
        pooled.weights, np.bincount(data.targets, data.weights, classes), 1e-5
    )
    np.testing.assert_allclose(pooled.means[present], means[present], atol=2e-3)
    expected = offsets.T * data.weights @ offsets
    np.testing.assert_allclose(scatter(pooled), expected, atol=1e-3 * len(data) + 0.2)
    assert pooled.freedom == len(data) - len(present)
    assert set(features_of(data).digests) <= set(statistics.ledger.digests)


def stored_again(statistics):
    return packing.unpacked(packing.packed(statistics.compressed()), statistics.classes)


@settings(max_examples=25)
@given(SEEDS, st.lists(st.integers(1, 120), max_size=6), st.booleans())
def test_parts_add_up_in_any_order(seed, cuts, by_class):
    data = weighted(seed)
    order = np.argsort(data.targets) if by_class else np.random.default_rng(seed).permutation(120)
    grown = statistics_of(data[:0])
    for rows in np.split(order, sorted(cuts)):
        grown = stored_again(grown + statistics_of(data[rows]))
    assert_summarises(grown, data)


@settings(max_examples=25)
@given(SEEDS, st.integers(0, 100), st.sampled_from([12, 200]), st.booleans())
def test_a_part_can_be_taken_out_again(seed, count, size, by_class):
    data = weighted(seed, size)
    order = np.argsort(data.targets) if by_class else np.random.default_rng(seed).permutation(120)
    left = stored_again(statistics_of(data)).without(features_of(data[order[:count]]))
    assert_summarises(left, data[order[count:]])
    assert len(left.ledger) == 120 - count


@settings(max_examples=25)
@given(
    SEEDS, st.lists(st.integers(NO_CLASS, 4), min_size=4, max_size=4).filter(lambda p: max(p) > 0)
)
def test_moved_merged_and_dropped_classes_are_those_of_relabelled_data(seed, places):
    data, places = weighted(seed), np.array(places)
    relabelled = replace(data, targets=places[data.targets])
    found = statistics_of(data).relabelled(places, 5)
    assert_summarises(found, relabelled[relabelled.targets != NO_CLASS])


@pytest.mark.parametrize("is_first", [True, False])
def test_a_source_leaves_nothing_of_its_samples(is_first):
    """There are more rows than are kept, and the vectors are wide enough to be rounded."""
    own = statistics_of(blobs(700, 1100))

    def after(seed):
        other = statistics_of(blobs(600, 1100, seed=seed, spread=seed), source=1)
        both = other.compressed() + own if is_first else own.compressed() + other
        return packing.packed(stored_again(both).without_source("acme"))

    one, two = after(1), after(2)
    np.testing.assert_equal(one, two)
    assert b"acme" not in one["names"].tobytes()
    assert len(one["head_rows"]) < 696


def test_targets_keep_their_products_with_the_features():
    data = weighted(0)
    data = replace(data, targets=data.x[:, :3] ** 2)
    grown = stored_again(statistics_of(data[:50]) + statistics_of(data[50:]))
    found = grown.without(features_of(data[:20])).retargeted(np.array([2, NO_CLASS, 0]), 3)
    left = data[20:]
    targets = np.column_stack([left.targets[:, 2], 0 * left.weights, left.targets[:, 0]])
    joint = np.cov(np.hstack([targets, left.x]).T, aweights=left.weights, bias=True)
    np.testing.assert_allclose(
        found.pooled(HEAD).cross / left.weights.sum(), joint[:3, 3:], atol=2e-3
    )
    np.testing.assert_array_equal(found.ledger.targets.toarray(), targets)


def test_compression_keeps_the_scatter_that_goes_with_the_targets():
    random = np.random.default_rng(0)
    targets = random.normal(size=(200, 2))
    x = (random.normal(size=(200, 300)) + 0.02 * targets[:, :1]).astype("f4")
    summary = Summary.of(x, np.ones(200, "f4"), targets).compressed(20)
    basis = np.linalg.qr(targets - targets.mean(axis=0))[0]
    explained = basis.T @ (x - x.mean(axis=0))
    np.testing.assert_allclose(
        summary.rows[:2].T @ summary.rows[:2], explained.T @ explained, atol=0.02
    )
    assert len(summary.rows) == 20


def test_forgetting_most_of_a_compressed_class_leaves_its_mean_and_variances():
    data = blobs(2400, 1100)
    statistics = stored_again(statistics_of(data))
    for start, end in ((600, 2400), (120, 600)):
        statistics = stored_again(statistics.without(features_of(data[start:end])))
    found, expected = statistics.pooled(HEAD), statistics_of(data[:120]).pooled(HEAD)
    np.testing.assert_allclose(found.means, expected.means, atol=1e-2)
    assert found.ssd.sum() == pytest.approx(expected.ssd.sum(), rel=0.03)
    assert len(found.rows) == 4 * 14  # Half of what exact summaries have.


def test_the_widest_vectors_take_under_16_megabytes_at_100_classes():
    random, count = np.random.default_rng(0), 1500
    sizes = dict(zip(packing.VECTORS, (9216, 2600, 2600), strict=True))
    vectors = {name: random.standard_normal((count, size), "f4") for name, size in sizes.items()}
    rows = np.arange(count)
    features = Features(vectors, rows % 100, np.ones(count, "f4"), rows.astype("u8"), 0 * rows)
    arrays = packing.packed(Statistics.of(features, 100).compressed())
    assert 12e6 < sum(array.nbytes for array in arrays.values()) < 15.5e6


@pytest.mark.parametrize(("classes", "weight", "size"), [(100, 1, 12), (200, 1, 15), (3, 0.5, 15)])
def test_the_ledger_is_stored_whole_in_few_bytes(classes, weight, size):
    x = np.random.default_rng(0).standard_normal((400, 3), "f4")
    data = Examples(x, np.arange(400) % classes, np.full(400, weight, "f4"))
    arrays = packing.packed(statistics_of(data, classes))
    ledger = packing.unpacked(arrays, classes).ledger
    np.testing.assert_array_equal(ledger.columns, data.targets)
    np.testing.assert_array_equal(ledger.weights, data.weights)
    assert sum(a.nbytes for name, a in arrays.items() if name.startswith("ledger")) == 400 * size


def test_small_classes_leave_their_rows_to_large_ones():
    y = np.r_[np.zeros(1200, int), np.arange(30) // 3 + 1]
    x = np.random.default_rng(0).standard_normal((1230, 1100), "f4")
    pooled = statistics_of(Examples(x, y, np.ones(1230, "f4")), 11).compressed().pooled(HEAD)
    assert np.bincount(pooled.owners).tolist() == [MOST_ROWS - 20] + [2] * 10


def test_the_ledger_agrees_only_with_what_it_holds():
    data = blobs()[[0, 0, 1, 2, 3]]
    ledger, digests = statistics_of(data).ledger, features_of(blobs()[:6]).digests
    agrees = ledger.agrees(digests, np.array([0, 2, 2, 3, 0, 0]), np.float32([1, 1, 2, 0, 1, 0]))
    assert agrees.tolist() == [True, False, False, False, False, True]
    entries, places = ledger.find(digests[[3, 0]])
    assert (entries.tolist(), places.tolist()) == ([0, 1, 4], [1, 1, 0])
