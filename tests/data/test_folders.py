import pytest
from PIL import Image

from keras_aen.data.images import BadImageError, ImageTooLargeError
from keras_aen.data.labelled import open_labelled, open_unlabelled
from tests.data.files import HEIC, encoded, pairs, photos, png, relative, truncated, write

pytestmark = pytest.mark.filterwarnings("error")


def test_class_folders_of_mixed_images(tmp_path):
    photos(tmp_path, "dog/b.JPG", "dog/2024/a b.png", "007/no suffix", "cafe\u0301/1.png")
    write(tmp_path / "dog/c.bmp", encoded(Image.linear_gradient("L").resize((5, 7)), "BMP"))
    write(tmp_path / "dog/notes.txt", b"BMW")
    data = open_labelled(tmp_path, "train")
    assert pairs(data, tmp_path) == [
        ("007/no suffix", "007"),
        ("cafe\u0301/1.png", "caf\xe9"),
        ("dog/2024/a b.png", "dog"),
        ("dog/b.JPG", "dog"),
        ("dog/c.bmp", "dog"),
    ]
    assert len(data) == 5
    assert data.read(0).shape == (2, 3, 3)
    assert data.read(4).shape == (7, 5, 3)
    assert open_labelled(str(tmp_path), "test") == data
    assert open_labelled(tmp_path, "validation") is None


def test_junk_is_neither_image_nor_class(tmp_path):
    junk = [".DS_Store", "._1.jpg", "Thumbs.db", "__MACOSX/a/1.jpg", ".ipynb_checkpoints/1.png"]
    for folder in ("", "train", "train/cat"):
        photos(tmp_path / folder, *junk)
    photos(tmp_path, "train/cat/1.jpg")
    assert pairs(open_labelled(tmp_path, "train"), tmp_path) == [("train/cat/1.jpg", "cat")]
    assert relative(open_unlabelled([tmp_path]), tmp_path) == ["train/cat/1.jpg"]


@pytest.mark.parametrize(
    ("present", "split", "chosen"),
    [
        ("Train VAL test", "train", "Train"),
        ("Train VAL test", "validation", "VAL"),
        ("Train VAL test", "test", "test"),
        ("train valid", "test", "valid"),
        ("train validation", "validation", "validation"),
        ("train test", "validation", None),
        ("test", "test", "test"),
    ],
)
def test_splits(tmp_path, present, split, chosen):
    photos(tmp_path, *(f"{name}/cat/1.png" for name in present.split()))
    data = open_labelled(tmp_path, split)
    assert (data and pairs(data, tmp_path)) == (chosen and [(f"{chosen}/cat/1.png", "cat")])


def test_a_class_may_be_called_train(tmp_path):
    photos(tmp_path, "bus/1.png", "train/1.png")
    assert open_labelled(tmp_path, "train").labels == ["bus", "train"]


@pytest.mark.parametrize(
    ("files", "split", "message"),
    [
        ("", "train", "It holds: nothing"),
        ("a/cat/1.png a/dog/1.png", "train", "a single class"),
        ("1.png", "train", "no class folders"),
        ("train/a/1.png test/1.png", "test", "test', with no class folders"),
        ("train/a/1.png", "test", "a test or validation split"),
        ("test/a/1.png", "train", "a train split"),
        ("val/a/1.png valid/a/1.png", "validation", "one validation split"),
        ("train/a/1.png bus/a/1.png", "train", "a split or a class"),
        ("a/1.png", "dev", "split='dev'"),
    ],
)
def test_layouts_that_are_refused(tmp_path, files, split, message):
    with pytest.raises(ValueError, match=message):
        open_labelled(photos(tmp_path, *files.split()), split)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ("a/1.png loose.png", r"no class folder:\s+loose.png"),
        ("a/1.png b/.DS_Store", r"no sample:\s+b"),
        ("train/a/1.png test/a/1.png extra/1.png", r"beside the split folders.*\s+extra"),
    ],
)
def test_layouts_that_are_warned_of(tmp_path, files, message):
    with pytest.warns(UserWarning, match=message):
        assert open_labelled(photos(tmp_path, *files.split()), "train").labels == ["a"]


