import shutil

import pytest

import keras_aen
from tests.toys import ONE_PASS, colours, convnet, stripes


@pytest.fixture(scope="package")
def original(tmp_path_factory):
    store = keras_aen.Store(tmp_path_factory.mktemp("store"))
    store.learn("tints", *colours(), backbone=convnet(), **ONE_PASS)
    store.learn("stripes", *stripes(40), **ONE_PASS)
    return store.path


@pytest.fixture
def store(original, tmp_path):
    return keras_aen.Store(shutil.copytree(original, tmp_path / "store"))
