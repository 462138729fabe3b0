import csv
import errno
import io
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import keras_aen
from keras_aen.cli.main import main
from keras_aen.cli.startup import UNUSED_BY_COMMANDS
from keras_aen.files.store_folder import StoreFolder
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS, colours, convnet, stripes, tints, write_folder

LABELS = np.array(["=1+1", "<b>", "007"])
TASK = "../<i>$x^$"


def python(*arguments):
    """The stdout of a new process, its lines on stderr, and the modules that it imported."""
    line = [sys.executable, "-X", "importtime", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, encoding="utf-8")
    lines = done.stderr.splitlines()
    timings = [line for line in lines if line.startswith("import time")]
    said = [line for line in lines if not line.startswith("import time")]
    assert done.returncode == 0, said
    return done.stdout, said, {line.rpartition("|")[2].strip() for line in timings}


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    place = tmp_path_factory.mktemp("cli")
    x, y = colours()
    write_folder(place / "tints", x, LABELS[y])
    write_folder(
        place / "greys", x // 16 + (40 + 180 * (y == 0))[:, None, None, None].astype("u1"), y == 0
    )
    convnet().save(place / "net.keras")
    store = keras_aen.Store(place / "store")
    store.learn(TASK, place / "tints", backbone=place / "net.keras", **ONE_PASS)
    store.learn("greys", place / "greys", **ONE_PASS)
    return place


def test_a_new_process_imports_and_says_only_what_it_needs(place, tmp_path, monkeypatch):
    monkeypatch.chdir(place)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL")
    code = """if True:
        import sys
        sys.argv[0] = "keras-aen"
        from keras_aen.cli.main import main
        assert main(["predict", "store", "tints/007"]) == 0
        print(*sys.modules)
        assert main(["learn", sys.argv[1], "t", "tints", "--backbone=net.keras", "--epochs=1"]) == 0
    """
    out, said, _ = python("-c", code, tmp_path)
    *_, modules, learned = out.splitlines()
    unneeded = {"fastapi", "jinja2", "scipy.stats", "tf2onnx", "tokenizers", *UNUSED_BY_COMMANDS}
    assert set(modules.split()) & {"keras", *unneeded} == {"keras"}
    assert learned.startswith("Learned 't'")
    assert re.match(r"Found 60 images of \d classes \(class folders in", said[0])
    assert said[1].startswith("The task is stored")
    assert said[-1].startswith("The task has")
    (epoch,) = [line for line in said if re.match(r"\d+/\d+", line)]
    assert "val_accuracy" in epoch
    assert "lasso" not in epoch
    # Each other line is a sentence of ours, and none is from TensorFlow's log.
    assert all(re.fullmatch(r"([A-Z][a-z]+|\d) .*\.", line) for line in said if line != epoch), said


def test_commands_that_run_no_model_import_no_tensorflow(run, place, copy):
    run("edit", copy, TASK, "--remove", "007")
    for arguments, expected in (
        (["--help"], "predict"),
        (["list", copy], TASK),
        (["inspect", place / "tints"], "007"),
        (["undo", copy, TASK], "3 classes"),
        (["delete", copy, TASK], "Deleted"),
    ):
        out, said, modules = python("-m", "keras_aen", *arguments)
        assert expected in "".join([out, *said])
        assert "keras_aen.cli" in modules
        assert not modules & {"tensorflow", "keras"}
    assert keras_aen.load(copy).tasks == ["greys"]


def test_names_stay_text_in_the_store_and_in_predictions(run, place):
    assert sorted(keras_aen.load("store").tasks) == [TASK, "greys"]
    assert len(list(place.rglob("*.safetensors"))) == len(list(place.glob("store/tasks/*"))) == 2
    rows = list(csv.DictReader(io.StringIO(run("predict", "store", "tints"))))
    assert list(rows[0]) == ["file", "task", "label", "confidence"]
    assert {row["task"] for row in rows} == {TASK}
    assert {row["label"] for row in rows} == {"'=1+1", "<b>", "007"}
    records = json.loads(run("predict", "store", "tints", "--task", TASK, "--format", "json"))
    assert [r["label"] for r in records] == [r["file"].split("/")[1] for r in records]


def test_evaluate_export_and_report(run, place):
    assert "accuracy: 1.0000" in run("evaluate", "store", TASK, "tints")
    run("export", "store", "served", "--task", "greys")
    assert (place / "served/saved_model.pb").exists()
    run("report", "store", "report.html")
    page = (place / "report.html").read_text()
    assert page.count("<img") >= 2
    assert "&lt;b&gt;" in page
    assert not re.search("<[bi]>|<script|https?:", page)


