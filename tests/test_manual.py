"""The code in the README, the tutorial and the API's page, on a tiny backbone and made-up data."""

import re
import shlex
from functools import partialmethod
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_aen
from keras_aen.cli.arguments import make_parser
from keras_aen.cli.main import main
from tests.detection.shapes import scenes, write_voc
from tests.toys import colours, convnet, stripes, write_folder

CHECKOUT = Path(__file__).parents[1]


def tiny_backbone(*_, **__):
    front = [keras.Input((None, None, 3)), keras.layers.Resizing(12, 12)]
    return keras.Sequential([*front, convnet()])


@pytest.fixture(autouse=True)
def _tiny_backbones_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(keras_aen.backbones, "resnet18", tiny_backbone)
    monkeypatch.setattr(keras_aen.backbones, "dinov2_small", tiny_backbone)


def blocks(page):
    """Its Python code, with long trainings cut to one epoch."""
    text = re.sub(r"epochs=[1-9]\d*", "epochs=1", (CHECKOUT / page).read_text("utf-8"))
    return re.findall("```python\n(.*?)```", text, re.DOTALL)


def run_page(page):
    names = {}
    exec(compile("\n".join(blocks(page)), f"the code in {page}", "exec"), names)
    return names


def write_photos(**folders):
    """Each folder's classes are red, green and blue in turn. `None` leaves that colour out."""
    for number, (folder, classes) in enumerate(folders.items()):
        x, y = colours(36, seed=number)
        labels = np.array(classes)[y]
        kept = np.not_equal(labels, None)
        write_folder(Path("photos", folder), x[kept], labels[kept])


def test_the_readmes_code_runs(monkeypatch):
    write_photos(
        pets=["cat", "dog", None],
        signs=["stpo", "tram", None],
        new_signs=[None, None, "yield"],
        test=["stop", None, "yield"],
        new=["a", "b", "c"],
    )
    write_voc(Path("photos/cells"), *scenes(8))
    # A detector's default is hundreds of steps, and each site takes time to trace.
    recipe = keras_aen.Recipe(max_sites=0, detection_size=32, detection_width=8)
    learn = partialmethod(keras_aen.TaskSequence.learn, epochs=1, recipe=recipe)
    monkeypatch.setattr(keras_aen.TaskSequence, "learn", learn)
    backbone = convnet((None, None, 3), (4,) * 6)
    monkeypatch.setattr(keras_aen.backbones, "resnet18", lambda **_: backbone)
    model = run_page("README.md")["model"]
    assert model.tasks == ["pets", "signs", "cells"]
    assert model["signs"].classes == ["stop", "yield"]
    assert model["cells"].classes == ["blue", "red"]
    assert Path("review.html").is_file()
    assert Path("serving/saved_model.pb").is_file()


def test_the_readmes_commands_run(capsys):
    write_photos(
        flowers=["rose", "clover", None],
        more_flowers=[None, None, "iris"],
        new=[None, None, "unsorted"],
    )
    readme = (CHECKOUT / "README.md").read_text("utf-8")
    for line in re.findall("^keras-aen (.*)", readme, re.MULTILINE):
        arguments = shlex.split(line, comments=True)
        if arguments[0] == "serve":  # It would never end. tests/server/ runs it.
            make_parser().parse_args(arguments)
        else:
            assert main(arguments) == 0, capsys.readouterr().err
    assert len(re.findall(r"\.png.*iris", capsys.readouterr().out)) == 12
    assert Path("flowers.onnx").is_file()


def test_the_code_on_the_apis_page_runs(monkeypatch):
    monkeypatch.setattr(keras_aen.backbones, "resnet18", lambda **_: convnet(widths=(16,)))
    x, y = colours(36)
    labels = np.array(["cat", "dog", "fox"])[y]
    old = y < 2
    data = tf.data.Dataset.from_tensors((x[old], labels[old]))
    names = {"x": x[old], "y": labels[old], "more_x": x[~old], "more_y": labels[~old]}
    names |= {"train_ds": data, "val_ds": data, "years": y[old] + 0.5}
    first, *others = blocks("docs/api.md")
    exec(first, names)
    model = names["model"]
    assert model["pets"].classes == ["cat", "dog", "fox"]
    model.delete_task("pets")  # The task that is trained by hand has this name too.
    exec("\n".join(others), names)
    assert model["pets"].classes == ["cat", "dog"]
    assert model.predict(x, task="age", verbose=0).shape == (36, 1)


def test_the_tutorials_code_runs(capsys):
    x, y = colours(120)
    folders = np.array(["photos/apple", "photos/pear", "more_photos/quince"])[y].tolist()
    new = [colours(3, seed=1)[0][2], stripes(1)[0][0]]
    for index, (image, folder) in enumerate(
        zip([*x, *new], folders + ["new_photos"] * 2, strict=True)
    ):
        Path(folder).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path(folder, f"{index}.jpg"))
    run_page("docs/tutorial.md")
    printed = capsys.readouterr().out
    assert "['apple', 'pear', 'quince']" in printed
    assert re.search("120.jpg quince .*\n121.jpg none of these\nServed: quince\n$", printed)
