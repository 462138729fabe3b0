import io
import zipfile

import pytest

from keras_aen.data import archives
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.labelled import open_labelled, open_unlabelled
from tests.data.files import pairs, photos, write

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "names",
    [
        "training_set test_set",
        "TrainImages TestImages",
        "trainset testset",
        "train2017 val2017",
        "seg_train seg_test",
        "images_train images_eval",
        "data/train data/dev",
        "flowers/train flowers/holdout",
    ],
)
def test_usual_names_of_splits(tmp_path, names):
    photos(tmp_path, *(f"{name}/{label}/1.png" for name in names.split() for label in "ab"))
    for split, name in zip(("train", "test"), names.split(), strict=True):
        expected = [(f"{name}/{label}/1.png", label) for label in "ab"]
        assert pairs(open_labelled(tmp_path, split), tmp_path) == expected


@pytest.mark.parametrize(
    "names",
    ["test_tube train_station", "bus_images train_images", "invalid valid", "part_1 part_2"],
)
def test_classes_that_sound_like_splits(tmp_path, names):
    photos(tmp_path, *(f"{name}/1.png" for name in names.split()))
    assert open_labelled(tmp_path, "train").labels == names.split()


def test_the_plain_name_wins_and_any_can_be_asked_for(tmp_path):
    photos(tmp_path, *(f"{name}/a/1.png" for name in ("train", "val", "dev", "test", "eval")))
    for split, name in {"validation": "val", "test": "test", "eval": "eval"}.items():
        assert f"the split '{name}' of class folders" in open_labelled(tmp_path, split).origin


def test_a_contest_download_is_read_by_its_table(tmp_path):
    photos(tmp_path, *(f"{split}_images/{i}.png" for split in ("train", "test") for i in (1, 2)))
    with pytest.raises(ValueError, match="no class folders"):
        open_labelled(tmp_path, "train")
    write(tmp_path / "train.csv", b"image_id,label\n1,2\n2,1\n")
    write(tmp_path / "test.csv", b"image_id,width\n1,3\n2,3\n")
    write(tmp_path / "sample_submission.csv", b"image_id,label\n1,0\n2,0\n")
    expected = [("train_images/2.png", "1"), ("train_images/1.png", "2")]
    assert pairs(open_labelled(tmp_path, "train"), tmp_path) == expected
    assert not has_boxes(tmp_path)
    with pytest.raises(ValueError, match=r"column of labels.*test\.csv"):
        open_labelled(tmp_path, "test")
    write(tmp_path / "val.csv", b'image_id,label\n1,"2\n')
    with pytest.raises(ValueError, match=r"quote.*val\.csv"):
        open_labelled(tmp_path, "validation")


@pytest.mark.parametrize(
    ("files", "tables", "train", "test"),
    [
        ("train/1.png train/2.png extra/3.png more/4.png", {"train": "1,x 2,y"}, "xy", None),
        ("train/a/1.png train/b/2.png test/3.png test/4.png", {"test": "3,a 4,a"}, "ab", "aa"),
        ("train/1.png test/2.png", {"metadata": "train/1.png,x test/2.png,y"}, "x", "y"),
    ],
)
def test_tables_among_folders(tmp_path, files, tables, train, test):
    photos(tmp_path, *files.split())
    for name, rows in tables.items():
        write(tmp_path / f"{name}.csv", "\n".join(["image,label", *rows.split()]).encode())
    assert open_labelled(tmp_path, "train").labels == list(train)
    assert not test or open_labelled(tmp_path, "test").labels == list(test)


def test_a_stray_table_overrules_no_class_folders(tmp_path):
    write(photos(tmp_path, "photos/1.png", "drawings/2.png") / "notes.csv", b"a,b\n1,x")
    assert open_labelled(tmp_path, "train").labels == ["drawings", "photos"]


def test_shards_are_no_classes_beside_a_table(tmp_path):
    photos(tmp_path, "skin_images_part_1/a.png", "skin_images_part_2/b.png")
    write(tmp_path / "metadata.csv", b"image_id,label\na,x\nb,y\n")
    assert open_labelled(tmp_path, "train").labels == ["x", "y"]


