import sys

import numpy as np
import pytest

from keras_aen.data.labelled import open_labelled

SHADES = {"dark": 20, "light": 220}


@pytest.fixture
def shades(tmp_path, monkeypatch):
    """A data set that is built on the spot, with hidden test labels."""
    tfds = pytest.importorskip("tensorflow_datasets")
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path))  # Read on import.
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)

    with tfds.core.registered.skip_registration():

        class TinyShades(tfds.core.GeneratorBasedBuilder):
            VERSION = tfds.core.Version("1.0.0")

            def _info(self):
                features = {
                    "picture": tfds.features.Image(shape=(2, 3, 1)),
                    "shade": tfds.features.ClassLabel(names=list(SHADES)),
                }
                return tfds.core.DatasetInfo(
                    builder=self, features=tfds.features.FeaturesDict(features)
                )

            def _split_generators(self, dl_manager):
                splits = {"train": [*SHADES] * 3, "validation": ["light"], "test": [-1]}
                return {name: self._generate_examples(labels) for name, labels in splits.items()}

            def _generate_examples(self, labels):
                for index, label in enumerate(labels):
                    picture = np.full((2, 3, 1), SHADES.get(label, 0), np.uint8)
                    yield index, {"picture": picture, "shade": label}

    return TinyShades


@pytest.mark.parametrize("file_format", ["tfrecord", "array_record"])
def test_reads_a_prepared_data_set(shades, file_format):
    if file_format == "array_record":
        pytest.importorskip("array_record")
    shades(file_format=file_format).download_and_prepare()
    train = open_labelled("tfds:tiny_shades", "train")
    assert sorted(train.labels) == ["dark"] * 3 + ["light"] * 3
    assert train.names[5] == "tfds:tiny_shades/train/5"
    for index in reversed(range(len(train))):
        assert train.read(index).tolist() == [[[SHADES[train.labels[index]]] * 3] * 3] * 2
    for split in ("validation", "test"):
        assert open_labelled("tfds:tiny_shades", split).names == ["tfds:tiny_shades/validation/0"]


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"\xff" + data[1:]])
def test_a_damaged_file_gives_the_cure(shades, tmp_path, damage):
    shades(file_format="tfrecord").download_and_prepare()
    (file,) = tmp_path.rglob("*-train.tfrecord*")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match="prepared again"):
        open_labelled("tfds:tiny_shades", "train")


def test_prepares_a_data_set_on_first_use(shades, monkeypatch):
    monkeypatch.setattr("tensorflow_datasets.builder", lambda name: shades())
    assert len(open_labelled("tfds:tiny_shades", "train")) == 6


def test_an_unknown_name_gives_a_short_error(shades):
    with pytest.raises(ValueError, match="tfds:no_such_set") as info:
        open_labelled("tfds:no_such_set", "train")
    assert len(str(info.value)) < 500


def test_a_missing_package_gives_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    with pytest.raises(ImportError, match=r"keras-aen\[datasets\]"):
        open_labelled("tfds:cifar10", "train")
