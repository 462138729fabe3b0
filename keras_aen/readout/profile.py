"""A task's data as the frozen backbone sees it, by which `classify` recognises its inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_aen.readout import novelty
from keras_aen.readout.folds import NEVER_HELD, merged_folds
from keras_aen.readout.novelty import Gaussian, Novelty
from keras_aen.readout.sums import Arrays, Examples, Sums

RANK = 192
_MOST_BYTES = {"late": 950_000, "early": 600_000}
_ENOUGH_HELD_OUT = 400
_FOLDS = 5
_LEAST_SEEN = 50  # Fewer are fitted almost exactly, and say nothing of the excess.


@dataclass(frozen=True)
class Profile:
    """Attributes:
    sums: Of each of `Backbone.descriptors`. A version 1 task has only the first.
    held_out: The distances from which `Novelty` takes its threshold.
    """

    sums: Sequence[Sums]
    held_out: np.ndarray

    def novelty(self) -> Novelty | None:
        """`None` if no sample could be held out."""
        return Novelty(self.sums, self.held_out) if len(self.held_out) else None

    def extended(self, more: "Profile") -> "Profile":
        """Both have the same classes."""
        sums = [(a + b).compressed(RANK) for a, b in zip(self.sums, more.sums, strict=True)]
        earlier = novelty.rescaled(self.held_out, self.sums, sums)
        if len(earlier) and len(more.held_out):
            count = round(novelty.MOST_DISTANCES * self.sums[0].total / sums[0].total)
            later = novelty.thinned(more.held_out, novelty.MOST_DISTANCES - count)
            return Profile(sums, np.concatenate([novelty.thinned(earlier, count), later]))
        return Profile(sums, earlier if len(earlier) else more.held_out)

    def stored(self) -> dict[str, np.ndarray]:
        count = min(len(self.held_out), novelty.MOST_DISTANCES)
        arrays = {"held_out": np.ascontiguousarray(novelty.thinned(self.held_out, count), "f4")}
        for (name, most), sums in zip(_MOST_BYTES.items(), self.sums, strict=True):
            arrays |= sums.compressed(RANK).stored(name, most)
        return arrays

    @classmethod
    def restored(cls, arrays: Arrays) -> "Profile":
        if "held_out" not in arrays:
            return cls([_from_version_1(arrays)], np.zeros((0, 1), "float32"))
        return cls([Sums.restored(arrays, name) for name in _MOST_BYTES], arrays["held_out"])


def held_out_distances(
    descriptors: Sequence[Examples], folds: np.ndarray, classes: int, earlier: Sequence[Sums] = ()
) -> np.ndarray:
    """Of samples in `folds`, under the other samples and any `earlier` ones."""
    folds = merged_folds(folds, _FOLDS)
    rows: list[np.ndarray] = []
    for fold in np.unique(folds[folds != NEVER_HELD]):
        if sum(map(len, rows)) >= _ENOUGH_HELD_OUT:
            break
        columns = []
        for index, data in enumerate(descriptors):
            sums = Sums.of(data[folds != fold], classes)
            sums = (sums + earlier[index] if earlier else sums).compressed(RANK)
            if sums.total:
                columns.append(_as_under_all(sums, data[folds != fold], data[folds == fold]))
        rows += [np.stack(columns, axis=1)] if columns else []
    return np.concatenate(rows) if rows else np.zeros((0, len(descriptors)), "float32")


def _as_under_all(sums: Sums, seen: Examples, held: Examples) -> np.ndarray:
    """The distances of `held`, as they would be if `sums` had the full number of samples.

    Unseen samples lie further out than seen ones, by an excess that falls as 1/n. Without this the
    threshold keeps 98% in place of 95%.
    """
    gaussian = Gaussian(sums)
    distances = np.asarray(gaussian.log_distances(held.x))
    if len(seen) < _LEAST_SEEN:
        return distances
    own = gaussian.log_distances(seen.x[:: len(seen) // _ENOUGH_HELD_OUT + 1])
    share = float(held.weights.sum() / (held.weights.sum() + sums.total))
    fall = share * (1 - share) * max(float(np.median(distances) - np.median(own)), 0)
    return distances - min(fall, novelty.most_fall(1 - share, 1))


def _from_version_1(arrays: Arrays) -> Sums:
    counts, spread = arrays["counts"].astype("float64"), arrays["spread"]
    freedom = np.float32(max(counts.sum() - np.count_nonzero(counts), 1))
    factor = (arrays["factor"] * arrays["factor_unit"]).T * spread
    diagonal = np.maximum(spread**2 - np.sum(factor**2, axis=0), 0)
    means = arrays["centre"] + arrays["means"] * arrays["means_unit"]
    return Sums(counts, means, factor * freedom**0.5, diagonal * freedom)
