import numpy as np
import pytest
import tensorflow as tf

from keras_aen.export import substitutes
from keras_aen.export.portable import portable

X = np.random.default_rng(0).normal(size=(2, 8, 6, 3)).astype("float32")
BOXES = np.float32([[0, 0, 1, 1], [0.1, 0.3, 0.6, 0.5], [-0.2, 0.4, 0.7, 1.3]])


@pytest.mark.parametrize(
    "compute",
    [
        lambda x: tf.image.crop_and_resize(x, BOXES, [1, 0, 1], (3, 4)),
        lambda x: tf.pad(x, ((0, 0), (1, 2), (3, 0), (0, 0)), "SYMMETRIC"),
        lambda x: tf.image.resize(x, (15, 4), "nearest"),
    ],
)
def test_a_substitute_gives_what_tensorflow_does(compute):
    function = tf.function(lambda x: compute(x), [tf.TensorSpec((None, None, None, 3))])
    rewritten = portable(function, substitutes.FOR_ONNX)
    kinds = {op.type for op in rewritten.get_concrete_function().graph.get_operations()}
    assert not kinds & substitutes.FOR_ONNX.keys()
    np.testing.assert_allclose(rewritten(X), function(X), atol=1e-5)
