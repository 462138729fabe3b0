import json
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from keras_aen.data import source
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.labelled import open_labelled, open_unlabelled
from tests.data import forms
from tests.data.files import pairs, photos, relative, write

pytestmark = pytest.mark.filterwarnings("error")


def read(root, text, name="labels.csv", split="train"):
    return open_labelled(write(root / name, text.encode()), split)


@pytest.mark.parametrize(
    ("files", "text"),
    [
        ("train/a.jpg train/b.jpg", "image_id,label\na.jpg,x\nb.jpg,y"),
        ("train/a.jpg train/b.PNG", "image_id;label\na;x\nb;y"),
        ("in/in/a.jpg in/in/b.jpg", "x,a\ny,b"),
        ("in/001.jpg in/002.jpg", "label,id\nx,1\ny,2.0"),
        ("in/1.2.3.jpg in/1.2.4.jpg", "name,label\n1.2.3,x\n1.2.4,y"),
        ("in/1.jpg in/0.jpg", ",id,image_id,label\n0,0,1,x\n1,1,0,y"),
        ("in/x/1.jpg in/y/1.jpg", "file,label\n1.jpg,x\n1.jpg,y"),
        ("in/p/1.jpg in/q/1.jpg", "file,label\nD:\\old\\p\\1.jpg,x\nD:\\old\\q\\1.jpg,y"),
        ("images/a.jpg images/b.jpg masks/a.png masks/b.png", "id,label\na,x\nb,y"),
        ("train/1.jpg train/2.jpg test/1.jpg", "id,label,set\n1,x,train\n2,y,train\n1,z,test"),
        ("in/é.jpg in/b.jpg", "image,choice\nhttps://host/%C3%A9.jpg?key=1,x\ns3://it/b.jpg,y"),
    ],
)
def test_images_are_found_by_name_or_id(tmp_path, files, text):
    data = read(photos(tmp_path, *files.split()), text)
    assert pairs(data, tmp_path) == list(zip(files.split(), "xy", strict=False))


def test_a_table_in_a_folder_of_its_own_and_a_list_with_spaces(tmp_path):
    photos(tmp_path, "images/a.jpg", "images/b.jpg")
    data = read(tmp_path, "a.jpg 0\nb.jpg 1\n", "annotations/train.txt")
    assert pairs(data, tmp_path) == [("images/a.jpg", "0"), ("images/b.jpg", "1")]
    assert open_labelled(tmp_path, "train") == data


def test_a_missing_image_is_not_taken_from_another_folder(tmp_path):
    photos(tmp_path, "train/1.jpg", "train/2.jpg", "test/3.jpg")
    with pytest.warns(UserWarning, match=r"no file:\s+line 4: 3"):
        assert len(read(tmp_path, "id,label\n1,x\n2,y\n3,x", "train.csv")) == 2
    with pytest.raises(ValueError, match="Cannot find 2 of the 2"):
        read(tmp_path, "file,label\ntest/1.jpg,x\ntest/2.jpg,y")


@pytest.mark.parametrize(
    ("files", "message"),
    [("a/1.jpg b/1.jpg", "which folder"), ("a/1.jpg a/1.png", "one image for each id")],
)
def test_ids_with_two_meanings(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        read(photos(tmp_path, *files.split()), "id,label\n1,x")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return photos(tmp_path_factory.mktemp("forms"), *(f"{name}.png" for name in "abcd"))


def marked(header, rows):
    lines = [f"{name}.png,{','.join(row)}" for name, row in zip("abcd", rows.split(), strict=True)]
    return "\n".join([f"file,{header}", *lines])


@pytest.mark.parametrize("header", ["W,X,Y,H", "label,no,id,set", "target,b,c,d"])
def test_a_column_a_class(root, header):
    data = read(root, marked(header, "1000 0100 0010 0001"))
    assert [label for _, label in sorted(pairs(data, root))] == header.split(",")
    assert not has_boxes(root / "labels.csv")


@pytest.mark.parametrize(("on", "off"), [("1.000e+00", "0.0"), ("TRUE", "False"), ("yes", "")])
def test_marks_however_written(root, on, off):
    text = f"file,p,q\na.png,{on},{off}\nb.png,{off},{on}\nc.png,{on},{off}\nTotal,2,1"
    with pytest.warns(UserWarning, match="totals.*line 5"):
        assert read(root, text).labels == list("ppq")


def test_columns_of_several_labels(root):
    data = read(root, marked("Z,Y,X", "110 011 000 001"))
    assert data.columns == ["X", "Y", "Z"]
    rows = dict(zip(relative(data, root), data.labels.tolist(), strict=True))
    assert rows == {"a.png": [0, 1, 1], "b.png": [1, 1, 0], "c.png": [0, 0, 0], "d.png": [1, 0, 0]}


def test_columns_that_are_no_classes(root):
    assert read(root, marked("target,male", "00 01 10 11")).labels == list("0011")
    with pytest.warns(UserWarning, match="line 5: no label"):
        assert read(root, marked("p,q", "10 01 01 00")).labels == list("pqq")
    with pytest.raises(ValueError, match=r"line 4: '\?' under 'r'"):
        read(root, marked("p,q,r", "100 010 00? 001"))
    with pytest.raises(ValueError, match="--label kind"):
        read(root, marked("kind,dark,wet", "a00 a01 b11 b10"))


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["rust", "spots", "rust spots", "spots rust"], " "),
        (["a|b", "b|c", "a|c", "a|b"], "|"),
        (["a#b", "a", "c", "c"], "#"),
        (["a, b", "b", "c", "c"], ","),
        (["a/b", "b", "a", "c"], "/"),
        (["1", "2", "1 2", "2"], " "),
        (["dog", "hot dog", "golden retriever", "labrador retriever"], None),
        (["tench, Tinca tinca", "goldfish, Carassius auratus", "hen", "jay"], None),
        (["C#", "F#", "C", "TV/Audio"], None),
    ],
)
def test_cells_that_join_labels(root, cells, separator):
    table = forms.write_csv(root / "l.csv", ["file", "label"], zip("abcd", cells, strict=True))
    if separator is None:
        assert sorted(open_labelled(table, "train").labels) == sorted(cells)
        return
    with pytest.raises(ValueError, match=re.escape(f'separator="{separator}"')):
        open_labelled(table, "train")
    data = open_labelled(source.read(table, separator=separator), "train")
    names = [{name.strip() for name in cell.split(separator)} for cell in cells]
    rows = dict(zip(data.names, data.labels.astype(bool), strict=True))
    assert [set(np.array(data.columns)[rows[name]]) for name in sorted(rows)] == names


