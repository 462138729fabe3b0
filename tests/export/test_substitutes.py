import numpy as np
import onnxruntime
import pytest
import tensorflow as tf

import keras_aen
from keras_aen.export import substitutes
from keras_aen.export.portable import portable
from tests.detection.shapes import SMALL, backbone, scenes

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


def test_onnx_finds_the_boxes_of_predict(tmp_path):
    model = keras_aen.wrap(backbone())
    task = model.learn("t", *scenes(), epochs=2, recipe=SMALL, seed=0, verbose=0)
    with pytest.raises(ValueError, match="not to LiteRT"):
        model.export(tmp_path / "m.tflite", "litert")
    model.export(tmp_path / "m.onnx", "onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    for images in (scenes(3, seed=1)[0], scenes(3, seed=1, size=(41, 97))[0][2:]):
        expected = model.predict(images, task="t", verbose=0)
        names = ["boxes", "scores", "labels", "count"]
        boxes, scores, labels, counts = session.run(names, {"images": np.float32(images)})
        assert counts.tolist() == [len(each) for each in expected["boxes"]]
        assert counts.any()
        for row, count in enumerate(counts):
            np.testing.assert_allclose(scores[row, :count], expected["scores"][row], atol=1e-4)
            # Boxes of equal scores may come in another order.
            for box, label in zip(boxes[row, :count], labels[row, :count], strict=True):
                alike = expected["boxes"][row][expected["labels"][row] == task.classes[label]]
                assert np.abs(alike - box).max(axis=1).min() < 0.05
