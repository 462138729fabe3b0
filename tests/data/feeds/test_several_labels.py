import csv
import io
import json

import numpy as np
import pytest
import tensorflow as tf
from sklearn.metrics import average_precision_score

import keras_aen
from keras_aen.cli.main import main
from tests.data import forms
from tests.toys import EVERY_SITE, convnet

CLASSES = ["blue", "green", "red"]
ROWS = (np.arange(96)[:, None] >> np.arange(3)) & 1  # Every combination, and none.
X = np.random.default_rng(0).integers(0, 128, (96, 12, 12, 3)) + 100 * ROWS[:, None, None, ::-1]
X = X.astype("uint8")
LISTS = [[name for name, on in zip(CLASSES, row, strict=True) if on] for row in ROWS]


@pytest.mark.parametrize("options", [{"epochs": 0}, {"epochs": 2, "recipe": EVERY_SITE}])
def test_rows_of_marks_are_learned_and_scored(model, tmp_path, options):
    single = (X[[1, 2, 4]], CLASSES)
    task = model.learn("t", X, LISTS, validation_data=single, verbose=0, seed=0, **options)
    assert task.classes == CLASSES
    assert task.history.history["val_mAP"][-1] == 1
    scores = model.predict(X, task="t", verbose=0)
    assert np.mean((scores > 0.5) == ROWS) > 0.95

    noisy = np.where(np.random.default_rng(1).random(ROWS.shape) < 0.2, 1 - ROWS, ROWS)
    expected = pytest.approx(average_precision_score(noisy, scores), abs=0.01)
    model.save(tmp_path / "model.keras")
    dataset = tf.data.Dataset.from_tensor_slices((X, noisy)).batch(5)
    for own, data in ((model, (X, noisy)), (keras_aen.load(tmp_path / "model.keras"), (dataset,))):
        assert own.evaluate(*data, task="t", verbose=0, return_dict=True)["mAP"] == expected


def test_from_a_table_on_the_command_line(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        assert main(arguments) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    convnet().save("net.keras")
    names = forms.save(tmp_path / "images", X)
    rows = [[name, *row[::-1]] for name, row in zip(names, ROWS, strict=True)]
    forms.write_csv(tmp_path / "labels.csv", ["file", *CLASSES[::-1]], rows)
    records = [{"file": name, "labels": own} for name, own in zip(names, LISTS, strict=True)]
    (tmp_path / "few.jsonl").write_text("\n".join(map(json.dumps, records[:3])))

    learned = run("learn", "store", "t", "labels.csv", "--backbone", "net.keras", "--epochs", "1")
    assert "validation mAP" in learned
    assert "mAP: 1.0000\nimages: 3" in run("evaluate", "store", "t", "few.jsonl")
    files = [f"images/{names[index]}" for index in (0, 5)]
    found = csv.DictReader(io.StringIO(run("predict", "store", *files, "--task", "t")))
    assert [(row["file"], row["label"]) for row in found] == [
        (files[0], ""),
        (files[1], "blue;red"),
    ]
