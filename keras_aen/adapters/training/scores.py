"""A classifier's loss and score on some samples, from its logits."""

from typing import NamedTuple

import numpy as np

from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.heads import calibration
from keras_aen.heads.examples import Examples
from keras_aen.tasks.record import TrainingRecord


class Losses(NamedTuple):
    """Of each held-out sample."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, scored: Examples) -> "Losses":
        return cls(calibration.losses(scored), scored.weights)

    def saving(self, other: "Losses") -> tuple[float, float]:
        """The mean fall from `other`, on the same samples, and its standard error."""
        savings, shares = other.values - self.values, self.weights / (self.weights.sum() + 1e-30)
        mean = float(savings @ shares)
        return mean, float(np.linalg.norm((savings - mean) * shares))


def score(scored: Examples) -> float | None:
    """Accuracy or, for several labels a sample, mean average precision."""
    if not scored:
        return None
    if not scored.multi_label:
        return float(np.mean(scored.x.argmax(axis=1) == scored.targets))
    from sklearn.metrics import average_precision_score  # Slow to import, and seldom needed.

    pairs = zip((scored.targets > 0.5).T, scored.x.T, strict=True)
    return float(np.mean([average_precision_score(y, x) for y, x in pairs if y.any()] or [0]))


def logs_of(scored: Examples) -> dict[str, float]:
    if (value := score(scored)) is None:
        return {}
    name = "mAP" if scored.multi_label else "accuracy"
    return {"loss": calibration.mean_loss(scored), name: value}


def recorded(scored: Examples, record: TrainingRecord) -> dict[str, float]:
    """The logs of validation samples, which `record` also keeps."""
    logs = logs_of(scored)
    if scored.multi_label:
        record.mAP = (round(logs["mAP"], 4), len(scored)) if logs else None
    else:
        pairs = np.column_stack([scored.targets, scored.x.argmax(axis=1)])
        record.confusion = np.column_stack(np.unique(pairs, axis=0, return_counts=True)).tolist()
    return logs


def gathered(data: Examples, cluster: Cluster) -> Examples:
    if cluster.workers == 1:
        return data
    return Examples.joined([Examples(**own) for own in cluster.gather_arrays(vars(data))])
