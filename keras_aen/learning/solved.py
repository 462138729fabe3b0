"""A classifier that starts from a solved head, and keeps adapters only if they beat it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from keras_aen.aliases import Config
from keras_aen.devices import hardware
from keras_aen.learning.features import FeatureReader
from keras_aen.learning.run import Run
from keras_aen.learning.survey import Division, Survey, divide, survey
from keras_aen.method.style import NEAR_LOSS, Style
from keras_aen.readout import calibration
from keras_aen.readout.discriminant import Linear
from keras_aen.readout.head import Solver
from keras_aen.readout.sums import Examples
from keras_aen.tasks.config import SiteConfig
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.solved import solved_task
from keras_aen.tasks.task import Task, parts_of
from keras_aen.training import scores
from keras_aen.training.initialization import FirstHead, initialize_classifier
from keras_aen.training.measuring import Vectors
from keras_aen.training.objectives.classification import ClassificationObjective
from keras_aen.training.search import drop_sites_over_budget, has_sites_to_try

_LEAST_TO_CALIBRATE = 100


@dataclass(frozen=True)
class _Head:
    """A way to solve the head, and the scores that it gives to samples that it has not seen."""

    solver: Solver
    division: Division
    scored: Examples


def learn_solved(run: Run, objective: ClassificationObjective) -> Task:
    backbone, cluster = objective.backbone, run.cluster
    graph = run.graph(objective, run.wrapped.sites)
    progress = run.checkpoint.progress
    earlier = Solver.from_dict(progress["run"]["head"]) if progress else None
    sites = run.sites(objective) if objective.epochs else []
    # A site past the head's last depth is of no use, so users who pick their sites get that depth.
    are_picked = bool(sites) and (not objective.recipe.gates or len(sites) < len(backbone.blocks()))
    found = survey(objective, graph, run.budget, cluster, run.verbose, earlier, are_picked)
    objective.hold_out(found.held_keys, found.head_loss)
    if cluster.from_chief(_is_near(found, objective, sites, progress)):
        objective.style = Style.NEAR
        sites = run.sites(objective)
    solver = replace(found.solver, class_weights=objective.class_weights, max_params=run.max_params)
    alone = _judged(solver, found.division, objective, found.reader, run, found.columns)
    if len(alone.scored) >= _LEAST_TO_CALIBRATE and not _is_cross_validated(found, objective):
        alone = replace(alone, solver=_recalibrated(alone))
    reported = found.cross_validated if _is_cross_validated(found, objective) else alone.scored

    config = objective.task_config(sites)
    config.depths, config.solver = list(solver.depths[: solver.chosen.depths]), solver
    record = config.record
    record.steps, record.head_loss = 0, round(min(found.head_loss, 100), 4)
    record.head_score = scores.score(reported) if objective.validates else None
    with run.wrapped.strategy.scope():
        parts = TaskParts(backbone, config)
    head, trained = alone, None
    read = {tensor for step in graph.needed(parts.head_inputs) for tensor in step.inputs}
    parts.drop(parts.structures.keys() - read)  # They lie past the head's last depth.
    drop_sites_over_budget(parts, run.budget)
    worth_trying = cluster.from_chief(has_sites_to_try(parts, found.head_loss))
    if objective.epochs and (worth_trying or objective.given.epochs):
        first = _first_head(alone, found, parts)
        with run.wrapped.strategy.scope():
            start = initialize_classifier(parts, graph, objective, first, found.reader.describe)
        trained, ratios, vectors = run.train(parts, objective, graph, start)
        parts.keep(ratios)
        if parts.structures:
            adapted = _adapted(vectors, objective, found, alone, run)
            wins = _wins(adapted, alone, has_much_data=not found.exhaustive)
            if not objective.recipe.gates or cluster.from_chief(wins):
                head, reported = adapted, adapted.scored
    if head is alone:
        record.activation = [(name, 0.0) for name, _ in record.activation or ()]
        parts.drop(list(parts.structures))

    config.solver, sums = head.solver, head.division.whole
    statistics = found.profile.stored() if found.profile else {}
    task = solved_task(run.wrapped, run.name, parts, sums, statistics)
    logs = {}
    if objective.validates:
        logs = scores.recorded(reported, _calibration(head), parts_of(task).config.record)
    own = scores.logs_of(found.own_scores, _calibration(alone))
    run.conclude(task, trained, objective.epochs, own | {f"val_{k}": v for k, v in logs.items()})
    return task


def _is_near(
    found: Survey,
    objective: ClassificationObjective,
    sites: Sequence[SiteConfig],
    progress: Config | None,
) -> bool:
    """Whether the backbone's output already suits the task, so wide adapters would only harm it."""
    if progress:
        return progress["run"].get("style") == Style.NEAR
    are_wide = bool(sites) and all(site.adapter["kind"] == "wide" for site in sites)
    # The loss of several labels is a mean over them, and so small however far the task is.
    is_easy = not objective.multi_label and found.output_loss < NEAR_LOSS
    return objective.style is Style.FAR and are_wide and bool(is_easy)


