"""Processor time to open 100,000 images, against the time for 10,000 in the same form.

Opening is what `learn` does before it trains: one look at the path, then finding and checking
every file. The images are tiny, so that decoding hides no cost that grows faster.
"""

import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from absl import app, flags
from PIL import Image

from benchmarks.results import Results, Row
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.labelled import open_labelled

FILES = flags.DEFINE_integer("files", 100_000, "The larger count. The smaller is a tenth of it.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Times that each is measured.")
CLASSES = 10


def class_folders(root: Path, index: int) -> tuple[Path, str]:
    return root / f"class{index % CLASSES}" / f"{index}.png", ""


def paths(root: Path, index: int) -> tuple[Path, str]:
    return root / "images" / f"{index}.png", f"images/{index}.png"


def ids(root: Path, index: int) -> tuple[Path, str]:
    return root / "train_images" / f"{index:07}.png", f"{index:07}"


def write(root: Path, place: Callable[[Path, int], tuple[Path, str]], count: int) -> Path:
    rows = []
    for index in range(count):
        file, cell = place(root, index)
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), _colour(index)).save(file)
        rows += [f"{cell},class{index % CLASSES}"] * bool(cell)
    if rows:
        (root / "train.csv").write_text("\n".join(["image_id,label", *rows]))
    return root


def _colour(index: int) -> tuple[int, int, int]:
    """Neither grey nor dark, and each image's own, so that no check has a cause to warn."""
    return 128 + index % 128, index // 128 % 100, index // 12_800 % 256


def seconds(root: Path, count: int) -> float:
    start = time.process_time()
    assert not has_boxes(root)
    data = open_labelled(root, "train")
    assert data is not None and len(data) == count
    assert open_labelled(root, "validation") is None
    return time.process_time() - start


def measure(place: Callable[[Path, int], tuple[Path, str]]) -> Row:
    """Ten small runs surround each large one, so that the machine's load falls on both."""
    few, many = FILES.value // 10, FILES.value
    with tempfile.TemporaryDirectory() as temporary:
        small, large = (write(Path(temporary, str(n)), place, n) for n in (few, many))
        rounds = []
        for _ in range(ROUNDS.value):
            times = [seconds(small, few) for _ in range(5)]
            whole = seconds(large, many)
            times += [seconds(small, few) for _ in range(5)]
            rounds.append((statistics.mean(times), whole))
    return {
        f"{few:,} files, s": statistics.median(part for part, _ in rounds),
        f"{many:,} files, s": statistics.median(whole for _, whole in rounds),
        "ratio": statistics.median(whole / part for part, whole in rounds),
        "_rounds": rounds,
    }


def main(_: Sequence[str]) -> None:
    results = Results("opening", files=FILES.value, rounds=ROUNDS.value)
    results.measure("Class folders", partial(measure, class_folders))
    results.measure("CSV file of paths", partial(measure, paths))
    results.measure("CSV file of ids with no suffix", partial(measure, ids))


if __name__ == "__main__":
    app.run(main)