@pytest.mark.parametrize(
    "cell", ["['a', 'b']", "['a' 'b']", '["b", "a"]', '{"a": 1, "b": 1, "c": 0}']
)
def test_lists_that_were_saved_into_cells(root, cell):
    table = forms.write_csv(root / "l.csv", ["file", "label"], [["a", cell], ["b", "['c']"]])
    data = open_labelled(table, "train")
    assert (data.columns, data.labels.tolist()) == (["a", "b", "c"], [[1, 1, 0], [0, 0, 1]])


RECORDS = [{"file_name": "a.png", "label": 7}, {"label": 10.0, "file_name": "b.png", "n": None}]
LINES = "\n".join(map(json.dumps, RECORDS))


@pytest.mark.parametrize(
    "content",
    [
        LINES.encode("utf-16"),
        LINES.replace("\n", "\r\n  \r").encode("utf-8-sig"),
        json.dumps(RECORDS, indent=2).encode(),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS).encode(),
    ],
)
def test_json_lines_however_saved(root, content):
    data = open_labelled(write(root / "metadata.jsonl", content), "train")
    assert sorted(pairs(data, root)) == [("a.png", 7), ("b.png", 10)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINES[:-3], "line 2"),
        (f"{LINES}\n5", "line 3: it is of type int"),
        ("[" * 100_000, "recursion"),
        ('{"file": "a.png", "label": [[1]]}', "line 1: a class has no name"),
        ('{"file": "a.png", "label": "\\ud800"}', "control character"),
        ("", "empty"),
    ],
    ids=lambda text: text[:20],
)
def test_damaged_json_lines(root, text, message):
    with pytest.raises(ValueError, match=f"metadata.jsonl.*{message}"):
        read(root, text, "metadata.jsonl")


def test_data_frames(root, monkeypatch):
    monkeypatch.chdir(root)
    frame = pd.DataFrame({"id": list("cab"), "label": [2, None, 1]}, index=[5, 3, 9])
    with pytest.warns(UserWarning, match="row 1: no label"):
        data = open_labelled(frame, "train")
    assert (data.names, data.labels) == (["b.png", "c.png"], [1, 2])
    assert open_unlabelled(frame.set_index("id")).names == ["c.png", "a.png", "b.png"]
    frame["label"] = [["x", "y"], np.array(["y"]), []]
    data = open_labelled(frame, "train")
    assert (data.columns, data.labels.tolist()) == (["x", "y"], [[0, 0], [1, 1], [0, 1]])
    with pytest.raises(ValueError, match="row 2: gone"):
        open_unlabelled(pd.DataFrame({"file": ["a.png", "b.png", "gone.png"]}))


def test_hidden_test_labels_of_a_hub_data_set():
    images = [Image.new("RGB", (2, 2), "red")] * 2
    splits = {
        name: forms.hub_of({"image": images, "label": labels}, label=["b", "a"])
        for name, labels in {"test": [-1, -1], "validation": [0, 1]}.items()
    }
    assert open_labelled(splits, "test").labels == ["b", "a"]
