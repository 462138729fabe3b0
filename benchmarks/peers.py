"""The usual ways to learn a sequence of tasks, each with one head a task."""

import math
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf

from benchmarks.photos import Pairs
from keras_aen.adapters.training.optimizer import Rate, ScaledAdam
from keras_aen.backbones import resnet18
from keras_aen.data.feeds.jitter import jittered

HEAD_RATE = 5e-3


@dataclass(frozen=True)
class Setting:
    image_size: int
    epochs: int
    batch_size: int
    tasks: int = 5
    classes: int = 2
    flip: bool = True
    jitter: bool = False
    label_smoothing: float = 0.0


def trainable_resnet18(image_size: int) -> keras.Model:
    """ResNet-18 with its 2×2 maps padded by hand, which computes the same.

    Without this, oneDNN on an AVX2 processor takes a slow path for the kernels' gradients, and
    our peers would be ten times slower than they need be.
    """

    def call(layer: keras.Layer, x: keras.KerasTensor, **_: object) -> keras.KerasTensor:
        if isinstance(layer, keras.layers.Conv2D) and x.shape[1] < layer.kernel_size[0]:
            layer.padding = "valid"
            x = keras.layers.ZeroPadding2D(1)(x)
        return layer(x)

    return keras.models.clone_model(resnet18(image_size), None, lambda op: op, call)


