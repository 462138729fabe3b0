import io
import shutil

import pytest

from keras_aen.cli.inspect import run_inspect
from tests.data.files import distinct_photos, write
from tests.toys import run_python

pytestmark = pytest.mark.filterwarnings("error")


def account(source):
    run_inspect(results := io.StringIO(), str(source))
    return results.getvalue()


def test_splits_classes_skipped_files_and_warnings(tmp_path):
    names = "train/cat/1 train/cat/2 train/dog/3 val/fox/4 test/5"
    distinct_photos(tmp_path, *(f"{name}.png" for name in names.split()))
    shutil.copytree(tmp_path / "train/cat", tmp_path / "train/unlabeled")
    write(tmp_path / "train/dog/\x1b[2J.jpg", b"")
    text = account(tmp_path)
    parts = [
        "Split 'train', for learning",
        r"\x1b[2J.jpg: the file is empty",
        "5 images, 3 classes: cat (2), dog (1), unlabeled (2)",
        "'unlabeled': 2 of its 2 images are also in 'cat'",
        "a place for what has no label",
        "Split 'val', for validation",
        "could not be scored on them:\n    'fox'",
        "Split 'test', for evaluation\n  Cannot be read",
        "Warnings: 4.",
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


def test_it_needs_no_tensorflow(tmp_path):
    code = """
import sys
sys.argv[0] = "keras-aen"
from keras_aen.cli.main import main
assert main() == 0 and "tensorflow" not in sys.modules
"""
    folder = distinct_photos(tmp_path, "a/1.png", "b/2.png")
    assert "a (1), b (1)" in run_python(code, "inspect", folder)
