import csv
import io
from dataclasses import replace
from functools import partial

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_aen
from keras_aen.cli.main import main
from keras_aen.detection import FasterRCNN
from keras_aen.files.store_folder import StoreFolder
from keras_aen.model import sibling_of
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.task import parts_of
from tests.detection.shapes import SMALL, TWO_SITES, backbone, scenes, write_voc
from tests.toys import ONE_PASS, assert_same_task, colours, convnet, run_python

UNSEEN = scenes(16, seed=1)


def found_by(detector, x=UNSEEN[0][:4]):
    return detector.predict(x, verbose=0)


@pytest.fixture(scope="module")
def taught(shapes_model):
    model = sibling_of(shapes_model, {"shapes": shapes_model["shapes"]})
    model.first_boxes = lambda boxes=found_by(model["shapes"]): boxes  # noqa: B008
    model.learn("tints", *colours(), **ONE_PASS)
    return model


@pytest.fixture(scope="module")
def detector():
    keras.utils.set_random_seed(0)
    detector = FasterRCNN(backbone(), ["red", "blue"], 64, width=16, proposals=32)
    detector.compile(keras.optimizers.Adam(2e-3))
    detector.fit(*scenes(), epochs=19, verbose=0)
    detector.fit(*scenes(), validation_data=UNSEEN, verbose=0)
    return detector


def test_it_finds_boxes_in_each_images_own_pixels(taught):
    assert taught["shapes"].classes == ["blue", "red"]
    assert taught["shapes"].history.history["val_mAP50"][-1] > 0.5
    pairs = [scenes(4, 2, size=size) for size in ((64, 64), (50, 90), (200, 150))]
    images, entries = ([item for pair in pairs for item in pair[i]] for i in (0, 1))
    scores = taught.evaluate(images, entries, task="shapes", return_dict=True, verbose=0)
    assert 0.3 < scores["mAP"] < scores["mAP50"] <= 1
    assert min(scores["mAP50"], scores["mAP50_voc07"]) > 0.8
    found = taught.predict(images, task="shapes", verbose=0, draw=True)
    assert found["labels"][9][0] == entries[9]["labels"][0]
    np.testing.assert_allclose(found["boxes"][9][0], entries[9]["boxes"][0], atol=15)
    assert found["images"][9].shape == images[9].shape
    assert (found["images"][9] != images[9]).any()


def test_it_lives_beside_a_classifier(taught):
    x = UNSEEN[0][:4]
    np.testing.assert_equal(found_by(taught["shapes"]), taught.first_boxes())
    both, padded = taught.predict(x, verbose=0), taught(x)["shapes"]
    assert both["tints"].shape == (4, 3)
    count = int(padded["count"][2])
    np.testing.assert_allclose(padded["boxes"][2, :count], both["shapes"]["boxes"][2], atol=1e-3)
    assert (padded["labels"][2, count:].numpy() == -1).all()
    assert set(taught.classify(x).task) == {"tints"}
    for form in (list(x), tf.data.Dataset.from_tensor_slices(x).batch(3), iter(x)):
        np.testing.assert_equal(found_by(taught["shapes"], form), both["shapes"])
    assert len(found_by(taught["shapes"], x[1, ..., 0])["boxes"]) == 1


def test_files_keep_it(taught, tmp_path):
    taught.save(tmp_path / "all.keras")
    taught.save_task("shapes", tmp_path / "shapes.safetensors")
    loaded = keras.saving.load_model(tmp_path / "all.keras")
    for task in (loaded["shapes"], loaded.load_task(tmp_path / "shapes.safetensors", "again")):
        np.testing.assert_equal(found_by(task), taught.first_boxes())
        assert task.added_macs == taught["shapes"].added_macs


def test_the_export_needs_only_tensorflow(taught, tmp_path):
    taught.export(tmp_path / "all")
    images = [scenes(3, size=size)[0][2] for size in ((64, 64), (41, 97), (300, 200))]
    for index, image in enumerate(images):
        Image.fromarray(image).save(tmp_path / f"{index}.png")
    code = """
import sys, numpy as np, tensorflow as tf
run = tf.saved_model.load(sys.argv[1] + "/all").signatures
files = [tf.io.read_file(f"{sys.argv[1]}/{index}.png") for index in range(3)]
one_by_one = [run["shapes"](tf.cast(tf.io.decode_png(f)[None], "float32")) for f in files]
together = run["shapes_bytes"](tf.stack(files))
np.savez(sys.argv[1] + "/out", tf.concat([o["boxes"] for o in one_by_one], 0), **together)
assert "keras_aen" not in sys.modules
"""
    run_python(code, tmp_path)
    served, expected = np.load(tmp_path / "out.npz"), found_by(taught["shapes"], images)
    for index, boxes in enumerate(expected["boxes"]):
        assert served["count"][index] == len(boxes) >= 2
        for key in ("arr_0", "boxes"):
            np.testing.assert_allclose(served[key][index, : len(boxes)], boxes, atol=0.05)
    with pytest.raises(ValueError, match="SavedModel"):
        taught.export(tmp_path / "x.tflite", "litert", task="shapes")


