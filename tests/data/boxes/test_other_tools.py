"""Boxes are read as the tool that wrote them means them."""

import json
from pathlib import Path

import pytest

from keras_aen.data import detection, read
from keras_aen.data.boxes.annotated import as_boxed
from tests.data.boxes.exports import EXPORTS, text
from tests.data.boxes.test_exports import blank, repaired
from tests.data.forms import write_json
from tests.detection.shapes import scenes, voc_xml

pytestmark = pytest.mark.filterwarnings("error")

BOX = [10, 10, 30, 20]


@pytest.mark.parametrize("export", EXPORTS)
def test_no_export_leaves_a_file_to_warn_of(tmp_path, export):
    assert len(as_boxed(EXPORTS[export](tmp_path / "set", *scenes(4)), None, "train")) == 4


def labelled(root, place, number=0, folders=("images", "labels")):
    blank(root / folders[0], f"{place}.png")
    text(root / folders[1] / f"{place}.txt", [f"{number} .5 .5 .5 .5"])


def labels(data):
    return [objects.labels.tolist() for objects in data.objects]


@pytest.mark.parametrize(
    "folders", [("{}", "{}"), ("images/{}", "labels/{}"), ("{}/images", "{}/labels")]
)
def test_each_yolo_folder_has_its_own_list_of_classes(tmp_path, folders):
    for day, names in {"mon": ["red", "green"], "tue": ["green", "red"]}.items():
        own = [folder.format(day) for folder in folders]
        labelled(tmp_path, day, folders=own)
        text(tmp_path / own[1] / "classes.txt", names)
    assert labels(detection(tmp_path)) == [["red"], ["green"]]
    text(tmp_path / "classes.txt", ["red", "green"])
    assert labels(detection(tmp_path)) == [["red"], ["green"]]


@pytest.mark.parametrize("beside", ["b a", "dog person"])
def test_a_list_of_classes_against_data_yaml(tmp_path, beside):
    labelled(tmp_path, "train/0")
    text(tmp_path / "data.yaml", ["train: images/train", "names: [a, b]"])
    text(tmp_path / "labels/train/classes.txt", beside.split())
    with pytest.raises(ValueError, match=r"classes\.txt' and .*data\.yaml"):
        detection(tmp_path)
    assert labels(detection(read(tmp_path, check=False))) == [["a"]]


def test_paths_in_data_yaml_are_read_as_ultralytics_does(tmp_path, monkeypatch):
    def found(name, *lines):
        return labels(detection(text(Path(name), [*lines, "names: [a, b]"])))

    monkeypatch.chdir(tmp_path)
    labelled(tmp_path / "datasets/x", "train/0")
    labelled(tmp_path / "datasets/x/v2", "train/0", 1)
    assert found("datasets/x/v2/data.yaml", "train: ../images/train") == [["a"]]
    for path in ("datasets/x", "x"):
        assert found("settings/x.yaml", f"path: {path}", "train: images/train") == [["a"]]
    labelled(tmp_path / "datasets/x", "train/img/1", 1)
    assert found("datasets/x/data.yaml", "train: images/train") == [["a"], ["b"]]


@pytest.mark.parametrize("test", ["test.txt", "images/test", "gone"])
def test_a_yolo_split_whose_images_are_gone(tmp_path, test):
    labelled(tmp_path, "train/0"), labelled(tmp_path, "val/0", 1)
    text(tmp_path / "test.txt", ["./images/test/9.png"])
    (tmp_path / "images/test").mkdir()
    lines = ["train: images/train", "val: images/val", f"test: {test}", "names: [a, b]"]
    assert labels(detection(text(tmp_path / "data.yaml", lines))) == [["a"]]
    with pytest.raises(ValueError, match=r"not there|images that can be read"):
        detection(tmp_path, "test")


@pytest.mark.parametrize(
    "line",
    [
        ".1 .2 .3 .2 .3 .4 .1 .4 0.87",
        ".1 .2 .3 .2 .2 .4 0.87",
        ".2 .3 .2 .2 .5 .5 1",
        ".2 .3 .2 .2 .9",
    ],
)
def test_a_score_or_a_key_point_after_a_yolo_shape(tmp_path, line):
    text(blank(tmp_path, "a.png") / "a.txt", [f"0 {line}"])
    assert repaired(tmp_path, "1 × score or key points dropped") == [[BOX]]


def coco(path, names, **attributes):
    entry = {"category_id": 1, "bbox": [10, 10, 20, 10]} | attributes
    content = {
        "images": [{"id": n, "file_name": n, "width": 100, "height": 50} for n in names],
        "categories": [{"id": 1, "name": "a"}],
        "annotations": [{"image_id": name} | entry for name in names],
    }
    return write_json(path, content)


