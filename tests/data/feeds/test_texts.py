import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from PIL import Image

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import sources
from tests import text_toys
from tests.toys import convnet

TEXTS, LABELS = text_toys.requests(12)


@pytest.fixture(scope="module")
def backbone():
    return Backbone(text_toys.encoder())


def pairs():
    return tf.data.Dataset.from_tensor_slices((TEXTS, LABELS))


def table(folder):
    pd.DataFrame({"text": TEXTS, "label": LABELS}).to_csv(folder / "requests.csv", index=False)
    return folder / "requests.csv"


FORMS = {
    "list": lambda _: (TEXTS, LABELS),
    "tuple": lambda _: (tuple(TEXTS), LABELS),
    "bytes": lambda _: ([text.encode() for text in TEXTS], LABELS),
    "array": lambda _: (np.array(TEXTS), np.array(LABELS)),
    "column": lambda _: (np.array(TEXTS, object)[:, None], LABELS),
    "nested column": lambda _: ([[text] for text in TEXTS], LABELS),
    "tensor": lambda _: (tf.constant(TEXTS), tf.constant(LABELS)),
    "Series": lambda _: (pd.Series(TEXTS, index=range(12, 0, -1)), pd.Series(LABELS)),
    "DataFrame of one column": lambda _: (pd.DataFrame({"text": TEXTS}), LABELS),
    "DataFrame": lambda _: (pd.DataFrame({"text": TEXTS, "label": LABELS}), None),
    "path": lambda folder: (table(folder), None),
    "path as a string": lambda folder: (str(table(folder)), None),
    "data set": lambda _: (pairs(), None),
    "batched data set": lambda _: (pairs().batch(5), None),
    "data set of dicts": lambda _: (pairs().map(lambda x, y: {"text": x, "label": y}), None),
    "generator": lambda _: (zip(TEXTS, LABELS, strict=True), None),
    "generator of batches": lambda _: (
        ([TEXTS[i:][:3], LABELS[i:][:3]] for i in (0, 3, 6, 9)),
        None,
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(backbone, form, tmp_path):
    found = sources.labelled((*FORMS[form](tmp_path), None), backbone, steps=100)
    assert found.classes == ["card", "refund", "travel"]
    assert (found.data.texts.tolist(), found.data.labels.tolist()) == (TEXTS, LABELS)
    assert sources.unlabelled(FORMS[form](tmp_path)[0], backbone).texts.tolist() == TEXTS


@pytest.mark.parametrize("text", ["where is my card", "card", ".", "open my/report.csv please"])
def test_a_string_is_one_text(backbone, text):
    assert sources.unlabelled(text, backbone).texts.tolist() == [text]


def test_a_stream_may_give_lists_of_texts(backbone):
    batches = iter([TEXTS[:2], TEXTS[2:5], TEXTS[5:]])
    assert sources.unlabelled(batches, backbone).texts.tolist() == TEXTS


def test_an_endless_stream_needs_steps(backbone):
    endless = pairs().repeat().batch(5)
    with pytest.raises(ValueError, match="steps_per_epoch"):
        sources.labelled((endless, None, None), backbone)
    with pytest.raises(ValueError, match="repeats for ever"):
        sources.unlabelled(endless, backbone)
    assert len(sources.labelled((endless, None, None), backbone, steps=3).data) == 15


def test_several_labels_a_text(backbone):
    found = sources.labelled((TEXTS[:3], [["a", "b"], ["b"], []], None), backbone)
    assert (found.classes, found.data.labels.tolist()) == (["a", "b"], [[1, 1], [0, 1], [0, 0]])


def test_empty_texts_are_skipped_with_their_labels_and_weights(backbone):
    x = pd.Series(["card", None, " \n", 404, np.nan, pd.NA], dtype=object)
    with pytest.warns(UserWarning, match="Skipped 4 of 6"):
        data = sources.labelled((x, list("abcdef"), np.arange(6)), backbone)
    assert data.classes == ["a", "d"]
    assert data.data.texts.tolist() == ["card", "404"]
    assert data.data.weights.tolist() == data.data.positions.tolist() == [0, 3]
    with pytest.warns(UserWarning, match="empty"):
        assert len(sources.unlabelled(x, backbone)) == 6


def test_one_warning_counts_the_texts_that_were_cut(backbone):
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = sources.unlabelled(["card " * count for count in (4094, 4095, 1, 9000)], backbone)
        list(data.in_any_order(2))
    assert [str(warning.message)[:16] for warning in caught] == ["Cut 2 of 4 texts"]
    assert data.lengths.tolist() == [4096, 4096, 3, 4096]


def test_batches_are_sorted_by_length_and_padded_no_further_than_needed(backbone):
    data = sources.unlabelled(["pin " * count for count in (1, 9, 2, 8, 1, 9)], backbone)
    batches = list(data.in_any_order(2))
    assert [indices.tolist() for indices, _ in batches] == [[1, 5], [3, 2], [0, 4]]
    assert [batch.inputs[0].shape for _, batch in batches] == [(2, 11), (2, 10), (2, 3)]


def test_a_text_keeps_its_digest_however_it_was_stored(backbone):
    data = sources.unlabelled(["café\nau lait", " cafe\u0301\r\nau\xa0lait ", "cafe"], backbone)
    first, same, other = data.digests(np.arange(3)).tolist()
    assert first == same != other == 11065093737500135064


def test_images_and_texts_are_not_taken_for_each_other(backbone, tmp_path):
    photo = tmp_path / "cat.png"
    Image.new("RGB", (8, 8)).save(photo)
    images = np.zeros((2, 8, 8, 3), "uint8")
    for x in (images, list(images), [str(photo)], str(photo), photo, [photo], tmp_path, [1, 2]):
        with pytest.raises(ValueError, match="the backbone takes texts"):
            sources.unlabelled(x, backbone)
    for_images = Backbone(convnet())
    for x in (TEXTS, pd.Series(TEXTS), TEXTS[0], table(tmp_path)):
        with pytest.raises((ValueError, FileNotFoundError), match="text_encoder"):
            sources.unlabelled(x, for_images)
    for x, y in ((TEXTS, LABELS), (pairs().batch(4), None), (pairs(), None)):
        with pytest.raises((ValueError, FileNotFoundError), match="text_encoder"):
            sources.labelled((x, y, None), for_images)


def test_every_text_is_normalised(backbone):
    data = sources.unlabelled(
        ["cafe\u0301\r\nau\xa0lait\r", "é\ud83d".encode(errors="replace")], backbone
    )
    assert data.texts.tolist() == ["café\nau lait\n", "é?"]


THAI = ["ใบแจ้งหนี้ผิด a?", "ขอเงินคืน", "ลืมรหัสผ่าน", "บัญชีถูกล็อก my pin"]


@pytest.mark.parametrize(
    "data",
    [
        (THAI, ["a", "a", "a", "a"]),
        ([*TEXTS, *THAI], [*LABELS, "a", "a", "b", "b"]),
        ([*TEXTS, *THAI], [[label] for label in [*LABELS, "a", "a", "b"]] + [["a", "b"]]),
    ],
)
def test_data_in_a_script_that_the_encoder_lacks_is_refused(backbone, data):
    with pytest.raises(ValueError, match="paraphrase-multilingual"):
        sources.labelled((*data, None), backbone)


def test_a_few_unknown_texts_stay(backbone):
    texts = [*TEXTS[:10], "refund please 😀", "😀"]
    with pytest.warns(UserWarning, match="1 of 12 texts as mostly unknown"):
        assert len(sources.labelled((texts, LABELS, None), backbone).data) == 12
    with pytest.warns(UserWarning, match="4 of 4 texts as mostly unknown"):
        assert len(sources.unlabelled(THAI, backbone)) == 4
