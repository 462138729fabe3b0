import json
import shutil
import warnings

import numpy as np
import pytest
from PIL import Image

import keras_aen
from keras_aen.data import detection
from keras_aen.data.boxes.annotated import has_boxes
from tests.detection.shapes import scenes, voc_xml, write_coco, write_voc
from tests.toys import colours, write_folder

BOX = (4, 6, 20, 16)
CLEAN = voc_xml("a.jpg", (40, 30), [("cat", BOX)])


def read_one(folder, xml, image=None, repairs=None, **saving):
    """A folder as a labelling tool leaves it: the XML file beside its image."""
    (image or Image.new("RGB", (40, 30), "red")).save(folder / "a.jpg", **saving)
    (folder / "a.xml").write_bytes(xml if isinstance(xml, bytes) else xml.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = detection(folder)
    assert len(caught) == bool(repairs)
    assert not repairs or repairs in str(caught[0].message)
    return data[0]


@pytest.mark.parametrize("ids", [(0, 1, 2), (1, 2, 3), (90, 7, 0)])
def test_voc_coco_and_arrays_give_the_same(tmp_path, ids):
    images, entries = scenes(9, size=(40, 64))
    voc = detection(write_voc(tmp_path, images, entries))
    ids = dict(zip(("red", "blue", "unused"), ids, strict=True))
    coco = detection(write_coco(tmp_path / "all.json", images, entries, ids))
    assert voc.classes == coco.classes == ["blue", "red"]
    assert voc.names == coco.names
    np.testing.assert_equal(list(voc), list(coco))
    for found, image, entry in zip(voc, images, entries, strict=True):
        np.testing.assert_equal(found["image"], image)
        assert (found["boxes"].tolist(), found["labels"].tolist()) == tuple(entry.values())
    assert voc[0]["boxes"].shape == (0, 4)
    np.testing.assert_equal(voc[2:5][1], voc[3])


@pytest.mark.parametrize(
    ("size", "box", "expected", "repairs"),
    [
        ((0, 0), BOX, [BOX], "1 × size taken from the image"),
        (("", ""), BOX, [BOX], "1 × size taken from the image"),
        ((10, 10), BOX, [BOX], "1 × size taken from the image"),
        ((400, 300), np.multiply(BOX, 10), [BOX], "1 × boxes scaled"),
        (("40.0", " 30 "), ("4.5", "6,25", "2e1", " 16\n"), [(4.5, 6.25, 20, 16)], None),
        ((40, 30), (20, 16, 4, 6), [BOX], "1 × corners swapped"),
        ((40, 30), (-3, 6, 45, 31), [(0, 6, 40, 30)], "1 × box cut at the edge"),
        ((40, 30), (4, 6, 4, 16), [], "1 × box dropped"),
        ((40, 30), (41, 6, 50, 16), [], "1 × box dropped"),
    ],
)
def test_what_is_certain_is_repaired(tmp_path, size, box, expected, repairs):
    found = read_one(tmp_path, voc_xml("a.jpg", size, [("cat", box)]), repairs=repairs)
    assert found["boxes"].tolist() == list(map(list, expected))
    assert len(found["labels"]) == len(found["difficult"]) == len(expected)


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (CLEAN[:-5], "well-formed"),
        (CLEAN.replace("cat", "R&D"), "well-formed"),
        (CLEAN.replace("cat", "chaté").encode("cp1252"), "encoding="),
        ('<?xml version="1.0" encoding="zlib"?>' + CLEAN, "encoding="),
        ("<annotation-set/>", "<annotation>"),
        (CLEAN.replace("<xmax>20</xmax>", ""), "number in <bndbox/xmax>"),
        (CLEAN.replace(">20<", ">1,020<"), "number in <bndbox/xmax>"),
        (CLEAN.replace(">20<", ">nan<"), "finite"),
        (CLEAN.replace("cat", " "), "<name>"),
        (voc_xml("a.jpg", (40, 30), [("cat", (0.1, 0.1, 0.5, 0.5))]), "in pixels"),
        (voc_xml("a.jpg", (20, 15), [("cat", (1, 1, 9, 9))]), "20 × 15 for an image of 40 × 30"),
        (voc_xml("a.jpg", (40, 30), [("cat", BOX)] * 2001), "at most 2,000 boxes"),
        ('<!DOCTYPE a [<!ENTITY e "cat">]>' + CLEAN.replace("cat", "&e;"), "no entities"),
        (('<!DOCTYPE a [<!ENTITY e "x">]>' + CLEAN).encode("utf-16"), "no entities"),
    ],
    ids=lambda value: value[:20] if len(value) < 50 else "xml",
)
def test_what_is_not_names_the_file_and_the_cause(tmp_path, xml, cause):
    with pytest.raises(ValueError, match=f"{cause}.*a.xml|a.xml.*{cause}"):
        read_one(tmp_path, xml)


