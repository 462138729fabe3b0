import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests import text_toys
from tests.toys import colours, run_python, tints, write_folder

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_split_cifar10_reads_tensorflow_datasets_and_folders_alike(tmp_path):
    x = np.random.default_rng(0).integers(0, 256, (20, 32, 32, 3), "uint8")
    write_folder(tmp_path / "test", x, np.arange(20) // 2)
    code = """
import os, runpy, sys
os.environ["TFDS_DATA_DIR"] = sys.argv[2] + "/tfds"
import numpy as np, tensorflow as tf, tensorflow_datasets as tfds
from absl import flags
tfds.core.utils.gcs_utils._is_gcs_disabled = True
read_split = runpy.run_path(sys.argv[1])["read_split"]
flags.FLAGS(["example", "--data_dir", sys.argv[2]])
x, y = read_split("test")
flags.FLAGS.data_dir = None
builder = tfds.builder("cifar10")
type(builder)._split_generators = lambda self, _: {
    "test": ((i, {"id": str(i), "image": x[i], "label": y[i]}) for i in range(20))
}
builder.download_and_prepare()
found_x, found_y = read_split("test")
assert sorted(zip(found_y, map(bytes, found_x))) == sorted(zip(y, map(bytes, x)))
print(x.sum(), *y[::2])
"""
    line = [sys.executable, "-c", code, EXAMPLES / "split_cifar10.py", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.stdout.endswith(f"\n{x.sum()} 0 1 2 3 4 5 6 7 8 9\n"), done.stderr[-2000:]


def test_the_shop_grows_mends_and_reviews_its_shelf(tmp_path):
    code = """
import runpy, keras, keras_aen
from tests.toys import convnet
front = [keras.Input((None, None, 3)), keras.layers.Resizing(24, 24)]
keras_aen.backbones.resnet18 = lambda *_: keras.Sequential([*front, convnet((24, 24, 3))])
runpy.run_path("examples/growing_shelf.py", run_name="__main__")
"""
    printed = run_python(code, f"--page={tmp_path / 'review.html'}")
    assert re.search('"clementine" fell from .* losing most to "satsuma"', printed)
    assert re.search("(clementine and satsuma|satsuma and clementine) become one", printed)
    scores = re.findall(r"On 120 new photos: (\d+)% right", printed)
    assert [int(score) > 90 for score in scores] == [True] * 3
    assert "The top suspects hold 3 of the 3" in printed
    assert printed.endswith("like nothing on the shelf.\n")
    assert "data:image/jpeg" in (tmp_path / "review.html").read_text("utf-8")


def test_the_decathlon_runs_from_tensorflow_datasets_and_resumes_from_its_folder(tmp_path):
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
    # The downloads are replaced by these files, and the wide ResNet by a small network.
    code = """
import os, sys
examples, place, root = sys.argv[1:]
os.environ["TFDS_DATA_DIR"] = place
sys.path.insert(0, examples)
import keras, tensorflow_datasets as tfds, visual_decathlon, keras_aen
from absl import flags
from tests.toys import convnet
tfds.core.utils.gcs_utils._is_gcs_disabled = True
builder = type(tfds.builder("visual_domain_decathlon"))
builder._split_generators = lambda self, _: {
    name: self._generate_examples(place + "/images.tar", root + "/annotations", own)
    for name, own in {"train": "train", "validation": "val", "test": "test"}.items()
}
top = [keras.layers.GlobalAveragePooling2D(), keras.layers.Dense(3)]
small = keras.Sequential([keras.Input((None, None, 3)), convnet((None, None, 3)), *top])
keras_aen.backbones.wrn28_4 = lambda *_: keras.Model(small.inputs[0], small.outputs[0])
line = f"x --domain dtd --image_size 16 --base_epochs 1 --epochs 1 --out {place}/out".split()
for more in ([], ["--data_dir", root]):
    flags.FLAGS.unparse_flags()
    visual_decathlon.main(flags.FLAGS(line + more))
    os.replace(place + "/out/results.json", f"{place}/results{len(more)}.json")
"""
    printed = run_python(code, EXAMPLES, tmp_path, root)
    assert printed.count("Learning dtd") == 1
    named, from_folder = (json.loads((tmp_path / f"results{n}.json").read_text()) for n in (0, 2))
    assert len(named) == len(from_folder) == 24
    expected = [{"image_id": 40000001 + i, "category_id": 40000001 + i % 3} for i in range(12)]
    assert named[:12] == from_folder[:12] == expected


def test_the_detection_example_joins_the_papers_voc_splits():
    code = """
import sys
sys.path.insert(0, sys.argv[1])
import numpy as np, incremental_detection as example, keras_aen
from absl import flags
from keras_aen.data.boxes.boxed import BoxedImages, Objects

def two_images(source, split):
    names = [f"{source[-4:]}-{split}-{i}" for i in range(2)]
    objects = Objects(np.ones((1, 4)), np.array(["cat"]), np.zeros(1, bool), np.zeros(1, bool))
    return BoxedImages(names, np.ones((2, 2)), [objects] * 2, names.__getitem__)

keras_aen.data.detection = two_images
flags.FLAGS(["x", "--data", "voc0712"])
for split in ("train", "test"):
    print(*(sample["image"] for sample in example.read("voc0712", split)))
"""
    train, test = (line.split() for line in run_python(code, EXAMPLES).splitlines()[-2:])
    years, splits = (2007, 2012), ("train", "validation")
    assert train == [f"{y}-{s}-{i}" for y in years for s in splits for i in range(2)]
    assert test == ["2007-test-0", "2007-test-1"]


def test_the_support_inbox_learns_a_table_and_then_another_intent(tmp_path):
    rows = zip(*text_toys.requests(), strict=True)
    (table := tmp_path / "requests.csv").write_text("\n".join(["text,label", *map(",".join, rows)]))
    code = 'import runpy; runpy.run_path("examples/support_inbox.py", run_name="__main__")'
    encoder = text_toys.encoder_folder(tmp_path / "encoder")
    printed = run_python(code, f"--data={table}", f"--encoder={encoder}")
    assert "card (32), login (8), refund (32), travel (32)" in printed
    assert "the token that counted most" in printed


def test_the_cifar100_example_grows_to_the_score_that_its_benchmark_gives(tmp_path):
    write_folder(tmp_path / "train", *tints(200, classes=20))
    write_folder(tmp_path / "test", *tints(100, seed=1, classes=20))
    code = """
import runpy, sys, keras_aen
from tests.toys import convnet
keras_aen.backbones.dinov2_small = keras_aen.backbones.resnet18 = lambda *_: convnet()
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""
    task = tmp_path / "task.safetensors"
    printed = run_python(
        code, EXAMPLES / "growing_cifar100.py", f"--data_dir={tmp_path}", f"--out={task}"
    )
    (score,) = re.findall(r"After 10 steps: (.*)% of 100 test images", printed)
    folders = [f"--{flag}={tmp_path}" for flag in ("data", "out", "features")]
    run_python(code, "benchmarks/cifar100.py", *folders, "--only=keras-aen*", "--only=Log*")
    ours, peer = json.loads((tmp_path / "cifar100.json").read_text())["rows"].values()
    assert ours["Accuracy"] == pytest.approx(float(score), abs=1)
    assert min(ours["Accuracy"], peer["Accuracy"]) > 40  # Chance is 5.
    assert ours["Task file, MB"] == pytest.approx(task.stat().st_size / 1e6, rel=0.01)
