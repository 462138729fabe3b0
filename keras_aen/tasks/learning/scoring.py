"""Scoring every head of one `learn` on the same held-out samples."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from keras_aen.adapters.training import scores
from keras_aen.adapters.training.scores import Losses
from keras_aen.data.feeds.feed import PROBED
from keras_aen.data.feeds.labels import ranks_in_class
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import HEAD, Examples, columns_of
from keras_aen.heads.selection import Predictions
from keras_aen.heads.solver import Choice, Head, Solver
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.validation import Fold, Validation, validate
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.reader import Reader
from keras_aen.tasks.learning.summarising import Division, Reading, summarise

_LEAST_TO_CALIBRATE = 100  # Validation samples. With fewer, cross-validation knows better.
_FEW = 512  # Samples to solve a rough head from, and to score it on.


@dataclass(frozen=True)
class ScoredHead:
    """A head that the task could ship.

    Attributes:
        judged: Its logits on the samples that adapters do not train on, which all heads share.
        reported: The same on all samples that it could be validated on.
    """

    solver: Solver
    statistics: Statistics
    choice: Choice
    head: Head
    judged: Examples
    reported: Examples


class Scorer:
    """Holds the division into folds, which the frozen pass made."""

    def __init__(self, objective: VectorObjective, reader: Reader, division: Division) -> None:
        self.reader = reader
        self._objective = objective
        self._division = division
        self._cluster = objective.cluster
        self._has_own_data = objective.validation_origin is not None

    def frozen(self, solver: Solver, reading: Reading) -> ScoredHead:
        """Cross-validated, and then on the user's validation data if there is any."""
        strangeness = self._objective.config.strangeness
        found = validate(reading.statistics, reading.folds(), solver, strangeness)
        return self._scored(solver, self.reader, found)

    def adapted(self, solver: Solver, reader: Reader, frozen: ScoredHead) -> ScoredHead:
        """Reads the data again, past the adapters. Only samples that they never saw can judge."""
        objective = self._objective
        reading = summarise(reader, objective.whole, self._cluster, objective.seed, self._division)
        is_held = objective.hold.share and (self._division.folds == 0).any()
        statistics = frozen.statistics.with_head_of(reading.statistics)
        if not (is_held or self._has_own_data):  # The frozen head's scores must do.
            return self._scored(solver, reader, validate(statistics, (), solver))
        folds = itertools.islice(reading.folds(), 1 if is_held else 0)
        return self._scored(solver, reader, validate(statistics.unscored(), folds, solver))

    def rough_losses(self, frozen: ScoredHead, reader: Reader) -> Losses:
        """The held-out losses of a head that is solved from a few training samples.

        They flatter adapters, which have learned from more, so they compare only like with like.
        """
        cluster, solver = self._cluster, frozen.solver
        trained, held = self._few(solver)
        pooled = reader.summarise(reader.gathered(trained, cluster)).compressed().pooled(HEAD)
        judges = reader.gathered(held, cluster).examples(HEAD)
        found = Predictions.of(solver, pooled, judges, [frozen.choice.candidate])
        logits = found.logits(found.best())
        losses = {"values": solver.losses(logits), "weights": logits.weights}
        return Losses(**cluster.arrays_from_chief(losses))

    def rough_count(self, frozen: ScoredHead) -> int:
        """How many samples `rough_losses` reads."""
        return sum(map(len, self._few(frozen.solver)))

    def _few(self, solver: Solver) -> tuple[Samples, Samples]:
        """Some samples to solve a head from, and some to score it on."""
        objective = self._objective
        held_keys = self._division.held_keys if objective.hold.share else ()
        is_trained = [key not in held_keys for key in objective.whole.probe_keys]
        trained = objective.whole.probe.subset(np.flatnonzero(is_trained))
        ranks = ranks_in_class(columns_of(objective.targets(trained.labels)))
        count = max(_FEW + solver.outputs, 3 * solver.outputs) // self._cluster.workers
        trained = trained.subset(np.sort(np.argsort(ranks, kind="stable")[:count]))
        held = objective.validation.subset(_shuffled(len(objective.validation))[:_FEW])
        return trained, held

    def _scored(self, solver: Solver, reader: Reader, found: Validation) -> ScoredHead:
        if self._has_own_data:
            return self._on_validation_data(solver, reader, found)
        assert found.choice is not None
        head = solver.head(found.statistics.pooled(HEAD), found.choice)
        targets = self._objective.targets(self._objective.whole.probe.labels[:0])
        judged = reported = Examples(np.zeros((0, solver.outputs)), targets, np.zeros(0))
        if found.predictions:
            reported = found.predictions.logits(found.choice)
            if (self._division.folds == 0).any():
                judged = found.folds[0].logits(found.choice)
        return ScoredHead(solver, found.statistics, found.choice, head, judged, reported)

    def _on_validation_data(self, solver: Solver, reader: Reader, found: Validation) -> ScoredHead:
        """Its first part chooses the head, and all of it is scored by that head."""
        data = self._objective.validation
        first, *later = np.split(_shuffled(len(data)), range(PROBED, len(data), PROBED))
        some = reader.gathered(data.subset(first), self._cluster)
        if len(some) >= _LEAST_TO_CALIBRATE or not found.folds:
            statistics = found.statistics.unscored()
            found = validate(statistics, [Fold(some, statistics)], solver)
        assert found.choice is not None
        head = solver.head(found.statistics.pooled(HEAD), found.choice)
        scored = replace(some.examples(HEAD), x=head(some.vectors[HEAD]))
        parts = (reader(data.subset(rows)).examples(HEAD) for rows in later)
        rest = Examples.joined([scored[:0], *(replace(part, x=head(part.x)) for part in parts)])
        scored = Examples.joined([scored, scores.gathered(rest, self._cluster)])
        return ScoredHead(solver, found.statistics, found.choice, head, scored, scored)


def _shuffled(count: int) -> np.ndarray:
    """An order of which any beginning is a fair sample."""
    return np.random.default_rng(0).permutation(count)
