"""Labels, names and pixels are read as the tool or the format that wrote them means them."""

import json
import struct
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from PIL import Image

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
    hub = forms.HubDataset(
        {"image": files, "labels": marks}, {"image": forms.Image(), "labels": None}
    )
    for source in (frame, tmp_path / "a.csv", hub):
        assert open_labelled(source, "train").labels.tolist() == marks


def test_a_class_label_whose_names_are_integers(tmp_path):
    features = {"image": forms.Image(), "label": forms.ClassLabel([3, 7])}
    hub = forms.HubDataset({"image": [None] * 2, "label": [1, 0]}, features)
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


def zipped_as(path, classes, code_page, with_field=False):
    with zipfile.ZipFile(path, "w") as archive:
        for name in (f"{label}/1.png" for label in classes):
            entry = RawName((raw := name.encode(code_page)).hex())
            field = struct.pack("<BI", 1, zlib.crc32(raw)) + name.encode()
            entry.extra = struct.pack("<HH", 0x7075, len(field)) + field if with_field else b""
            archive.writestr(entry, encoded(Image.new("RGB", (2, 2))))
    return path


@pytest.mark.parametrize(
    ("code_page", "classes"),
    [
        ("cp932", ["ソファ", "ソーダ", "机"]),
        ("cp932", ["いぬ", "ねこ"]),
        ("cp866", ["Кошка", "собака"]),
        ("gb2312", ["狗", "猫"]),
        ("euc_kr", ["강아지", "고양이"]),
    ],
)
def test_names_in_a_zip_archive_of_another_code_page(tmp_path, code_page, classes):
    stated = zipped_as(tmp_path / "stated.zip", classes, code_page, with_field=True)
    assert open_labelled(stated, "train").labels == classes
    with pytest.warns(UserWarning, match=f"read as {code_page}.*\n  {classes[0]}"):
        assert (
            open_labelled(zipped_as(tmp_path / "a.zip", classes, code_page), "train").labels
            == classes
        )


@pytest.mark.parametrize("code_page", ["cp437", "utf-8"])
def test_usual_names_in_a_zip_archive_need_no_warning(tmp_path, code_page):
    classes = ["Größe", "café", "Äpfel"]
    assert (
        open_labelled(zipped_as(tmp_path / "a.zip", classes, code_page), "train").labels == classes
    )


def test_a_list_of_probabilities_is_no_list_of_names(tmp_path):
    file = forms.write_json(
        photos(tmp_path, "0.png") / "a.json", [{"file": "0.png", "label": [0.2, 0.8]}]
    )
    with pytest.raises(ValueError, match="fractions"):
        open_labelled(file, "train")