def test_a_resumed_run_on_two_replicas_equals_a_whole_one(mirrored, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with mirrored.scope():
        model = keras_aen.wrap(backbone((32, 32, 3)))
    recipe = replace(SMALL, max_sites=1, flip="auto")
    options = {"epochs": 2, "recipe": recipe, "seed": 0, "verbose": 0, "checkpoint_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        model.learn(
            "t", *scenes(8), callbacks=[keras.callbacks.LambdaCallback(None, stop)], **options
        )
    assert_same_task(
        model.learn("t", *scenes(8), **options), model.learn("u", *scenes(8), **options)
    )


def test_a_detector_is_an_ordinary_model(detector, tmp_path):
    assert detector.history.history["val_mAP50"][-1] > 0.7
    assert not np.array_equal(detector.backbone.weights[0], backbone().weights[0])
    detector.save(tmp_path / "detector.keras")
    loaded = keras.saving.load_model(tmp_path / "detector.keras")
    np.testing.assert_equal(found_by(loaded), found_by(detector))
    assert int(loaded.optimizer.iterations) == 160


def test_a_wrapped_detector_gains_tasks_and_does_not_change(detector, tmp_path):
    detector.save(tmp_path / "detector.keras")
    base = keras.saving.load_model(tmp_path / "detector.keras")
    model, classes = keras_aen.wrap(base), ("red", "green")
    task = model.learn(
        "new", *scenes(32, 0, classes), epochs=8, recipe=TWO_SITES, verbose=0, seed=0
    )
    assert task.evaluate(*scenes(16, 1, classes), verbose=0)[1] > 0.7
    np.testing.assert_equal(found_by(base), found_by(detector))
    assert task.head.count_params() < base.head.count_params() / 10
    model.save(tmp_path / "all.keras")
    model.save_task("new", tmp_path / "new.safetensors")
    loaded = keras_aen.load(tmp_path / "all.keras")
    np.testing.assert_equal(found_by(loaded["new"]), found_by(task))
    np.testing.assert_equal(found_by(loaded.backbone), found_by(detector))
    np.testing.assert_equal(
        found_by(model.load_task(tmp_path / "new.safetensors", "b")), found_by(task)
    )
    with pytest.raises(ValueError, match="another backbone"):
        keras_aen.wrap(base.backbone).load_task(tmp_path / "new.safetensors")
    with pytest.raises(RuntimeError, match="frozen"):
        base.fit(*scenes())


def test_mistakes_are_named(taught):
    x, y = scenes(4)
    flat = keras.Sequential([keras.Input((4,)), keras.layers.Dense(4, "relu")])
    for call, message in (
        (lambda: keras_aen.wrap(flat).learn("t", x, y), "convolutional backbone"),
        (lambda: taught.learn("t", x, y[:3]), "4 images"),
        (lambda: taught.learn("t", x, y[:1] * 4), "no boxes"),
        (lambda: taught.learn("t", x, [{"boxes": [[1, 2, 3]], "labels": [1]}] * 4), "x1, y1"),
        (lambda: taught.learn("t", x, y, max_params=99), "head alone needs"),
        (lambda: taught.evaluate(*scenes(4, 0, ["green"]), task="shapes"), "green"),
        (lambda: taught.evaluate(x, [0, 1, 0, 1], task="shapes"), "images with boxes"),
        (lambda: taught.predict(x, task="tints", draw=True), "Only detection"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert taught.tasks == ["shapes", "tints"]


def test_the_command_line(taught, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_voc(tmp_path / "voc", *UNSEEN)
    manifest = {"backbone": "net", "fingerprint": parts_of(taught["shapes"]).config.fingerprint}
    write = partial(taught.save_task, "shapes")
    StoreFolder("store").add("shapes", write, manifest, taught.backbone.save)

    def run(line):
        assert main(line.split()) == 0
        return capsys.readouterr().out

    scores = taught.evaluate("voc", task="shapes", return_dict=True, verbose=0)
    assert scores["mAP50"] > 0.8
    printed = run("evaluate store shapes voc").splitlines()
    assert all(f"{name}: {value:.4f}" in printed for name, value in scores.items())
    printed = run("predict store voc/JPEGImages/002.png --task shapes --min_score 0 --draw drawn")
    rows = list(csv.DictReader(io.StringIO(printed)))
    expected = found_by(taught["shapes"], "voc/JPEGImages/002.png")
    assert [row["label"] for row in rows] == expected["labels"][0].tolist() != []
    assert float(rows[0]["x2"]) == pytest.approx(expected["boxes"][0][0, 2], abs=0.06)
    assert Image.open("drawn/0001-002.boxes.png").size == (64, 64)
    run("report store report.html")
    assert "% mAP50 on " in (tmp_path / "report.html").read_text()


def test_the_command_line_learns_from_boxes(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_voc(tmp_path / "voc", *scenes(14))
    convnet((32, 32, 3), (4, 4, 4, 4)).save("net.keras")
    # With adapters, tracing would take most of the test's time.
    monkeypatch.setattr(Run, "sites", lambda *_: [])
    assert (
        main(
            [
                "learn",
                "store",
                "t",
                "voc",
                "--backbone",
                "net.keras",
                "--epochs",
                "1",
                "--seed",
                "0",
            ]
        )
        == 0
    )
    assert "validation mAP50" in capsys.readouterr().out
    assert keras_aen.load("store")["t"].classes == ["blue", "red"]
