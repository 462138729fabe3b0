import errno
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import keras_aen
from keras_aen.files import task_file
from keras_aen.server import schemas
from tests.detection.shapes import labelled, scenes
from tests.server.conftest import COLOURS, TINTS
from tests.server.serving import assert_refused, body_of, encoded, results, teaching, upload
from tests.text_toys import requests
from tests.toys import colours


def greys(count, seed=0):
    return np.random.default_rng(seed).integers(200, 256, (count, 12, 12, 3), "uint8")


def teach(client, task, images, labels, **options):
    lesson = {"files": upload(*map(encoded, images)), "data": {"labels": labels}}
    return client.post("/teach", params={"task": task, **options}, **lesson)


def label_of(client, image, task=TINTS):
    response = client.post("/classify", params={"task": task}, files=upload(encoded(image)))
    return results(response)[0]["label"]


def test_a_lesson_is_stored_and_served_when_it_is_answered(photos, photos_model):
    x = greys(6)
    with teaching(photos) as client:
        answer = body_of(teach(client, TINTS, x, ["grey 灰"] * 6))
        assert answer == {"task": TINTS, "classes": sorted([*COLOURS, "grey 灰"])}
        assert label_of(client, greys(1, seed=1)[0]) == "grey 灰"
        probe = np.concatenate([colours(6, seed=2)[0], x])
        stored = keras_aen.load(photos.path).predict(probe, task=TINTS, verbose=0)
        assert body_of(client.post("/undo", params={"task": TINTS}))["classes"] == sorted(COLOURS)
        assert label_of(client, x[0]) in COLOURS
        assert_refused(client.post("/undo", params={"task": TINTS}), 400, "no earlier version")
    photos_model.extend(TINTS, x, ["grey 灰"] * 6, name="in Python", verbose=0)
    expected = photos_model.predict(probe, task="in Python", verbose=0)
    photos_model.delete_task("in Python")
    np.testing.assert_allclose(stored, expected, atol=1e-3)


def test_uploads_are_not_kept_but_their_files_can_be_forgotten(photos, tmp_path):
    (file := tmp_path / "0.png").write_bytes(encoded(greys(1)[0]))
    with teaching(photos) as client:
        body_of(teach(client, TINTS, greys(1), ["grey"], source="till 3"))
        assert photos.model[TINTS].sources["till 3"] == 1
        for path in filter(lambda path: path.is_file(), photos.path.rglob("*")):
            assert file.read_bytes()[50:90] not in path.read_bytes()
            assert greys(1).tobytes()[:40] not in path.read_bytes()
        assert "grey" not in photos.forget(TINTS, [file], verbose=0).classes


def test_undo_takes_back_only_the_change_that_is_named(photos):
    def undo(version):
        return client.post("/undo?task=stripes", headers={"If-Match": version})

    with teaching(photos) as client:
        first = teach(client, "stripes", greys(1), ["9"])
        assert body_of(first)["classes"] == [7, 8, 9]
        again = teach(client, "stripes", greys(1), ["9"])
        assert (body_of(again), again.headers.get("ETag")) == (first.json(), None)
        photos.edit("stripes", rename={7: 6})  # As a command would, meanwhile.
        assert_refused(undo(first.headers["ETag"]), 412, "has changed since")
        assert body_of(teach(client, "stripes", greys(1, seed=1), ["5"]))["classes"] == [5, 6, 8, 9]
        client.post("/undo?task=stripes")
        assert client.post("/undo?task=stripes").headers["ETag"] == first.headers["ETag"]
        assert body_of(undo(first.headers["ETag"]))["classes"] == [7, 8]


def test_clients_that_make_the_same_task_at_once_lose_nothing(texts):
    def lesson(topics):
        sentences, labels = requests(8, topics=topics)
        return client.post("/teach?task=new", json={"texts": sentences, "labels": labels})

    with teaching(texts) as client, ThreadPoolExecutor(2) as pool:
        answers = pool.map(lesson, [("card", "refund"), ("travel", "weather")])
        assert sorted(len(body_of(answer)["classes"]) for answer in answers) == [2, 4]
        answer = results(client.post("/classify?task=new", json={"texts": ["rain snow wind"]}))
        assert answer[0]["label"] == "weather"


