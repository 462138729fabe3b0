"""Each check refuses its fault, lets it pass with `check=False`, and spares what resembles it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from keras_aen.data import read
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


def refused(source, message, open=open_labelled):
    """Returns what `check=False` gives."""
    with pytest.raises(ValueError, match=f"(?s){message}.*check=False"):
        open(source, "train")
    return open(read(source, check=False), "train")


def test_classes_with_counts():
    line = classes_with_counts(["cat", 7, "a\n"], [20, 1200.0, 1])
    assert line == r"cat (20), 7 (1,200), 'a\n' (1)"
    line = classes_with_counts(range(100), range(100))
    assert line.startswith("99 (99), 98 (98)")
    assert line.endswith("92 more ..., 3 (3), 2 (2), 1 (1), 0 (0)")


@pytest.mark.parametrize("form", forms.FORMS)
def test_every_form_of_good_data_is_read_in_silence(tmp_path, form):
    images = np.random.default_rng(0).integers(0, 256, (6, 8, 8, 3), "uint8")
    labels = ["cat", "dog", "7"] * 2
    data = open_labelled(forms.FORMS[form](tmp_path / "set", images, labels), "train")
    found = [(data.read(index).tobytes(), label) for index, label in enumerate(data.labels)]
    assert sorted(found) == sorted(zip(map(np.ndarray.tobytes, images), labels, strict=True))


@pytest.mark.parametrize(
    ("copies", "message"),
    [
        ({"cat": "pets/cat", "dog": "pets/dog"}, "copy of the others.*'pets'"),
        ({"cat": "kitten"}, "'kitten': 4 of 4"),
        ({"cat": "cat - Copy (2)"}, "left over.*'cat - Copy"),
        ({"cat": "New folder (2)"}, "left over.*'New folder"),
    ],
)
def test_a_class_that_repeats_others(tmp_path, copies, message):
    root = distinct_photos(tmp_path / "pets", *PETS)
    for source, target in copies.items():
        shutil.copytree(root / source, root / target)
    for source in (root, forms.zipped(root)):
        assert len(refused(source, message)) == 8 + 4 * len(copies)


def test_a_few_copies_under_two_labels_are_left_out(tmp_path):
    root = distinct_photos(tmp_path / "pets", *PETS)
    shutil.copy(root / "cat/c0.png", root / "dog/again.png")
    table = write(tmp_path / "a.csv", rows("file,label", "xxxxyyyy").encode() + b"\ncat/c0.png,y")
    texts = pd.DataFrame({"text": [*PETS, "cat/c0.png "], "label": list("xxxxyyyyy")})
    for open, source in ((open_labelled, root), (open_labelled, table), (open_texts, texts)):
        with pytest.warns(match="Left out 2 samples"):
            assert len(open(source, "train")) == 7
    texts = pd.DataFrame({"text": [*"abcdefghij", *"ab"], "label": [*"xxxxxyyyyy", *"yy"]})
    assert len(refused(texts, "many have two", open_texts)) == 12
    assert len(open_texts(texts, "train", "number")) == 12


def test_images_that_differ_in_one_pixel_are_no_copies(tmp_path):
    for index, label in enumerate("ab"):
        image = np.tile(NOISE, (4, 4))
        image[0, 0] = index
        forms.save(tmp_path / label, [image])
    assert len(open_labelled(tmp_path, "train")) == 2


@pytest.mark.parametrize("name", ["Unlabeled", "_unlabelled", "no_label", "unsup"])
def test_a_folder_for_what_has_no_label_is_left_out(tmp_path, name):
    distinct_photos(tmp_path, *PETS, f"{name}/1.png")
    with pytest.warns(match=r"Skipped 1 of the 9.*\s+.*1.png: no label"):
        assert set(open_labelled(tmp_path, "train").labels) == {"cat", "dog"}
    assert name in open_labelled(read(tmp_path, check=False), "train").labels


@pytest.mark.parametrize("label", ["Unlabeled", "uncategorized", "to sort", "nan", "N/A", "?", -1])
def test_a_label_that_marks_what_has_none(label):
    check_classes(["other", "none", "unknown", "train", "test", "backup", "label", "x", "no"])
    check_classes([-1, 0, 1])
    with pytest.raises(ValueError, match="no label"):
        check_classes([0, 1, 2, label] if label == -1 else ["cat", label])


@pytest.mark.parametrize(
    "pair", [("ant", "Ant"), ("sea_lion", "sea lion"), ("7", "007"), ("1", "1.0"), ("a b", "a b ")]
)
def test_one_class_in_two_spellings(pair):
    for new, old in ((pair, ()), (pair[1:], pair[:1])):
        with pytest.raises(ValueError, match=f"'{pair[1]}' beside '{pair[0]}'"):
            check_classes(new, None, old)


def test_classes_that_are_only_alike():
    check_classes(["A", "a", "short", "shorts", "-1", "1", "1-2", "12", "C", "C#", "+", "++"])
    with pytest.raises(ValueError, match="'ants' beside 'ant'"):
        check_classes(["ants"], None, ["ant"])


def test_numbers_that_are_measurements():
    def check(labels):
        classes, counts = np.unique(labels, return_counts=True)
        check_classes(classes.tolist(), counts.tolist())

    random = np.random.default_rng(0)
    ages = random.integers(10, 90, 300)
    heights = random.normal(40, 12, 50_000).clip(0).astype(int)
    prices = (ages / 8).astype(str)
    for labels in (ages, heights, (ages + 18.0).astype(str), np.arange(80) * 37 + 900, prices):
        with pytest.raises(ValueError, match=r'measurements.*kind="number"'):
            check(labels)
    for labels in (
        np.arange(100),
        random.integers(0, 100, 5000),
        random.integers(0, 43, 250),
        *(random.integers(0, 102, count) for count in (40, 100, 150, 200, 350)),
        np.repeat(np.arange(30) * 31 + 150, 3),
        np.arange(129) % 43,
        np.repeat(np.arange(100), 5000 // np.arange(1, 101)),
        np.arange(1000) % 50 + 50,
        ages + 4_000_000_000_000,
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
    ("image", "format", "cause"),
    [
        (Image.fromarray(NOISE.astype("<u2") * 16), "PNG", "16 or 32 bits"),
        (Image.fromarray(NOISE.astype("<u2") * 4 + 30_000), "TIFF", "16 or 32 bits"),
        (Image.fromarray(NOISE.astype("f4") - 999), "TIFF", "16 or 32 bits"),
        (Image.fromarray(NOISE % 3), "PNG", "nearly black"),
        (white_drawing(), "PNG", "transparent"),
        (Image.fromarray(NOISE.astype("<u2") * 257), "PNG", None),
        (Image.new("RGB", (40, 40), "red"), "PNG", None),
        (one_dot(), "PNG", None),
        (one_dot(), "JPEG", None),
    ],
)
def test_images_that_show_almost_nothing(tmp_path, image, format, cause):
    for index in range(4):
        write(tmp_path / f"cat/{index}.png", encoded(image, format))
    if cause is None:
        assert len(open_labelled(tmp_path, "train")) == 4
        return
    with pytest.raises(ValueError, match=f"(?s)0.png: .*{cause}"):
        open_labelled(tmp_path, "train")
    with pytest.raises(ValueError, match=cause):
        open_unlabelled(tmp_path)
    distinct_photos(tmp_path, *(f"dog/{index}.png" for index in range(40)))
    with pytest.warns(match="4 of 44 images show almost nothing"):
        assert len(open_labelled(tmp_path, "train")) == 44


def test_dark_images_of_a_hub_data_set_and_a_placeholder_among_boxes(tmp_path):
    with pytest.raises(ValueError, match="row 3: nearly black"):
        open_labelled(forms.hub(tmp_path, np.ones((4, 8, 8, 3), "uint8"), [*"abab"]), "train")
    distinct_photos(tmp_path, "0.png")
    table = write(tmp_path / "a.csv", b"file,label,x1,y1,x2,y2\n0.png,DontCare,1,1,5,5")
    assert refused(table, "DontCare", lambda x, split: as_boxed(x, None, split)).classes


def rows(header, cells):
    return "\n".join([header, *(f"{a},{b}" for a, b in zip(PETS, cells, strict=True))])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("train/labels.csv", rows("file,label", "xyxyxyxy"), "'cat' is 'x' there"),
        ("train/labels.csv", rows("file,animal", "xyxyxyxy"), "'cat' is 'x' there"),
        ("train/a.csv", rows("file,label", ["cat"] * 5 + ["dog"] * 3), "'dog' is 'cat' there"),
        ("labels/all.csv", rows("file,label", ["dog"] * 4 + ["cat"] * 4), "'cat' is 'dog' there"),
        ("export.json", '[{"image": "c0.png", "choice": "dog"}]', "'cat' is 'dog' there"),
        ("excluded.txt", "cat/c0.png", "leave out"),
        ("manifest.json", '{"images": [{"file_name": "c0.png"}]}', None),
        ("train/cat/c0.txt", "a cat on a mat", None),
        ("train/labels.csv", rows("file,label", "00001111"), None),
        ("train/labels.csv", rows("file,label", ["Cat"] * 4 + ["Dog"] * 4), None),
        ("train/info.csv", rows("file,caption", "abcdefgh"), None),
        ("train/predictions.csv", rows("file,label", "xyxyxyxy"), None),
        ("classes.txt", "0 cat\n1 dog", None),
    ],
)
def test_label_files_beside_class_folders(tmp_path, name, content, message):
    distinct_photos(tmp_path / "train", *PETS)
    write(tmp_path / name, content.encode())
    data = refused(tmp_path, message) if message else open_labelled(tmp_path, "train")
    assert data.labels == ["cat"] * 4 + ["dog"] * 4


def test_a_table_of_corrections(tmp_path):
    distinct_photos(tmp_path, "1.png", "2.png")
    write(tmp_path / "train.csv", b"file,label\n1.png,a\n2.png,b")
    write(tmp_path / "corrections.csv", b"file,label\n1.png,b")
    refused(tmp_path, "corrections.csv")
    assert open_labelled(tmp_path / "train.csv", "train").labels == ["a", "b"]


@pytest.mark.parametrize(
    ("column", "cells", "is_doubt"),
    [
        ("deleted", (0, 1), True),
        ("Is Spam Deleted", (0, 0), False),
        ("is_valid", (True, False), True),
        ("exclude", ("", "x"), True),
        ("deleted_at", ("", "2024-01-01"), True),
        ("Confidence", (1, 0), True),
        ("review status", ("done", "rejected"), True),
        ("answer", ("accept", "ignore"), True),
        ("Confidence", (1, 0.9), False),
        ("deleted", (0, 0), False),
        ("status", ("open", "closed"), False),
        ("score", (1, 0), False),
    ],
)
def test_a_column_that_says_which_rows_count(tmp_path, column, cells, is_doubt):
    frame = pd.DataFrame({"text": ["one", "two"], "label": ["a", "b"], column: cells})
    frame.to_csv(tmp_path / "a.csv", index=False)
    for source in (frame, tmp_path / "a.csv", forms.hub_of(frame.to_dict("list"))):
        if is_doubt:
            refused(source, f"--where '?{column}={cells[0]}", open_texts)
            assert open_texts(read(source, where={column: cells[0]}), "train").texts == ["one"]
        else:
            assert len(open_texts(source, "train")) == 2


def test_rows_with_no_label_beside_a_stray_pair_of_labels(tmp_path):
    labels = [["a"], ["b"]] * 6 + [[], ["a", "b"]]
    lines = [json.dumps({"text": f"text {i}", "label": own}) for i, own in enumerate(labels)]
    path = write(tmp_path / "a.jsonl", "\n".join(lines).encode())
    refused(path, 'kind="tags".*line 13', open_texts)
    assert open_texts(path, "train", "tags").labels[12].tolist() == [0, 0]
    with pytest.warns(match="line 13: no label"):
        assert len(open_texts(write(path, "\n".join(lines[:-1]).encode()), "train")) == 12


@pytest.mark.parametrize("names", ["images/1.png masks/1.png", "1.jpg 1_mask.png"])
def test_masks_among_the_images(tmp_path, names):
    distinct_photos(tmp_path, "masks/1.png", "faces/1.png", "faces/with_mask.png")
    assert len(open_labelled(tmp_path, "train")) == 3
    distinct_photos(tmp_path / "lungs", *names.split())
    refused(tmp_path, f"masks of other images.*lungs/{names.split()[1]}")


def test_a_folder_of_masks_beside_the_classes(tmp_path):
    write(distinct_photos(tmp_path, *PETS) / "masks/c0.png", encoded(one_dot()))
    refused(tmp_path, "masks of other images.*masks/c0.png")
