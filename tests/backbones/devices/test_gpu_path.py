"""What a GPU would be given, run on the CPU. The checks of examples/check_gpu.py are most of it."""

import importlib
import threading

import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.eager import context
from tensorflow.python.framework import config

import keras_aen
from keras_aen.backbones.devices import xla
from keras_aen.detection.neck import Neck
from tests.backbones.devices.gpu import as_if_one_gpu
from tests.toys import convnet, own_flags


@pytest.fixture(scope="module")
def example():
    with own_flags():
        yield importlib.import_module("examples.check_gpu")


@pytest.fixture(autouse=True)
def _one_gpu():
    with as_if_one_gpu():
        yield
    config.disable_op_determinism()


@pytest.mark.parametrize(
    "only", ["overflow", "fallback", "labels", "last device", "host reads", "determinism"]
)
def test_the_examples_checks_pass(example, capsys, monkeypatch, mirrored, only):
    monkeypatch.setattr(example, "mirrored", lambda: mirrored)
    assert example.run_checks(only) == 0
    assert capsys.readouterr().out.startswith("ok")


def test_xla_is_chosen_as_keras_would():
    plain, nested = keras.layers.ReLU(), keras.layers.Pipeline([keras.layers.RandomRotation(0.1)])
    cases = [(1, [plain]), (2, [plain]), (1, [plain, nested])]
    assert [xla.choose_xla("auto", *case) for case in cases] == [True, False, False]
    for front, expected in ((plain, True), (nested, False)):
        model = keras_aen.wrap(keras.Sequential([keras.Input((12, 12, 3)), front, convnet()]))
        task = model.add_task("t", 2)
        task.compile("sgd", "sparse_categorical_crossentropy")
        assert task.jit_compile == expected
    tf.config.experimental.enable_op_determinism()
    assert not xla.choose_xla("auto", 1, [plain])


def test_our_saved_backbone_predicts(tmp_path):
    keras_aen.backbones.wrn28_4(8).save(tmp_path / "b.keras")
    loaded = keras.saving.load_model(tmp_path / "b.keras")
    assert loaded.predict(np.ones((2, 9, 9, 3)), verbose=0).shape == (2, 1, 1, 256)


def test_a_detectors_racing_gradients_stay_on_the_cpu_under_determinism():
    tf.config.experimental.enable_op_determinism()
    neck, maps = Neck(8, 2, 0), [tf.ones((1, 7, 7, 4)), tf.ones((1, 4, 4, 4))]
    neck.build([x.shape for x in maps])

    @tf.function(autograph=False)
    def step():
        with tf.GradientTape() as tape:
            tape.watch(maps)
            y = neck.for_boxes(neck(maps), tf.constant([[[0.1, 0.1, 0.9, 0.8]]]))
        return tape.gradient(y, maps)

    racing = {"ResizeNearestNeighborGrad", "SparseTensorDenseMatMul", "CropAndResizeGradImage"}
    operations = step.get_concrete_function().graph.get_operations()
    assert {op.device for op in operations if op.type in racing} == {"/device:CPU:0"}


def test_arithmetic_is_left_as_written_in_a_step_and_nowhere_else():
    def rewrites():
        options = context.context().function_call_options.config_proto_serialized
        rewriter = tf.compat.v1.ConfigProto.FromString(options).graph_options.rewrite_options
        return rewriter.arithmetic_optimization != rewriter.OFF

    def step(x):
        (other := threading.Thread(target=lambda: elsewhere.append(rewrites()))).start()
        other.join()
        return tf.exp(x) - 1  # Rewritten, this becomes `expm1`, which is not 0.

    elsewhere, x = [], tf.constant(1e-10)
    assert xla.TracedStep(step, tf.distribute.get_strategy(), False)(x) == 0
    assert tf.function(step, autograph=False)(x) > 0
    assert elsewhere == [True, True]
