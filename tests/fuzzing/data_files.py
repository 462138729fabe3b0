"""Small data sets, of which one file is changed."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random

import numpy as np
from PIL import Image

from keras_aen.data.boxes.annotated import has_boxes, open_boxed
from keras_aen.data.labelled import open_labelled
from keras_aen.data.texts import holds_texts, open_texts
from tests.fuzzing.changes import changed_text

_ROWS = [(f"{index}.png", ("ash", "elm")[index % 2]) for index in range(4)]


def _each(line: str, start: str = "", end: str = "") -> str:
    rows = (
        line.format(file=f, label=label, elm=int(label == "elm"), ash=int(label == "ash"))
        for f, label in _ROWS
    )
    return "\n".join([start, *rows, end]).strip() + "\n"


def _read(path: Path) -> None:
    """As `keras-aen learn` does."""
    if holds_texts(path):
        for split in ("train", "validation"):
            open_texts(path, split)
        return
    read = open_boxed if has_boxes(path) else open_labelled
    for split in ("train", "validation"):
        data = read(path, split)
        for index in range(min(len(data or ()), 4)):
            data.read(index)
        for objects in getattr(data, "objects", ()):
            assert np.isfinite(objects.boxes).all(), "a box is not finite"


class _Texts:
    """Each form maps files to their text. The first is the one that changes."""

    forms: tuple[dict[str, str], ...]
    images = "images"

    def __init__(self, originals: Path) -> None:
        self._pictures = originals
        for index, (file, _) in enumerate(_ROWS):
            Image.new("RGB", (16, 12), (60 * index, 0, 90)).save(originals / file)
        for form in self.forms:  # Else every change would be refused for the same reason.
            _read(self._write(form, originals / "check"))
            shutil.rmtree(originals / "check")

    def changed(self, random: Random, folder: Path) -> Callable[[], object]:
        form = random.choice(self.forms)
        file = self._write(form, folder) / next(iter(form))
        file.write_bytes(changed_text(file.read_bytes(), random))
        return partial(_read, random.choice((folder, file)) if file.parent == folder else folder)

    def _write(self, form: dict[str, str], folder: Path) -> Path:
        (folder / self.images).mkdir(parents=True)
        for file, _ in _ROWS:
            shutil.copy(self._pictures / file, folder / self.images)
        for name, text in form.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        return folder


class Tables(_Texts):
    forms = tuple(
        {"labels.csv": _each(line, header)}
        for header, line in (
            ("file,label", "images/{file},{label}"),
            ("id;class;split", '"{file}";{elm};train'),
            ("text,label,confidence", '"an {label}, ""I"" think",{label},0.9{elm}'),
            ("filename,ash,elm", "{file},{ash},{elm}"),
            ("filename,width,height,class,xmin,ymin,xmax,ymax", "{file},16,12,{label},1,2,9,10"),
        )
    )


def _voc(file: str, label: str) -> str:
    return (
        f"<annotation>\n<filename>{file}</filename>\n"
        "<size><width>16</width><height>12</height></size>\n"
        f"<object><name>{label}</name><difficult>0</difficult>\n"
        "<bndbox><xmin>2</xmin><ymin>2</ymin><xmax>9.5</xmax><ymax>10</ymax></bndbox></object>\n"
        "</annotation>\n"
    )


class Annotations(_Texts):
    forms = (
        {f"annotations/{Path(file).stem}.xml": _voc(file, label) for file, label in _ROWS},
        {
            "annotations.xml": _each(
                '<image name="{file}" width="16" height="12">\n'
                '<box label="{label}" xtl="1" ytl="2" xbr="9" ybr="10" rotation="0"/>\n'
                '<polygon label="{label}" points="1,1;8,2;5,9"/></image>',
                "<annotations><version>1.1</version><meta/>",
                "</annotations>",
            )
        },
    )


class YoloSettings(_Texts):
    images = "images/train"
    forms = tuple(
        {"data.yaml": settings, "labels/train/classes.txt": "ash\nelm\n"}
        | {f"labels/train/{i}.txt": f"{i % 2} 0.5 0.5 0.4 0.4\n" for i in range(len(_ROWS))}
        for settings in (
            "path: .\ntrain: images/train\nval: images/train\nnames:\n  0: ash\n  1: elm\n",
            "train: [images/train]\nnc: 2\nnames: ['ash', 'elm']\n",
        )
    )
