import csv
import io
import json

import pytest

import keras_aen
from keras_aen.cli.main import main
from tests.text_toys import encoder, encoder_folder, requests
from tests.toys import colours, write_folder

NEW = requests(6, seed=1)


def write_table(path, texts, labels):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([("text", "label"), *zip(texts, labels, strict=True)])


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """The store's backbone is not named: a tiny one stands in for the default's download."""
    place = tmp_path_factory.mktemp("texts")
    write_table(place / "train.csv", *requests())
    write_table(place / "new.csv", *NEW)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keras_aen.backbones.text_encoder", lambda: encoder(128))
        assert (
            main(["learn", str(place / "store"), "t", str(place / "train.csv"), "--epochs=0"]) == 0
        )
    return place


@pytest.fixture
def run(place, capsys, monkeypatch):
    monkeypatch.chdir(place)

    def run(*arguments, code=0, stdin=b""):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        assert main([*map(str, arguments)]) == code
        return capsys.readouterr()[code]

    return run


@pytest.mark.parametrize(
    ("inputs", "stdin"),
    [
        (["new.csv"], b""),
        (NEW[0], b""),
        ([], "\n".join(NEW[0]).encode()),
        ([NEW[0][0], "-"], "\r\n".join(NEW[0][1:]).encode("utf-16")),
    ],
)
def test_predict_on_a_table_arguments_or_lines(run, inputs, stdin):
    records = json.loads(run("predict", "store", "--format", "json", *inputs, stdin=stdin))
    assert [(r["text"], r["label"]) for r in records] == list(zip(*NEW, strict=True))


@pytest.mark.filterwarnings("ignore:These texts are empty")
def test_an_empty_line_keeps_its_row(run):
    rows = csv.DictReader(io.StringIO(run("predict", "store", stdin=b"card\n\nrefund\n")))
    assert [row["text"] for row in rows] == ["card", "", "refund"]


def test_a_line_is_never_a_path_or_a_formula(run):
    rows = csv.DictReader(io.StringIO(run("predict", "store", stdin=b"new.csv\n=card()")))
    assert [row["text"] for row in rows] == ["new.csv", "'=card()"]


def test_a_named_encoder_extend_and_evaluate(run, tmp_path):
    choice = f"text_encoder:{encoder_folder(tmp_path / 'bert')}"
    run("learn", "store", "u", "train.csv", "--backbone", choice, "--epochs", 0)
    write_table(tmp_path / "more.csv", *requests(12, topics=["weather"]))
    run("extend", "store", "u", tmp_path / "more.csv")
    assert keras_aen.load("store")["u"].classes == ["card", "refund", "travel", "weather"]
    assert "texts: 6" in run("evaluate", "store", "t", "new.csv")
    run("delete", "store", "u")


def test_mistakes(run, tmp_path):
    photos = write_folder(tmp_path, *colours(6))
    assert "takes texts" in run("learn", "store", "v", photos, code=1)
    assert "takes texts" in run("predict", "store", photos / "0/000.png", code=1)
    assert "no file" in run("predict", "store", "nwe.csv", code=1)
    assert "no lines" in run("predict", "store", code=1)
    assert "--image_size" in run("learn", "store", "v", "train.csv", "--image_size", 64, code=1)
