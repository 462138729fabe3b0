"""Each check names its fault, and is silent on data that only resembles it."""

import io
import json
import shutil
import warnings

import numpy as np
import pytest
from PIL import Image

from keras_aen.data.account import classes_with_counts
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.checks import check_classes
from keras_aen.data.labelled import open_labelled, open_unlabelled
from keras_aen.data.texts import open_texts
from tests.data import forms
from tests.data.files import distinct_photos, encoded, write

pytestmark = pytest.mark.filterwarnings("error")

PETS = [f"{label}/{label[0]}{index}.png" for label in ("cat", "dog") for index in range(4)]
NOISE = np.random.default_rng(0).integers(0, 256, (40, 40), "uint8")


def said(source, split="train"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        open_labelled(source, split).check()
    return "\n".join(str(warning.message) for warning in caught)


def test_classes_with_counts():
    assert (
        classes_with_counts(["cat", 7, "a\n"], [20, 1200.0, 1]) == r"cat (20), 7 (1,200), 'a\n' (1)"
    )
    line = classes_with_counts(range(100), range(100))
    assert line.startswith("99 (99), 98 (98)") and line.endswith(
        "92 more ..., 3 (3), 2 (2), 1 (1), 0 (0)"
    )


@pytest.mark.parametrize("form", forms.FORMS)
def test_no_form_of_good_data_gets_a_warning(tmp_path, form):
    images = np.random.default_rng(0).integers(0, 256, (6, 8, 8, 3), "uint8")
    assert not said(forms.FORMS[form](tmp_path / "set", images, ["cat", "dog", "7"] * 2))


@pytest.mark.parametrize(
    ("copies", "message"),
    [
        (
            {"cat": "pets/cat", "dog": "pets/dog"},
            "'pets': 8 of its 8 images are also in 'cat', 'dog'",
        ),
        ({"cat": "cat - Copy"}, "'cat - Copy': 4 of its 4 images are also in 'cat'"),
    ],
)
def test_a_class_that_repeats_others(tmp_path, copies, message):
    root = distinct_photos(tmp_path / "pets", *PETS)
    shutil.copy(root / "cat/c0.png", root / "dog/mistake.png")
    assert not said(root)
    (root / "dog/mistake.png").unlink()
    for source, target in copies.items():
        shutil.copytree(root / source, root / target)
    for source in (root, forms.zipped(root)):
        assert said(source).splitlines()[1:] == [f"  {message}"]


@pytest.mark.parametrize(
    "label",
    ["Unlabeled", "_unlabelled", "no_label", "unsup", "New folder (2)", "test", "nan", "N/A", -1],
)
def test_a_class_for_what_has_no_label(label):
    check_classes(["other", "none", "unknown", "train", "valid", "label", "x", "no"])
    check_classes([-1, 0, 1])
    with pytest.warns(UserWarning, match="no label") as caught:
        check_classes([0, 1, 2, label] if label == -1 else ["cat", label])
    assert str(caught[0].message).endswith(f":\n  {label!r}")


def test_numbers_that_are_measurements():
    def check(labels):
        classes, counts = np.unique(labels, return_counts=True)
        check_classes(classes.tolist(), counts.tolist())

    random = np.random.default_rng(0)
    ages, heights = random.integers(10, 90, 300), random.normal(40, 12, 50_000).clip(0).astype(int)
    for labels in (ages, heights, (ages + 18.0).astype(str), np.arange(80) * 37 + 900):
        with pytest.warns(UserWarning, match="measurements.*regression"):
            check(labels)
    long_tail = np.repeat(np.arange(100), 5000 // np.arange(1, 101))
    steps, barcodes = np.arange(1000) % 50 + 50, ages + 4_000_000_000_000
    for labels in (
        np.arange(100),
        random.integers(0, 100, 5000),
        random.integers(0, 43, 250),
        np.arange(129) % 43,
        long_tail,
        steps,
        barcodes,
        ages // 8,
    ):
        check(labels)


def one_dot():
    image = Image.new("L", (400, 400))
    image.putpixel((7, 7), 255)
    return image


def white_drawing():
    image = Image.new("LA", NOISE.shape, 255)
    image.putalpha(Image.fromarray(NOISE))
    return image


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (encoded(Image.fromarray(NOISE.astype("<u2") * 16)), "16 or 32 bits"),
        (encoded(Image.fromarray(NOISE.astype("<u2") * 4 + 30_000), "TIFF"), "16 or 32 bits"),
        (encoded(Image.fromarray(NOISE.astype("f4") - 999), "TIFF"), "16 or 32 bits"),
        (encoded(Image.fromarray(NOISE % 3)), "Nearly black"),
        (encoded(Image.new("RGB", (40, 40), "white"), "JPEG"), "Blank:"),
        (encoded(white_drawing()), "transparent"),
        (encoded(Image.fromarray(NOISE.astype("<u2") * 257)), None),
        (encoded(Image.new("RGB", (40, 40), "red")), None),
        (encoded(one_dot()), None),
        (encoded(one_dot(), "JPEG"), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_images_that_show_almost_nothing(tmp_path, content, cause):
    write(distinct_photos(tmp_path, *PETS) / "cat/odd.png", content)
    if cause is None:
        assert not said(tmp_path)
        return
    with pytest.warns(UserWarning, match=rf"1 of the 9 images.*\n.*{cause}.*\s+.*odd.png$"):
        open_unlabelled(tmp_path).check()
    assert cause in said(tmp_path)


def test_empty_images_of_a_hub_data_set_and_with_boxes(tmp_path):
    assert "2 of the 2" in said(forms.hub(tmp_path, np.zeros((2, 8, 8, 3), "uint8"), ["a", "b"]))
    forms.save(tmp_path, np.zeros((1, 8, 8), "uint8"))
    table = write(tmp_path / "a.csv", b"file,label,x1,y1,x2,y2\n0000.png,DontCare,1,1,5,5")
    with pytest.warns(UserWarning, match="DontCare"), pytest.warns(UserWarning, match="1 of the 1"):
        as_boxed(table, None, "train")


def rows(header, cells):
    return "\n".join([header, *(f"{a},{b}" for a, b in zip(PETS, cells, strict=True))])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("train/labels.csv", rows("file,label", "xyxyxyxy"), "gives 'x' to an image read as 'cat'"),
        ("train/info.csv", rows("file,animal", "xyxyxyxy"), "gives 'x'"),
        ("train/labels.csv", rows("file,label", ["cat"] * 5 + ["dog"] * 3), "'cat' to .* 'dog'"),
        ("train/boxes.csv", rows("file,x1,y1,x2,y2", ["1,1,2,2"] * 8), "has boxes"),
        ("result.json", '{"images": [{"file_name": "c0.png"}], "annotations": []}', "names images"),
        ("train/cat/export.json", '[{"image": "c0.png", "choice": "x"}]', "gives 'x'"),
        ("train/cat/c0.png.json", '{"objects": []}', "named as the images are"),
        ("train/cat/c0.png.json", '{"title": "c0.png", "views": 3}', None),
        ("excluded.txt", "cat/c0.png", "which images count"),
        ("labels.xlsx", "PK", "not read"),
        ("labels.json", json.dumps(dict.fromkeys(PETS, "x")), "names images"),
        ("train/_annotations.coco.json", '{"images": [{"file_name": "c0.png"}]}', "names images"),
        ("classes.txt", "rust\nspots", "does not list classes such as 'cat'"),
        ("train/cat/c0.txt", "0 .5 .5 .2 .2", "named as the images are"),
        ("train/cat/c0.json", '{"shapes": []}', "named as the images are"),
        ("train/cat/labels/c0.xml", "<annotation/>", "named as the images are"),
        ("train/labels.csv", rows("file,label", "00001111"), None),
        ("train/labels.csv", rows("file,label", ["Cat"] * 4 + ["Dog"] * 4), None),
        ("train/info.csv", rows("file,caption", "abcdefgh"), None),
        ("train/predictions.csv", rows("file,label", "xyxyxyxy"), None),
        ("train/cat/c0.txt", "a cat on a mat", None),
        ("classes.txt", "0 cat\n1 dog", None),
        ("label_map.pbtxt", "item { id: 1 name: 'cat' } item { id: 2 name: 'dog' }", None),
        ("README.txt", "Labels of c0.png and others", None),
    ],
)
def test_label_files_beside_class_folders(tmp_path, name, content, message):
    distinct_photos(tmp_path / "train", *PETS)
    write(tmp_path / name, content.encode())
    if message:
        with pytest.warns(UserWarning, match=f"not used.*\n.*{message}") as caught:
            open_labelled(tmp_path, "train").check()
        assert name in str(caught[0].message)
    else:
        assert not said(tmp_path)


@pytest.mark.parametrize("names", ['{"0": "Blight", "1": "Healthy"}', "id,name\n0,a\n1,b", "a\nb"])
def test_a_list_that_names_numbered_classes(tmp_path, names):
    images = write(
        distinct_photos(tmp_path, "images/0.png", "images/1.png") / "train.csv",
        b"id,label\n0,0\n1,1",
    )
    texts = write(tmp_path / "texts.csv", b"text,label\nsome words,0\nothers,1")
    write(tmp_path / ("label_map.json" if "{" in names else "classes.csv"), names.encode())
    for source in (tmp_path, images):
        assert "only numbers" in said(source)
    with pytest.warns(UserWarning, match="only numbers"):
        open_texts(texts, "train")


@pytest.mark.parametrize(
    ("column", "cells", "is_named"),
    [
        ("Confidence", (1, 0), True),
        ("is_valid", (True, False), True),
        ("review status", ("done", "rejected"), True),
        ("Confidence", (1, 0.9), False),
        ("Confidence", (0, 0), True),
        ("answer", ("yes", "no"), True),
        ("weight", (1, 0), True),
        ("weight", (4.5, 0), False),
        ("verified", (1, 1), False),
        ("width", (1, 0), False),
    ],
)
def test_a_column_that_qualifies_the_label(tmp_path, column, cells, is_named):
    distinct_photos(tmp_path, "0.png", "1.png")
    table = forms.write_csv(
        tmp_path / "a.csv",
        ["file", "label", column],
        zip(("0.png", "1.png"), "ab", cells, strict=True),
    )
    pictures = [Image.open(io.BytesIO(file.read_bytes())) for file in tmp_path.glob("*.png")]
    columns = {"image": pictures, "label": ["a", "b"], column: cells}
    hub = forms.HubDataset(columns, dict.fromkeys(columns) | {"image": forms.Image()})
    assert [repr(column) in said(source) for source in (table, hub)] == [is_named] * 2


def test_a_class_that_holds_the_folders_of_the_others(tmp_path):
    distinct_photos(tmp_path / "dog", *PETS, "cat/dog/1.png", "1/2/a.png", "2/1/a.png")
    assert not said(tmp_path / "dog")
    distinct_photos(tmp_path / "dog", "resized/cat/1.png", "resized/dog/1.png")
    assert said(tmp_path / "dog").endswith("'resized': its sub-folders are named 'cat', 'dog'")


def test_a_second_table_and_lists_of_splits(tmp_path):
    write(distinct_photos(tmp_path / "a", *PETS) / "test.txt", b"cat/c0")
    assert "test.txt' may say which images count, or in which split" in said(tmp_path / "a")
    write(
        distinct_photos(tmp_path / "b", "1.png", "2.png") / "train.csv",
        b"file,label\n1.png,a\n2.png,b",
    )
    write(tmp_path / "b/corrections.csv", b"file,label\n1.png,b")
    assert "corrections.csv' has labels too" in said(tmp_path / "b")
    assert not said(tmp_path / "b/train.csv")


@pytest.mark.parametrize("names", ["images/1.png masks/1.png", "1.jpg 1_mask.png"])
def test_masks_among_the_images(tmp_path, names):
    distinct_photos(tmp_path, "masks/1.png", "faces/1.png", "faces/with_mask.png")
    assert not said(tmp_path)
    distinct_photos(tmp_path / "lungs", *names.split())
    assert said(tmp_path).endswith(f"Move them away:\n  {tmp_path / 'lungs' / names.split()[1]}")