def test_an_integer_is_a_name_and_never_a_column(texts):
    with teaching(texts) as client:
        lesson = {"texts": ["rain", "my pin"], "labels": [0, 1]}
        assert body_of(client.post("/teach?task=new", json=lesson))["classes"] == [0, 1]
        classes = body_of(client.post("/teach?task=intents", json=lesson))["classes"]
        assert classes == ["0", "1", "card", "refund", "travel"]


def test_tags_are_made_and_grow(photos):
    x, y = colours(12)
    tags = [json.dumps(["any", f"tag {label}"]) for label in y]
    with teaching(photos) as client:
        assert len(body_of(teach(client, "new", x, tags))["classes"]) == 4
        body_of(teach(client, "single", x, [json.dumps([f"tag {label}"]) for label in y]))
        assert photos.model["single"].kind == "tags"
        grown = teach(client, "new", greys(6), ["pale", '["pale"]'] * 3)
        assert body_of(grown)["classes"] == ["any", "pale", "tag 0", "tag 1", "tag 2"]
        assert label_of(client, greys(1, seed=1)[0], "new") == ["pale"]
        assert label_of(client, x[1], "new") == ["any", "tag 1"]
        assert "ETag" in teach(client, "new", 0 * x[:1] + 99, ["[]"]).headers
        assert_refused(teach(client, "new", x[:1], ['["any", ']), 400, "a list of tags")


def test_numbers_are_made_and_grow(photos):
    levels = np.linspace(30, 230, 20).astype("uint8")
    x = levels[:, None, None, None] + colours(20)[0] // 20
    with teaching(photos) as client:
        made = teach(client, "level", x[:10], (levels[:10] / 10).tolist(), kind="number")
        assert body_of(made) == {"task": "level", "classes": []}
        body_of(teach(client, "level", x[10:], (levels[10:] / 10).tolist(), source="later"))
        assert photos.model["level"].sources == {"later": 10}
        answers = results(client.post("/classify?task=level", files=upload(encoded(x[15]))))
        assert answers[0]["label"] == pytest.approx(levels[15] / 10, abs=1)
        assert schemas.Classifications(results=answers).results[0].confidence is None
        for wrong in ("high", "NaN", "1e999", "true"):
            assert_refused(teach(client, "level", x[:1], [wrong]), 400, "a finite number")


def test_a_detector_grows(detector, photos):
    x, y = labelled(scenes(16, 3, ("rust", "red")), "rust")
    unseen, (truth,) = (part[1:] for part in scenes(2, 5, ("rust",)))
    with teaching(detector) as client:
        taught = teach(client, "shapes", x, list(map(json.dumps, y)))
        assert body_of(taught)["classes"] == ["blue", "red", "rust"]
        (found,) = results(client.post("/detect?min_score=0", files=upload(encoded(unseen[0]))))
        assert found["labels"][0] == "rust"
        box = detector.model.predict(unseen, task="shapes", verbose=0)["boxes"][0][0]
        np.testing.assert_allclose(found["boxes"][0], box, atol=0.1)
        start, end = np.reshape(truth["boxes"][0], (2, 2))
        centre = box.reshape(2, 2).mean(axis=0)
        assert (np.abs(centre - (start + end) / 2) < (end - start) / 4).all()
        x, y = labelled(scenes(8, 4, ("green",)), "green")
        missed = teach(client, "shapes", x, list(map(json.dumps, y)))
        assert_refused(missed, 400, "`keras-aen extend` trains proposals")
        for label, reason in [
            ("rust", "x1, y1"),
            ('{"boxes": [[1, 2, 3]], "labels": ["rust"]}', "x1, y1"),
            ('{"boxes": [[1, 2, 30, 40]], "labels": []}', "one entry a box"),
        ]:
            assert_refused(teach(client, "shapes", x[:1], [label]), 400, reason)
    with teaching(photos) as client:
        assert_refused(teach(client, "shapes", x[1:2], [json.dumps(y[1])]), 400, "earlier release")


