"""The code in docs/exports.md and docs/files.md, run as it is written."""

import json
import re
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
    names = {"model": shelf, "text_model": text_model, "print": printed.append}
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="16 bits"):
        patch.chdir(folder)
        exec("\n".join(blocks("exports.md")), names)
    return folder, names, printed


def test_the_examples_give_the_right_labels(page):
    _, names, printed = page
    assert printed == ["pear", ["card", "refund"], "pear", "pear"]
    shown = json.loads(*blocks("exports.md", "json"))
    assert names["about"].keys() == shown.keys()
    assert names["about"]["images"]["shelf"] == shown["images"]["shelf"] | {
        "height": 12,
        "width": 12,
    }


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
