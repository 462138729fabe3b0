"""The arguments of `read`, and the formats that only tables of texts show."""

import json
import zipfile

import openpyxl
import pandas as pd
import pytest

from keras_aen.data import read
from keras_aen.data.labelled import open_labelled, open_unlabelled
from keras_aen.data.texts import holds_texts, open_texts, open_unlabelled_texts
from tests.data import forms
from tests.data.files import photos, write

pytestmark = pytest.mark.filterwarnings("error")

TICKETS = pd.DataFrame(
    {
        "id": [11, 12, 13, 14],
        "subject": ["My card again", "Hello to all", "A small refund", "Money is gone"],
        "body": ["Where is my card?", "Nice app, thanks", "Pay me back", "I was charged twice"],
        "queue": ["card", "other", "refund", "refund"],
        "status": ["done", "open", "done", "Done"],
    }
)
WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";"),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "a.json": lambda frame, path: frame.to_json(path, orient="records"),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=1),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
}


def saved(frame, path):
    WRITERS[path.name](frame, path)
    return path


@pytest.mark.parametrize("name", WRITERS)
def test_each_error_names_the_argument_that_settles_it(tmp_path, name):
    path = saved(TICKETS, tmp_path / name)
    assert holds_texts(path)
    with pytest.raises(ValueError, match=r'input="body".*\s+.*\s+.subject., with .My card'):
        open_texts(path, "train")
    with pytest.raises(ValueError, match=r"(?s)--label queue.*'queue', with 'card', 'other'"):
        open_texts(read(path, input="body"), "train")
    for source in (path, tmp_path):
        asked = read(read(source, input="Body"), label="queue", where={"status": "done"})
        data = open_texts(asked, "train")
        assert data.texts == TICKETS.body[[0, 2, 3]].tolist()
        assert data.labels == ["card", "refund", "refund"]
    asked = read(path, input="body", label="absent", where={"id": [11, "14"]})
    assert open_unlabelled_texts(asked).texts == TICKETS.body[[0, 3]].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input": "bdy"}, "`input` to name one column.*'body'"),
        ({"input": "body", "label": "x"}, "`label` to name one column"),
        ({"input": "body", "where": {"status": "shut"}}, "which has.*'open'"),
        ({"input": "body", "label": ["queue", "id"]}, "Expected 0 or 1"),
        ({"where": "done"}, "a dict"),
        ({"encoding": "zlib"}, "an encoding"),
        ({"separator": ""}, "not empty"),
        ({"input": "body", "label": "queue", "split": "spring"}, "split='spring'"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        open_texts(read(TICKETS, **options), "train")


def test_columns_are_not_silently_ignored_where_there_are_none(tmp_path):
    photos(tmp_path, "cat/1.png", "dog/2.png")
    with pytest.raises(ValueError, match="no such table"):
        open_labelled(read(tmp_path, where={"kept": 1}), "train")
    write(tmp_path / "about.csv", b"file,size,kept\ncat/1.png,big,1\ndog/2.png,small,0")
    assert open_labelled(read(tmp_path, label="size", where={"kept": 1}), "train").labels == ["big"]
    assert open_unlabelled(read(tmp_path, where={"kept": 0})).names == [f"{tmp_path}/dog/2.png"]


@pytest.mark.parametrize(
    ("header", "cells", "label"),
    [
        ("label,topic", "a,p a,q b,p", "aab"),
        ("category,class_id", "a,0 a,0 b,1", "aab"),
        ("category,sentiment", "a,p a,q b,p", None),
        ("label,corrected_label", "a, a,b b,", None),
        ("queue,owner", "a,p a,q b,p", None),
    ],
)
def test_two_columns_that_could_be_the_label(tmp_path, header, cells, label):
    lines = [f"text {index},{own}" for index, own in enumerate(cells.split())]
    path = write(tmp_path / "a.csv", "\n".join([f"text,{header}", *lines]).encode())
    if label:
        assert open_texts(path, "train").labels == list(label)
    else:
        with pytest.raises(ValueError, match="--label"):
            open_texts(path, "train")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("others", [{}, {"id": [1, 2, 3]}])
def test_an_empty_text_keeps_its_row(tmp_path, name, others):
    frame = pd.DataFrame({"text": ["one, two", None, "three"]} | others)
    for source in (frame, saved(frame, tmp_path / name)):
        assert open_unlabelled_texts(source).texts == ["one, two", "", "three"]


def test_a_missing_image_must_not_shift_the_results(tmp_path):
    table = write(photos(tmp_path, "1.png", "2.png") / "a.csv", b"file\nlost.png\n1.png\n2.png")
    for source in (table, read(table, check=False)):
        with pytest.raises(ValueError, match=r"line 2: lost\.png"):
            open_unlabelled(source)


def test_a_lone_column_under_an_unknown_name(tmp_path):
    path = write(tmp_path / "a.csv", b"Frage\nWo ist es\nWann kommt es")
    with pytest.raises(ValueError, match="--input Frage"):
        open_unlabelled_texts(path)
    assert open_unlabelled_texts(read(path, input="Frage")).texts == ["Wo ist es", "Wann kommt es"]


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_json_in_the_other_forms_of_pandas(tmp_path, orient):
    TICKETS.to_json(tmp_path / "a.json", orient=orient)
    with pytest.raises(ValueError, match="orient='records'"):
        open_unlabelled_texts(tmp_path / "a.json")


def test_a_zero_byte_and_a_long_cell_are_text(tmp_path):
    texts = ["a\0b", "word " * 40_000 + "end"]
    path = forms.write_csv(tmp_path / "a.csv", ["text", "label"], zip(texts, "xy", strict=True))
    assert open_texts(path, "train").texts == texts


def test_the_sheets_of_a_workbook(tmp_path):
    def book(*names):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
            pd.DataFrame({"About": ["Made in spring"]}).to_excel(writer, sheet_name="Notes")
            for name in names:
                pd.DataFrame({"text": [name], "label": [7]}).to_excel(writer, sheet_name=name)
        return tmp_path / "a.xlsx"

    assert open_texts(book("May"), "train").labels == ["7"]
    assert open_texts(book("Train", "Test"), "test").texts == ["Test"]
    with pytest.raises(ValueError, match="--split June"):
        open_texts(book("May", "June"), "train")
    assert open_texts(read(book("May", "June"), split="May"), "train").texts == ["May"]


def test_workbooks_that_are_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "text"
    book.save(tmp_path / "far.xlsx")
    zipfile.ZipFile(tmp_path / "other.xlsx", "w").close()
    for name, cause in {"far.xlsx": "too many cells", "other.xlsx": "Save it again"}.items():
        with pytest.raises(ValueError, match=cause):
            open_texts(tmp_path / name, "train")


def test_class_folders_of_text_files(tmp_path):
    for name in ("train/pos/1", "train/neg/2", "test/pos/3", "test/neg/4"):
        write(tmp_path / f"mails/{name}.txt", f"{name}, é\r\n".encode("utf-8-sig"))
    for source in (tmp_path / "mails", forms.zipped(tmp_path / "mails")):
        assert holds_texts(source)
        data = open_texts(source, "test")
        assert (data.texts, data.labels) == (["test/neg/4, é", "test/pos/3, é"], ["neg", "pos"])
    assert open_unlabelled_texts(tmp_path / "mails/test/neg").texts == ["test/neg/4, é"]
    with pytest.raises(ValueError, match="holds texts"):
        open_labelled(tmp_path / "mails", "train")


@pytest.mark.parametrize("name", ["nlu.yml", "a.xls", "a.xml", "a.pkl", "a"])
def test_a_format_that_is_not_read_gets_the_list(tmp_path, name):
    for open in (open_labelled, open_texts):
        with pytest.raises(ValueError, match=r"\.xlsx or Parquet.*a format that is not read"):
            open(write(tmp_path / name, b"nlu:\n- intent: greet"), "train")


def test_photos_with_a_manifest_are_no_coco(tmp_path):
    forms.write_json(photos(tmp_path, "1.png") / "manifest.json", {"images": ["1.png"]})
    with pytest.raises(ValueError, match=r"no class folders.*\s+1 image"):
        open_labelled(tmp_path, "train")


def test_two_questions_in_an_export_of_label_studio(tmp_path):
    def task(text, **answers):
        result = [{"from_name": q, "value": {"choices": [a]}} for q, a in answers.items()]
        return {"data": {"text": text}, "annotations": [{"result": result}]}

    tasks = [task("one", urgent="Yes", sentiment="No"), task("two", urgent="No", sentiment="No")]
    path = write(tmp_path / "export.json", json.dumps(tasks).encode())
    with pytest.raises(ValueError, match="--label urgent"):
        open_texts(path, "train")
    assert open_texts(read(path, label="urgent"), "train").labels == ["Yes", "No"]


def test_the_columns_of_a_hub_data_set():
    data = forms.hub_of({"text": [*"ab"], "label": [*"xy"], "shift": [0, 1]}, shift=["day", "eve"])
    assert open_texts(data, "train").labels == ["x", "y"]
    assert open_texts(read(data, label="shift"), "train").labels == ["day", "eve"]
    with pytest.raises(ValueError, match="with_transform"):
        open_texts(data.with_transform(lambda rows: rows), "train")
