"""From data to statistics: the one way in which `learn`, `extend`, `forget` and `prune` read."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from keras_aen.backbones.devices import hardware
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.data.feeds.feed import PROBED, Feed
from keras_aen.heads.examples import DESCRIPTORS, Features
from keras_aen.heads.folds import NEVER_HELD, Likeness, assign_folds
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.validation import Fold
from keras_aen.tasks.learning.reader import Reader

FOLDS = 5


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
    """Attributes:
    statistics: Of the earlier samples and all of these.
    probe: The features of some of these, or all if they are few.
    twins: Of the first fold's near-duplicates outside the probe. `None` if it holds all samples.
    earlier: Of the earlier samples alone.
    """

    statistics: Statistics
    probe: Features
    division: Division
    twins: Statistics | None
    earlier: Statistics | None

    def folds(self) -> Iterator[Fold]:
        """Of much data only the first, since only its near-duplicates were kept apart."""
        folds, classes = self.division.folds, self.statistics.classes
        for number in np.unique(folds[folds != NEVER_HELD]):
            held = self.probe[folds == number]
            if self.earlier and len(held) == len(folds) and not self.twins:
                yield Fold(held, self.earlier)
                return
            left_out = Statistics.of(held, classes)
            yield Fold(held, self.statistics - (left_out + self.twins if self.twins else left_out))
            if self.twins:
                return


def read(
    reader: Reader,
    feed: Feed,
    cluster: Cluster,
    seed: int,
    earlier: Statistics | None = None,
    division: Division | int = FOLDS,
    check: Callable[[Features], None] = lambda features: None,
) -> Reading:
    """Reads each sample once, and adds it to the `earlier` statistics.

    Args:
        division: The number of folds to make, or those of an earlier reading of the same feed.
        check: Sees all features before they are added.
    """
    classes = len(reader.labelling.classes)
    hardware.return_memory()
    probe = reader.gathered(feed.probe, cluster)
    hardware.return_memory()
    check(probe)

    if isinstance(division, Division):
        likeness, held_keys = None, division.held_keys
    else:
        likeness = Likeness([probe.vectors[kind] for kind in DESCRIPTORS], probe.strata)
        learned = earlier.sizes if earlier else None
        folds = assign_folds(likeness.groups, probe.strata, division, seed, learned)
        folds = np.array(cluster.from_chief(folds.tolist()), int)
        first = sum(cluster.gather(len(feed.probe))[: cluster.rank])
        held_keys = set(itertools.compress(feed.probe_keys, folds[first:] == 0))
        division = Division(folds, held_keys)

    others = twins = Statistics.of(probe[:0], classes)
    for keys, features in _in_large_parts(reader, feed):
        check(features)
        if likeness:
            descriptors = [features.vectors[kind] for kind in DESCRIPTORS]
            is_twin = likeness.is_near(division.folds == 0, descriptors, features.strata)
            held_keys.update(itertools.compress(keys, is_twin))
        is_twin = np.array([key in held_keys for key in keys], bool)
        twins += Statistics.of(features[is_twin], classes)
        features = features[~is_twin]
        more = Statistics.of(features, classes)
        del features  # Memory peaks here, so no copy outlives its use.
        others += more
        del more
    others, twins = _of_all_workers(others, cluster), _of_all_workers(twins, cluster)
    del likeness
    hardware.return_memory()

    added = Statistics.of(probe, classes) + (others + twins)
    hardware.return_memory()
    rest = twins if others.samples or twins.samples else None
    return Reading(earlier + added if earlier else added, probe, division, rest, earlier)


def summed(reader: Reader, feed: Feed, cluster: Cluster) -> Statistics:
    """The same for samples that need no validation."""
    classes = len(reader.labelling.classes)
    total = Statistics.of(reader(feed.probe), classes)
    for _, features in _in_large_parts(reader, feed):
        total += Statistics.of(features, classes)
    return _of_all_workers(total, cluster)


def _in_large_parts(reader: Reader, feed: Feed) -> Iterable[tuple[Sequence[Hashable], Features]]:
    """The samples outside the probe. Each part costs one compression of the scatter."""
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
    hardware.return_memory()
    joined = Features.joined(parts)
    parts.clear()
    hardware.return_memory()
    return joined


def _of_all_workers(statistics: Statistics, cluster: Cluster) -> Statistics:
    if cluster.workers == 1:
        return statistics
    first, *others = map(Statistics.from_arrays, cluster.gather_arrays(statistics.arrays()))
    return sum(others, first)
