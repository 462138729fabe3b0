"""The one pass of `learn` over the frozen backbone: it chooses depths, holds out, and sums up."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_aen.devices import hardware
from keras_aen.devices.distribution import Cluster
from keras_aen.graph.depths import MEAN, Depth, candidate_depths
from keras_aen.graph.graph import Graph
from keras_aen.learning import features
from keras_aen.learning.features import FeatureReader, Labelling, Normalizer
from keras_aen.method.prune import Cost
from keras_aen.readout import calibration, profile, selection
from keras_aen.readout.folds import merged_folds
from keras_aen.readout.head import Fit, Solver
from keras_aen.readout.profile import Profile
from keras_aen.readout.selection import Candidate
from keras_aen.readout.sums import Examples, RunningSums, Sums
from keras_aen.tasks.parts import reference_params
from keras_aen.training.objectives.classification import ClassificationObjective
from keras_aen.training.search import check_head_fits

_SUMS_A_FEATURE = 32  # A feature's share of the sums is priced as this many weights.
_CHOOSING_SAMPLES, _CHOOSING_A_CLASS = 1536, 16
_NEGLIGIBLE_PRICE = 0.002  # About that of one adapter.
_MOST_SPARE_MEANS = 2**21  # Numbers, in the class means of a task that can still add depths.

IsHeld = Callable[[Sequence[Hashable], Examples], np.ndarray]


@dataclass(frozen=True)
class Division:
    """The sums of the samples that adapters may train on, and of those held out from them.

    Attributes:
        validation: The features of the held-out samples that judge a head.
    """

    train: Sums
    held: Sums
    validation: Examples

    @property
    def whole(self) -> Sums:
        return (self.train + self.held).compressed()


@dataclass(frozen=True)
class Survey:
    """Attributes:
    solver: Calibrated by cross-validation.
    cross_validated: The probed samples' scores, each by a head that has not seen it.
    columns: Those of the reader's features that the solver's depths take.
    is_held: For each probed sample of all workers.
    held_keys: This worker's held-out samples, with their near-duplicates outside the probe.
    exhaustive: Whether every sample was probed.
    own_scores: The probed samples' scores by a head that has seen them.
    output_loss: The cross-validated loss of a head that reads only the backbone's output.
    """

    solver: Solver
    division: Division
    cross_validated: Examples
    profile: Profile | None
    normalizer: Normalizer
    reader: FeatureReader
    columns: np.ndarray
    is_held: np.ndarray
    held_keys: set[Hashable]
    exhaustive: bool
    own_scores: Examples
    output_loss: float

    @property
    def head_loss(self) -> float:
        scored = self.cross_validated
        return calibration.mean_loss(scored, calibration.least_loss(scored)) if scored else np.inf

    @property
    def own_loss(self) -> float:
        scored = self.cross_validated
        return (
            calibration.mean_loss(self.own_scores, calibration.least_loss(scored)) if scored else 0
        )


def survey(
    objective: ClassificationObjective,
    graph: Graph,
    budget: Cost,
    cluster: Cluster,
    verbose: int,
    earlier: Solver | None,
    reads_last: bool,
) -> Survey:
    """Args:
    earlier: The choice of a run that is being resumed.
    reads_last: Whether the head keeps the last map even if it does not pay while frozen.
    """
    backbone, feed, count = objective.backbone, objective.whole, len(objective.classes)
    layouts = backbone.layouts_for(objective.shapes)
    depths = candidate_depths(backbone.blocks(), backbone.maps, layouts)
    sizes = [depth.size(layouts) for depth in depths]
    total, most = sum(cluster.gather(feed.count)), max(_CHOOSING_SAMPLES, _CHOOSING_A_CLASS * count)
    candidates = _candidates(objective, depths, sizes, budget, is_sampled=total > 2 * most)
    if reads_last:
        last = depths.index(Depth(max(backbone.maps), MEAN))
        candidates[last] = candidates[last]._replace(price=-np.inf)
    weights = np.concatenate(cluster.gather(feed.probe.weights.tolist()))
    unit = float(weights[weights > 0].mean()) if weights.any() else 1.0
    labelling = Labelling(objective.classes, objective.multi_label, unit)
    vectors = [depth.output for depth in depths]
    reader = FeatureReader(backbone, graph, objective.shapes, labelling, vectors)
    reader.show_progress(feed.count, verbose)
    probe, *descriptors = reader.read(feed.probe, cluster)
    if not probe.weights.any():
        raise ValueError("Every `sample_weight` is zero, so there is nothing to learn from.")

    normalizer = Normalizer.of(probe.x, sizes)
    usual = _columns(candidates, [i for i, own in enumerate(candidates) if own.usual])
    share = objective.held_out(total) / len(probe)
    fold_count = int(np.clip(round(1 / share), 2, 12)) if share else 10
    folds, around = features.divided(
        normalizer(probe.x, usual), probe.strata, fold_count, objective.seed, cluster
    )
    is_held = (folds == 0) & bool(share)
    around = around[is_held]
    hardware.return_memory()

    rows = np.sort(np.random.default_rng(0).permutation(len(probe))[:most])
    few = probe[rows].with_x(normalizer(probe.x[rows]))
    outputs = [depths.index(Depth(tensor, MEAN)) for tensor in backbone.maps]
    output_loss = selection.plain_loss(
        few.with_x(few.x[:, _columns(candidates, outputs)]), folds[rows], count, len(outputs)
    )
    if earlier is None:
        earlier = _chosen(few, folds[rows], candidates, depths, count, cluster)
    del few
    order = [depths.index(depth) for depth in earlier.depths]
    columns = _columns(candidates, order)
    probe = probe.with_x(probe.x[:, columns])
    distances = None
    if not objective.multi_label:
        distances = profile.held_out_distances(descriptors, folds, count)
    probed = [Sums.of(own, count).compressed(profile.RANK) for own in descriptors]
    streamed = [RunningSums(Sums.of(own[:0], count), profile.RANK) for own in descriptors]
    del descriptors
    first = sum(cluster.gather(len(feed.probe))[: cluster.rank])
    held_keys = set(itertools.compress(feed.probe_keys, is_held[first:]))

    def is_twin(keys: Sequence[Hashable], found: Examples) -> np.ndarray:
        twins = around.contain(normalizer(found.x, usual), found.strata)
        held_keys.update(itertools.compress(keys, twins))
        return twins

    division = divide(objective, reader, probe, is_held, is_twin, cluster, columns, streamed)
    found = None
    if distances is not None:
        pairs = zip(probed, streamed, strict=True)
        found = Profile([a + features.added_up(b.result(), cluster) for a, b in pairs], distances)

    normalizer = Normalizer(normalizer.centre[columns], normalizer.scale[columns])
    solver = replace(earlier, samples=division.train.total + division.held.total, weight_unit=unit)
    exhaustive = total <= len(probe) + cluster.workers - 1
    if not exhaustive:  # Held-out samples then judge the head, so fewer folds will do.
        folds = merged_folds(folds, 4)
    solver, scored, own = _calibrated(solver, probe, normalizer, folds, objective)
    hardware.return_memory()
    return Survey(
        solver,
        division,
        scored,
        found,
        normalizer,
        reader,
        columns,
        is_held,
        held_keys,
        exhaustive,
        own,
        output_loss,
    )


def divide(
    objective: ClassificationObjective,
    reader: FeatureReader,
    probe: Examples,
    is_held: np.ndarray,
    rest_is_held: IsHeld,
    cluster: Cluster,
    columns: np.ndarray | slice = slice(None),
    descriptors: Sequence[RunningSums] = (),
) -> Division:
    """Reads the samples outside the probe, and adds both up. `descriptors` get theirs too.

    The probe has only the reader's `columns`.
    """
    count = len(objective.classes)

    def summed(data: Examples) -> Examples:
        return data.with_x(data.x[:, columns])

    validation = probe[is_held]
    weights = np.where(is_held, 0, probe.weights)  # Which spares a copy of the others.
    probed = Sums.of(Examples(probe.x, probe.targets, weights), count).compressed()
    nothing = Sums.of(validation[:0], count)
    train, held = RunningSums(nothing), RunningSums(nothing)
    for keys, batch in objective.whole.rest(reader.batch_size):
        found, *described = reader(batch)
        twins = rest_is_held(keys, found)
        train.add(summed(found[~twins]))
        held.add(summed(found[twins]))
        for running, own in zip(descriptors, described, strict=True):
            running.add(own)
    rest, alike = (features.added_up(running.result(), cluster) for running in (train, held))
    sums = (probed + rest).compressed()
    return Division(sums, Sums.of(validation, count) + alike, validation)


def _candidates(
    objective: ClassificationObjective,
    depths: list[Depth],
    sizes: list[int],
    budget: Cost,
    is_sampled: bool,
) -> list[Candidate]:
    """`is_sampled` says that the choice will see only a small part of the data."""
    count = len(objective.classes)
    check_head_fits(Cost((min(sizes) + 1) * count, min(sizes) * count), budget)
    room = min(budget.params - count, budget.macs)
    price = objective.recipe.param_price / reference_params(objective.backbone)
    usual = sum(size for depth, size in zip(depths, sizes, strict=True) if depth.grid <= MEAN)
    # More data makes use of more depths than a sample shows, so a cheap head keeps them all.
    keeps_usual = is_sampled and price * usual * count < _NEGLIGIBLE_PRICE
    return [
        Candidate(
            slice(end - size, end),
            -np.inf
            if keeps_usual and depth.grid <= MEAN
            else price * size * (count + _SUMS_A_FEATURE),
            size * count / room,
            depth.grid <= MEAN,
        )
        for depth, size, end in zip(depths, sizes, itertools.accumulate(sizes), strict=True)
    ]


def _chosen(
    few: Examples,
    folds: np.ndarray,
    candidates: list[Candidate],
    depths: list[Depth],
    classes: int,
    cluster: Cluster,
) -> Solver:
    choice = selection.choose(few, folds, classes, candidates)
    kept, shrinkage = cluster.from_chief([choice.kept, choice.shrinkage])
    spare = [i for i, own in enumerate(candidates) if own.usual and i not in kept][::-1]
    if few.multi_label or classes * len(_columns(candidates, kept + spare)) > _MOST_SPARE_MEANS:
        spare = []
    summed = tuple(depths[index] for index in kept + spare)
    return Solver(summed, Fit(len(kept), shrinkage), Fit(len(summed), selection.SHRINKAGE), 0)


def _calibrated(
    solver: Solver,
    probe: Examples,
    normalizer: Normalizer,
    folds: np.ndarray,
    objective: ClassificationObjective,
) -> tuple[Solver, Examples, Examples]:
    """Also returns the chosen head's scores: cross-validated, and on its own samples."""
    layouts, count = objective.backbone.layouts, len(objective.classes)
    sums = Sums.of(probe, count).compressed()
    seen = sums.total * (1 - 1 / max(folds.max() + 1, 2))
    fits, gram, done = [], np.zeros((len(probe),) * 2, "float32"), 0
    for fit in (solver.chosen, solver.general):
        size = sum(solver.sizes(layouts, fit))
        more, done = normalizer(probe.x, slice(done, size)), size
        gram += more @ more.T
        linear = solver.scores(sums, fit, layouts)
        own = probe.with_x(linear(probe.x[:, :size]))
        shrinkage = fit.shrinkage * fit.depths
        scored = selection.cross_validated(gram, probe, folds, count, shrinkage, linear.noise)
        found = calibration.honest(scored) if scored else calibration.unmeasured(own)
        fits.append((fit.calibrated(found, seen), scored, own))
    return replace(solver, chosen=fits[0][0], general=fits[1][0]), fits[0][1], fits[0][2]


def _columns(candidates: Sequence[Candidate], indices: Sequence[int]) -> np.ndarray:
    return np.r_[tuple(candidates[index].columns for index in indices)]
