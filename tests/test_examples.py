import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.toys import write_folder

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