def test_what_looks_like_a_mistake_needs_check_false(texts):
    lesson = {"texts": ["rain"], "labels": ["Card"]}
    with teaching(texts) as client:
        assert_refused(client.post("/teach?task=intents", json=lesson), 400, "`check=false`")
        taught = client.post("/teach?task=intents&check=false", json=lesson)
        assert "Card" in body_of(taught)["classes"]


def test_suggestions_are_those_of_python(photos, photos_model):
    x = np.concatenate([colours(260, seed=1)[0], greys(20)])  # More than `/classify` takes.
    expected = photos_model.suggest(TINTS, x, count=3)
    with teaching(photos) as client:
        options = {"task": TINTS, "count": 3}
        found = body_of(client.post("/suggest", params=options, files=upload(*map(encoded, x))))
    assert found["groups"] == [{"example": g.example, "members": list(g.members)} for g in expected]
    assert any(group["example"] >= 260 for group in found["groups"])


def test_a_bad_lesson_gets_a_reason_and_changes_nothing(photos, texts):
    x = greys(2)
    with teaching(photos, taught_pixels=200) as client:
        before = photos.model
        damaged = {"files": upload(encoded(x[0]), b"words"), "data": {"labels": ["7", "8"]}}
        for response, status, reason in [
            (teach(client, TINTS, x, ["grey"]), 400, "1 for 2"),
            (teach(client, TINTS, x, ["grey", " "]), 400, "labels[1] is empty"),
            (teach(client, TINTS, x, ["grey", '["a", "b"]']), 400, "the name of a class"),
            (teach(client, TINTS, x, ["grey", "g" * 1001]), 413, "1,000 characters"),
            (teach(client, TINTS, x, ["1", "2"], kind="number"), 400, "of the kind one_label"),
            (teach(client, TINTS, x.repeat(2, 1), ["a", "b"]), 413, "200 pixels"),
            (teach(client, "stripes", x, ["grey"] * 2), 400, "such as 7"),
            (teach(client, "new", x, ["grey"] * 2), 400, "two"),
            (teach(client, "new", x[:1], ['{"boxes": [], "labels": []}']), 400, "keras-aen learn"),
            (teach(client, "", x, ["a", "b"]), 400, "`task`"),
            (teach(client, TINTS, x, ["a", "b"], sorce="shop"), 400, "'sorce'"),
            (client.post("/teach?task=stripes", **damaged), 400, "'1.png'"),
            (client.post("/teach?task=new", json={"texts": ["a"]}), 415, "takes images"),
            (client.post("/undo?task=cats"), 404, "no task 'cats'"),
            (client.post("/suggest?task=cats", files=damaged["files"]), 404, "no task 'cats'"),
        ]:
            assert_refused(response, status, reason)
        assert photos.model is before
    with teaching(texts) as client:
        for labels, reason in [("card", "a list"), ([None], "labels[0]"), ([0.5], "kind=number")]:
            response = client.post("/teach?task=intents", json={"texts": ["a"], "labels": labels})
            assert_refused(response, 400, reason)


@pytest.mark.filterwarnings("ignore:The earlier")
def test_a_damaged_task_is_not_made_again_by_a_lesson(texts):
    sentences, labels = requests(8)
    with teaching(texts) as client:
        (file,) = texts.path.glob("tasks/*")
        file.write_bytes(b"damage")
        refused = client.post("/teach?task=intents", json={"texts": sentences, "labels": labels})
        assert (refused.status_code, list(texts.path.glob("tasks/*"))) == (400, [file])


def test_a_lesson_that_cannot_be_written_is_not_served(photos, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with teaching(photos) as client:
        monkeypatch.setattr(task_file, "save", full)
        assert_refused(teach(client, TINTS, greys(1), ["grey"]), 500, "Nothing was stored")
        client.refresh()
        assert client.get("/tasks").json()["tasks"][0]["classes"] == sorted(COLOURS)


def test_with_no_store_there_is_no_task_yet(tmp_path):
    with teaching(keras_aen.Store(tmp_path / "new")) as client:
        for route in ("classify", "detect", "undo?task=a", "suggest?task=a"):
            assert_refused(client.post(f"/{route}", json={"texts": ["a"]}), 404, "no task yet")
