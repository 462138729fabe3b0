"""The algebra of the sums, against NumPy on all the data."""

from collections import Counter
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_aen.heads import packing
from keras_aen.heads.examples import Features
from keras_aen.heads.fits import FITS
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.statistics import HEAD_RANK, Statistics
from keras_aen.heads.sums import DROPPED, Sums
from tests.heads.blobs import blobs, menu_of

SEEDS = st.integers(0, 2**31)


def weighted(seed, size=12):
    weights = np.random.default_rng(seed).uniform(0.2, 3, 120).astype("float32")
    return replace(blobs(size=size, seed=seed), weights=weights)


def scatter(sums):
    return sums.factor.T @ sums.factor + np.diag(sums.diagonal)


def assert_sums_of(sums, data):
    x, present = data.x.astype("float64"), np.unique(data.targets)
    means = np.zeros(sums.means.shape)
    for label in present:
        rows = data.targets == label
        means[label] = np.average(x[rows], axis=0, weights=data.weights[rows])
    offsets, classes = x - means[data.targets], len(means)
    np.testing.assert_array_equal(sums.sizes, np.bincount(data.targets, minlength=classes))
    np.testing.assert_allclose(sums.counts, np.bincount(data.targets, data.weights, classes), 1e-5)
    np.testing.assert_allclose(sums.means[present], means[present], atol=2e-3)
    expected = offsets.T * data.weights @ offsets
    np.testing.assert_allclose(scatter(sums), expected, atol=1e-3 * len(data) + 0.2)
    assert sums.freedom == len(data) - len(present)


def stored_again(sums):
    return packing.unpacked(packing.packed(sums))


@settings(max_examples=40)
@given(SEEDS, st.lists(st.integers(0, 120), max_size=6), st.booleans())
def test_parts_add_up_in_any_order(seed, cuts, by_class):
    data = weighted(seed)
    order = np.argsort(data.targets) if by_class else np.random.default_rng(seed).permutation(120)
    grown = Sums.of(data[:0], 4)
    for rows in np.split(order, sorted(cuts)):
        grown = stored_again((grown + Sums.of(data[rows], 4)).compressed(12))
    assert_sums_of(grown, data)


@settings(max_examples=40)
@given(SEEDS, st.integers(0, 100), st.sampled_from([12, 200]), st.booleans())
def test_a_part_can_be_taken_out_again(seed, count, size, by_class):
    data = weighted(seed, size)
    order = np.argsort(data.targets) if by_class else np.random.default_rng(seed).permutation(120)
    whole = stored_again(Sums.of(data, 4).compressed(size))
    assert_sums_of(whole - Sums.of(data[order[:count]], 4), data[order[count:]])


@given(SEEDS, st.lists(st.integers(0, 4), min_size=4, max_size=4))
def test_moved_and_merged_classes_are_those_of_relabelled_data(seed, places):
    data, places = weighted(seed), np.array(places)
    relabelled = replace(data, targets=places[data.targets])
    assert_sums_of(Sums.of(data, 4).relabelled(places, 5), relabelled)


def test_a_dropped_class_leaves_only_its_scatter():
    whole = Sums.of(blobs(), 4)
    left = whole.relabelled(np.array([0, DROPPED, 1, 2]), 3)
    np.testing.assert_allclose(left.means, whole.means[[0, 2, 3]], atol=1e-5)
    np.testing.assert_array_equal(scatter(left), scatter(whole))
    assert (left.samples, left.freedom) == (90, 116)


def test_a_weight_of_zero_is_no_sample():
    data = blobs()
    weights = (np.arange(120) >= 20).astype("float32")
    assert_sums_of(Sums.of(replace(data, weights=weights), 4), data[20:])


@settings(max_examples=20)
@given(SEEDS, st.integers(0, 120), st.sampled_from([8, 50, 70, 200]))
def test_adding_at_a_rank_equals_adding_and_then_compressing(seed, cut, rank):
    data = weighted(seed, 150)
    first, second = Sums.of(data[:cut], 4), Sums.of(data[cut:], 4)
    found, expected = first.added(second, rank), (first + second).compressed(rank)
    assert len(found.factor) == len(expected.factor) <= rank
    np.testing.assert_allclose(found.scatter_diagonal, Sums.of(data, 4).scatter_diagonal, 1e-3)
    difference = np.linalg.norm(scatter(found) - scatter(expected))
    assert difference < 0.01 * np.linalg.norm(scatter(expected))


def test_sums_that_are_compressed_and_rounded_at_every_step_lose_little():
    data, test = (blobs(1600, 1400, 20, seed, 1.5) for seed in (0, 1))

    def accuracy(sums):
        return np.mean(menu_of(1400).scores(sums, test.x, FITS[:1])[0].argmax(1) == test.targets)

    grown = Sums.of(data[:0], 20)
    for rows in np.split(np.arange(1600), [*range(200, 1600, 200), *range(1580, 1600)]):
        grown = stored_again((grown + Sums.of(data[rows], 20)).compressed(400))
    assert packing.packed(grown)["factor"].dtype == "int8"
    whole, fewer = Sums.of(data, 20), Sums.of(data[400:], 20)
    np.testing.assert_allclose(grown.scatter_diagonal, whole.scatter_diagonal, rtol=0.01)
    assert 0.4 < accuracy(whole.compressed(400)) < min(accuracy(grown) + 0.02, 0.99)
    assert accuracy(grown - Sums.of(data[:400], 20)) > accuracy(fewer.compressed(400)) - 0.02


def test_the_stored_rank_does_not_fall_with_the_classes_and_the_size_has_its_bound():
    def stored(classes, sizes):
        random, y = np.random.default_rng(0), np.arange(530 + classes) % classes
        vectors = {k: random.standard_normal((len(y), n), "float32") for k, n in sizes.items()}
        features = Features(vectors, y, np.ones(len(y), "f4"), np.arange(len(y), dtype="uint64"))
        return Statistics.of(features, classes).stored()

    assert len(stored(400, {"head": 2100})["head_factor"]) == HEAD_RANK
    widest = stored(100, {"head": 9216, "late": 2572, "early": 2572})
    assert sum(x.nbytes for name, x in widest.items() if not name.startswith("ledger")) < 8e6


ENTRIES = st.lists(st.tuples(st.integers(0, 4), st.integers(0, 2)), max_size=12)


def ledger_of(entries):
    digests, columns = np.reshape(np.array(entries, int), (-1, 2)).T
    return Ledger(digests.astype("uint64"), columns.astype("int32"), np.ones(len(entries), "f4"))


def entries_of(ledger):
    return Counter(zip(ledger.digests.tolist(), ledger.columns.tolist(), strict=True))


@given(ENTRIES, ENTRIES)
def test_the_ledger_is_a_multiset_that_prefers_a_samples_own_class(learned, asked):
    ledger, samples = ledger_of(learned), ledger_of(asked)
    assert entries_of(ledger + samples) == Counter(learned) + Counter(asked)
    assert entries_of(ledger - samples) == Counter(learned) - Counter(asked)
    rows, found = ledger.find(samples.digests, samples.columns)
    np.testing.assert_array_equal(found.digests, samples.digests[rows])
    assert entries_of(found) <= Counter(learned)
    assert len(rows) == (Counter(d for d, _ in learned) & Counter(d for d, _ in asked)).total()
    same = np.sum(found.columns == samples.columns[rows])
    assert same == (Counter(learned) & Counter(asked)).total()
