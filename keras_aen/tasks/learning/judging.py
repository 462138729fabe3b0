"""What held-out samples say of a head, of a run of sites, and of a task's adapters as a whole."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from keras_aen.adapters.training import scores
from keras_aen.adapters.training.measuring import HeadLosses, Vectors
from keras_aen.adapters.training.scores import Losses
from keras_aen.data.feeds.feed import PROBED
from keras_aen.data.feeds.labels import ranks_in_class
from keras_aen.heads.calibration import Trial, mean_loss
from keras_aen.heads.examples import HEAD, Examples
from keras_aen.heads.fits import Choice, Linear, Menu
from keras_aen.heads.statistics import HEAD_RANK, Statistics
from keras_aen.heads.sums import Sums
from keras_aen.heads.validation import evidence_of, most_scored, trial_of, validated
from keras_aen.layers.feature_adapter import body_of
from keras_aen.tasks.learning.classifier_objective import ClassificationObjective
from keras_aen.tasks.learning.reader import Reader
from keras_aen.tasks.learning.reading import Division, Reading, read
from keras_aen.tasks.parts import TaskParts

_LEAST_TO_CALIBRATE = 100  # Validation samples. With fewer, cross-validation knows better.
_LEAST_TO_JUDGE = 32


@dataclass(frozen=True)
class Candidate:
    """A head that the task could ship.

    Attributes:
        judged: Its logits on the samples that adapters do not train on, which all candidates share.
        reported: The same on all samples that it could be validated on.
    """

    menu: Menu
    statistics: Statistics
    choice: Choice
    logits: Linear
    judged: Examples
    reported: Examples

    @property
    def loss(self) -> float:
        return mean_loss(self.reported) if self.reported else np.inf


class Judge:
    """Scores every head of one `learn` on the same held-out samples."""

    def __init__(
        self, objective: ClassificationObjective, reader: Reader, division: Division
    ) -> None:
        self._objective, self._reader, self._division = objective, reader, division
        self._cluster = objective.cluster
        self._has_own_data = objective.validation_origin is not None

    def frozen(self, menu: Menu, reading: Reading) -> Candidate:
        """Cross-validated, and then on the user's validation data if there is any."""
        statistics = reading.statistics
        statistics, trials = validated(statistics, reading.folds(), menu, statistics.samples)
        return self._candidate(menu, self._reader, reading, statistics, trials)

    def adapted(self, menu: Menu, reader: Reader, frozen: Candidate) -> Candidate:
        """Reads the data again, past the adapters. Only samples that they never saw can judge."""
        objective, division = self._objective, self._division
        reading = read(reader, objective.whole, self._cluster, objective.seed, None, division)
        is_held = objective.hold.share and (division.folds == 0).any()
        folds = itertools.islice(reading.folds(), 1 if is_held else 0)
        found, trials = validated(reading.statistics, folds, menu, reading.statistics.samples)
        sums = {**frozen.statistics.sums, HEAD: found.head}
        statistics = replace(frozen.statistics, sums=sums, evidence=found.evidence)
        if trials or self._has_own_data:
            return self._candidate(menu, reader, reading, statistics, trials)
        nothing = frozen.judged[:0]  # So the frozen head's evidence must do.
        statistics = replace(statistics, evidence=frozen.statistics.evidence)
        head = menu.head(found.head, frozen.choice)
        return Candidate(menu, statistics, frozen.choice, head, nothing, nothing)

    def of_sites(self, frozen: Candidate) -> HeadLosses:
        """The held-out losses of a head that is solved from some vectors of training samples.

        The head in training leans on every adapter, and would miss even a useless one.
        """
        objective, cluster, classes = self._objective, self._cluster, frozen.statistics.classes
        probe, fit = objective.whole.probe, frozen.choice.fit
        is_held = [key in self._division.held_keys for key in objective.whole.probe_keys]
        trained = probe.subset(np.flatnonzero(~(np.array(is_held) & bool(objective.hold.share))))
        targets = self._reader.labelling.targets(trained.labels)
        ranks = ranks_in_class(targets.argmax(axis=1) if targets.ndim == 2 else targets)
        count = max(HEAD_RANK + classes, 3 * classes) // cluster.workers
        trained = trained.subset(np.sort(np.argsort(ranks, kind="stable")[:count]))
        held = objective.validation.subset(_some_of(len(objective.validation))[:HEAD_RANK])

        def measure(vectors: Vectors) -> Losses:
            reader = self._reader.through(vectors)
            learned, judges = (reader.gathered(x, cluster).examples(HEAD) for x in (trained, held))
            sums = Sums.of(learned, classes).compressed(2 * HEAD_RANK)
            trial = trial_of(frozen.menu, sums, judges, [fit])
            losses = Losses.of(trial.logits(trial.choice()))
            return Losses(**cluster.arrays_from_chief(losses._asdict()))

        return measure

    def _candidate(
        self,
        menu: Menu,
        reader: Reader,
        reading: Reading,
        statistics: Statistics,
        trials: list[Trial],
    ) -> Candidate:
        """`trials` are those of the folds, from the first."""
        trials = trials or [trial_of(menu, statistics.head, reading.probe[:0].examples(HEAD))]
        whole = sum(trials[1:], trials[0])
        if self._has_own_data:
            return self._on_validation_data(menu, reader, statistics, whole)
        choice = _choice(menu, statistics, whole)
        first = trials[0] if (self._division.folds == 0).any() else whole[:0]
        head = menu.head(statistics.head, choice)
        return Candidate(menu, statistics, choice, head, first.logits(choice), whole.logits(choice))

    def _on_validation_data(
        self, menu: Menu, reader: Reader, statistics: Statistics, of_folds: Trial
    ) -> Candidate:
        """Its first part chooses the head, and all of it is scored by that head."""
        data, trial = self._objective.validation, of_folds
        first, *later = np.split(_some_of(len(data)), range(PROBED, len(data), PROBED))
        some = reader.gathered(data.subset(first), self._cluster).examples(HEAD)
        if len(some) >= _LEAST_TO_CALIBRATE or not of_folds:
            trial = trial_of(menu, statistics.head, some[: most_scored(statistics.classes)])
            statistics = replace(statistics, evidence=evidence_of([trial], statistics.samples))
        choice = _choice(menu, statistics, trial)
        head = menu.head(statistics.head, choice)
        parts = (reader(data.subset(rows)).examples(HEAD) for rows in later)
        scored = replace(some, x=head(some.x))
        rest = Examples.joined([scored[:0], *(replace(part, x=head(part.x)) for part in parts)])
        scored = Examples.joined([scored, scores.gathered(rest, self._cluster)])
        return Candidate(menu, statistics, choice, head, scored, scored)


