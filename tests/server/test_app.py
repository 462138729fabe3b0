import json
import os
import socket
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

import keras_aen
from keras_aen.server import schemas
from tests.detection.shapes import scenes
from tests.server.conftest import COLOURS, TINTS
from tests.server.serving import (
    assert_refused,
    encoded,
    results,
    serving,
    stored,
    teaching,
    upload,
    wait_until,
)
from tests.text_toys import requests
from tests.toys import ONE_PASS, colours, stripes

PHOTO = encoded(colours(1)[0][0])
TURNED = Image.Exif()
TURNED[0x0112] = 6


@pytest.fixture(scope="module")
def client(photos):
    with serving(photos) as client:
        yield client


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Of several sizes and formats, and more than a batch."""
    tints, lines = colours(20, seed=1)[0], stripes(12, seed=1)[0]
    contents = [*map(encoded, [*tints, *lines.repeat(2, 1), lines[0, ..., 0]])]
    contents.append(encoded(lines[1].repeat(3, 0).repeat(5, 1), "JPEG", exif=TURNED))
    contents.append(encoded(np.dstack([tints[0], lines[0, ..., 0]]), "WEBP"))
    folder = tmp_path_factory.mktemp("files")
    for index, content in enumerate(contents):
        (folder / f"{index:02}.png").write_bytes(content)
    return sorted(folder.iterdir())


def assert_as_classify(answers, expected):
    schemas.Classifications(results=answers)
    for key in ("task", "label", "labels", "known", "accepted"):
        assert [answer[key] for answer in answers] == getattr(expected, key).tolist()
    for key in ("confidence", "confidences", "familiarity"):
        np.testing.assert_allclose([a[key] for a in answers], getattr(expected, key), atol=1e-3)


@pytest.mark.parametrize("task", [None, TINTS, "stripes"])
def test_answers_equal_those_of_classify(client, photos_model, files, task):
    expected = photos_model.classify(files, task=task, top=2)
    options = {"top": 2} | ({"task": task} if task else {})

    def ask(*files):
        body = upload(*(file.read_bytes() for file in files))
        return results(client.post("/classify", params=options, files=body))

    assert_as_classify(ask(*files), expected)
    with ThreadPoolExecutor(8) as pool:
        assert_as_classify([answers[0] for answers in pool.map(ask, files)], expected)
    assert set(expected.known) == {True, False}


def test_a_dark_photo_is_answered_but_a_task_of_another_scale_refuses(client, model, tmp_path):
    assert results(client.post("/classify", files=upload(encoded(colours(1)[0][0] // 200))))
    x, y = colours(12)
    model.learn("unit", keras_aen.data.read(x / 255, check=False), y, **ONE_PASS)
    with serving(stored(model, tmp_path)) as other:
        assert_refused(other.post("/classify", files=upload(PHOTO)), 400, "pixels of 0-1")


def test_a_task_gives_no_more_labels_than_it_has(client, files):
    answers = results(
        client.post("/classify?top=5", files=upload(*(f.read_bytes() for f in files)))
    )
    counts = {(a["task"], len(a["labels"]), len(a["confidences"])) for a in answers}
    assert counts == {(TINTS, 3, 3), ("stripes", 2, 2)}


def test_texts_are_never_taken_for_files(texts, texts_model, files, tmp_path):
    (table := tmp_path / "t.csv").write_text("text\nrefund my money\nhotel trip\n")
    sentences = [*requests(40, seed=1)[0], "猫 🙂\nrain"]
    with serving(texts) as client:
        answers = results(client.post("/classify?top=3", json={"texts": sentences}))
        assert_as_classify(answers, texts_model.classify(sentences, top=3))
        for path in map(str, (table, files[0])):
            (answer,) = results(client.post("/classify", json={"texts": [path]}))
            as_text = texts_model.classify([path, "card"])
            assert answer["confidence"] == pytest.approx(as_text.confidence[0], abs=1e-3)


def test_boxes_are_in_the_pixels_of_each_upright_image(client, photos_model, tmp_path):
    images = scenes(3, size=(50, 90))[0]
    contents = [encoded(images[1]), encoded(images[2], "JPEG", exif=TURNED)]
    for index, content in enumerate(contents):
        (tmp_path / f"{index}.png").write_bytes(content)
    expected = photos_model.predict(tmp_path, task="shapes", verbose=0)
    least = float(np.mean(expected["scores"][0][1:3]))
    answers = results(client.post(f"/detect?min_score={least}", files=upload(*contents)))
    schemas.Detections(results=answers)
    assert len(answers[0]["boxes"]) == 2
    for index, answer in enumerate(answers):
        kept = expected["scores"][index] >= least
        assert answer["labels"] == expected["labels"][index][kept].tolist()
        boxes = np.reshape(answer["boxes"], (-1, 4))
        np.testing.assert_allclose(boxes, expected["boxes"][index][kept], atol=0.01)


def test_several_labels_come_best_first(client, photos_model, files):
    scores = photos_model.predict(files[1:2], task="tags", verbose=0)[0]
    (answer,) = results(
        client.post("/classify?task=tags&top=9", files=upload(files[1].read_bytes()))
    )
    expected = dict(zip(photos_model["tags"].classes, scores.tolist(), strict=True))
    assert dict(zip(answer["labels"], answer["confidences"], strict=True)) == pytest.approx(
        expected, abs=1e-3
    )
    assert set(answer["labels"][:2]) == {"any", "tag 1"}
    assert_as_classify([answer], photos_model.classify(files[1:2], task="tags", top=9))
    assert answer["label"] == ["any", "tag 1"]


def test_it_describes_itself(client):
    tasks = schemas.Tasks(**client.get("/tasks").json()).tasks
    assert [task.kind for task in tasks] == ["one_label", "one_label", "several_labels", "boxes"]
    assert (tasks[0].name, tasks[0].classes, tasks[1].classes) == (TINTS, sorted(COLOURS), [7, 8])
    assert client.get("/health").json() == {"status": "ok", "tasks": 4, "problems": []}
    paths = client.get("/openapi.json").json()["paths"]
    assert set(paths) == {"/classify", "/detect", "/tasks", "/health"}


def test_its_description_has_the_token_and_the_bodies(client, photos):
    assert "securitySchemes" not in client.get("/openapi.json").json()["components"]
    with teaching(photos) as teacher:
        described = teacher.get("/openapi.json").json()
    ((name, scheme),) = described["components"]["securitySchemes"].items()
    assert scheme == {"type": "http", "scheme": "bearer"}
    for path, methods in described["paths"].items():
        (route,) = methods.values()
        assert route["security"] == [{name: []}]
        has_body = path in ("/classify", "/detect", "/teach", "/suggest")
        assert route.get("requestBody", {}).get("required", False) == has_body


MULTIPART = {"Content-Type": "multipart/form-data; boundary=b"}
PART = b'--b\r\nContent-Disposition: form-data; name="files"; filename="a.png"\r\n\r\n' + PHOTO


@pytest.mark.parametrize(
    ("path", "request_", "status", "reason"),
    [
        ("/classify?task=cats", {"files": upload(PHOTO)}, 404, "no task 'cats'"),
        ("/classify?task=shapes", {"files": upload(PHOTO)}, 400, "/detect"),
        ("/detect?task=stripes", {"files": upload(PHOTO)}, 400, "['shapes']"),
        ("/classify?tsak=stripes", {"files": upload(PHOTO)}, 400, "'tsak'"),
        ("/classify?top=0", {"files": upload(PHOTO)}, 400, "`top`"),
        ("/detect?min_score=nan", {"files": upload(PHOTO)}, 400, "`min_score`"),
        ("/classify", {"files": upload(PHOTO, b"words")}, 400, "'1.png'"),
        ("/classify", {"files": upload(PHOTO[:80])}, 400, "damaged"),
        ("/classify", {"files": upload(b"")}, 400, "empty"),
        ("/classify", {"files": {"file": PHOTO}}, 400, "field 'file'"),
        ("/classify", {"files": {"files": (None, "docs/raccoon.jpg")}}, 400, "not a path"),
        ("/classify", {"json": {"texts": ["docs/raccoon.jpg"]}}, 415, "takes images"),
        ("/classify", {"content": PHOTO}, 415, "multipart"),
        ("/classify", {"content": PHOTO, "headers": MULTIPART}, 400, "malformed"),
        ("/classify", {"content": PART + b"\r\n" + PART, "headers": MULTIPART}, 400, "malformed"),
        ("/tasks", {}, 405, "Not Allowed"),
        ("/classify/", {"files": upload(PHOTO)}, 404, "Not Found"),  # And no redirect.
        *((f"/{path}?task=stripes", {}, 404, "Not Found") for path in ("teach", "undo", "suggest")),
    ],
)
def test_a_bad_request_gets_a_reason(client, path, request_, status, reason):
    assert_refused(client.post(path, **request_), status, reason)


def test_bad_texts_get_a_reason(texts):
    cases = [
        (b"where is my card", 400, "not JSON"),
        (b"[" * 5000, 400, "not JSON"),
        (b'{"texts": "card"}', 400, "a list"),
        (b'{"texts": []}', 400, "at least one"),
        (b'{"texts": ["card", null]}', 400, "texts[1]"),
        (b'{"texts": [" "]}', 400, "empty"),
        (b'{"texts": ["\\ud83d"]}', 400, "surrogate"),
        (b'{"texts": ["card"], "task": "x"}', 400, "in the URL"),
        (json.dumps({"texts": ["a"] * 4}), 413, "3 texts"),
        (json.dumps({"texts": ["a" * 21]}), 413, "20 characters"),
        (b" " * 400_000, 413, "0.1 MB in a request. Send less at once. Received: 0.4 MB"),
    ]
    with serving(texts, items=3, text_length=20, json_bytes=100_000) as client:
        for body, status, reason in cases:
            assert_refused(client.post("/classify", content=body), status, reason)
        assert_refused(client.post("/classify", files=upload(PHOTO)), 415, "takes texts")
        for encoding in ("utf-8-sig", "utf-16"):
            body = json.dumps({"texts": ["pin card"] * 3}).encode(encoding)
            assert results(client.post("/classify", content=body))[2]["label"] == "card"


def test_limits_on_images(photos):
    side = lambda n: encoded(np.zeros((n, n), "uint8"))  # noqa: E731
    limits = {"items": 3, "body_bytes": 100_000, "image_pixels": 400, "request_pixels": 1000}
    with serving(photos, image_side=30, **limits) as client:
        for contents, reason in (
            ([PHOTO] * 4, "3 images"),
            ([side(21)[:60]], "400 pixels"),  # Only the header is read.
            ([side(20)] * 3, "1,000 pixels"),
            ([encoded(np.zeros((1, 31), "uint8"))], "30 pixels a side"),
            ([os.urandom(2**22)], "Received: 4.2 MB"),
        ):
            assert_refused(client.post("/classify", files=upload(*contents)), 413, reason)
        chunked = client.post("/classify", content=iter([PART, bytes(200_000)]), headers=MULTIPART)
        assert_refused(chunked, 413, "0.1 MB")
        assert len(results(client.post("/classify", files=upload(side(20), side(20), PHOTO)))) == 3


def test_a_large_upload_stays_off_the_disk(client, monkeypatch):
    written = []
    monkeypatch.setattr(
        tempfile.SpooledTemporaryFile, "rollover", lambda file: written.append(file)
    )
    noise = np.random.default_rng(0).integers(0, 256, (900, 900, 3), "uint8")
    assert results(client.post("/classify", files=upload(encoded(noise, "BMP"))))
    assert not written


def connected(client):
    return socket.create_connection((client.base_url.host, client.base_url.port), 60)


def test_a_connection_whose_headers_stall_is_closed(photos):
    half = b"GET /health HTTP/1.1\r\nHost: localhost\r\n"
    with serving(photos, header_seconds=0.3) as client:
        connections = {start: connected(client) for start in (b"", half, half + b"\r\n")}
        for start, connection in connections.items():
            connection.sendall(start)
        answered = connections[half + b"\r\n"]
        assert b"HTTP/1.1 200" in answered.recv(4096)
        answered.sendall(half)
        with stalled_upload(client) as patient:  # Its headers came, so its body has more time.
            for connection in connections.values():
                with connection:
                    assert b"HTTP/1.1" not in connection.makefile("rb").read()
            with connected(client) as later:
                assert not later.recv(1)
            patient.sendall(bytes(999))
            assert b"HTTP/1.1 400" in patient.makefile("rb").read()


def stalled_upload(client):
    connection = connected(client)
    connection.sendall(
        b"POST /classify HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999\r\n"
        b"Expect: 100-continue\r\nContent-Type: multipart/form-data; boundary=b\r\n\r\n"
    )
    assert b" 100 " in connection.recv(30)
    return connection


def test_a_full_server_refuses_at_once_and_recovers(photos):
    with serving(photos, waiting=1) as client:
        with stalled_upload(client):
            refused = client.post("/classify", files=upload(PHOTO))
            assert_refused(refused, 503, "Try again")
            assert (refused.headers["Retry-After"], client.get("/health").status_code) == ("1", 200)
        wait_until(lambda: client.post("/classify", files=upload(PHOTO)).status_code == 200)


def test_a_stalled_upload_gives_up_its_place(photos):
    with serving(photos, upload_seconds=0.05) as client, stalled_upload(client) as connection:
        assert b"HTTP/1.1 408" in connection.makefile("rb").read()
