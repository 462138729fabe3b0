import importlib
import json
import re
import runpy
import shutil
from pathlib import Path
from unittest import mock

import keras
import numpy as np
import pytest
from absl import app, flags
from PIL import Image

import keras_aen
from keras_aen.data.boxes.boxed import BoxedImages, Objects
from tests import text_toys
from tests.toys import colours, convnet, own_flags, tints, write_folder

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def _as_a_script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    with own_flags():
        yield


@pytest.fixture
def tfds(tmp_path, monkeypatch):
    """tensorflow-datasets, with its files in a temporary folder, and no network."""
    tfds = importlib.import_module("tensorflow_datasets")
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path))  # Read on import.
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    return tfds


@pytest.fixture
def run(capsys):
    """Runs a script in this process, which has imported TensorFlow, and returns what it printed."""

    def run(script, *arguments):
        def start(main):
            assert not main(flags.FLAGS(["script", *map(str, arguments)]))

        with own_flags(), mock.patch.object(app, "run", start):
            runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_split_cifar10_reads_tensorflow_datasets_and_folders_alike(tmp_path, tfds, monkeypatch):
    images = np.random.default_rng(0).integers(0, 256, (20, 32, 32, 3), "uint8")
    write_folder(tmp_path / "test", images, np.arange(20) // 2)
    read_split = runpy.run_path(str(EXAMPLES / "split_cifar10.py"))["read_split"]
    flags.FLAGS(["example", f"--data_dir={tmp_path}"])
    x, y = read_split("test")
    np.testing.assert_array_equal(x, images)
    np.testing.assert_array_equal(y, np.arange(20) // 2)

    flags.FLAGS.data_dir = None
    builder = tfds.builder("cifar10")
    samples = ((i, {"id": str(i), "image": x[i], "label": y[i]}) for i in range(20))
    monkeypatch.setattr(type(builder), "_split_generators", lambda *_: {"test": samples})
    builder.download_and_prepare()
    found_x, found_y = read_split("test")
    found = sorted(zip(found_y, map(bytes, found_x), strict=True))
    assert found == sorted(zip(y, map(bytes, x), strict=True))


def test_the_shop_grows_mends_and_reviews_its_shelf(tmp_path, run, monkeypatch):
    front = [keras.Input((None, None, 3)), keras.layers.Resizing(24, 24)]
    backbone = keras.Sequential([*front, convnet((24, 24, 3))])
    monkeypatch.setattr(keras_aen.backbones, "resnet18", lambda *_: backbone)
    printed = run("growing_shelf.py", f"--page={tmp_path / 'review.html'}")
    assert re.search('"clementine" fell from .* losing most to "satsuma"', printed)
    assert re.search("(clementine and satsuma|satsuma and clementine) become one", printed)
    scores = re.findall(r"On 120 new photos: (\d+)% right", printed)
    assert [int(score) > 90 for score in scores] == [True] * 3
    assert "The top suspects hold 3 of the 3" in printed
    assert printed.endswith("like nothing on the shelf.\n")
    assert "data:image/jpeg" in (tmp_path / "review.html").read_text("utf-8")


def test_the_decathlon_runs_from_tfds_and_resumes_from_its_folder(tmp_path, tfds, run, monkeypatch):
    root, (x, y) = tmp_path / "downloads/extracted/kit/decathlon-1.0", colours(12)
    (root / "annotations").mkdir(parents=True)
    for number, domain in ((6, "imagenet12"), (4, "dtd")):
        for split, name in (("train", "train"), ("val", "val"), ("test", "test_stripped")):
            (root / f"data/{domain}/{split}").mkdir(parents=True)
            ids = [number * 10**7 + 1 + index for index in range(12)]
            listing = {"categories": [{"id": i} for i in ids[:3]], "images": []}
            for index, image in enumerate(x):
                Image.fromarray(image).save(root / (file := f"data/{domain}/{split}/{index}.jpg"))
                listing["images"].append({"id": ids[index], "file_name": file})
            if split != "test":
                pairs = zip(ids, y, strict=True)
                listing["annotations"] = [{"image_id": i, "category_id": ids[c]} for i, c in pairs]
            (root / f"annotations/{domain}_{name}.json").write_text(json.dumps(listing))
    shutil.make_archive(tmp_path / "images", "tar", root / "data")

    def from_these_files(builder, _):
        archive, annotations = str(tmp_path / "images.tar"), str(root / "annotations")
        splits = {"train": "train", "validation": "val", "test": "test"}
        return {k: builder._generate_examples(archive, annotations, v) for k, v in splits.items()}

    builder = type(tfds.builder("visual_domain_decathlon"))
    monkeypatch.setattr(builder, "_split_generators", from_these_files)
    top = [keras.layers.GlobalAveragePooling2D(), keras.layers.Dense(3)]
    small = keras.Sequential([keras.Input((None, None, 3)), convnet((None, None, 3)), *top])
    ends = small.inputs[0], small.outputs[0]
    monkeypatch.setattr(keras_aen.backbones, "wrn28_4", lambda *_: keras.Model(*ends))
    line = ["--domain=dtd", "--image_size=16", "--base_epochs=1", "--epochs=1"]
    line.append(f"--out={tmp_path / 'out'}")
    entry = tmp_path / "out/results.json"
    assert "Learning dtd" in run("visual_decathlon.py", *line)
    named = json.loads(entry.read_text())
    entry.unlink()
    assert "Learning dtd" not in run("visual_decathlon.py", *line, f"--data_dir={root}")
    from_folder = json.loads(entry.read_text())
    assert len(named) == len(from_folder) == 24
    expected = [{"image_id": 40000001 + i, "category_id": 40000001 + i % 3} for i in range(12)]
    assert named[:12] == from_folder[:12] == expected


def test_the_detection_example_joins_the_papers_voc_splits(monkeypatch):
    def two_images(source, split):
        names = [f"{source[-4:]}-{split}-{i}" for i in range(2)]
        objects = Objects(np.ones((1, 4)), np.array(["cat"]), np.zeros(1, bool), np.zeros(1, bool))
        return BoxedImages(names, np.ones((2, 2)), [objects] * 2, names.__getitem__)

    monkeypatch.setattr(keras_aen.data, "detection", two_images)
    read = runpy.run_path(str(EXAMPLES / "incremental_detection.py"))["read"]
    flags.FLAGS(["example", "--data=voc0712"])
    train = [sample["image"] for sample in read("voc0712", "train")]
    test = [sample["image"] for sample in read("voc0712", "test")]
    years, splits = (2007, 2012), ("train", "validation")
    assert train == [f"{y}-{s}-{i}" for y in years for s in splits for i in range(2)]
    assert test == ["2007-test-0", "2007-test-1"]


def test_the_support_inbox_learns_a_table_and_then_another_intent(tmp_path, run):
    rows = zip(*text_toys.requests(), strict=True)
    (table := tmp_path / "requests.csv").write_text("\n".join(["text,label", *map(",".join, rows)]))
    encoder = text_toys.encoder_folder(tmp_path / "encoder")
    printed = run("support_inbox.py", f"--data={table}", f"--encoder={encoder}")
    assert "card (32), login (8), refund (32), travel (32)" in printed
    assert "the token that counted most" in printed


@pytest.mark.filterwarnings("ignore:New classes look")
def test_the_cifar100_example_grows_to_its_benchmarks_score(tmp_path, run, monkeypatch):
    write_folder(tmp_path / "train", *tints(200, classes=20))
    write_folder(tmp_path / "test", *tints(100, seed=1, classes=20))
    for name in ("dinov2_small", "resnet18"):
        monkeypatch.setattr(keras_aen.backbones, name, lambda *_: convnet())
    task = tmp_path / "task.safetensors"
    printed = run("growing_cifar100.py", f"--data_dir={tmp_path}", f"--out={task}")
    (score,) = re.findall(r"After 10 steps: (.*)% of 100 test images", printed)
    folders = [f"--{flag}={tmp_path}" for flag in ("data", "out", "features")]
    run("../benchmarks/cifar100.py", *folders, "--only=keras-aen*", "--only=Log*")
    ours, peer = json.loads((tmp_path / "cifar100.json").read_text())["rows"].values()
    assert ours["Accuracy"] == pytest.approx(float(score), abs=1)
    assert min(ours["Accuracy"], peer["Accuracy"]) > 40  # Chance is 5.
    assert ours["Task file, MB"] == pytest.approx(task.stat().st_size / 1e6, rel=0.01)