def at_half_strength(parts: TaskParts, losses: HeadLosses, vectors: Vectors) -> Losses:
    """That halves what the adapters gain, and quarters the harm of their noise."""
    adapters = [structure.adapter for structure in parts.structures.values()]
    weights = [adapter.get_weights() for adapter in adapters]
    _halve(parts)
    halved = losses(vectors)
    for adapter, earlier in zip(adapters, weights, strict=True):
        adapter.set_weights(earlier)
    return halved


def halve_if_better(parts: TaskParts, losses: HeadLosses, vectors: Vectors) -> None:
    """Adapters that have fitted their own samples too well do better at half their strength."""
    if at_half_strength(parts, losses, vectors).saving(losses(vectors))[0] > 0:
        _halve(parts)


def _halve(parts: TaskParts) -> None:
    for structure in parts.structures.values():
        body_of(structure.adapter).scale_output(0.5)


def has_enough_evidence(objective: ClassificationObjective) -> bool:
    """Whether a verdict on adapters could be trusted."""
    return sum(objective.cluster.gather(len(objective.validation))) >= _LEAST_TO_JUDGE


def is_clearly_better(adapted: Candidate, frozen: Candidate, effort: float) -> bool:
    """In loss, by a standard error. Adapters that were trained with less `effort` risk less."""
    if len(adapted.judged) < 2:
        return False
    gain, error = Losses.of(adapted.judged).saving(Losses.of(frozen.judged))
    return gain > effort * error


def _choice(menu: Menu, statistics: Statistics, trial: Trial) -> Choice:
    """A task with several labels keeps no evidence."""
    prices = menu.prices(trial.fits)
    return (trial if statistics.head.multi_label else statistics.evidence).choice(prices)


def _some_of(count: int) -> np.ndarray:
    """An order of which any beginning is a fair sample."""
    return np.random.default_rng(0).permutation(count)
