"""One step of training, shared by `Task.fit` and `learn`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from keras_aen.adapters import regularizers
from keras_aen.adapters.network import Network
from keras_aen.adapters.recipe import Recipe
from keras_aen.aliases import Data, Outputs, Tensor
from keras_aen.backbones.devices.distribution import with_shared_overflow

TRACKED_TERMS = ("task_loss", "lasso", "activation", "price")


@dataclass(frozen=True)
class Result:
    """`terms` describe the global batch. `gradients` are this replica's share, loss-scaled."""

    outputs: Outputs
    terms: dict[str, tf.Tensor]
    ratios: tf.Tensor  # `Rᵃ` of each gated site.
    count: tf.Tensor
    variables: list[keras.Variable]
    gradients: list[tf.Tensor]


def compute_gradients(
    network: Network,
    known: Mapping[int, tf.Tensor],
    task_loss: Callable[[Any], tf.Tensor],
    recipe: Recipe,
    prices: Mapping[int, float],
    scale_loss: Callable[[tf.Tensor], tf.Tensor],
) -> Result:
    """Differentiate the whole loss. `task_loss` is a replica's mean, as Keras scales it."""
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    variables = network.trainable_variables
    tensors = [variable.value for variable in variables]
    local_count = tf.cast(tf.shape(next(iter(known.values())))[0], tf.float32)
    count = _sum_over_replicas(local_count)
    adaptive = recipe.sensitivity if recipe.lasso and len(network.structures) > 1 else None

    # Only the task's own weights are watched, so nothing flows back past its first site.
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(tensors)
        outputs, decisions = network.forward(known, training=True)
        # Keras averages the replicas' means, which is wrong when a last batch splits unevenly.
        loss = tf.cast(task_loss(outputs), tf.float32) * (local_count * replicas / count)
        probed = scale_loss(_top_outputs(outputs) / count if adaptive == "output" else loss)

    shares: Any = 1.0
    if adaptive:
        probed_gradients = _gradients(tape, probed, tensors)
        shares = _lasso_shares(
            _groups(network, recipe), dict(zip(map(id, variables), probed_gradients, strict=True))
        )

    with tape:
        ratios = _activation_ratios(list(decisions.values()), count)
        terms = _regularizers(network, recipe, shares, ratios, [prices[t] for t in decisions])
        # Each replica's ratios carry only its own samples' gradient, but all hold the whole lasso.
        penalty = terms["lasso"] / replicas + terms["activation"] + terms["price"]
        rest = scale_loss(penalty if adaptive == "loss" else penalty + loss)
    gradients = _gradients(tape, rest, tensors)
    if adaptive == "loss":
        gradients = [a + b for a, b in zip(gradients, probed_gradients, strict=True)]

    terms["task_loss"] = _sum_over_replicas(loss)
    terms["open_sites"] = tf.reduce_sum(ratios) + (len(network.structures) - len(decisions))
    return Result(outputs, terms, ratios, count, variables, gradients)


def train_step(
    model: keras.Model,
    network: Network,
    known: Mapping[int, tf.Tensor],
    data: tuple[Data, Data, Data],
    recipe: Recipe,
    prices: Mapping[int, float],
    trackers: Mapping[str, keras.metrics.Mean],
) -> dict[str, tf.Tensor]:
    """Update the network with the optimizer, loss and metrics of `model`, and return the logs."""
    x, y, sample_weight = data
    result = compute_gradients(
        network,
        known,
        lambda outputs: model.compute_loss(x, y, outputs, sample_weight, training=True),
        recipe,
        prices,
        model.optimizer.scale_loss,
    )
    model.optimizer.apply(with_shared_overflow(model.optimizer, result.gradients), result.variables)
    terms = dict(result.terms)
    open_sites = terms.pop("open_sites")
    for name, value in terms.items():
        trackers[name].update_state(value, result.count)
    loss_tracker(model).update_state(tf.add_n(list(terms.values())), result.count)
    logs = model.compute_metrics(x, y, result.outputs, sample_weight)
    if tf.distribute.get_strategy().num_replicas_in_sync > 1:  # A replica sees only its own part.
        logs = tf.distribute.get_replica_context().merge_call(lambda _: model.get_metrics_result())
    return logs | {name: trackers[name].result() for name in terms} | {"open_sites": open_sites}


