"""The commands on tasks with tags or a number. Those on boxes are among the detectors' tests."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import keras_aen
from tests.toys import convnet

TAGS = ["blue", "red"]
LEVELS = np.random.default_rng(0).integers(0, 2, (60, 3)) * 120 + np.arange(60)[:, None]
PHOTOS = (LEVELS[:, None, None] + np.random.default_rng(1).integers(0, 20, (60, 12, 12, 3))).astype(
    "uint8"
)
FILES = [f"{index}.png" for index in range(60)]
HAS_TAG = LEVELS[:, [2, 0]] >= 120
TAGS_OF = [[tag for tag, has in zip(TAGS, row, strict=True) if has] for row in HAS_TAG]
PRICES = LEVELS[:, 1] * 1.5e-9
TABLE = ["shop.csv", "--input", "photo"]


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    place = tmp_path_factory.mktemp("kinds")
    for name, photo in zip(FILES, PHOTOS, strict=True):
        Image.fromarray(photo).save(place / name)
    parts = ["first"] * 40 + ["later"] * 20
    rows = zip(FILES, ["#".join(own) or "[]" for own in TAGS_OF], PRICES, parts, strict=True)
    with open(place / "shop.csv", "w", newline="") as file:
        csv.writer(file).writerows([("photo", "colours", "price", "part"), *rows])
    convnet().save(place / "net.keras")
    return place


def grown(run, store, columns, *flags):
    first = [*TABLE, *columns, "--where", "part=first"]
    run("learn", store, "t", *first, "--backbone", "net.keras", "--epochs", 0, *flags)
    run("extend", store, "t", *TABLE, *columns, "--where", "part=later", "--source", "acme")
    assert keras_aen.load(store)["t"].sources == {"acme": 20}


def records_of(run, store, *flags):
    return json.loads(run("predict", store, *TABLE, "--format", "json", *flags))


def test_tags(run, tmp_path):
    columns = ["--label", "colours", "--separator", "#"]
    grown(run, tmp_path, columns)
    assert run("list", tmp_path).split()[-1] == "tags"
    assert "mAP: 1.0000" in run("evaluate", tmp_path, "t", *TABLE, *columns)
    records = records_of(run, tmp_path, "--known")
    assert [record["label"] for record in records] == TAGS_OF
    rows = csv.DictReader(io.StringIO(run("predict", tmp_path, *TABLE)))
    assert [row["label"] for row in rows] == list(map(";".join, TAGS_OF))
    each = {
        (Path(r["file"]).name, r["label"]) for r in records_of(run, tmp_path, "--min_score", 0.5)
    }
    assert each == {
        (file, tag) for file, own in zip(FILES, TAGS_OF, strict=True) for tag in own or [None]
    }
    assert "cannot be merged" in run("edit", tmp_path, "t", "--rename", "red=blue", code=1)
    assert "1 class," in run("edit", tmp_path, "t", "--remove", "red")
    run("forget", tmp_path, "t", "--source", "acme")
    assert keras_aen.load(tmp_path)["t"].sources == {}


def test_a_number(run, tmp_path):
    grown(run, tmp_path, ["--label", "price"], "--kind", "number")
    assert run("list", tmp_path).split()[-1] == "number"
    printed = run("evaluate", tmp_path, "t", *TABLE, "--label", "price")
    assert float(dict(line.split(": ") for line in printed.splitlines())["r2"]) > 0.95
    expected = keras_aen.load(tmp_path).predict(PHOTOS, task="t", verbose=0)
    for flags in ([], ["--known", "--top", 2]):
        records = records_of(run, tmp_path, *flags)
        np.testing.assert_allclose([record["label"] for record in records], expected, rtol=1e-5)
        assert {record["confidence"] for record in records} == {None}
    said = run("forget", tmp_path, "t", *TABLE, "--where", "part=later")
    assert said.startswith("Took samples out of 't': 0 adapters")
    assert keras_aen.load(tmp_path)["t"].sources == {}
