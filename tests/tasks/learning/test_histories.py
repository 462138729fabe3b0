"""Any sequence of changes ends about where learning from what is left would, for every kind."""

import tempfile
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score, r2_score

import keras_aen
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS

pytestmark = pytest.mark.filterwarnings("ignore:(New classes look|These classes)")
SIZE, NAMES = 10, np.array(list("abcde"))
RANDOM = np.random.default_rng(0)
WORLDS = {
    "in a line": (np.outer(np.arange(5), RANDOM.normal(size=SIZE)), [200] * 5),
    "in clusters": (
        RANDOM.normal(size=(5, SIZE)) * 0.7 + 5 * np.eye(SIZE)[[0, 0, 0, 1, 1]],
        [200] * 5,
    ),
    "of unequal sizes": (RANDOM.normal(size=(5, SIZE)), [40, 600, 8, 300, 100]),
}
NAME, SEED = st.sampled_from(NAMES.tolist()), st.integers(0, 999)
CHANGES = st.lists(
    st.one_of(
        st.tuples(st.just("add_class"), NAME),
        st.tuples(st.just("add_samples"), SEED),
        st.tuples(st.just("forget_samples"), SEED),
        st.tuples(st.just("forget_source"), SEED),
        st.tuples(st.just("merge"), NAME),
        st.tuples(st.just("remove"), NAME),
        st.tuples(st.just("save"), st.none()),
    ),
    min_size=4,
    max_size=6,
)


@pytest.fixture(scope="module")
def model():
    dense = keras.Sequential([keras.Input((SIZE,)), keras.layers.Dense(SIZE), keras.layers.ReLU()])
    dense.layers[0].set_weights([np.eye(SIZE), np.full(SIZE, 20)])
    return keras_aen.wrap(dense)


def drawn(world, times, seed):
    centres, sizes = WORLDS[world]
    y = np.repeat(np.arange(5), times * np.array(sizes))
    return (centres[y] + np.random.default_rng(seed).normal(size=(len(y), SIZE))).astype("f4"), y


class History:
    """Makes each change to the task "t", and keeps what that should then hold."""

    def __init__(self, model, world, kind):
        self.model, self.kind = model, kind
        self.x, self.y = drawn(world, 1, 0)
        self.names = dict(enumerate(NAMES.tolist()))  # Of each true class. A removed one has none.
        self.sources = np.where(np.isin(self.y, (1, 3)), "first", "").astype(object)
        model.learn("t", *self.data(self.sources != ""), kind=kind, source="first", **ONE_PASS)

    def targets(self, x, y):
        if self.kind == "number":
            return x[:, 0] - x[:, 1] / 2 + np.sin(1000 * x[:, 2])
        labels = [self.names.get(label) for label in y.tolist()]
        if self.kind == "label":
            return labels
        return [
            [label] * bool(label) + ["up"] * bool(up)
            for label, up in zip(labels, x[:, 0] > x[:, 1], strict=True)
        ]

    def data(self, rows):
        return self.x[rows], self.targets(self.x[rows], self.y[rows])

    def add(self, rows):
        rows &= (self.sources == "") & np.isin(self.y, list(self.names))
        if rows.any():
            source = f"source {len(set(self.sources))}"
            self.model.extend("t", *self.data(rows), source=source, verbose=0)
            self.sources[rows] = source

    def add_class(self, name):
        self.add(NAMES[self.y] == name)

    def add_samples(self, seed):
        self.add(np.random.default_rng(seed).random(len(self.y)) < 0.5)

    def forget_samples(self, seed):
        rows = (self.sources != "") & (np.random.default_rng(seed).random(len(self.y)) < 0.4)
        self.model.forget("t", self.x[rows], verbose=0)
        self.sources[rows] = ""

    def forget_source(self, seed):
        later = sorted(set(self.sources) - {"", "first"})
        if later:
            self.model.forget("t", source=later[seed % len(later)], verbose=0)
            self.sources[self.sources == later[seed % len(later)]] = ""

    def can_lose(self, name):
        return name in self.model["t"].classes and name not in "bd"

    def merge(self, name):
        if self.can_lose(name):
            new = "b" if self.kind == "label" else name.upper()  # Tags are only renamed.
            self.model.edit("t", rename={name: new})
            self.names = {c: new if old == name else old for c, old in self.names.items()}

    def remove(self, name):
        if self.can_lose(name):
            self.model.edit("t", remove=name)
            self.names = {c: own for c, own in self.names.items() if own != name}
            if self.kind == "label":
                self.sources[NAMES[self.y] == name] = ""

    def save(self, _):
        with tempfile.TemporaryDirectory() as folder:
            self.model.save_task("t", Path(folder, "t"))
            self.model.delete_task("t")
            self.model.load_task(Path(folder, "t"))

    def scores(self, name, world):
        """In percent, on new samples in the proportions of those that were learned."""
        x, y = drawn(world, 3, 1)
        shares = np.bincount(self.y[self.sources != ""], minlength=5) / np.bincount(self.y)
        is_taken = np.random.default_rng(0).random(len(y)) < (shares / shares.max())[y]
        x, truth = x[is_taken], self.targets(x[is_taken], y[is_taken])
        task = self.model[name]
        outputs, parts = task(x).numpy(), parts_of(task)
        graph = parts.backbone.graph
        descriptors = graph.run(parts.feed(x), parts.summary.descriptors)
        known = np.mean(parts.novelty.familiarity(list(map(np.asarray, descriptors))) >= 0.05)
        if self.kind == "number":
            return 100 * np.array([r2_score(truth, outputs), 0, known])
        if self.kind == "tags":
            marks = np.array([[tag in own for tag in task.classes] for own in truth])
            sure = np.maximum(outputs, 1 - outputs).mean()
            return 100 * np.array(
                [average_precision_score(marks, outputs, average="micro"), sure, known]
            )
        right = np.mean(np.take(task.classes, outputs.argmax(axis=1)) == truth)
        return 100 * np.array([right, outputs.max(axis=1).mean(), known])


@pytest.mark.parametrize(
    ("kind", "world"),
    [*(("label", world) for world in WORLDS), ("tags", "in clusters"), ("number", "in a line")],
)
@settings(max_examples=6)
@given(changes=CHANGES)
def test_any_sequence_of_changes_ends_as_learning_afresh_does(model, kind, world, changes):
    for name in model.tasks:
        model.delete_task(name)
    history = History(model, world, kind)
    for change, argument in changes:
        getattr(history, change)(argument)
    fresh = model.learn("afresh", *history.data(history.sources != ""), kind=kind, **ONE_PASS)
    assert sorted(model["t"].classes) == fresh.classes
    assert sum(model["t"].sources.values()) == np.sum(history.sources != "")
    found, expected = (history.scores(name, world) for name in ("t", "afresh"))
    np.testing.assert_array_less(np.abs(found - expected), [2, 6, 6])
