import csv
import io
import json
import shutil

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_aen.data import read
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.labelled import open_labelled, open_unlabelled
from keras_aen.data.texts import holds_texts, names_table, open_texts, open_unlabelled_texts
from tests.data import forms
from tests.data.files import photos, write

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [
    ("Where is my card, please?", "card"),
    ('She said "no"; twice\nand left', "refund"),
    ("café 🙂 カードはどこ", "card"),
    ("money back | now, today", "refund"),
]
TEXTS, LABELS = map(list, zip(*ROWS, strict=True))


def saved(rows, **dialect):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


PLAIN = saved([("text", "label"), *ROWS])
FORMS = {
    "utf-16": PLAIN.encode("utf-16"),
    "marked": PLAIN.encode("utf-8-sig"),
    "crlf, in cells too": PLAIN.replace("\n", "\r\n"),
    "another language": saved([("Frage", "Thema"), *ROWS]),
    "swapped names": saved([("eng", "Subject"), *ROWS]),
    "classes under a text's name": saved([("eng", "review"), *ROWS]),
    "semicolons": saved([("Text", "Category"), *ROWS], delimiter=";"),
    "tabs": saved([("sentence", "intent"), *ROWS], delimiter="\t"),
    "all quoted": saved([("text", "label"), *ROWS], quoting=csv.QUOTE_ALL),
    "title": "Requests, spring\n\n" + PLAIN,
    "no header": saved(ROWS),
    "no header, label first": saved([row[::-1] for row in ROWS], delimiter="\t"),
    "index and extras": saved(
        [("", "label", "text", "day"), *((i, b, a, "Mo") for i, (a, b) in enumerate(ROWS))]
    ),
    "number and name": saved([("text", "label", "label_text"), *((a, len(b), b) for a, b in ROWS)]),
    "unknown text column": saved([("Anfrage", "label"), *ROWS]),
    "joined": saved([("text", "label"), *ROWS[:2], ("text", "label"), *ROWS[2:]]),
}