def test_strangers_are_known_after_extend(run, copy, tmp_path):
    strangers = write_folder(tmp_path / "a", stripes(40)[0], ["a"] * 40)
    assert run("predict", copy, strangers, "--known").count(",False") > 25
    run("extend", copy, TASK, strangers, "--name", "beside")
    model = keras_aen.load(copy)
    assert (model[TASK].classes, model["beside"].classes[3:]) == (sorted(LABELS), ["a"])
    assert run("extend", copy, TASK, strangers).startswith("Extended")
    rows = rows_of(run("predict", copy, strangers, "--known"))
    assert sum((row["label"], row["known"]) == ("a", "True") for row in rows) > 30


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("list nowhere", "not a store"),
        ("delete store cats", "no task 'cats'"),
        ("learn store greys tints", "keras-aen extend"),
        ("extend store cats tints", "no task 'cats'"),
        ("extend store greys nowhere", "no file or folder"),
        ("learn tints t tints", "not a store"),
        ("learn store t nowhere", "no file or folder"),
        ("learn store t tints --backbone resnet18", "another backbone"),
        ("learn store t tints --image_size 64", "own image size"),
        ("learn store t tints --max_params 5", "at least 27"),
        ("learn new t tints --backbone vgg", "FILE.keras"),
        ("predict store net.keras", "Cannot read an image"),
        ("evaluate store greys tints", "not among"),
        ("export store store", "damage the store"),
        ("export store out.onnx", "holds one task"),
        ("undo store greys", "no earlier version"),
        ("edit store greys", "--rename OLD=NEW"),
        ("edit store greys --rename True", "OLD=NEW"),
        ("edit store greys --rename cats=dogs", "cats"),
        ("edit store greys --remove True", "two"),
        ("review store greys greys net.keras", "is not a review"),
        ("review store greys greys store/tasks/r.html", "damage the store"),
        ("review store greys greys r.html --against previous", "no earlier version"),
        ("review store greys greys r.html --against cats", "no task 'cats'"),
        ("predict store tints --draw drawn", "needs boxes"),
        ("learn store t tints --backbone text_encoder", "another backbone"),
        ("serve nowhere", "not a store"),
    ],
)
def test_a_mistake_gets_a_short_message(run, place, line, message):
    printed = run(*line.split(), code=1)
    assert message in printed
    assert len([line for line in printed.splitlines() if not line.startswith("Found")]) == 1
    assert not (place / "new").exists()


def test_a_split_by_name_and_a_backbone_in_the_older_format(run, tmp_path):
    x, y = colours(18)
    write_folder(tmp_path / "data/train", x[:12], y[:12])
    write_folder(tmp_path / "data/eval_set", x[12:], y[12:])
    convnet().save(tmp_path / "old.h5")
    store, data = tmp_path / "store", tmp_path / "data"
    run("learn", store, "t", data, "--backbone", tmp_path / "old.h5", "--epochs", 0)
    assert "images: 6" in run("evaluate", store, "t", data)
    assert "images: 12" in run("evaluate", store, "t", data, "--split", "train")
    assert "['eval_set', 'train']" in run("evaluate", store, "t", data, "--split", "x", code=1)
    assert "no validation split" in run("learn", store, "u", data, "--split", "val", code=1)


def rows_of(printed):
    return list(csv.DictReader(io.StringIO(printed)))


@pytest.fixture
def copy(place, tmp_path):
    return shutil.copytree(place / "store", tmp_path / "store")


@pytest.fixture
def blurred(tmp_path):
    """Mixtures of the tints, on which the task is unsure and often wrong."""
    x, y = colours(30, seed=1)
    share = np.linspace(0.46, 0.54, 30)[:, None, None, None]
    mixed = (share * x + (1 - share) * np.roll(x, 1, 0)).astype("uint8")
    return write_folder(tmp_path / "blurred", mixed, LABELS[y])


