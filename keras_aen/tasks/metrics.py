"""The Keras metrics of tags and of numbers."""

import keras
import tensorflow as tf

from keras_aen.aliases import Config, Tensor

_BINS = 4096
_MOST_LOGIT = 16.0  # Beyond it, float32 cannot tell a probability from 1.


@keras.saving.register_keras_serializable("keras_aen")
class MeanAveragePrecision(keras.metrics.Metric):
    """Average precision as scikit-learn defines it, averaged over the classes that occur.

    Scores are counted in fine bins of their logit, so memory does not grow with the data.
    `keras.metrics.AUC` bins the probability, which ties confident scores, and it counts a class
    that does not occur as 0.

    Args:
        classes: The number of columns.
    """

    def __init__(self, classes: int, name: str = "mAP", dtype: str = "float32") -> None:
        super().__init__(name=name, dtype=dtype)
        self.classes = classes
        self._direction = "up"  # Keras's callbacks read this.
        self.positives = self.add_variable((classes, _BINS), "zeros", name="positives")
        self.totals = self.add_variable((classes, _BINS), "zeros", name="totals")

    def update_state(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor = None) -> None:
        truth, scores = tf.cast(y_true, self.dtype), tf.cast(y_pred, self.dtype)
        logits = tf.math.log(scores) - tf.math.log1p(-scores)
        rank = tf.clip_by_value(0.5 - logits / (2 * _MOST_LOGIT), 0, 1)  # The best come first.
        bins = tf.cast(rank * (_BINS - 1), tf.int32) + tf.range(self.classes) * _BINS
        weights = tf.ones_like(truth)
        if sample_weight is not None:
            weights *= tf.reshape(tf.cast(sample_weight, self.dtype), (-1, 1))
        for counts, added in ((self.positives, truth * weights), (self.totals, weights)):
            sums = tf.math.unsorted_segment_sum(added, bins, self.classes * _BINS)
            counts.assign_add(tf.reshape(sums, counts.shape))

    def result(self) -> Tensor:
        divide = tf.math.divide_no_nan
        found = tf.cumsum(self.positives, axis=1)
        precision = divide(found, tf.cumsum(self.totals, axis=1))
        each = divide(tf.reduce_sum(precision * self.positives, axis=1), found[:, -1])
        return divide(tf.reduce_sum(each), tf.reduce_sum(tf.sign(found[:, -1])))

    def get_config(self) -> Config:
        return super().get_config() | {"classes": self.classes}


@keras.saving.register_keras_serializable("keras_aen")
class RSquared(keras.metrics.Metric):
    """The share of the targets' variance that the predictions explain.

    `keras.metrics.R2Score` takes only rows, and its float32 sums cancel on targets such as years.
    """

    def __init__(self, name: str = "r2", dtype: str = "float32") -> None:
        super().__init__(name=name, dtype=dtype)
        self._direction = "up"
        self.sums = self.add_variable((4,), "zeros", dtype="float64", name="sums")

    def update_state(self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor = None) -> None:
        truth = tf.reshape(tf.cast(y_true, tf.float64), [-1])
        errors = tf.reshape(tf.cast(y_pred, tf.float64), [-1]) - truth
        terms = tf.stack([tf.ones_like(truth), truth, truth**2, errors**2])
        if sample_weight is not None:
            terms *= tf.reshape(tf.cast(sample_weight, tf.float64), [-1])
        self.sums.assign_add(tf.reduce_sum(terms, axis=1))

    def result(self) -> Tensor:
        weight, total, squares, errors = tf.unstack(self.sums.value)
        scatter = squares - tf.math.divide_no_nan(total**2, weight)
        return tf.cast(tf.math.divide_no_nan(scatter - errors, scatter), self.dtype)