def table(root, content, name="requests.csv"):
    return write(root / name, content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_however_saved(tmp_path, form):
    path = table(tmp_path, FORMS[form])
    data = open_texts(path, "train")
    assert (data.texts, data.labels) == (TEXTS, LABELS)
    assert open_unlabelled_texts(path).texts == TEXTS
    assert holds_texts(path) and holds_texts(tmp_path) and not has_boxes(path)
    assert open_texts(path, "validation") is None


CELLS = st.text("ab ,;|\t\"\n'é🙂", min_size=1, max_size=12).map(str.strip).filter(bool)


@given(st.lists(CELLS, min_size=1, max_size=6, unique=True), st.sampled_from(",;\t"))
def test_whatever_a_csv_writer_saves_comes_back(tmp_path_factory, texts, delimiter):
    rows = [(text, "xy"[index % 2]) for index, text in enumerate(texts)]
    content = saved([("text", "label"), *rows], delimiter=delimiter)
    data = open_texts(table(tmp_path_factory.getbasetemp(), content), "train")
    assert list(zip(data.texts, data.labels, strict=True)) == rows


@pytest.mark.parametrize("header", ["title,body", "first,second"])
def test_two_columns_of_prose(tmp_path, header):
    path = table(tmp_path, f"{header},label\nLost my card today,It fell in a lake,card\n")
    with pytest.raises(ValueError, match=r"--input \w+.*\s+.*\s+'(title|second)'"):
        open_texts(path, "train")
    assert holds_texts(path)
    assert open_texts(read(path, input=header.split(",")[1]), "train").texts == [
        "It fell in a lake"
    ]


def test_quotes_that_enclose_nothing_swallow_no_rows(tmp_path):
    texts = ['"Great" it was not', '"unclosed', 'a 5" disk']
    content = "text\tlabel\n" + "".join(f"{text}\tx\n" for text in texts)
    assert open_texts(table(tmp_path, content, "a.tsv"), "train").texts == texts
    with pytest.raises(ValueError, match=r"quote.*line 2"):
        open_texts(table(tmp_path, 'text,label\n"open,x\nb,y\n"c, d",x\n'), "train")
    with pytest.raises(ValueError, match=r"quotes around.*line 2"):
        open_texts(table(tmp_path, "text,label\nwell, no,x\n"), "train")


def test_empty_cells_get_one_warning(tmp_path):
    with pytest.warns(
        UserWarning, match=r"2 of the 6 .*\s+line 7: no text\s+line 8: no label"
    ) as said:
        assert open_texts(table(tmp_path, PLAIN + " ,card\nhello,\n"), "train").texts == TEXTS
    assert len(said) == 1


@pytest.mark.parametrize(("name", "head"), [("a.txt", ""), ("a.csv", "text\n"), ("a.csv", "")])
def test_a_line_a_text(tmp_path, name, head):
    lines = ["well then, where is it", "not here, I think", "thanks a lot, bye for now"]
    assert open_unlabelled_texts(table(tmp_path, head + "\n".join(lines), name)).texts == lines


def test_splits_of_a_folder_an_archive_and_a_column(tmp_path):
    for name in ("train", "dev"):
        table(tmp_path / "set", f"text,label\nfor {name},x\n", f"{name}.csv")
    table(tmp_path / "set", "id,text\n1,for test\n", "test.csv")
    column = table(tmp_path, "text,label,split\nfor train,x,train\nfor dev,x,val\n")
    archive = shutil.make_archive(tmp_path / "set", "zip", tmp_path, "set")
    for source in (tmp_path / "set", archive, column):
        texts = [open_texts(source, split).texts for split in ("train", "validation", "test")]
        assert texts == [["for train"], ["for dev"], ["for dev"]]
    assert open_unlabelled_texts(archive).texts == ["for test"]


def test_several_labels_and_weights(tmp_path):
    records = [
        {"text": "a", "labels": ["q", "p"], "sample_weight": 0.5},
        {"text": "b", "labels": [], "sample_weight": 2},
    ]
    lines = table(tmp_path, "\n".join(map(json.dumps, records)), "a.jsonl")
    columns = table(tmp_path, "text,p,q,sample_weight\na,1,1,0.5\nb,0,0,2\n")
    for source in (lines, columns, pd.DataFrame(records)):
        data = open_texts(source, "train")
        assert (data.columns, data.labels.tolist()) == (["p", "q"], [[1, 1], [0, 0]])
        assert data.weights.tolist() == [0.5, 2]


def test_a_hub_data_set_with_hidden_test_labels():
    splits = {
        name: forms.hub_of({"sentence": ["a", "b"], "mood": labels}, mood=["sad", "glad"])
        for name, labels in {"test": [-1, -1], "validation": [1, 0]}.items()
    }
    assert holds_texts(splits)
    assert open_texts(splits, "test").labels == ["glad", "sad"]


def test_texts_for_images_and_the_reverse(tmp_path):
    texts = table(tmp_path / "texts", PLAIN)
    for source in (texts, texts.parent, pd.DataFrame({"text": TEXTS, "label": LABELS})):
        with pytest.raises(ValueError, match=r"Expected images.*text_encoder.*holds texts"):
            open_labelled(source, "train")
    with pytest.raises(ValueError, match="holds texts"):
        open_unlabelled([texts])
    pets = photos(tmp_path / "pets", "cat/1.png", "dog/2.png")
    for source in (pets, table(pets, "file,label\ncat/1.png,a\n")):
        assert not holds_texts(source)
        with pytest.raises(ValueError, match=r"Expected texts.*resnet18"):
            open_texts(source, "train")
    assert not holds_texts(table(pets, "id,description,label\n1,a very small cat,a\n"))


def test_a_path_or_a_text(tmp_path):
    assert all(map(names_table, (tmp_path, str(table(tmp_path, PLAIN)), "mistyped.csv")))
    assert not any(map(names_table, ("I cannot open report.csv", "hello", ".", "/", "", ["a.csv"])))
