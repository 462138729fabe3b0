import json

import numpy as np
import pytest
from PIL import Image

from keras_aen.data import detection, read
from keras_aen.data.boxes.annotated import as_boxed, has_boxes
from keras_aen.data.labelled import open_labelled
from tests.data.boxes.exports import EXPORTS, text
from tests.data.forms import save, write_json
from tests.detection.shapes import scenes, voc_xml, write_coco

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("export", EXPORTS)
def test_every_export_gives_the_same_data(tmp_path, export):
    images, entries = scenes(9, size=(43, 67))
    source = EXPORTS[export](tmp_path / "set", images, entries)
    assert has_boxes(source)
    data = detection(source)
    assert data.classes == ["blue", "red"]
    for found, image, entry in zip(data, images, entries, strict=True):
        np.testing.assert_equal(found["image"], image)
        assert (found["boxes"].tolist(), found["labels"].tolist()) == tuple(entry.values())


def blank(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (100, 50), "red").save(root / name)
    return root


def repaired(source, *repairs):
    with pytest.warns(UserWarning) as caught:
        data = detection(source)
    (message,) = [str(warning.message) for warning in caught]
    assert [repair for repair in repairs if repair not in message] == []
    return [entry["boxes"].round(2).tolist() for entry in data]


def test_yolo_counts_what_it_changes(tmp_path):
    blank(tmp_path, "images/a.png", "images/b.png")
    lines = ["0 .1 .2 .3 .2 .2 .6", "0 .5 .5 .2 .2 0.9", "0 .5 .5 .2 .2 0.9", "0 1 .5 .2 .2"]
    text(tmp_path / "labels/a.txt", lines)
    text(tmp_path / "labels/gone.txt", lines)
    notes = ["outline", "score", "repeated", "box cut", "image with no label", "image skipped"]
    boxes = repaired(tmp_path, "numbers are its classes", *(f"1 × {note}" for note in notes))
    assert boxes == [[[10, 10, 30, 30], [40, 20, 60, 30], [90, 20, 100, 30]], []]
    with pytest.raises(ValueError, match=r"holds boxes \(YOLO"):
        open_labelled(tmp_path, "test")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(45))
GOOD = "train: images\nnames: [a]"


@pytest.mark.parametrize(
    ("config", "line", "message"),
    [
        (GOOD, "1 .5 .5 .2 .2", "a.txt', line 2: no class has the number 1"),
        (GOOD, "0 50 25 20 10", "not shares"),
        (GOOD, "0 .5 .5 .2", "4 numbers"),
        (GOOD, "0 .5 nan .2 .2", "not shares"),
        (GOOD + "\nnc: 2", "", "`nc` is 2, but there are 1"),
        (GOOD.replace("images", "train/images"), "", "'train/images', which is not there"),
        ("train: images\nnames: {0: a, 0: b}", "", "'0' stands twice"),
        ("train: images\nnames: [a", "", "Expected YAML"),
        ("train: images\nnames: " + "[" * 30, "", "over 20 levels"),
        (BOMB + "train: images\nnames: *a45", "", "a class has no name"),
        ("train: images\nnames: !!python/object/apply:print [[1]]", "", "a class has no name"),
        ("", "", "it is empty"),
    ],
    ids=lambda value: value[-20:],
)
def test_yolo_faults(tmp_path, config, line, message):
    text(blank(tmp_path, "images/a.png") / "labels/a.txt", ["0 .5 .5 .2 .2", line])
    for source in (text(tmp_path / "data.yaml", [config]), tmp_path):
        with pytest.raises(ValueError, match=message):
            detection(source)


def test_cvat_shapes_subsets_and_tracks(tmp_path):
    blank(tmp_path, "images/Train/a.png", "images/Test/frame_000002.PNG")
    shapes = [
        '<box label="a" xtl="30" ytl="20" xbr="50" ybr="30" rotation="90"/>',
        '<polygon label="a" points="1,2;9,4;5,8"/><points label="a" points="1,2"/>',
    ]
    track = '<box frame="{}" outside="{}" xtl="1" ytl="2" xbr="3" ybr="4"/>'
    lines = [
        '<annotations><image name="a.png" subset="Train" width="100" height="50">',
        *shapes,
        f'</image><track label="b" subset="Test">{track.format(2, 0)}{track.format(2, 1)}</track>',
        "</annotations>",
    ]
    file = text(tmp_path / "annotations.xml", lines)
    boxes = repaired(file, "1 × rotated box", "1 × outline", "1 × shape with no area")
    assert boxes == [[[35, 15, 45, 35], [1, 2, 9, 8]]]
    assert detection(tmp_path, "test")[0]["boxes"].tolist() == [[1, 2, 3, 4]]
    text(file, [line.replace(' xtl="30"', "") for line in lines])
    with pytest.raises(ValueError, match=r"a\.png.*'xtl' is missing"):
        detection(tmp_path)


