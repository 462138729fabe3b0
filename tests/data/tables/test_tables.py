import csv
import io
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_aen.data import source
from keras_aen.data.labelled import open_labelled, open_unlabelled
from keras_aen.data.tables import delimited
from tests.data.files import pairs, photos, relative, truncated, write

pytestmark = pytest.mark.filterwarnings("error")

BODY = "in/a.png,007\nin/é b.png,NA\n"
PLAIN = "file,label\n" + BODY
EXPECTED = [("in/a.png", "007"), ("in/é b.png", "NA")]
FILES = ["in/a.png", "in/é b.png", "in/c,;'.png", "cre\u0300me/\xe9.png"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return photos(tmp_path_factory.mktemp("tables"), *FILES)


def table(root, content):
    return write(root / "labels.csv", content.encode() if isinstance(content, str) else content)


def read(root, content, split="train"):
    return pairs(open_labelled(table(root, content), split), root)


FORMS = {
    **{name: PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")},
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n , \n"),
    "title": "Photos, spring; 2024\n\n" + PLAIN,
    "padded title": "Images,\n,\n" + PLAIN,
    "title and no header": "Images\n" + BODY,
    "header case": "FILE,Label\n" + BODY,
    "synonyms": "Image Path,class_name\n" + BODY,
    "no header": BODY,
    "no header, label first": "007,in/a.png\nNA,in/é b.png\n",
    "order and extras": "id,Class,note,filename\n1,007,x,in/a.png\n2,NA,,in/é b.png\n",
    "name before id": "file,class_id,class_name\nin/a.png,0,007\nin/é b.png,1,NA\n",
    "pandas index": ",file,label\n0,in/a.png,007\n1,in/é b.png,NA\n",
    "masks": "mask,image,label\nin/é b.png,in/a.png,007\nin/a.png,in/é b.png,NA\n",
    "sep line": "\ufeffsep=;\r\n" + PLAIN.replace(",", ";"),
    "backslashes": PLAIN.replace("in/", ".\\in\\"),
    "windows case": PLAIN.replace("in/a.png", "IN/a.PNG"),
    "spaces": PLAIN.replace(",", " \xa0, ").replace("\n", " \n"),
    "quotes": '"file", "label"\n"in/a.png" , "007"\n"in/é b.png","NA"\n',
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "decomposed": unicodedata.normalize("NFD", PLAIN),
    "joined": "file,label\nin/é b.png,NA\n\ufefffile,label\nin/a.png,007\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(root, form):
    assert read(root, FORMS[form]) == EXPECTED
    assert sorted(relative(open_unlabelled([root / "labels.csv"]), root)) == FILES[:2]


def test_absolute_paths_and_accents_stored_either_way(root):
    content = f"{root}/cr\xe8me/e\u0301.png,cafe\u0301\n"
    assert read(root, content) == [(FILES[3], "caf\xe9")]


LABELS = st.sampled_from(["007", "NA", "1.0", "=1+1", "../x", "<b>", "label", "a,b;c", '"']) | (
    st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]), min_size=1, max_size=8)
    .map(lambda label: unicodedata.normalize("NFC", label).strip())
    .filter(bool)
)


@settings(derandomize=True, deadline=None)
@given(
    labels=st.lists(LABELS, min_size=1, max_size=4, unique_by=str.casefold),
    delimiter=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    header=st.booleans(),
    step=st.sampled_from([1, -1]),
)
def test_round_trip(root, labels, delimiter, newline, quoting, encoding, header, step):
    rows = list(zip(FILES, labels, strict=False))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    writer.writerows(row[::step] for row in [("file", "label")] * header + rows)
    assert read(root, text.getvalue().encode(encoding)) == sorted(rows, key=lambda row: row[1])


def test_without_a_split_column_the_whole_file_serves(root):
    assert read(root, PLAIN, "test") == EXPECTED
    assert open_labelled(root / "labels.csv", "validation") is None


def test_split_column(root):
    content = "file,label,Split\nin/a.png,007,train\nin/é b.png,NA,Test\n"
    assert [*read(root, content), *read(root, content, "test")] == EXPECTED
    assert open_labelled(root / "labels.csv", "validation") is None


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("gone.png,x", r"1 of 3 rows .* no file:\s+line 2: gone.png"),
        ("gone,x", "line 2: gone"),
        (",x", r"line 2: \(empty\)"),
        ('"in/c,;\'.png",', "line 2: no label"),
        ("in/a.png,007", r"repeat .*\s+line 3"),
        ("cut.jpg,007", "cut.jpg: damaged"),
    ],
)
def test_rows_that_are_skipped(root, row, message):
    write(root / "cut.jpg", truncated())
    with pytest.warns(UserWarning, match=message):
        assert read(root, f"file,label\n{row}\n{BODY}") == EXPECTED


@pytest.mark.parametrize(
    "content", ["Datei,Tier\n" + BODY, ",file,Tier\n0,in/a.png,007\n1,in/é b.png,NA\n"]
)
def test_the_only_other_column_is_the_label(root, content):
    assert read(root, content) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("cp1252", "cœur"), ("cp1251", "кот"), ("cp932", "ソファ"), ("utf-16-le", "cat")],
)
def test_another_encoding_is_asked_for(root, encoding, label):
    path = table(root, f"file,label\nin/a.png,{label}".encode(encoding))
    with pytest.raises(ValueError, match="--encoding"):
        open_labelled(path, "train")
    assert open_labelled(source.read(path, encoding=encoding), "train").labels == [label]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("file,label\n", "Expected rows such as"),
        ("file,label\nx.png,cat\n", r"Cannot find 1 of the 1.*\s+line 2: x.png"),
        ("file\nin/a.png\n", "column of labels.*has none"),
        ("file,label\nin/a.png,\n", "labels are empty"),
        (
            "file,label,class\nin/a.png,a,b\nin/é b.png,a,c",
            r"--label label.*\s+'label'.*\s+'class'",
        ),
        ("in/a.png,a,b\n", "--label 2"),
        ("left,right,label\nin/a.png,in/a.png,x\n", "--input left"),
        ("file,label\nin/a.png,cat, big\n", "quotes around.*line 2"),
        (PLAIN.replace("007", '"007'), "quote.*line 2"),
        ('file,label\nin/a.png,"a\nb"\n', "label on one line"),
        (b"PK\x03\x04\x14\0\0\0", "zero bytes"),
        (PLAIN.encode("cp1252"), "encoding=.*line 3"),
    ],
)
def test_files_that_are_refused(root, content, message):
    with pytest.raises(ValueError, match=message):
        read(root, content)


def test_size_limit(root, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="at most 10 bytes"):
        read(root, PLAIN)


def test_labels_are_optional_for_predicting(root):
    path = table(root, "To do\nfile\nin/é b.png\nin/a.png\n")
    assert relative(open_unlabelled([path]), root) == [FILES[1], FILES[0]]