def test_links_are_followed_but_not_in_circles(tmp_path):
    root = photos(tmp_path, "data/cat/1.png", "elsewhere/2.png") / "data"
    (root / "dog").symlink_to(tmp_path / "elsewhere")
    for link, target in {"up": "..", "self": "self", "cat/up": "..", "cat/here": "."}.items():
        (root / link).symlink_to(target)
    assert pairs(open_labelled(root, "train"), root) == [("cat/1.png", "cat"), ("dog/2.png", "dog")]
    assert relative(open_unlabelled([root]), root) == ["cat/1.png", "dog/2.png"]


def test_unreadable_images_are_skipped_with_one_warning(tmp_path):
    photos(tmp_path, "cat/good.png")
    write(tmp_path / "cat/cut.jpg", truncated())
    write(tmp_path / "cat/phone.HEIC", HEIC)
    for index in range(40):
        write(tmp_path / f"dog/{index}.jpg", b"")
    with pytest.raises(ValueError, match="42 of 43 images cannot be read"):
        open_labelled(tmp_path, "train")
    photos(tmp_path, *(f"cat/{index}.png" for index in range(41)))
    with pytest.warns(UserWarning) as caught:
        assert len(open_labelled(tmp_path, "train")) == 42
    (message,) = [str(warning.message) for warning in caught]
    for part in ("42 of 84", "cut.jpg: damaged", "phone.HEIC: HEIC", "['dog']", "and 32 more"):
        assert part in message


def test_no_readable_image_is_an_error(tmp_path):
    write(tmp_path / "cat/phone.heic", HEIC)
    with pytest.raises(ValueError, match=r"phone\.heic: HEIC"):
        open_labelled(tmp_path, "train")


def test_a_huge_image_is_refused_not_skipped(tmp_path):
    write(photos(tmp_path, "cat/1.png") / "cat/huge.png", png(50_000, 50_000))
    with pytest.raises(ImageTooLargeError, match=r"huge\.png"):
        open_labelled(tmp_path, "train")


def test_sources_of_the_wrong_kind(tmp_path):
    for source in ("", tmp_path / "typo"):
        with pytest.raises(FileNotFoundError, match="Check the path"):
            open_labelled(source, "validation")
    for sources in ([], [tmp_path]):
        with pytest.raises(ValueError, match=r"no image|It holds: nothing"):
            open_unlabelled(sources)
    with pytest.raises(ValueError, match="a single image"):
        open_labelled(photos(tmp_path, "1.png") / "1.png", "train")


def test_unlabelled_sources_keep_their_order(tmp_path):
    photos(tmp_path, "z.png", "in/b.png", "in/a/c.png")
    table = write(tmp_path / "list.CSV", b"z.png\nin/b.png\nz.png\n")
    data = open_unlabelled([tmp_path / "z.png", str(tmp_path / "in"), table])
    expected = ["z.png", "in/a/c.png", "in/b.png", "z.png", "in/b.png", "z.png"]
    assert (relative(data, tmp_path), data.labels) == (expected, None)


def test_a_damaged_image_must_not_shift_the_results(tmp_path):
    bad = write(photos(tmp_path, "good.png") / "bad.jpg", truncated())
    with pytest.raises(ValueError, match=r"each result.*\s+.*bad\.jpg"):
        open_unlabelled(tmp_path)
    with pytest.warns(UserWarning, match=r"bad\.jpg"):
        assert relative(open_unlabelled(tmp_path, are_named=True), tmp_path) == ["good.png"]
    with pytest.raises(BadImageError, match=r"bad\.jpg"):
        open_unlabelled(write(tmp_path / "a.csv", b"bad.jpg\ngood.png"), are_named=True)
    with pytest.raises(BadImageError, match=r"bad\.jpg"):
        open_unlabelled([tmp_path / "good.png", bad])