@pytest.mark.parametrize(
    ("label", "encoding", "declared", "repairs"),
    [
        ("chaté", "utf-8-sig", None, None),
        ("猫", "utf-16", "utf-16", None),
        ("猫", "utf-8", "utf-16", None),
        ("猫", "gbk", "GBK", None),
        ("ねこ", "shift_jis", "Shift_JIS", None),
        ("chaté", "latin-1", "ISO-8859-1", None),
    ],
)
def test_encodings(tmp_path, label, encoding, declared, repairs):
    start = f'<?xml version="1.0" encoding="{declared}"?>\r\n' if declared else ""
    xml = (start + CLEAN.replace("cat", label)).encode(encoding)
    assert read_one(tmp_path, xml, repairs=repairs)["labels"].tolist() == [label]


def test_character_data_is_taken_as_it_is_written(tmp_path):
    assert read_one(tmp_path, CLEAN.replace("cat", "<![CDATA[R&D]]>"))["labels"].tolist() == ["R&D"]


def test_a_wrong_filename_yields_to_the_files_own_name(tmp_path):
    Image.new("RGB", (9, 9)).save(tmp_path / "other.jpg")
    found = read_one(tmp_path, CLEAN.replace("a.jpg", "other.jpg"), repairs="<filename> overruled")
    assert found["image"].shape == (30, 40, 3)
    (tmp_path / "a.xml").write_text(CLEAN.replace("a.jpg", "A.JPEG"))
    (tmp_path / "a.xml").rename(tmp_path / "renamed.xml")
    assert detection(tmp_path).names == [str(tmp_path / "a.jpg")]


def test_grey_images_flags_and_parts(tmp_path):
    part = "<part><name>ear</name><bndbox><xmin>1</xmin></bndbox></part>"
    objects = [("cat", BOX, "<difficult>1</difficult>"), ("cat", BOX, part, "<difficult/>")]
    found = read_one(
        tmp_path, voc_xml("a.jpg", (40, 30), objects), Image.linear_gradient("L").resize((40, 30))
    )
    assert found["image"].shape == (30, 40, 3)
    assert found["difficult"].tolist() == [True, False]


@pytest.mark.parametrize("turn", [5, 6, 7, 8])
def test_boxes_follow_a_photo_that_exif_turns(tmp_path, turn):
    image, exif = Image.new("RGB", (40, 30)), Image.Exif()
    image.paste("white", BOX)
    exif[274] = turn
    found = read_one(tmp_path, CLEAN, image, "turned with their photo", exif=exif, quality=100)
    rows, columns = np.nonzero(found["image"][..., 0] > 128)
    box = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
    assert found["boxes"].tolist() == [box]
    upright = voc_xml("a.jpg", (30, 40), [("cat", box)])
    assert read_one(tmp_path, upright, image, exif=exif)["boxes"].tolist() == [box]


def test_one_warning_counts_everything(tmp_path):
    images, entries = scenes(6)
    for entry in entries[1:4]:
        entry["boxes"][0][2] = 99
    write_voc(tmp_path, images, entries)
    (tmp_path / "JPEGImages/004.png").unlink()
    (tmp_path / "JPEGImages/005.png").write_text("no image")
    with pytest.warns(UserWarning) as caught:
        assert len(detection(tmp_path)) == 4
    (message,) = [str(warning.message) for warning in caught]
    assert all(part in message for part in ("3 × box cut", "no such file", "004.xml", "005.xml"))