def test_a_table_beside_class_folders(tmp_path):
    files = ["a/1.png", "a/2.png", "b/1.png", "b/2.png", "c/1.png", "c/2.png"]
    photos(tmp_path, *files)

    def labels(cells):
        rows = "".join(f"{file},{cell}\n" for file, cell in zip(files, cells, strict=True))
        write(tmp_path / "info.csv", f"file,label\n{rows}".encode())
        return "".join(open_labelled(tmp_path, "train").labels)

    assert labels("001122") == "aabbcc"
    for cells in ("000011", "010101", "bbaacc", "abbbcc"):
        with pytest.raises(ValueError, match=r"info\.csv.*disagree"):
            labels(cells)


@pytest.mark.parametrize(
    ("files", "tables", "message"),
    [
        ("images/1.png masks/1.png", {}, r"no class folders.*\s+images/\s+masks/"),
        ("train/1.png test/1.png extra/1.png", {}, "no class folders"),
        ("images/1.png", {"a.csv": "1.png,x", "b.csv": "1.png,y"}, r"Pass the one.*a\.csv.*b\.csv"),
        ("images/1.png", {"labels.csv": "file,label\n1.png,\n"}, r"labels\.csv.*labels are empty"),
        ("images/1.png", {"labels.json": '{"1.png": "x"}'}, r"list of records.*labels\.json"),
    ],
)
def test_what_is_uncertain_is_named(tmp_path, files, tables, message):
    photos(tmp_path, *files.split())
    for name, text in tables.items():
        write(tmp_path / name, text.encode())
    with pytest.raises(ValueError, match=message):
        open_labelled(tmp_path, "train")


def archive(path, entries, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as packed:
        for name, content in entries.items():
            packed.writestr(name, content)
    return write(path, buffer.getvalue())


def test_files_in_an_archive_are_named_by_their_place_in_it(tmp_path):
    photo = (photos(tmp_path, "1.png") / "1.png").read_bytes()
    path = archive(tmp_path / "p.ZIP", {"é\\1.png": photo, "__MACOSX/é/._1.png": b""})
    assert pairs(open_labelled(path, "train"), tmp_path) == [("p.ZIP/é/1.png", "é")]
    assert open_unlabelled([path]).read(0).shape == (2, 3, 3)


def link():
    entry = zipfile.ZipInfo("link")
    entry.external_attr = 0o120777 << 16
    return entry


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"a/../../x.png": ""}, "leaves it"),
        ({"..\\x.png": ""}, "leaves it"),
        ({"/x.png": ""}, "leaves it"),
        ({"C:/x.png": ""}, "leaves it"),
        ({link(): ".."}, "is a link"),
        ({"a/" * 40 + "x": ""}, "folders deep"),
        ({"a/x": "", "a\\x": ""}, "one name"),
        ({"x": "0" * 1_000_000}, "would grow"),
        (dict.fromkeys("abcd", ""), "4 files"),
    ],
)
def test_archives_that_are_refused(tmp_path, monkeypatch, entries, message):
    monkeypatch.setattr(archives, "_SMALL_BYTES", 1000)
    monkeypatch.setattr(archives, "MAX_FILES", 3)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(ValueError, match=f"{message}.*p.zip"):
        open_labelled(archive(tmp_path / "p.zip", entries), "train")
    assert [path.name for path in tmp_path.iterdir()] == ["p.zip"]


def test_an_archive_that_is_cut_short(tmp_path):
    whole = archive(tmp_path / "p.zip", {"a/1.png": "x" * 99}).read_bytes()
    with pytest.raises(ValueError, match=r"Cannot unpack.*p\.zip"):
        open_labelled(write(tmp_path / "p.zip", whole[:-30]), "train")


def test_a_table_in_an_archive_reads_nothing_outside_it(tmp_path):
    outside = photos(tmp_path, "private.png") / "private.png"
    with pytest.raises(ValueError, match="Cannot find 1 of the 1"):
        open_labelled(archive(tmp_path / "p.zip", {"labels.csv": f"{outside},a"}), "train")
