"""From data to statistics: the one way in which `learn`, `extend` and `prune` read."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from keras_aen.backbones.devices import hardware
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.data.feeds.feed import PROBED, Feed
from keras_aen.heads import packing
from keras_aen.heads.examples import DESCRIPTORS, Features, strata_of
from keras_aen.heads.folds import FOLDS, NEVER_HELD, Likeness, assign_folds
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.validation import Fold
from keras_aen.tasks.learning.reader import Reader


@dataclass(frozen=True)
class Division:
    """Which samples are held out together.

    Attributes:
        folds: Of each probed sample of all workers.
        held_keys: This worker's samples in the first fold, and their near-duplicates.
    """

    folds: np.ndarray
    held_keys: set[Hashable]


@dataclass(frozen=True)
class Reading:
    """The result of `summarise`.

    Attributes:
        statistics: Of the earlier samples and all of these.
        probe: The features of some of these, or all if they are few.
        never_held: The statistics of all samples that are in no fold, nor like one in the first.
        is_whole: Whether the probe has all of these samples.
    """

    statistics: Statistics
    probe: Features
    division: Division
    never_held: Statistics
    is_whole: bool

    def folds(self) -> Iterator[Fold]:
        """Of much data only the first, since only its near-duplicates were kept apart.

        The other samples are summarised afresh. To subtract a fold would leave a trace of it.
        """
        folds = self.division.folds
        numbers = np.unique(folds[folds != NEVER_HELD])
        base = self.never_held
        for number in numbers if self.is_whole else numbers[:1]:
            others = Statistics.of(self.probe[folds != number], base.classes, base.sources)
            yield Fold(self.probe[folds == number], base + others)


def summarise(
    reader: Reader,
    feed: Feed,
    cluster: Cluster,
    seed: int,
    division: Division | float = 1 / FOLDS,
    earlier: Statistics | None = None,
    check: Callable[[Features], None] = lambda features: None,
) -> Reading:
    """Reads each sample once, and adds it to the `earlier` statistics.

    Args:
        division: The share of the probe for the first fold, or the folds of an earlier pass.
        check: Sees all features before they are added.
    """
    probe = reader.gathered(feed.probe, cluster)
    check(probe)
    likeness = None
    if not isinstance(division, Division):
        likeness = Likeness(_descriptors(probe), strata_of(probe.targets))
        folds = assign_folds(
            likeness.groups, strata_of(probe.targets), division, seed, _held(earlier, probe)
        )
        folds = np.array(cluster.from_chief(folds.tolist()), int)
        first = sum(cluster.gather(len(feed.probe))[: cluster.rank])
        division = Division(folds, set(itertools.compress(feed.probe_keys, folds[first:] == 0)))

    others = twins = nothing = reader.summarise(probe[:0])
    for keys, features in _in_large_parts(reader, feed):
        check(features)
        if likeness:
            is_near = likeness.is_near(
                division.folds == 0, _descriptors(features), strata_of(features.targets)
            )
            division.held_keys.update(itertools.compress(keys, is_near))
        is_twin = np.array([key in division.held_keys for key in keys], bool)
        twins += reader.summarise(features[is_twin])
        others += reader.summarise(features[~is_twin] if is_twin.any() else features)
    others = _of_all_workers(others, cluster)
    twins = _of_all_workers(twins, cluster)

    earlier = earlier or nothing
    statistics = earlier + (others + twins + reader.summarise(probe))
    is_whole = not (others.samples or twins.samples)
    return Reading(statistics, probe, division, earlier + others, is_whole)


def _descriptors(features: Features) -> list[np.ndarray]:
    return [features.vectors[name] for name in DESCRIPTORS]


def _held(earlier: Statistics | None, probe: Features) -> np.ndarray | None:
    """How many earlier samples each stratum has."""
    if earlier is None:
        return None
    if probe.targets.ndim == 1:
        return earlier.counts
    return np.full(probe.targets.shape[1], earlier.samples / probe.targets.shape[1])


def _in_large_parts(reader: Reader, feed: Feed) -> Iterable[tuple[Sequence[Hashable], Features]]:
    """The samples outside the probe. Each part costs one compression of the summaries."""
    keys: list[Hashable] = []
    waiting: list[dict[str, np.ndarray]] = []
    for more, samples in feed.rest(reader.batch_size):
        keys += more
        waiting.append(reader(samples).arrays())
        if 3 * len(keys) >= 2 * PROBED:
            yield keys, _emptied(waiting)
            keys = []
    if keys:
        yield keys, _emptied(waiting)


def _emptied(parts: list[dict[str, np.ndarray]]) -> Features:
    """Joins the `parts` and lets go of them, so that they are not in memory twice."""
    joined = Features.joined(parts)
    parts.clear()
    hardware.return_memory()
    return joined


def _of_all_workers(own: Statistics, cluster: Cluster) -> Statistics:
    if cluster.workers == 1 or not any(cluster.gather(own.samples)):
        return own
    arrays = packing.packed(own) if own.samples else {}
    each = [packing.unpacked(part, own.classes) for part in cluster.gather_arrays(arrays) if part]
    return sum(each[1:], each[0])
