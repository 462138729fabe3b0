import contextlib
import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# Each worker has one core. More threads would spin on the other worker's.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")

import keras
import pytest
import tensorflow as tf
from hypothesis import settings

import keras_aen
from tests.backbones.devices.gpu import as_if_one_gpu
from tests.detection.shapes import TWO_SITES, backbone, first_lesson
from tests.toys import EVERY_SITE, SURE, colours, convnet, far, stripes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

tf.config.set_visible_devices([], "GPU")
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
keras.config.disable_traceback_filtering()
tf.debugging.disable_traceback_filtering()


def pytest_addoption(parser):
    parser.addoption("--xla", action="store_true", help="choose XLA wherever a GPU would get it")


def pytest_collection_finish():
    gc.freeze()  # The modules live to the end, so no collection needs to walk them.


@pytest.fixture(scope="session", autouse=True)
def _xla_if_asked(request):
    with as_if_one_gpu() if request.config.getoption("--xla") else contextlib.nullcontext():
        yield


@pytest.fixture(scope="session")
def learned():
    """Two finished tasks, one with adapters and one with none. Tests must leave it as it is."""
    model = keras_aen.wrap(convnet())
    model.learn("stripes", *stripes(), epochs=8, recipe=EVERY_SITE, seed=0, verbose=0)
    x, y = colours()
    model.learn("org/v0.6 猫", x, y + 5, epochs=1, seed=0, verbose=0)
    return model


@pytest.fixture(scope="session")
def widened():
    """A task whose adapters the default recipe kept."""
    model = keras_aen.wrap(convnet())
    model.learn("far", *far(), **SURE)
    return model


@pytest.fixture
def model():
    return keras_aen.wrap(convnet())


@pytest.fixture(scope="session")
def mirrored():
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


@pytest.fixture(scope="session")
def shapes_model():
    """A detector of red and blue rectangles. Tests must leave it as it is."""
    model = keras_aen.wrap(backbone())
    options = {"epochs": 20, "recipe": TWO_SITES, "seed": 0, "verbose": 0}
    model.learn("shapes", *first_lesson(), source="first", **options)
    return model
