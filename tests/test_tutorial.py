import re
from pathlib import Path

import numpy as np
from PIL import Image

import keras_aen
from tests.toys import colours, convnet, stripes

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.md"


def test_the_tutorials_code_runs(tmp_path, monkeypatch, capsys):
    x, y = colours(120)
    folders = np.array(["photos/apple", "photos/pear", "more_photos/quince"])[y].tolist()
    new = [colours(3, seed=1)[0][2], stripes(1)[0][0]]
    for index, (image, folder) in enumerate(
        zip([*x, *new], folders + ["new_photos"] * 2, strict=True)
    ):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(tmp_path / folder / f"{index}.jpg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(keras_aen.backbones, "resnet18", lambda image_size: convnet())
    exec("\n".join(re.findall("```python\n(.*?)```", TUTORIAL.read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert "['apple', 'pear', 'quince']" in printed
    assert re.search("120.jpg quince .*\n121.jpg none of these\nServed: quince\n$", printed)