def _is_cross_validated(found: Survey, objective: ClassificationObjective) -> bool:
    """Small data is judged on all its samples in turn, rather than on a few."""
    return found.exhaustive and objective.validation_origin is None


def _judged(
    solver: Solver,
    division: Division,
    objective: ClassificationObjective,
    reader: FeatureReader,
    run: Run,
    columns: np.ndarray | slice = slice(None),
) -> _Head:
    """On the user's validation data, or else on the held-out samples."""
    linear = solver.scores(division.train, solver.chosen, objective.backbone.layouts)

    def scored(data: Examples) -> Examples:
        return data.with_x(linear(data.x[:, : len(linear.kernel)]))

    parts = [scored(division.validation)]
    if objective.validation_origin is not None:
        for batch in objective.validation.in_order(reader.batch_size):
            found = reader(batch)[0]
            parts.append(scored(found.with_x(found.x[:, columns])))
        parts = [scores.gathered(Examples.joined(parts), run.cluster)]
    return _Head(solver, division, parts[0])


def _calibration(head: _Head) -> calibration.Calibration:
    return head.solver.chosen.calibration(head.division.train.total)


def _recalibrated(head: _Head) -> Solver:
    found = calibration.honest(head.scored)
    solver = head.solver.sharpened(found.gain / _calibration(head).gain)
    return replace(solver, chosen=solver.chosen._replace(threshold=found.threshold))


def _first_head(head: _Head, found: Survey, parts: TaskParts) -> FirstHead:
    """Sets the centre and scale of the head in training, whose inputs then have a norm of 1."""
    solver, fit = head.solver, head.solver.chosen
    kernel, bias, _ = solver.logits(head.division.train, fit, parts.backbone.layouts)
    centre, scale = (vector[: len(kernel)] for vector in found.normalizer)
    scale = scale / np.float32(fit.depths**0.5)
    parts.head.centre.assign(centre)
    parts.head.scale.assign(scale)
    unscaled = kernel / np.where(scale > 0, scale, np.inf)[:, None]
    logits = Linear(unscaled, np.maximum(bias + centre @ kernel, -100))
    sizes = solver.sizes(parts.backbone.layouts, fit)
    reach = float(np.sum(np.sqrt(sizes)) / len(sizes) ** 0.5)
    return FirstHead(logits, reach, found.head_loss, found.own_loss)


def _adapted(
    vectors: Vectors, objective: ClassificationObjective, found: Survey, alone: _Head, run: Run
) -> _Head:
    """The same head, solved again from features that have passed the adapters."""
    reader = found.reader.through(vectors, len(alone.solver.depths))
    hardware.return_memory()
    reader.show_progress(objective.whole.count, run.verbose)
    (probe,) = reader.read(objective.whole.probe, run.cluster)

    def is_held(keys: Sequence[Hashable], _: Examples) -> np.ndarray:
        return np.array([key in found.held_keys for key in keys], bool)

    division = divide(objective, reader, probe, found.is_held, is_held, run.cluster)
    head = _judged(alone.solver, division, objective, reader, run)
    if not head.scored:
        return head
    if len(head.scored) >= _LEAST_TO_CALIBRATE and not _is_cross_validated(found, objective):
        solver = _recalibrated(head)
    else:  # On the same few samples, the ratio of two gains is far less noisy than either.
        gains = [calibration.least_loss(own.scored).gain for own in (head, alone)]
        solver = head.solver.sharpened(gains[0] / gains[1])
    # Adapters squeeze the scatter of their own samples, and the new gain makes up for that. A task
    # that has outgrown them has mostly other samples.
    return replace(head, solver=replace(solver, general=alone.solver.general))


def _wins(adapted: _Head, alone: _Head, has_much_data: bool) -> bool:
    """In held-out loss. With nothing to judge by, they stay.

    On much data adapters nearly always help, and a few hundred samples often cannot show it. There
    they go only if they are worse by a standard error.
    """
    if len(alone.scored) < 2:
        return True
    ours, theirs = (
        calibration.losses(head.scored, calibration.least_loss(head.scored))
        for head in (adapted, alone)
    )
    weights = alone.scored.weights / (alone.scored.weights.sum() + 1e-30)
    excess = (ours - theirs) @ weights
    error = np.linalg.norm((ours - theirs - excess) * weights)
    return bool(excess < error * has_much_data)