def test_label_studio_takes_the_latest_annotation_that_was_not_cancelled(tmp_path):
    def annotation(x, **more):
        box = {"x": x, "y": 20, "width": 10, "height": 40, "rotation": 90}
        size = {"id": "r", "original_width": 200, "original_height": 100}
        return more | {"result": [size | {"value": box}, size | {"value": box | {"labels": ["a"]}}]}

    given = [annotation(70), annotation(50), annotation(30, was_cancelled=True)]
    tasks = [{"data": {"image": "a.png"}, "annotations": given}]
    tasks += [{"data": {"image": "b.png"}, "annotations": []}]
    file = write_json(blank(tmp_path, "a.png", "b.png") / "export.json", tasks)
    notes = ("1 × rotated box", "1 × image skipped, not annotated")
    assert repaired(file, *notes) == [[[30, 10, 50, 20]]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("file,label,x1,y1,x2,y2 a.png,a,1,2,n/a,4", "line 2: 'n/a' is no number"),
        ("file,label,x1,y1,x2,y2 a.png,,1,2,3,4", "line 2: a class has no name"),
        ("file,label,x,y,w,h a.png,a,.5,.5,.1,.1", "centre or its corner"),
        ("a.png,10,10,5,5,a", "x1, y1, x2, y2"),
        ("file,label a.png,a", "no boxes"),
    ],
)
def test_table_faults(tmp_path, lines, message):
    with pytest.raises(ValueError, match=message):
        detection(text(blank(tmp_path, "a.png") / "boxes.csv", lines.split()))


def test_images_with_no_xml_file_are_counted(tmp_path):
    blank(tmp_path, "a.png", "b.png", "c.png")
    text(tmp_path / "a.xml", [voc_xml("a.png", (100, 50), [("a", (1, 2, 3, 4))])])
    assert repaired(tmp_path, "2 × image skipped, with no XML file") == [[[1, 2, 3, 4]]]


@pytest.mark.parametrize("turn", [5, 6, 7, 8])
def test_boxes_follow_a_tiff_that_is_turned(tmp_path, recwarn, turn):
    image, exif, box = Image.new("RGB", (40, 30)), Image.Exif(), (4, 6, 20, 16)
    image.paste("white", box)
    exif[274] = turn
    image.save(tmp_path / "a.tif", exif=exif)
    rows, columns = np.nonzero(np.asarray(Image.open(tmp_path / "a.tif"))[..., 0])
    upright = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
    for size, written in (((40, 30), box), ((30, 40), upright)):
        text(tmp_path / "a.xml", [voc_xml("a.tif", size, [("a", written)])])
        found = detection(tmp_path)[0]
        assert found["boxes"].tolist() == [upright]
        assert found["image"][rows, columns].all()
    assert ["turned with their photo" in str(w.message) for w in recwarn] == [True]


def test_a_test_split_with_no_boxes_is_not_scored(tmp_path):
    images, entries = scenes(3)
    save(tmp_path / "images", images, "{:03}.png")
    file = write_coco(tmp_path / "val.json", images, entries, {"red": 1, "blue": 2})
    write_json(tmp_path / "test.json", json.loads(file.read_text()) | {"annotations": []})
    assert not detection(tmp_path, "test").classes
    with pytest.raises(ValueError, match="--split val"):
        as_boxed(tmp_path, None, "test")
    assert as_boxed(read(tmp_path, split="val"), None, "test").classes == ["blue", "red"]


def test_corners_that_are_given_as_a_bbox(tmp_path):
    blank(tmp_path, "a.png")
    rows = [f'a.png,a,"[{x}, 5, {x + 9}, 20]"' for x in range(12)]
    with pytest.raises(ValueError, match="or two corners"):
        detection(text(tmp_path / "a.csv", ["file,label,bbox", *rows]))
    rows = [f"a.png,a,{x},40,{x + 9},90" for x in range(12)]
    with pytest.raises(ValueError, match="12 of 12"):
        detection(text(tmp_path / "a.csv", ["file,label,x1,y1,x2,y2", *rows]))


def test_the_label_of_boxes_under_another_name(tmp_path):
    table = text(blank(tmp_path, "a.png") / "a.csv", ["file,pet,x1,y1,x2,y2", "a.png,cat,1,2,3,4"])
    with pytest.raises(ValueError, match="--label pet"):
        detection(table)
    assert detection(read(table, label="pet")).classes == ["cat"]
    assert detection(read(table, check=False)).classes == ["object"]
