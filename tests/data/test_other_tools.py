"""Labels, names and pixels are read as the tool or the format that wrote them means them."""

import json
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from keras_aen.data import read
from keras_aen.data.images import decode_image
from keras_aen.data.labelled import open_labelled
from tests.data import forms
from tests.data.files import encoded, pairs, photos, write

pytestmark = pytest.mark.filterwarnings("error")

DAYS = ["mon/0.png", "mon/1.png", "tue/0.png", "tue/1.png"]


@pytest.mark.parametrize("splits", [[""], ["train", "test"]])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [("a b a b", "a a b b"), ("a a b b", "a a b b"), ("0 0 1 1", "mon mon tue tue")],
)
def test_a_metadata_file_overrules_folders_unless_it_numbers_them(
    tmp_path, splits, labels, expected
):
    records = [{"file_name": f, "label": own} for f, own in zip(DAYS, labels.split(), strict=True)]
    for split in splits:
        content = "\n".join(map(json.dumps, records)).encode()
        write(photos(tmp_path / "set" / split, *DAYS) / "metadata.jsonl", content)
    for source in (tmp_path / "set", forms.zipped(tmp_path / "set")):
        for split in ("train", "test"):
            assert open_labelled(source, split).labels == expected.split()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("val/val_annotations.txt", "1.png\tb\t0\t0\t9\t9\n2.png\ta\t1\t1\t8\t9"),
        ("val/labels.csv", "file,label\n1.png,b\n2.png,a"),
        ("val.csv", "file,label\n1.png,b\n2.png,a"),
    ],
)
def test_a_flat_validation_folder_beside_class_folders(tmp_path, name, content):
    root = photos(
        tmp_path / "set", "train/a/8.png", "train/b/9.png", "val/images/1.png", "val/images/2.png"
    )
    write(root / name, content.encode())
    data = open_labelled(root, "validation")
    assert pairs(data, root) == [("val/images/2.png", "a"), ("val/images/1.png", "b")]
    assert f"a table in '{root / name}'" in data.origin
    assert open_labelled(forms.zipped(root), "test").labels == ["a", "b"]
    assert open_labelled(root, "train").labels == ["a", "b"]


@pytest.mark.parametrize("kind", [int, float, bool])
def test_lists_of_0_and_1_mark_the_classes(tmp_path, kind):
    marks = np.array([[0, 1, 0], [1, 0, 1]], kind).tolist()
    files = [str(photos(tmp_path, name) / name) for name in ("0.png", "1.png")]
    frame = pd.DataFrame({"file": files, "labels": marks})
    frame.to_csv(tmp_path / "a.csv", index=False)
    hub = forms.hub_of({"image": files, "labels": marks}, image="image")
    for source in (frame, tmp_path / "a.csv", hub):
        assert open_labelled(source, "train").labels.tolist() == marks


def test_a_class_label_whose_names_are_integers(tmp_path):
    images = [Image.new("RGB", (2, 2), "red")] * 2
    hub = forms.hub_of({"image": images, "label": [1, 0]}, label=[3, 7])
    assert open_labelled(hub, "train").labels == ["7", "3"]


@pytest.mark.parametrize(
    "cells", [("1,0,0", "0,1,-1"), ("1,,-1", "-1,1,-1"), ("1,0,?", "0,1,0"), ("1,0,0.5", "0,1,1")]
)
def test_an_unsure_mark_is_refused_by_name(tmp_path, cells):
    text = "file,a,b,c\n0.png,{}\n1.png,{}".format(*cells)
    with pytest.raises(ValueError, match=r"Expected 0 or 1.*'(-1|\?|0.5)' under"):
        open_labelled(write(photos(tmp_path, "0.png", "1.png") / "a.csv", text.encode()), "train")


def test_a_taxonomy_of_label_studio_gives_its_leaf(tmp_path):
    result = [{"type": "taxonomy", "value": {"taxonomy": [["animal", "cat"]]}}]
    tasks = [{"data": {"image": "0.png"}, "annotations": [{"result": result}]}]
    file = forms.write_json(photos(tmp_path, "0.png") / "export.json", tasks)
    assert open_labelled(file, "train").labels == ["cat"]


@pytest.mark.parametrize(("bits", "format"), [(8, 1), (16, 1), (32, 3)])
@pytest.mark.parametrize(("photometric", "expected"), [(0, 255), (1, 0)])
def test_zero_is_white_in_a_tiff_that_says_so(bits, format, photometric, expected):
    body = bytes(bits // 2)
    tags = {256: 2, 257: 2, 258: bits, 262: photometric, 273: 8, 279: len(body), 339: format}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    start = b"II*\0" + struct.pack("<I", 8 + len(body))
    content = start + body + struct.pack("<H", len(tags)) + entries + bytes(4)
    assert (decode_image(content, "a.tif") == expected).all()


class RawName(zipfile.ZipInfo):
    """Writes the bytes whose hexadecimal digits are its name, with no flag for UTF-8."""

    def _encodeFilenameFlags(self):
        return bytes.fromhex(self.filename), 0


def zipped_as(path, classes, code_page):
    with zipfile.ZipFile(path, "w") as archive:
        for index, label in enumerate(classes):
            entry = RawName(f"{label}/1.png".encode(code_page).hex())
            archive.writestr(entry, encoded(Image.new("RGB", (2, 2), (200, index, 0))))
    return path


@pytest.mark.parametrize(
    ("code_page", "classes"),
    [("cp932", ["ソファ", "机"]), ("cp866", ["Кошка", "собака"]), ("cp852", ["Größe", "pień"])],
)
def test_names_in_a_zip_archive_of_another_code_page(tmp_path, code_page, classes):
    assert open_labelled(zipped_as(tmp_path / "a.zip", classes, "utf-8"), "train").labels == classes
    path = zipped_as(tmp_path / "b.zip", classes, code_page)
    with pytest.raises(ValueError, match="--encoding"):
        open_labelled(path, "train")
    assert open_labelled(read(path, encoding=code_page), "train").labels == classes


def test_a_list_of_probabilities_is_no_list_of_names(tmp_path):
    file = forms.write_json(
        photos(tmp_path, "0.png") / "a.json", [{"file": "0.png", "label": [0.2, 0.8]}]
    )
    with pytest.raises(ValueError, match="fractions"):
        open_labelled(file, "train")
