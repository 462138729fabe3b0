import json

import keras
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import keras_aen
from tests.toys import HEAD_ALONE, QUICK, colours, convnet


@pytest.fixture
def path(learned, tmp_path):
    learned.save_task("stripes", tmp_path / "task.safetensors")
    return tmp_path / "task.safetensors"


def test_a_task_travels_whole(learned, model, path):
    task, original = model.load_task(path), learned["stripes"]
    for name in (
        "classes",
        "recipe",
        "active_sites",
        "added_params",
        "added_macs",
        "routing_bytes",
    ):
        assert getattr(task, name) == getattr(original, name)
    with pytest.raises(ValueError, match="already exists"):
        model.load_task(path)


def test_a_file_is_little_more_than_its_weights_and_statistics(tmp_path):
    model = keras_aen.wrap(convnet(widths=(512,)))
    task = model.learn("t", *colours(150), recipe=HEAD_ALONE, **QUICK)
    model.save_task("t", tmp_path / "t")
    assert (tmp_path / "t").stat().st_size <= 1.1 * (4 * task.added_params + task.routing_bytes)


def test_another_backbone_of_the_same_shape_is_refused(path):
    nudged, rescaled = convnet(), convnet()
    nudged.get_layer("norm1").moving_mean.assign_add(np.eye(16)[3] * 1e-3)
    next(x for x in rescaled.layers if isinstance(x, keras.layers.Rescaling)).offset = -1.0
    for backbone in (convnet(seed=1), nudged, rescaled):
        with pytest.raises(ValueError, match="another backbone"):
            keras_aen.wrap(backbone).load_task(path)


def test_bad_files_are_named(model, path):
    content, arrays = path.read_bytes(), load_file(path)
    with safe_open(path, "numpy") as file:
        header = json.loads(file.metadata()["keras_aen"])
    newer = {"keras_aen": json.dumps(header | {"format_version": 99})}
    for spoil, message in (
        (lambda: path.write_bytes(content[:-5]), "truncated"),
        (lambda: path.write_bytes(content[:-1] + bytes([content[-1] ^ 1])), "checksum"),
        (lambda: save_file(arrays, path), "not a task"),
        (lambda: save_file(arrays, path, newer), "Upgrade"),
    ):
        spoil()
        with pytest.raises(ValueError, match=message):
            model.load_task(path)
    assert model.tasks == []


def test_a_wide_quadratic_term_takes_a_byte_a_weight_and_comes_back_exactly(tmp_path):
    random, y = np.random.default_rng(0), np.arange(400) % 2
    spread = 9 * random.normal(size=(400, 1)) * random.normal(size=(2, 1100))[y]
    x = (spread + random.normal(size=(400, 1100))).astype("float32")
    backbone = keras.Sequential([keras.Input((1100,)), keras.layers.Dense(1100)])
    model, other = keras_aen.wrap(backbone), keras_aen.wrap(backbone)
    model.learn("t", x[:300], y[:300], epochs=0, seed=0, verbose=0)
    model.save_task("t", path := tmp_path / "t.safetensors")
    assert load_file(path)["head/2"].dtype == "int8"
    other.load_task(path)
    found = other.predict(x[300:], task="t", verbose=0)
    np.testing.assert_array_equal(found, model.predict(x[300:], task="t", verbose=0))
    assert np.mean(found.argmax(axis=1) == y[300:]) > 0.8
