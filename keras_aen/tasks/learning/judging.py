"""Comparing a head that is solved past adapters with the frozen one."""

import contextlib
from collections.abc import Iterator

import numpy as np

from keras_aen.adapters.training.scores import Losses
from keras_aen.layers.feature_adapter import body_of
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.scoring import ScoredHead
from keras_aen.tasks.parts import TaskParts


def faults(objective: VectorObjective, head: ScoredHead) -> Losses:
    """Loss plus error, by which heads are chosen too. A few sure mistakes would lead the loss."""
    judged = head.judged
    return Losses(head.solver.losses(judged) + objective.kind.errors(judged), judged.weights)


def is_better(objective: VectorObjective, adapted: ScoredHead, frozen: ScoredHead) -> bool:
    """By a standard error. Adapters that were trained with less effort risk less."""
    if len(adapted.judged) < 2:
        return False
    gain, error = faults(objective, adapted).saving(faults(objective, frozen))
    return gain > objective.effort * error


def score_to_compare(
    objective: VectorObjective, adapted: ScoredHead, frozen: ScoredHead
) -> float | None:
    """That of the frozen head, if it differs from the adapted one's by two standard errors."""
    if not objective.validates or len(adapted.judged) < 2:
        return None
    kind, alike = objective.kind, np.ones(len(adapted.judged))
    before = Losses(kind.errors(frozen.judged), alike)
    gain, error = Losses(kind.errors(adapted.judged), alike).saving(before)
    return kind.logs(frozen.judged)[kind.metric] if abs(gain) > 2 * error else None


@contextlib.contextmanager
def halved(parts: TaskParts) -> Iterator[None]:
    """That halves what the adapters gain, and quarters the harm of their noise."""
    adapters = [structure.adapter for structure in parts.structures.values()]
    weights = [adapter.get_weights() for adapter in adapters]
    halve(parts)
    yield
    for adapter, earlier in zip(adapters, weights, strict=True):
        adapter.set_weights(earlier)


def halve(parts: TaskParts) -> None:
    for structure in parts.structures.values():
        body_of(structure.adapter).scale_output(0.5)
