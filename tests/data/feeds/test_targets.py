"""Numbers as targets, tags that grow, and labels that follow a task's edits."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import sources
from keras_aen.data.feeds.feed import HoldOut, feed_of
from keras_aen.data.feeds.meaning import Known
from tests.toys import colours, convnet, write_folder

X = colours(6)[0]
EDITED = Known(["pet", "owl"], growing=True, renamed={"cat": "pet", "dog": "pet"})


@pytest.fixture(scope="module")
def backbone():
    return Backbone(convnet())


def opened(backbone, known, x, y=None):
    found = sources.labelled((x, y, None), backbone, known=known)
    return found.data.labels.tolist(), found.classes


@pytest.mark.parametrize("y", [[0.5, 1, 2, 3, 4, -7], [1, 2, 3, 4, 5, 6], [1e30, 0, 1, 2, 3, 4]])
def test_numbers_are_targets_from_arrays_text_and_streams(backbone, y):
    stream = tf.data.Dataset.from_tensor_slices((X, np.array(y))).batch(4)
    for data in [(X, y, None), (X, list(map(str, y)), None), (stream, None, None)]:
        found = sources.labelled(data, backbone, known=Known(numbers=True))
        assert found.classes == []
        assert found.data.labels.dtype == "float32"
        np.testing.assert_array_equal(found.data.labels, np.float32(y))
        feed = feed_of(found.data, HoldOut(0.34, False), 0, (0, 1))
        assert (len(feed.validation), len(feed.probe)) == (2, 4)


def test_fractions_are_no_classes_and_names_are_no_numbers(backbone):
    with pytest.raises(ValueError, match='kind="number"'):
        opened(backbone, Known(), X, np.linspace(0, 1, 6))
    with pytest.raises(ValueError, match="'high' is no number"):
        opened(backbone, Known(numbers=True), X, ["1"] * 5 + ["high"])


@pytest.mark.parametrize(
    ("y", "rows"),
    [
        ([["c"], []], [[0, 0, 1], [0, 0, 0]]),
        ([["c"], ["c"]], [[0, 0, 1], [0, 0, 1]]),
        (["c", "a"], [[0, 0, 1], [0, 1, 0]]),
        (pd.DataFrame({"c": [1, 0]}), [[0, 0, 1], [0, 0, 0]]),
        ([["a", "c"], ["b"]], [[0, 1, 1], [1, 0, 0]]),
        ([[], []], [[0, 0], [0, 0]]),
    ],
)
def test_new_tags_follow_the_known_ones(backbone, y, rows):
    known = Known(["b", "a"], multi_label=True, growing=True)
    assert opened(backbone, known, X[:2], y) == (rows, ["b", "a", "c"][: len(rows[0])])


def test_former_names_mean_the_present_classes(backbone, tmp_path):
    y = ["cat", "cat", "dog", "owl", "owl", "yak"]
    names = sorted(set(y))
    stream = tf.data.Dataset.from_tensor_slices((X, [names.index(name) for name in y])).batch(2)
    stream.class_names = names
    for data in [(X, y), (write_folder(tmp_path, X, y),), (stream,)]:
        found = opened(backbone, EDITED, *data)
        assert found == (["pet"] * 3 + ["owl", "owl", "yak"], ["pet", "owl", "yak"])


def test_merged_tags_share_a_column(backbone):
    y = [["cat", "dog"], ["owl"]]
    found = opened(backbone, EDITED._replace(multi_label=True), X[:2], y)
    assert found == ([[1, 0], [0, 1]], ["pet", "owl"])


def test_renamed_integers_are_no_columns(backbone):
    known = Known(["b", "a"], growing=True, renamed={"0": "a", "1": "b"})
    assert opened(backbone, known, X[:3], [0, 1, 2]) == (["a", "b", "2"], ["b", "a", "2"])