def replica_mean(losses: tf.Tensor, weights: Tensor) -> tf.Tensor:
    """Of a loss a sample, scaled for replicas as Keras scales its own."""
    losses = losses if weights is None else losses * tf.cast(weights, losses.dtype)
    return tf.reduce_mean(losses) / tf.distribute.get_strategy().num_replicas_in_sync


def loss_tracker(model: keras.Model) -> keras.metrics.Metric:
    return next(metric for metric in model.metrics if metric.name == "loss")


def _groups(network: Network, recipe: Recipe) -> dict[int, list[keras.Variable]]:
    """`Ω` of each site. An adapter that the user froze still has its kernels."""
    return {
        site: (recipe.lasso_all and s.adapter.trainable_weights) or s.adapter.kernels
        for site, s in network.structures.items()
    }


def _regularizers(
    network: Network, recipe: Recipe, shares: Any, ratios: tf.Tensor, prices: Sequence[float]
) -> dict[str, tf.Tensor]:
    terms = dict.fromkeys(("lasso", "activation", "price"), tf.zeros(()))
    groups = {
        site: regularizers.flatten([weight.value for weight in group])
        for site, group in _groups(network, recipe).items()
    }
    if recipe.lasso and groups:
        norms = tf.stack([regularizers.group_norm(group) for group in groups.values()])
        terms["lasso"] = recipe.lasso * tf.reduce_sum(shares * norms)
    if network.gated:
        threshold = recipe.sparsity_threshold
        densities = tf.stack([regularizers.density(groups[t], threshold) for t in network.gated])
        terms["activation"] = recipe.activation * regularizers.activation_loss(densities, ratios)
        terms["price"] = tf.reduce_sum(tf.constant(prices, tf.float32) * ratios)
    return terms


def _activation_ratios(decisions: Sequence[tf.Tensor], count: tf.Tensor) -> tf.Tensor:
    if not decisions:
        return tf.zeros([0])
    local = tf.reduce_sum(tf.stack([tf.cast(d, tf.float32) for d in decisions]), axis=1) / count
    fixed = tf.stop_gradient(local)
    return _sum_over_replicas(fixed) + (local - fixed)


def _lasso_shares(
    weights: Mapping[int, Sequence[keras.Variable]], gradients: Mapping[int, tf.Tensor]
) -> tf.Tensor:
    groups = [
        regularizers.flatten([gradients.get(id(w), tf.zeros(w.shape)) for w in group])
        for group in weights.values()
    ]
    # Summed over replicas before the absolute value, as one device would.
    sensitivities = [tf.reduce_sum(tf.abs(group)) for group in _sum_over_replicas(groups)]
    return regularizers.lasso_weights(tf.stack(sensitivities))


def _top_outputs(outputs: Outputs) -> tf.Tensor:
    """The paper's `y` as a scalar. Probabilities sum to one, so take each sample's largest."""
    tops = [tf.reduce_max(tf.cast(y, tf.float32), axis=-1) for y in keras.tree.flatten(outputs)]
    return tf.add_n([tf.reduce_sum(top) for top in tops])


def _gradients(tape: tf.GradientTape, target: tf.Tensor, tensors: list[Any]) -> list[tf.Tensor]:
    return tape.gradient(target, tensors, unconnected_gradients=tf.UnconnectedGradients.ZERO)


def _sum_over_replicas(value: Any) -> Any:
    if tf.distribute.get_strategy().num_replicas_in_sync == 1:
        return value
    return tf.distribute.get_replica_context().all_reduce(tf.distribute.ReduceOp.SUM, value)
