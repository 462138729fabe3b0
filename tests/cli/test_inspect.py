import io

import pytest

from keras_aen.cli.inspect import run_inspect
from keras_aen.cli.main import main
from keras_aen.data import read
from tests.data.files import distinct_photos, write
from tests.toys import run_python

pytestmark = pytest.mark.filterwarnings("error")


def account(source, kind=None, **options):
    run_inspect(results := io.StringIO(), read(source, **options), kind)
    return results.getvalue()


def test_splits_classes_skipped_files_and_warnings(tmp_path):
    names = "train/cat/1 train/cat/2 train/dog/3 train/unlabeled/6 val/fox/4 test/5"
    distinct_photos(tmp_path, *(f"{name}.png" for name in names.split()))
    write(tmp_path / "train/dog/\x1b[2J.jpg", b"")
    text = account(tmp_path)
    parts = [
        "Split 'train', for learning",
        r"\x1b[2J.jpg: the file is empty",
        "3 images, 2 classes: cat (2), dog (1)",
        "unlabeled/6.png: no label",
        "Split 'val', for validation",
        "could not be scored on them:\n    'fox'",
        "Split 'test', for evaluation\n  Cannot be read",
        "Warnings: 3.",
    ]
    assert [part for part in parts if part not in text] == []


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("file,x,z\n1.png,1,1\n2.png,0,1", "2 images with several labels, 2 classes: x (1), z (2)"),
        (
            "file,label,x1,y1,x2,y2\n1.png,a,1,1,4,4\n1.png,a,2,2,4,4",
            "with 2 boxes, 1 class: a (2)",
        ),
        ("text,label,split\nhi there,a,train\nbye now,a,val", "for validation and evaluation"),
    ],
)
def test_other_kinds_of_data(tmp_path, table, expected):
    text = account(write(distinct_photos(tmp_path, "1.png", "2.png") / "a.csv", table.encode()))
    assert expected in text and text.endswith("Warnings: none.\n")


def test_it_fails_where_learn_would(tmp_path):
    with pytest.raises(ValueError, match="no class folders"):
        account(distinct_photos(tmp_path, "1.png"))
    rows = [f"text {index},{index / 7}" for index in range(30)]
    table = write(tmp_path / "a.csv", "\n".join(["text,price", *rows]).encode())
    with pytest.raises(ValueError, match="--kind number"):
        account(table)
    assert "30 texts, from 0 to 4.14" in account(table, "number")


def test_the_data_flags(tmp_path, capsys):
    rows = "body;subject;tags;state\nun thé;a b;x#y;ok\nle café;c d;y;ok\nrien;e f;z;old"
    table = write(tmp_path / "a.csv", rows.encode("cp1252"))
    flags = "--input body --label tags --where state=ok --separator # --encoding cp1252 --no_check"
    assert main(["inspect", str(table), *flags.split()]) == 0
    assert "2 texts with several labels, 2 classes: x (1), y (2)" in capsys.readouterr().out


def test_it_needs_no_tensorflow(tmp_path):
    code = """
import sys
sys.argv[0] = "keras-aen"
from keras_aen.cli.main import main
assert main() == 0 and "tensorflow" not in sys.modules
"""
    folder = distinct_photos(tmp_path, "a/1.png", "b/2.png")
    assert "a (1), b (1)" in run_python(code, "inspect", folder)
