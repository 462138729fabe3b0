"""What differs under a `tf.distribute` strategy, including all workarounds for Keras's `fit`."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import safetensors.numpy
import tensorflow as tf

from keras_aen.aliases import Json, Logs, Outputs, Tensor

Arrays = Mapping[str, np.ndarray]


class Cluster:
    """The workers of a strategy. With one worker, every exchange is a no-op."""

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        self.strategy = strategy
        self.replicas = strategy.num_replicas_in_sync
        self.local_replicas, self.rank = 1, 0
        if self.replicas > 1:
            identities = strategy.experimental_local_results(
                strategy.experimental_distribute_values_from_function(
                    lambda context: tf.constant(context.replica_id_in_sync_group)
                )
            )
            self.local_replicas = len(identities)
            self.rank = int(identities[0]) // self.local_replicas
        self.workers = self.replicas // self.local_replicas
        signature = [tf.TensorSpec([None], tf.int64)]
        self._exchange = tf.function(self._all_gather, signature, autograph=False)

    @property
    def is_chief(self) -> bool:
        return self.rank == 0

    def split(self, batch: Outputs) -> Outputs:
        """Deal this worker's batch out to its replicas."""
        if self.replicas == 1:
            return batch

        def part(context: tf.distribute.experimental.ValueContext) -> Outputs:
            start = context.replica_id_in_sync_group % self.local_replicas
            return tf.nest.map_structure(
                lambda x: tf.convert_to_tensor(x[start :: self.local_replicas]), batch
            )

        return self.strategy.experimental_distribute_values_from_function(part)

    def gather(self, value: Json) -> list[Json]:
        """Every worker's `value`, which must suit JSON. The chief's comes first."""
        if self.workers == 1:
            return [value]
        return [json.loads(data) for data in self.gather_bytes(json.dumps(value).encode())]

    def from_chief(self, value: Json) -> Json:
        """The chief decides: every worker gets its `value`, which must suit JSON."""
        return self.gather(value)[0]

    def arrays_from_chief(self, arrays: Arrays) -> Arrays:
        return self.gather_arrays(arrays)[0]

    def gather_arrays(self, arrays: Arrays) -> list[Arrays]:
        if self.workers == 1:
            return [arrays]
        data = safetensors.numpy.save({k: np.array(v, order="C") for k, v in arrays.items()})
        return [safetensors.numpy.load(data) for data in self.gather_bytes(data)]

    def gather_bytes(self, data: bytes) -> list[bytes]:
        if self.workers == 1:
            return [data]
        padded = np.frombuffer(data + bytes(-len(data) % 8), "<i8")
        message = np.concatenate([[len(data)], padded]).astype("<i8")

        words, messages = self._exchange(message).numpy(), []
        while len(words):
            end = 1 - (-words[0] // 8)
            messages.append(words[1:end].tobytes()[: words[0]])
            words = words[end:]
        return messages[:: self.local_replicas]

    def _all_gather(self, message: tf.Tensor) -> tf.Tensor:
        def in_replica(message: tf.Tensor) -> tf.Tensor:
            context = tf.distribute.get_replica_context()
            is_first = tf.equal(context.replica_id_in_sync_group % self.local_replicas, 0)
            empty = tf.zeros([1], tf.int64)
            return context.all_gather(tf.cond(is_first, lambda: message, lambda: empty), axis=0)

        return self.strategy.experimental_local_results(self.strategy.run(in_replica, (message,)))[
            0
        ]


@functools.lru_cache(maxsize=4)
def cluster_of(strategy: tf.distribute.Strategy) -> Cluster:
    """Shared, so that its exchange is traced once."""
    return Cluster(strategy)


def with_shared_overflow(optimizer: keras.Optimizer, gradients: list[Tensor]) -> list[Tensor]:
    """Keras's loss scaling asks only the first replica whether to skip a step, so tell them all."""
    replica = tf.distribute.get_replica_context()
    is_scaled = isinstance(optimizer, keras.optimizers.LossScaleOptimizer)
    if not is_scaled or replica.num_replicas_in_sync == 1 or not gradients:
        return gradients
    finite = [tf.reduce_all(tf.math.is_finite(tf.convert_to_tensor(g))) for g in gradients]
    overflows = replica.all_reduce("SUM", tf.cast(~tf.reduce_all(finite), tf.float32))
    first = tf.convert_to_tensor(gradients[0])
    return [tf.where(overflows > 0, tf.constant(np.nan, first.dtype), first), *gradients[1:]]


class MultiWorkerFit(keras.Model):
    """Makes Keras's own `fit` and `evaluate` work under `MultiWorkerMirroredStrategy`."""

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        # The one private hook of Keras that we override. To find the shapes, Keras reads batches,
        # which a one-pass source then lacks. It also averages them, which fails across workers.
        if iterator is not None and self._distribute_strategy is not None:
            dataset = iterator.data_adapter.get_tf_dataset()
            if isinstance(dataset, tf.data.Dataset):
                data_batch = dataset.element_spec
            else:  # The user has distributed it. One replica's batch will do.
                data_batch = self.distribute_strategy.experimental_local_results(
                    next(iter(dataset))
                )[0]
            iterator = None
        super()._maybe_symbolic_build(iterator=iterator, data_batch=data_batch)

    def reducible_logs(self, logs: Logs) -> Logs:
        """Across workers Keras averages logs over their first axis, which scalars lack."""
        if isinstance(self.distribute_strategy, tf.distribute.MultiWorkerMirroredStrategy):
            return {name: tf.expand_dims(value, 0) for name, value in logs.items()}
        return logs