def test_splits_of_every_layout(tmp_path):
    images, entries = scenes(5)
    voc = write_voc(tmp_path / "voc", images, entries)
    assert len(detection(voc, "test")) == 5
    with pytest.raises(ValueError, match="no validation split"):
        detection(voc, "val")
    (voc / "ImageSets/Main").mkdir(parents=True)
    for name, text in {
        "train": "\ufeff000\r\n001.png\r\n\r\n",
        "val": "002",
        "red_val": "0 1",
    }.items():
        (voc / f"ImageSets/Main/{name}.txt").write_text(text, "utf-8")
    assert [len(detection(voc, s)) for s in ("train", "validation", "test", None)] == [2, 1, 1, 5]
    with pytest.raises(ValueError, match=r"\['train', 'val'\]"):
        detection(voc, "trian")

    ids = {"red": 1, "blue": 2}
    for split, count in (("train", 5), ("val", 3)):
        arrays = (images[:count], entries[:count], ids)
        write_coco(tmp_path / f"coco/annotations/instances_{split}2017.json", *arrays)
        shutil.copytree(voc / "JPEGImages", tmp_path / f"coco/{split}2017")
        shutil.copytree(voc / "JPEGImages", tmp_path / f"folders/{split}")
        write_coco(tmp_path / f"folders/{split}/_annotations.coco.json", *arrays)
    for root in (tmp_path / "coco", tmp_path / "folders"):
        assert has_boxes(root)
        assert [len(detection(root, split)) for split in ("train", "valid")] == [5, 3]
        assert "val" in detection(root, "valid").names[0].removeprefix(str(tmp_path))

    file = write_coco(tmp_path / "far/away.json", images, entries, ids)
    with pytest.raises(ValueError, match="images="):
        detection(file)
    assert len(detection(file, images=voc / "JPEGImages")) == 5


def test_class_folders_with_stray_files_have_no_boxes(tmp_path):
    write_folder(tmp_path, *colours(6))
    (tmp_path / "meta.json").write_text("{}")
    (tmp_path / "notes.xml").write_text(CLEAN)
    assert not has_boxes(tmp_path)


def test_coco_crowds_and_faults(tmp_path):
    images, entries = scenes(2)
    write_voc(tmp_path, images, entries)
    file = write_coco(tmp_path / "all.json", images, entries, {"red": 1, "blue": 2})
    content = json.loads(file.read_text())
    (first,) = content["annotations"]
    first["iscrowd"] = 1
    file.write_text(json.dumps(content), "utf-16")
    assert detection(file)[1]["crowd"].tolist() == [True]
    for text, cause in (
        (json.dumps(content | {"annotations": [first | {"category_id": 0}]}), "category_id 0"),
        (json.dumps(content | {"annotations": [first | {"bbox": []}]}), "annotation 1"),
        (json.dumps(content | {"images": content["images"] * 2}), "same id"),
        (json.dumps(content | {"categories": [{"id": 1, "name": None}]}), "id 1 has no name"),
        (json.dumps(content | {"categories": [{"id": 1, "name": " "}]}), "id 1 has no name"),
        (json.dumps([first]), "categories"),
        (json.dumps(content)[:-9], "line 1"),
        ("[" * 100_000, "recursion"),
    ):
        file.write_text(text)
        with pytest.raises(ValueError, match=f"all.json.*{cause}"):
            detection(file)


@pytest.mark.parametrize("name", ["voc/2007", "coco/2017"])
def test_tensorflow_datasets(tmp_path, monkeypatch, name):
    tfds = pytest.importorskip("tensorflow_datasets")
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    builder = tfds.builder(name)
    mark = {"label": 1, "bbox": tfds.features.BBox(0.2, 0.1, 0.6, 0.5)}
    example = {"image": np.zeros((30, 40, 3), "uint8"), "image/filename": "a"}
    if name.startswith("voc"):
        mark |= {"pose": 0, "is_truncated": False, "is_difficult": True}
        example |= {"labels": [], "labels_no_difficult": []}
    else:
        mark |= {"id": 1, "area": 1, "is_crowd": True}
        example |= {"image/id": 1}
    examples = [(0, example | {"objects": [mark]}), (1, example | {"objects": []})]
    monkeypatch.setattr(type(builder), "_split_generators", lambda *_: {"train": iter(examples)})
    assert has_boxes(f"tfds:{name}")
    empty, full = sorted(keras_aen.data.detection(f"tfds:{name}"), key=lambda e: len(e["boxes"]))
    np.testing.assert_allclose(full["boxes"], [[4, 6, 20, 18]], atol=1e-4)
    assert full["labels"].tolist() == [builder.info.features["objects"]["label"].names[1]]
    assert (full["difficult"] | full["crowd"]).tolist() == [True]
    assert empty["image"].shape == (30, 40, 3)
