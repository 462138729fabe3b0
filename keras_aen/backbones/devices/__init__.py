"""Precision, XLA and `tf.distribute` strategies."""
