import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_aen.heads.folds import NEVER_HELD, Likeness, assign_folds


def groups_of(x, y):
    return Likeness([x], y).groups


def test_a_burst_is_one_group_and_distinct_samples_are_not():
    random, burst = np.random.default_rng(0), np.arange(120) // 4
    x = random.normal(size=(30, 200))[burst] + 0.3 * random.normal(size=(120, 200))
    np.testing.assert_array_equal(groups_of(x, burst % 3), 4 * burst)
    assert len(set(groups_of(random.normal(size=(120, 200)), burst % 3))) == 120


@pytest.mark.parametrize("noise", [0.3, 0.01])
def test_a_class_that_is_only_compact_is_still_divided(noise):
    random, y = np.random.default_rng(0), np.arange(60) % 2
    groups = groups_of(random.normal(size=(2, 200))[y] + noise * random.normal(size=(60, 200)), y)
    assert NEVER_HELD not in assign_folds(groups, y, 0.2, 0)


@given(st.lists(st.integers(0, 30), min_size=1), st.integers(2, 10), st.integers(0, 99))
def test_no_group_is_split_and_every_held_class_can_be_learned(groups, count, seed):
    groups = np.array(groups)
    y = groups % 4
    folds = assign_folds(groups, y, 1 / count, seed)
    assert all(len(set(folds[groups == group])) == 1 for group in groups)
    assert set(y[folds != 0]) == set(y)


def test_a_chain_of_typical_samples_does_not_fill_the_fold_that_judges_adapters():
    y = np.arange(1400) // 700
    groups = np.where(np.arange(1400) % 700 < 100, 700 * y, np.arange(1400))
    judging = assign_folds(groups, y, 1 / 7, 0) == 0
    assert len(set(groups[judging])) == judging.sum() == 200


def test_neighbours_by_chance_in_few_dimensions_form_no_chains():
    random, y = np.random.default_rng(0), np.arange(400) % 4
    x = (2 * np.eye(4)[y] + random.normal(size=(400, 4))) @ random.normal(size=(4, 60))
    assert np.unique(groups_of(x, y), return_counts=True)[1].max() < 10


def test_a_few_more_samples_of_learned_classes_need_one_fold():
    y = np.array([0, 0, 0, 1, 2, 2])
    folds = assign_folds(np.arange(6), y, 0.2, 0, earlier=np.array([40, 1, 0]))
    assert set(folds[:3]) == {0}
    assert folds[3] != NEVER_HELD
    assert folds[4] != folds[5]


@pytest.mark.parametrize("share", [0.02, 0.13, 0.4, 0.9])
@pytest.mark.parametrize("classes", [2, 50])
def test_the_first_fold_has_the_share_that_is_asked_for(share, classes):
    y = np.arange(1000) % classes
    folds = assign_folds(np.arange(1000), y, share, 0)
    assert np.mean(folds == 0) == pytest.approx(share, abs=0.002)
    assert np.ptp(np.bincount(y[folds == 0], minlength=classes)) <= 2