@pytest.mark.parametrize("task", [None, TASK])
def test_top_and_min_score(run, blurred, task):
    expected = keras_aen.load("store").classify(blurred, task=task, top=2)
    line = ("predict", "store", "--format", "json", *["--task", task] * bool(task), blurred)
    records = json.loads(run(*line, "--top", 2))
    assert [r["label"] for r in records] == expected.labels.ravel().tolist()
    confidences = [r["confidence"] for r in records]
    np.testing.assert_allclose(confidences, expected.confidences.ravel(), atol=1e-5)
    least = (expected.confidence.min() + expected.confidence.max()) / 2
    records = json.loads(run(*line, "--min_score", least, "--familiarity", "--known"))
    labels = np.where(expected.confidence > least, expected.label.astype(object), None)
    assert [r["label"] for r in records] == labels.tolist()
    assert None in labels and any(labels)
    assert [r["known"] for r in records] == expected.known.tolist()
    np.testing.assert_allclose([r["familiarity"] for r in records], expected.familiarity, atol=1e-5)


def test_paths_on_stdin(run, monkeypatch):
    lines = "\ufefftints/007/005.png\r\n\r\ntints/<b>/001.png"
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(lines.encode())))
    assert [row["label"] for row in rows_of(run("predict", "store"))] == ["007", "<b>"]


def test_evaluate_gives_the_scores_of_python_and_the_weakest_classes(run, blurred):
    model = keras_aen.load("store")
    expected = model.evaluate(blurred, task=TASK, return_dict=True, verbose=0) | {"images": 30}
    for label in LABELS:
        recall = np.mean(model.classify(blurred / label, task=TASK).label == label)
        expected |= {f"recall of '{label}'": recall} if recall < 1 else {}
    lines = (line.split(": ") for line in run("evaluate", "store", TASK, blurred).splitlines())
    printed = {key: float(value) for key, value in lines}
    # This toy is so sure that some probabilities underflow, which Keras's logits do not.
    assert printed.pop("loss") == pytest.approx(expected.pop("loss"), rel=0.02)
    assert printed == pytest.approx(expected, abs=1e-3)
    assert len(expected) > 2


def test_edit_forget_review_and_undo(run, copy, tmp_path):
    def classes(name=TASK):
        return StoreFolder(copy).entries(pytest.fail)[name][1]["blueprint"]["classes"]

    run("edit", copy, TASK, "--rename", "=1+1=a=b", "--remove", "007", "--name", "beside")
    assert (classes("beside"), classes()) == (["<b>", "a=b"], sorted(LABELS))
    x, y = colours()
    some = write_folder(tmp_path / "some", x[:12], LABELS[y[:12]])
    assert run("forget", copy, TASK, some).startswith("Took samples out")
    forgotten = StoreFolder(copy).find(TASK).read_bytes()
    assert run("extend", copy, TASK, some).startswith("Extended")
    assert run("extend", copy, TASK, some).startswith("Left")
    for _ in range(2):  # The second replaces the first.
        run("review", copy, TASK, "tints", tmp_path / "r.html", "--against", "previous")
    assert "(previous)" in (tmp_path / "r.html").read_text()
    run("edit", copy, TASK, "--rename", "007=<b>")
    assert classes() == ["<b>", "=1+1"]
    for _ in range(2):
        assert "3 classes" in run("undo", copy, TASK)
    assert StoreFolder(copy).find(TASK).read_bytes() == forgotten
    assert "no earlier version" in run("undo", copy, TASK, code=1)


def test_predict_asks_the_task_and_not_its_earlier_copy(run, copy):
    run("edit", copy, TASK, "--rename", "007=a", "--name", "beside")
    run("edit", copy, TASK, "--rename", "007=c")
    assert {row["label"] for row in rows_of(run("predict", copy, "tints/007"))} == {"c"}