class FineTuning:
    """Trains the whole backbone on each task in turn, with flips, warm-up and cosine decay."""

    def __init__(self, setting: Setting, rate: float, strength: float = 0.0) -> None:
        keras.utils.set_random_seed(0)
        self.setting, self.rate, self.strength = setting, rate, strength
        self.backbone = trainable_resnet18(setting.image_size)
        self.heads = keras.layers.Dense(setting.tasks * setting.classes, kernel_initializer="zeros")
        self.heads.build((None, self.backbone.output.shape[-1]))
        self.variables = self.tuned() + self.heads.trainable_variables
        # New heads learn at one rate, whatever suits the backbone. This Adam is the quicker one.
        rates = {id(variable): Rate(HEAD_RATE / rate) for variable in self.heads.weights}
        self.optimizer = ScaledAdam(rates, lambda _: 1.0, learning_rate=rate)
        self.optimizer.build(self.variables)
        self.step = tf.function(self._step, reduce_retracing=True)
        self.infer = tf.function(self.logits, reduce_retracing=True)

    def tuned(self) -> list[keras.Variable]:
        return self.backbone.trainable_variables

    def added_params(self, task: int) -> int:
        return self.heads.count_params() // self.setting.tasks

    def logits(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        features = tf.reduce_mean(self.backbone(x, training=training), (1, 2))
        return tf.reshape(self.heads(features), (-1, self.setting.tasks, self.setting.classes))

    def penalty(self, x: tf.Tensor, logits: tf.Tensor, tasks: tf.Tensor) -> tf.Tensor:
        return tf.zeros(())

    def learn(self, task: int | np.ndarray, data: Pairs) -> None:
        """`task` may give each image its own task, for joint training."""
        x, y = data
        tasks, size = np.broadcast_to(task, y.shape), self.setting.batch_size
        random = np.random.default_rng(0)
        order = np.concatenate([random.permutation(len(y)) for _ in range(self.setting.epochs)])
        batches = order[: len(order) // size * size].reshape(-1, size)
        for variable in self.optimizer.variables:
            variable.assign(tf.zeros_like(variable))
        for step, batch in enumerate(batches):
            warmup = (step + 1) / max(len(batches) // 10, 1)
            decay = 0.5 + 0.5 * math.cos(math.pi * step / len(batches))
            self.optimizer.learning_rate = self.rate * min(warmup, decay)
            flip = random.random(size)[:, None, None, None] < 0.5 * self.setting.flip
            images = np.where(flip, x[batch, :, ::-1], x[batch]).astype("float32")
            images = jittered(images, False, random) if self.setting.jitter else images
            self.step(images, y[batch], tasks[batch])

    def accuracy(self, task: int, data: Pairs) -> float:
        x, y = data
        logits = [self.infer(x[i : i + 100].astype("float32")) for i in range(0, len(x), 100)]
        return float(np.mean(np.concatenate(logits)[:, task].argmax(-1) == y))

    def _step(self, x: tf.Tensor, y: tf.Tensor, tasks: tf.Tensor) -> None:
        with tf.GradientTape() as tape:
            logits = self.logits(x, training=True)
            own = tf.gather(logits, tasks, batch_dims=1)
            loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(y, own))
            if smoothing := self.setting.label_smoothing:
                loss += smoothing * (-tf.reduce_mean(tf.nn.log_softmax(own)) - loss)
            loss += self.strength * self.penalty(x, logits, tasks)
        self.optimizer.apply(tape.gradient(loss, self.variables), self.variables)


class OnlineEWC(FineTuning):
    """Holds weights near their last values, by a running sum of the diagonal Fisher information."""

    def __init__(self, setting: Setting, rate: float, strength: float) -> None:
        super().__init__(setting, rate, strength)
        self.anchors = [tf.Variable(v.value, trainable=False) for v in self.tuned()]
        self.fisher = [tf.Variable(tf.zeros(v.shape), trainable=False) for v in self.tuned()]
        self.accumulate = tf.function(self._accumulate)

    def penalty(self, x: tf.Tensor, logits: tf.Tensor, tasks: tf.Tensor) -> tf.Tensor:
        parts = zip(self.tuned(), self.anchors, self.fisher, strict=True)
        return tf.add_n([tf.reduce_sum(f * tf.square(v - a)) for v, a, f in parts]) / 2

    def learn(self, task: int | np.ndarray, data: Pairs) -> None:
        super().learn(task, data)
        batches = data[0][:256].reshape(-1, 16, *data[0].shape[1:]).astype("float32")
        for batch in batches:
            self.accumulate(batch, tf.constant(task), tf.constant(1 / (16 * len(batches))))
        for variable, anchor in zip(self.tuned(), self.anchors, strict=True):
            anchor.assign(variable)

    def _accumulate(self, x: tf.Tensor, task: tf.Tensor, share: tf.Tensor) -> None:
        # With labels drawn from the model, the samples' gradients are uncorrelated, so the
        # square of their sum estimates the sum of their squares.
        with tf.GradientTape() as tape:
            logits = self.logits(x)[:, task]
            drawn = tf.random.categorical(logits, 1)[:, 0]
            loss = tf.reduce_sum(tf.nn.sparse_softmax_cross_entropy_with_logits(drawn, logits))
        for fisher, gradient in zip(self.fisher, tape.gradient(loss, self.tuned()), strict=True):
            fisher.assign_add(share * tf.square(gradient))


class LwF(FineTuning):
    """Keeps the earlier heads' outputs on the new task's images, at temperature 2."""

    def __init__(self, setting: Setting, rate: float, strength: float) -> None:
        super().__init__(setting, rate, strength)
        self.teacher = FineTuning(setting, rate)
        self.learned = tf.Variable(0, trainable=False)

    def logits(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        # Earlier heads stay fixed: at a new head's rate, other tasks' images would overwrite them.
        old = tf.range(self.heads.units) < self.learned * self.setting.classes
        kernel, bias = (tf.where(old, tf.stop_gradient(w.value), w) for w in self.heads.weights)
        features = tf.reduce_mean(self.backbone(x, training=training), (1, 2))
        return tf.reshape(features @ kernel + bias, (-1, self.setting.tasks, self.setting.classes))

    def penalty(self, x: tf.Tensor, logits: tf.Tensor, tasks: tf.Tensor) -> tf.Tensor:
        targets = tf.stop_gradient(tf.nn.softmax(self.teacher.logits(x) / 2))
        losses = tf.nn.softmax_cross_entropy_with_logits(targets, logits / 2)
        return tf.reduce_sum(tf.reduce_mean(losses, 0)[: tasks[0]])

    def learn(self, task: int | np.ndarray, data: Pairs) -> None:
        super().learn(task, data)
        self.teacher.backbone.set_weights(self.backbone.get_weights())
        self.teacher.heads.set_weights(self.heads.get_weights())
        self.learned.assign_add(1)


class LoRA(FineTuning):
    """Keras's low-rank updates of every kernel. Batch norm's statistics follow the task too."""

    def __init__(self, setting: Setting, rate: float, least_params: int) -> None:
        self.least_params = least_params
        super().__init__(setting, rate)

    def tuned(self) -> list[keras.Variable]:
        convs = [layer for layer in self.backbone.layers if isinstance(layer, keras.layers.Conv2D)]
        a_rank = sum(math.prod(conv.kernel.shape[:-1]) + conv.filters for conv in convs)
        rank = max(math.ceil((self.least_params - self.heads.count_params()) / a_rank), 1)
        for conv in convs:
            conv.enable_lora(rank)
        return [variable for conv in convs for variable in conv.trainable_variables]

    def added_params(self, task: int) -> int:
        statistics = [v for v in self.backbone.weights if v.name.startswith("moving")]
        return sum(math.prod(v.shape) for v in (*self.variables, *statistics))


class BatchNormAdaptation(FineTuning):
    """Gives each task its own scales, offsets and statistics."""

    def __init__(self, setting: Setting, rate: float) -> None:
        super().__init__(setting, rate)
        self.norms = [v for v in self.backbone.weights if v.name != "kernel"]
        self.stored = {-1: [v.numpy() for v in self.norms]}

    def tuned(self) -> list[keras.Variable]:
        return [v for v in self.backbone.trainable_variables if v.name != "kernel"]

    def added_params(self, task: int) -> int:
        return super().added_params(task) + sum(value.size for value in self.stored[task])

    def learn(self, task: int | np.ndarray, data: Pairs) -> None:
        self._restore(-1)
        super().learn(task, data)
        self.stored[int(task)] = [v.numpy() for v in self.norms]

    def accuracy(self, task: int, data: Pairs) -> float:
        self._restore(task)
        return super().accuracy(task, data)

    def _restore(self, task: int) -> None:
        for variable, value in zip(self.norms, self.stored[task], strict=True):
            variable.assign(value)
