import numpy as np
import pytest
import tensorflow as tf
from safetensors.numpy import save_file

import keras_aen
from keras_aen.backbones import base_task_optimizer, resnet18, resnet50, seresnet50, wrn28_4
from keras_aen.backbones.graph.fast.resize import MatrixResize
from keras_aen.backbones.timm_weights import TIMM_NAMES


@pytest.fixture(scope="module")
def network():
    return resnet18(112, weights=None, include_top=True)


def test_the_sizes_are_the_published_ones(network):
    def trained(model):
        return sum(np.prod(w.shape) for w in model.weights if not w.name.startswith("moving"))

    assert trained(network) == 11_689_512
    assert trained(resnet50(None, weights=None, include_top=True)) == 25_557_032
    model = keras_aen.wrap(network)
    assert len(model.sites) == 17
    assert model._wrapped.backbone.macs(((112, 112, 3),)) == pytest.approx(488.6e6, rel=0.01)


@pytest.mark.parametrize("size", [(32, 32), (150, 301), (1, 7)])
def test_matrix_resizing_equals_tensorflows(network, size):
    x = np.random.default_rng(0).uniform(0, 255, (2, *size, 3)).astype("float32")
    expected = tf.image.resize(x, (112, 112), "bicubic", antialias=True)
    np.testing.assert_allclose(MatrixResize(network.get_layer("resize"))(x), expected, atol=0.02)


def test_weights_come_from_a_local_file(network, tmp_path):
    stored = {
        f"{layer.name.replace('_', '.')}.{TIMM_NAMES[w.name]}": np.ascontiguousarray(
            w.numpy().transpose(3, 2, 0, 1) if len(w.shape) == 4 else w.numpy().T
        )
        for layer in network.layers
        for w in layer.weights
    }
    save_file(stored, path := tmp_path / "model.safetensors")
    np.testing.assert_equal(resnet18(32, path, True).get_weights(), network.get_weights())
    save_file(stored | {"layer1.2.bn1.bias": np.ones(64, "float32")}, path)  # ResNet-34 has it.
    with pytest.raises(ValueError, match="weights of another model"):
        resnet18(32, path)
    path.write_bytes(path.read_bytes()[:99_999])
    with pytest.raises(ValueError, match="truncated"):
        resnet18(32, path)


def test_the_papers_other_backbones():
    excited = seresnet50(None, weights=None, include_top=True)
    assert sum(np.prod(w.shape) for w in excited.trainable_weights) == 28_088_024
    wide = wrn28_4(64)
    assert wide.output.shape == (None, 8, 8, 256)
    assert len(keras_aen.wrap(wide).sites) == 25


def test_the_base_rate_falls_every_35_of_150_epochs():
    for epochs in (150, 30):
        optimizer, rates = base_task_optimizer(1500 // epochs, epochs), []
        for step in (0, 349, 350, 1499):
            optimizer.iterations.assign(step)
            rates.append(float(optimizer.learning_rate))
        assert rates == pytest.approx([0.1, 0.1, 0.01, 1e-5])