def test_balanced(run, copy, tmp_path):
    x, _ = tints(200)
    data = write_folder(tmp_path / "uneven", x, np.where(np.arange(200) % 7, "common", "rare"))
    run("learn", copy, "t", data, "--epochs", 0, "--balanced")
    run("learn", copy, "u", data, "--epochs", 0)
    run(
        "extend",
        copy,
        "u",
        write_folder(tmp_path / "more", x[:1] // 2, ["common"]),
        "--balanced",
        "--name",
        "v",
    )
    shares = {
        name: p[:, 1].mean() for name, p in keras_aen.load(copy).predict(data, verbose=0).items()
    }
    assert [shares[name] for name in "tuv"] == pytest.approx([1 / 2, 1 / 7, 1 / 2], abs=0.1)


@pytest.mark.parametrize(
    "line", ["extend greys more", "extend greys more --name u", "learn u greys --epochs 0"]
)
def test_a_failed_write_claims_no_success(run, place, copy, tmp_path, monkeypatch, capsys, line):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    more = write_folder(tmp_path / "more", stripes(12)[0], [True] * 12)
    content = lambda: {p: p.read_bytes() for p in copy.rglob("[!.]*") if p.is_file()}  # noqa: E731
    before, (name, *rest) = (
        content(),
        [str(more) if word == "more" else word for word in line.split()],
    )
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        assert main([name, str(copy), *rest]) == 1
    out, err = capsys.readouterr()
    assert (out, content()) == ("", before)
    assert "No space left on device. Nothing was stored." in err
    assert main([name, str(copy), *rest]) == 0
    conclusion = capsys.readouterr().err.splitlines()
    said_only_on_success = [line for line in conclusion if line not in err.splitlines()]
    assert any(line.startswith("The task has") for line in said_only_on_success)
    assert "Added" not in err


def test_export_hands_its_flags_on(run, monkeypatch):
    calls = []
    monkeypatch.setattr(keras_aen.TaskSequence, "export", lambda _, *a, **k: calls.append((a, k)))
    run("export", "store", "m", "--task", "greys", "--known", "--format", "onnx")
    assert calls == [(("m", "onnx"), {"task": "greys", "int8": False, "known": True})]


def test_forget_takes_a_flat_folder_and_fails_if_it_finds_nothing(run, copy, tmp_path, capsys):
    flat = write_folder(tmp_path, colours()[0][:4], ["flat"] * 4) / "flat"
    assert main(["forget", str(copy), TASK, "--keep_adapters", str(flat)]) == 0
    said = capsys.readouterr().err
    assert "Forgot 4 samples" in said
    assert "To go back" not in said
    assert "none of these samples" in run("forget", copy, TASK, flat, code=1)
    for line in ([], [flat, "--source", "acme"], [flat, flat], ["--sorce"]):
        with pytest.raises(SystemExit, match="2"):
            run("forget", copy, TASK, *line)


def test_predict_picks_no_task_while_one_is_damaged(run, copy):
    StoreFolder(copy).find(TASK).write_bytes(b"half")
    assert "keras-aen undo" in run("predict", copy, "tints", code=1)
    assert len(rows_of(run("predict", copy, "tints", "--task", "greys"))) == 60


def test_ctrl_c_keeps_the_first_pass(place, tmp_path, monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("keras_aen.tasks.learning.run.Run.train", interrupted)
    options = ["--backbone", place / "net.keras", "--epochs", 1]
    assert main([*map(str, ["learn", tmp_path, "t", place / "tints", *options])]) == 130
    out, err = capsys.readouterr()
    assert (out, err.splitlines()[-1]) == ("", "'t' is stored, as its first pass made it.")
    assert keras_aen.load(tmp_path)["t"].classes == sorted(LABELS)


def test_a_time_limit_that_has_passed_leaves_the_first_pass(run, copy):
    assert "0 adapters" in run("learn", copy, "t", "tints", "--epochs", 99, "--time_limit", 0.01)
    assert parts_of(keras_aen.load(copy)["t"]).config.record.steps == 0


def test_calibrate_adds_the_column_accepted(run, copy, tmp_path):
    x, y = colours(90, seed=2)
    traffic = write_folder(tmp_path / "traffic", x, LABELS[y])
    write_folder(traffic, stripes(15)[0], ["stranger"] * 15)
    assert run("calibrate", copy, TASK, traffic, "--precision", 0.9).startswith("Calibrated")
    model = keras_aen.load(copy)
    assert model[TASK].thresholds.precision == 0.9
    records = json.loads(run("predict", copy, traffic, "--format", "json"))
    accepted = [record["accepted"] for record in records]
    assert accepted == model.classify(traffic).accepted.tolist()
    assert set(accepted) == {True, False}
    run("undo", copy, TASK)
    assert "accepted" not in run("predict", copy, "tints/007")


def test_suggest_prints_the_groups_of_python(run, tmp_path):
    photos = write_folder(tmp_path, stripes(30)[0], ["new"] * 30) / "new"
    files = sorted(map(str, photos.iterdir()))
    groups = keras_aen.load("store").suggest(TASK, files, count=3)
    rows = rows_of(run("suggest", "store", TASK, "--count", 3, photos))
    assert len(groups) > 1
    for number, group in enumerate(groups, 1):
        own = [row for row in rows if row["group"] == str(number)]
        assert [row["file"] for row in own] == [files[index] for index in group.members]
        assert [row["file"] for row in own if row["example"] == "True"] == [files[group.example]]
