"""Choosing a head: a grid search by cross-validation, whose results outlast the samples.

Each class keeps how the candidates did on its held-out samples. Those samples are gone when the
task next changes, so points drawn from the summaries show what the change does to every class. A
class stores its scores less those of its drawn points, and the points of today are added back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_aen.heads.examples import Examples, columns_of
from keras_aen.heads.held_out import Scores
from keras_aen.heads.pooled import Pooled
from keras_aen.heads.solver import Candidate, Choice, Solver, log_weights

# Any but the usual candidate must save this loss over all samples, and the solver's `MARGIN`.
# Near ties would else fall one way or the other with the order of the data.
_CLEAR_TOTAL = 2.0
_KEPT = 2 / 3  # A class with this recall is kept. With half of it and its mean lost, it is ruined.


@dataclass(frozen=True)
class Predictions:
    """What each of some candidates says of some samples.

    Attributes:
        scores: `(candidates, samples, outputs)`.
        offsets: `(samples, outputs)`.
        class_weights: They count in `logits`, and not in the choice of a head.
    """

    solver: Solver
    candidates: Sequence[Candidate]
    scores: np.ndarray
    offsets: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    class_weights: np.ndarray

    @classmethod
    def of(
        cls,
        solver: Solver,
        pooled: Pooled,
        examples: Examples,
        candidates: Sequence[Candidate] | None = None,
        drawn: Examples | None = None,
    ) -> "Predictions":
        """Of the `examples`, and then of any `drawn` points."""
        candidates = candidates or solver.candidates
        scores = solver.scores(pooled, examples.x, candidates, drawn)
        parts = [examples, drawn] if drawn else [examples]
        targets = np.concatenate([part.targets for part in parts])
        weights = np.concatenate([solver.weights(pooled, part) for part in parts])
        offsets = np.tile(solver.offsets(pooled), (len(targets), 1))
        class_weights = solver.weights_of_classes(pooled)
        return cls(solver, candidates, scores, offsets, targets, weights, class_weights)

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: np.ndarray | slice) -> "Predictions":
        return replace(
            self,
            scores=self.scores[:, rows],
            offsets=self.offsets[rows],
            targets=self.targets[rows],
            weights=self.weights[rows],
        )

    def __add__(self, other: "Predictions") -> "Predictions":
        return replace(
            self,
            scores=np.concatenate([self.scores, other.scores], axis=1),
            offsets=np.concatenate([self.offsets, other.offsets]),
            targets=np.concatenate([self.targets, other.targets]),
            weights=np.concatenate([self.weights, other.weights]),
        )

    def logits(self, choice: Choice) -> Examples:
        """Those of the head that would be shipped, for the samples that count."""
        scores = self.scores[self.candidates.index(choice.candidate)]
        logits = np.float32(choice.gain) * (scores - np.float32(choice.threshold)) + self.offsets
        logits += log_weights(self.class_weights)
        weights = self.weights
        if self.targets.ndim == 1:
            weights = weights * self.class_weights[self.targets].astype("float32")
        return Examples(logits, self.targets, weights)[weights > 0]

    def tables(self) -> np.ndarray:
        """`(samples, candidates, ...)`."""
        each = [self.solver.tabulate(own, self.offsets, self.targets) for own in self.scores]
        return np.stack(each, axis=1)

    def mean_scores(self, tables: np.ndarray, rows: np.ndarray | slice = slice(None)) -> Scores:
        """Of these `rows` of `tables`."""
        weights = self.weights[rows].astype("float64")
        if not weights.any():
            return Scores()
        shares = weights / weights.sum()
        means = np.tensordot(shares, tables[rows], 1)
        named = {own.name: mean for own, mean in zip(self.candidates, means, strict=True)}
        return Scores(named, float(weights.sum()), float(1 / (shares @ shares)))

    def best(self) -> Choice:
        """By these samples alone."""
        return choose(self.solver, self.mean_scores(self.tables()), candidates=self.candidates)


class Drawn:
    """How the candidates do on points that are drawn from the summaries.

    Attributes:
        tables: By a candidate's name, the mean over all classes.
        ruined: For each candidate, how many classes it loses that another keeps.
    """

    def __init__(self, points: Predictions) -> None:
        tables = points.tables()
        classes = np.unique(points.targets)
        names = [candidate.name for candidate in points.candidates]
        self.tables = points.mean_scores(tables).tables
        means = tables.reshape(len(classes), -1, *tables.shape[1:])[:, 1:].mean(axis=1)
        self._of_class = {
            column: dict(zip(names, own, strict=True))
            for column, own in zip(classes.tolist(), means, strict=True)
        }
        # Without the priors: a rare class may lose to a common one under the best of heads.
        is_right = classes[points.scores[:, :, classes].argmax(axis=2)] == points.targets
        is_right = is_right.reshape(len(names), len(classes), -1)
        recalls = is_right.mean(axis=2)
        is_lost = ~is_right[:, :, 0] & (recalls < _KEPT / 2)
        is_ruined = is_lost & (recalls.max(axis=0) >= _KEPT)
        self.ruined = dict(zip(points.candidates, is_ruined.sum(axis=1).tolist(), strict=True))

    def subtracted(self, scores: Scores, column: int) -> Scores:
        own = self._of_class.get(column, self.tables)
        tables = {name: table - own.get(name, 0) for name, table in scores.tables.items()}
        return replace(scores, tables=tables, relative=1.0)


def predict_and_draw(
    solver: Solver, pooled: Pooled, examples: Examples
) -> tuple[Predictions, Drawn | None]:
    """Scores `examples` and drawn points together, so that each candidate is solved once."""
    points = solver.draw(pooled)
    found = Predictions.of(solver, pooled, examples, drawn=points)
    return found[: len(examples)], Drawn(found[len(examples) :]) if points else None


def draw(solver: Solver, pooled: Pooled) -> Drawn | None:
    points = solver.draw(pooled)
    if not points:
        return None
    no_samples = replace(points[:0], x=pooled.means[:0])
    return Drawn(Predictions.of(solver, pooled, no_samples, drawn=points))


def scores_by_group(
    predictions: Predictions, groups: Mapping[tuple[int, int], np.ndarray], drawn: Drawn | None
) -> dict[tuple[int, int], Scores]:
    """As they are stored. `groups` has the rows of each class and source."""
    tables = predictions.tables()
    columns = columns_of(predictions.targets)
    found = {key: predictions.mean_scores(tables, rows) for key, rows in groups.items()}
    if drawn is None:
        return found
    return {key: drawn.subtracted(found[key], columns[rows[0]]) for key, rows in groups.items()}


def choose(
    solver: Solver,
    scores: Scores,
    drawn: Drawn | None = None,
    candidates: Sequence[Candidate] | None = None,
) -> Choice:
    """Of the candidates that ruin fewest classes, the one with the least loss and price."""
    candidates = candidates or solver.candidates
    if drawn is not None:
        fewest = min(drawn.ruined.values())
        candidates = [own for own in candidates if drawn.ruined[own] == fewest]
    if not scores.weight:
        return Choice(candidates[0], *solver.USUAL)
    results = []
    for candidate in candidates:
        table = np.asarray(scores.table(candidate.name), "float64")
        if drawn is not None:
            table = table + scores.relative * drawn.tables.get(candidate.name, 0)
        results.append(solver.calibrate(table, scores.support))
    losses = np.array([loss for loss, *_ in results])
    totals = losses + [solver.cost(candidate) for candidate in candidates]
    totals[1:] += solver.MARGIN * abs(losses[0]) + _CLEAR_TOTAL / scores.support
    best = int(np.argmin(totals))
    return Choice(candidates[best], *results[best][1:])
