"""The code in docs/exports.md and docs/files.md, run as it is written."""

import json
import re
from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import onnxruntime
import pytest
from ai_edge_litert.interpreter import Interpreter
from PIL import Image

import keras_aen
from keras_aen.detection import faster_rcnn
from keras_aen.export import formats
from keras_aen.files import migrate, store_folder
from tests import text_toys
from tests.detection import shapes
from tests.export.runtimes import run
from tests.toys import ONE_PASS, colours, convnet, finished, stripes

DOCS = Path(__file__).parents[2] / "docs"
FILES = {"saved_model": "serving", "onnx": "shelf.onnx", "litert": "shelf.tflite"}


def blocks(page, language="python"):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def shelf():
    resize = keras.layers.Resizing(12, 12, "bicubic", antialias=True)
    images = keras.Input((None, None, 3), name="images")
    model, (x, y) = keras_aen.wrap(keras.Model(images, convnet()(resize(images)))), colours(150)
    model.learn("shelf", x, np.array(["apple", "pear", "plum"])[y], **ONE_PASS)
    return model


@pytest.fixture(scope="module")
def page(shelf, tmp_path_factory):
    """The folder in which the page ran, its variables, and what it printed."""
    folder, printed = tmp_path_factory.mktemp("page"), []
    Image.fromarray(colours(2, seed=1)[0][1]).save(folder / "photo.jpg", "PNG")
    text_model = keras_aen.wrap(text_toys.encoder())
    text_model.learn("intents", *text_toys.requests(), **ONE_PASS)
    box_model = keras_aen.wrap(shapes.backbone())
    recipe = replace(shapes.SMALL, max_sites=0)
    box_model.learn("fruit", *shapes.scenes(), epochs=2, recipe=recipe, seed=0, verbose=0)
    Image.fromarray(shapes.scenes(3, seed=1, size=(41, 97))[0][2]).save(folder / "bowl.jpg", "PNG")
    names = {"model": shelf, "text_model": text_model, "box_model": box_model}
    names["print"] = printed.append
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="16 bits"):
        patch.chdir(folder)
        exec("\n".join(blocks("exports.md")), names)
    return folder, names, printed


def test_the_examples_give_the_right_labels(page):
    _, names, printed = page
    assert [line for line in printed if not isinstance(line, tuple)] == [
        "pear",
        ["card", "refund"],
        "pear",
        "pear",
    ]
    shown = json.loads(*blocks("exports.md", "json"))
    assert names["about"].keys() == shown.keys()
    assert names["about"]["images"]["shelf"] == shown["images"]["shelf"] | {
        "height": 12,
        "width": 12,
    }


def assert_same_boxes(found, expected, row):
    """`found` has a label, a score and a box for each. Those of equal scores may change places."""
    assert len(found) == len(expected["boxes"][row])
    np.testing.assert_allclose([each[1] for each in found], expected["scores"][row], atol=1e-4)
    for label, _, box in found:
        alike = expected["boxes"][row][expected["labels"][row] == label]
        assert np.abs(alike - box).max(axis=1).min() < 0.05


def test_onnx_finds_the_boxes_of_predict(page):
    folder, names, printed = page
    model = names["box_model"]
    found = [line for line in printed if isinstance(line, tuple)]
    assert found
    assert_same_boxes(found, model.predict([folder / "bowl.jpg"], task="fruit", verbose=0), 0)
    images = shapes.scenes(3, seed=1)[0]
    expected = model.predict(images, task="fruit", verbose=0)
    batch = run(folder / "fruit.onnx", "onnx", images=np.float32(images))
    for row, count in enumerate(batch["count"]):
        labels = np.array(model["fruit"].classes)[batch["labels"][row, :count]]
        found = list(zip(labels, batch["scores"][row], batch["boxes"][row], strict=False))
        assert_same_boxes(found, expected, row)
    with pytest.raises(ValueError, match="not to LiteRT"):
        model.export(folder / "fruit.tflite")


def test_the_examples_resizing_is_that_of_predict(page, model, tmp_path):
    Image.fromarray(colours(1)[0][0].repeat(5, 0).repeat(3, 1)).save(photo := tmp_path / "a.png")
    finished(model.add_task("t", 3, seed=0))
    settings = {"height": 12, "width": 12, "resizes": False, "mean": 0, "std": 1}
    found = model.predict(page[1]["prepared"](photo, settings), task="t", verbose=0)
    np.testing.assert_allclose(found, model.predict([photo], task="t", verbose=0), atol=2e-3)


@pytest.mark.parametrize("format", FILES)
def test_familiarity_is_that_of_classify(shelf, page, format):
    x = np.float32([*colours(40, seed=2)[0], *stripes(4)[0]])
    expected = shelf.classify(x).familiarity
    assert expected[:40].std() > 0.1 and expected[40:].max() < 0.05
    found = run(page[0] / FILES[format], format, images=x)
    assert found["familiarity"] == pytest.approx(expected, abs=0.02)


def test_probabilities_stay_the_first_output(page):
    session = onnxruntime.InferenceSession(page[0] / "shelf.onnx")
    assert [output.name for output in session.get_outputs()] == ["probabilities", "familiarity"]
    outputs = Interpreter(str(page[0] / "shelf.tflite")).get_output_details()
    assert [list(output["shape"]) for output in outputs] == [[1, 3], [1]]


def test_the_page_on_files_runs_and_has_the_versions_of_the_code(shelf, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(*blocks("files.md"), names := {"model": shelf})
    assert names["other"].tasks == ["shelf"]
    stated = re.findall(r"^\| (\w+).*\| (\d+) \|$", (DOCS / "files.md").read_text("utf-8"), re.M)
    modules = dict.fromkeys(("Model", "Task", "Checkpoint"), migrate) | {"Store": store_folder}
    modules |= {"Detector": faster_rcnn, "Export": formats}
    assert dict(stated) == {name: str(module.FORMAT_VERSION) for name, module in modules.items()}