@pytest.mark.parametrize(
    ("namesake", "there", "written"),
    [
        ("b1/0.png", "b2/1.png", "b2/0.png b2/1.png"),
        ("0.png", "b2/1.png", "b2/0.png b2/1.png"),
        ("b1/0.png", "b3/1.png", "b2/0.png b3/1.png"),
        ("train/0.png", "val/1.png", "0.png 1.png"),
    ],
)
def test_a_missing_image_is_not_replaced_by_a_namesake(tmp_path, namesake, there, written):
    blank(tmp_path / "images", namesake, there)
    shapes = (
        '<image name="{}" subset="val"><box label="a" xtl="1" ytl="1" xbr="9" ybr="9"/></image>'
    )
    lines = ["<annotations>", *map(shapes.format, written.split()), "</annotations>"]
    for file, split in (
        (coco(tmp_path / "val.json", written.split()), "val"),
        (text(tmp_path / "a.xml", lines), "val"),
    ):
        with pytest.warns(UserWarning, match="1 × image skipped, no such file"):
            assert detection(file, split).names == [str(tmp_path / "images" / there)]


def test_an_xml_file_whose_folder_of_images_is_gone(tmp_path):
    blank(tmp_path, "images/b1/0.png", "images/b1/1.png")
    for name in ("b1/1", "b2/0"):
        text(
            tmp_path / f"annotations/{name}.xml",
            [voc_xml(f"{name[3:]}.png", (100, 50), [("a", BOX)])],
        )
    assert repaired(tmp_path, "1 × image skipped, no such file") == [[BOX]]


@pytest.mark.parametrize("own", [{"choices": ["red"]}, {"taxonomy": [["paint", "red"]]}])
def test_what_label_studio_chose_for_a_region(tmp_path, own):
    def export(**more):
        box = {"x": 10, "y": 20, "width": 20, "height": 20} | more
        common = {"id": "r", "original_width": 100, "original_height": 50}
        result = [common | {"value": own}, common | {"value": box}]
        tasks = [{"data": {"image": "a.png"}, "annotations": [{"result": result}]}]
        return write_json(blank(tmp_path, "a.png") / "export.json", tasks)

    assert labels(detection(export())) == [["red"]]
    with pytest.warns(UserWarning, match="choices dropped"):
        assert labels(detection(export(rectanglelabels=["car"]))) == [["car"]]


def with_attribute(root, key, value):
    """The same box in every format that has attributes."""
    blank(root, "a.png")
    xml = voc_xml("a.png", (100, 50), [("a", BOX)]).replace(
        "</object>", f"<{key}>{value}</{key}></object>"
    )
    yield text(root / "a.xml", [xml]).parent
    yield coco(root / "coco.json", ["a.png"], **{key: value})
    lines = [
        '<annotations><image name="a.png" width="100" height="50">',
        '<box label="a" xtl="10" ytl="10" xbr="30" ybr="20">',
        f'<attribute name="{key}">{value}</attribute></box></image></annotations>',
    ]
    yield text(root / "cvat.xml", lines)
    one = {"bbox": [10, 10, 20, 10], "category": "a", key: value}
    for objects in ([one], {field: [own] for field, own in one.items()}):
        yield text(
            root / "metadata.jsonl", [json.dumps({"file_name": "a.png", "objects": objects})]
        )
    rows = [
        f"file,label,x1,y1,x2,y2,{key}",
        f"a.png,a,10,10,30,20,{value}",
        f"a.png,,,,,,{1 - round(value)}",
    ]
    yield text(root / "a.csv", rows)


@pytest.mark.parametrize(
    ("key", "value", "ignored"),
    [("ignore", 1, True), ("IsGroupOf", 1, True), ("ignore", 0, False), ("occluded", 1, False)],
)
def test_a_box_that_is_marked_not_to_count(tmp_path, key, value, ignored):
    for source in with_attribute(tmp_path, key, value):
        (objects,) = detection(source).objects
        assert (objects.boxes.tolist(), objects.ignored.tolist()) == ([BOX], [ignored])


@pytest.mark.parametrize("key", ["deleted", "is_rejected"])
def test_a_box_that_is_struck_out_is_not_learned(tmp_path, key):
    *files, table = with_attribute(tmp_path, key, 1)
    for source in files:
        assert repaired(source, repr(key)) == [[]]
    with pytest.raises(ValueError, match=f"--where {key}=0"):
        detection(table)
    assert not detection(read(table, where={key: 0})).classes


@pytest.mark.parametrize(("key", "value"), [("valid", 0), ("confidence", 0.1)])
def test_any_other_doubt_about_a_box_is_refused(tmp_path, key, value):
    for source in with_attribute(tmp_path, key, value):
        with pytest.raises(ValueError, match=repr(key)):
            detection(source)
        assert detection(read(source, check=False)).objects[0].boxes.tolist() == [BOX]
