"""Small data sets, of which one file is changed."""

import io
import json
import shutil
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random

import numpy as np
import openpyxl
from PIL import Image

from keras_aen.data.boxes.annotated import has_boxes, open_boxed
from keras_aen.data.labelled import open_labelled
from keras_aen.data.texts import holds_texts, open_texts, open_unlabelled_texts
from tests.fuzzing.changes import changed_bytes, changed_json, changed_text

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
        open_unlabelled_texts(path)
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

    forms: tuple[dict[str, str | bytes], ...]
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
        file.write_bytes(self._changed(file.read_bytes(), random))
        return partial(_read, random.choice((folder, file)) if file.parent == folder else folder)

    def _changed(self, content: bytes, random: Random) -> bytes:
        return changed_text(content, random)

    def _write(self, form: dict[str, str | bytes], folder: Path) -> Path:
        (folder / self.images).mkdir(parents=True)
        for file, _ in _ROWS:
            shutil.copy(self._pictures / file, folder / self.images)
        for name, text in form.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return folder


class Tables(_Texts):
    forms = tuple(
        {"labels.csv": _each(line, header)}
        for header, line in (
            ("file,label", "images/{file},{label}"),
            ("id;class;split", '"{file}";{elm};train'),
            ("text,label,confidence", '"an {label}, ""I"" think",{label},0.9{elm}'),
            ("Spring\nFrage\tThema", "ein Baum, {file} hier\t['{label}', 'tree']"),
            ("", "{file};{label}"),
            ("file,class,bbox", '{file},{label},"[1, 2, 8, 8]"'),
            ("filename,ash,elm", "{file},{ash},{elm}"),
            ("filename,width,height,class,xmin,ymin,xmax,ymax", "{file},16,12,{label},1,2,9,10"),
        )
    )


def _label_studio(file: str, value: dict) -> dict:
    result = {"id": "r", "from_name": "kind", "value": value}
    size = {"original_width": 16, "original_height": 12} if "x" in value else {}
    return {"data": {"image": file}, "annotations": [{"result": [result | size]}]}


_BOX = {"x": 20, "y": 20, "width": 30, "height": 30}
_COCO = {
    "images": [{"id": file, "file_name": file, "width": 16, "height": 12} for file, _ in _ROWS],
    "categories": [{"id": 1, "name": "ash"}],
    "annotations": [{"image_id": f, "category_id": 1, "bbox": [1, 2, 8, 8]} for f, _ in _ROWS],
}


class Records(_Texts):
    forms = tuple(
        {"labels.json": json.dumps(content, indent=1)}
        for content in (
            _COCO,
            [{"text": f"tree {f} here", "labels": [own], "sample_weight": 1} for f, own in _ROWS],
            [{"file": file, "cats": {"ash": int(own == "ash"), "elm": 1}} for file, own in _ROWS],
            [{"file": f, "objects": {"bbox": [[1, 2, 8, 8]], "category": [c]}} for f, c in _ROWS],
            [{"image": f, "annotations": [{"label": c, "coordinates": _BOX}]} for f, c in _ROWS],
            [_label_studio(file, {"choices": [label]}) for file, label in _ROWS],
            [_label_studio(file, _BOX | {"rectanglelabels": [label]}) for file, label in _ROWS],
        )
    )

    def _changed(self, content: bytes, random: Random) -> bytes:
        if random.random() < 0.2:
            return changed_text(content, random)
        return json.dumps(changed_json(json.loads(content), random)).encode()


def _workbook() -> bytes:
    book = openpyxl.Workbook()
    for row in [("text", "label", "id"), *((f"a {f} b", own, 1.5) for f, own in _ROWS)]:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


class Workbooks(_Texts):
    forms = ({"labels.xlsx": _workbook()},)

    def _changed(self, content: bytes, random: Random) -> bytes:
        if random.random() < 0.1:
            return changed_bytes(content, random)
        buffer = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
            chosen = random.choice([name for name in old.namelist() if name.startswith("xl/")])
            chosen = random.choice((chosen, "xl/worksheets/sheet1.xml"))
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, changed_text(part, random) if name == chosen else part)
        return buffer.getvalue()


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


_YOLO = {
    "data.yaml": "path: .\ntrain: images/train\nval: images/train\nnames:\n  0: ash\n  1: elm\n",
    "labels/train/classes.txt": "ash\nelm\n",
} | {f"labels/train/{i}.txt": f"{i % 2} 0.5 0.5 0.4 0.4\n0 .1 .1 .5 .2 .3 .6" for i in range(4)}


class Yolo(_Texts):
    images = "images/train"
    forms = (
        _YOLO,
        _YOLO | {"data.yaml": "train: [images/train]\nnc: 2\nnames: ['ash', 'elm']\n"},
        *({name: ""} | _YOLO for name in ("labels/train/0.txt", "labels/train/classes.txt")),
        {"_annotations.txt": _each("{file} 1,2,9,10,{elm}"), "_classes.txt": "ash\nelm"},
    )
