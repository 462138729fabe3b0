import contextlib
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

import keras_aen
from keras_aen.files.store_folder import StoreFolder
from tests.browser import chromium
from tests.detection.shapes import COLOURS as SHAPE_COLOURS
from tests.detection.shapes import scenes
from tests.server.conftest import COLOURS, TINTS
from tests.server.serving import TOKEN, encoded, serving, teaching
from tests.server.test_lessons import greys
from tests.text_toys import requests
from tests.toys import colours, write_folder

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextlib.contextmanager
def page_of(browser, server, fragment=f"#token={TOKEN}"):
    """On a small phone. It must fit, run without an error, and ask no other host."""
    urls, errors = [], []
    with server as client, browser.new_page(viewport={"width": 340, "height": 700}) as page:
        page.on("request", lambda request: urls.append(request.url.removeprefix("blob:")))
        page.on("pageerror", lambda error: errors.append(error))
        # Playwright intercepts the dialog only some time after a first listener is added.
        page.on("filechooser", lambda chooser: None)
        home = str(client.base_url)
        page.goto(home + fragment)
        page.client = client
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= 340
        assert page.locator("b, i, img[onerror]").count() == 0
    assert not errors
    assert all(url.startswith(home) for url in urls)


def file(name, content):
    return {"name": name, "mimeType": "image/png", "buffer": content}


def choose(page, task, images):
    page.get_by_label("Task", exact=True).select_option(task)
    files = [file(f"{index}.png", encoded(image)) for index, image in enumerate(images)]
    page.set_input_files("#photos input", files)
    return page.locator(".result").first


def drop(page, *paths):
    """As a drag from a file manager."""
    session = page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": step, "x": 30, "y": 30, "data": data})


def press(place, name):
    place.get_by_role("button", name=name, exact=True).click()


def test_a_photo_gets_its_top_three_and_a_stranger_none_of_these(browser, photos, photos_model):
    red, stranger = colours(1)[0][0], np.full((12, 12, 3), 255, "uint8")
    expected = photos_model.classify(red[None], task=TINTS, top=3)
    with page_of(browser, serving(photos), "") as page:
        page.get_by_label("Task", exact=True).select_option(TINTS)
        page.get_by_label("Task", exact=True).focus()
        page.keyboard.press("Tab")
        with page.expect_file_chooser() as chooser:
            page.keyboard.press("Space")
        contents = {"<b>red</b>.png": encoded(red), "w" * 90: encoded(stranger), "c.png": b"text"}
        chooser.value.set_files([file(*pair) for pair in contents.items()])
        first, second, third = (page.locator(".result").nth(index) for index in range(3))
        expect(first.locator("h3")).to_have_text(COLOURS[0])
        expect(first.locator(".label")).to_have_text(expected.labels[0].tolist())
        shown = first.locator(".share").first.inner_text().strip("<>%")
        assert float(shown) == pytest.approx(100 * expected.confidence[0], abs=1.01)
        expect(second.locator("h3")).to_have_text("None of these")
        expect(second.locator(".share").first).to_be_hidden()
        expect(third).to_contain_text("Cannot read an image")
        expect(page.locator("#tasks .classes").first.locator("li")).to_have_text(sorted(COLOURS))
        expect(page.locator("button:visible")).to_have_text(
            ["Ask again", "Clear"]
        )  # It cannot teach.
        page.get_by_label("Only doubts").check()
        expect(page.locator(".result:visible")).to_have_count(2)


def test_a_dropped_folder_gives_all_its_photos_and_none_is_pushed_out(browser, photos, tmp_path):
    folder = write_folder(tmp_path / "shelf", colours(102)[0], ["deep"] * 102)
    (folder / "notes.txt").write_text("not a photo")
    (folder / "._000.png").write_text("what macOS leaves")
    (large := tmp_path / "large.jpg").write_bytes(bytes(40_000_000))
    with page_of(browser, serving(photos), "") as page:
        # The answers are made up, to spare the model a hundred runs.
        answer = {"task": TINTS, "label": "a", "labels": ["a"], "confidences": [1], "known": True}
        page.route("**/classify?*", lambda route: route.fulfill(json={"results": [answer]}))
        expect(page.locator("#ask")).to_be_visible()
        drop(page, folder)
        expect(page.locator("#tally")).to_have_text("102 answered")
        page.unroute_all()
        drop(page, large)
        expect(page.locator(".result").first).to_contain_text("Received: 40.0 MB")
        expect(page.locator(".result")).to_have_count(103)


def test_a_damaged_task_gets_a_notice(browser, texts, tmp_path):
    store = keras_aen.Store(shutil.copytree(texts.path, tmp_path / "store"))
    task_file = StoreFolder(store.path).find("intents")
    task_file.write_bytes(task_file.read_bytes()[:-1])
    with pytest.warns(UserWarning), page_of(browser, serving(store), "") as page:
        expect(page.get_by_role("alert")).to_contain_text(task_file.name)


def test_a_token_a_text_and_a_new_class_by_keyboard(browser, texts):
    with page_of(browser, teaching(texts), "") as page:
        expect(page.get_by_label("access token")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.get_by_role("alert")).to_have_text("That token is not right.")
        page.keyboard.type(f"{TOKEN}\n")
        expect(page.get_by_label("Task", exact=True)).to_be_focused()
        page.get_by_label("Task", exact=True).select_option("intents")
        page.keyboard.press("Tab")
        page.keyboard.type("refund my money back\n")
        expect(page.locator(".result h3")).to_have_text("refund")
        page.keyboard.type("rain snow wind sun\n")
        name = page.locator(".result").first.get_by_label("Other or new class")
        expect(page.locator(".result h3")).to_have_count(2)
        for _ in range(9):
            if not name.evaluate("field => field === document.activeElement"):
                page.keyboard.press("Tab")
        page.keyboard.type("weather\n")
        expect(page.locator(".result .done")).to_have_text("✓ Learned as “weather”")
        assert "weather" in texts.model["intents"].classes
        assert page.evaluate("document.activeElement.closest('.result') !== null")


def test_one_press_corrects_and_one_undoes(browser, photos):
    before = photos.model[TINTS]
    with page_of(browser, teaching(photos)) as page:
        card = choose(page, TINTS, colours(1, seed=5)[0])
        assert "token" not in page.url
        press(card, "It is green")
        expect(page.locator("#said")).to_have_text("Learned “0.png” as “green”.")
        expect(card).to_contain_text("It needs more examples")
        assert photos.model[TINTS] is not before
        card.get_by_label("Other or new class").fill("GREEN ")
        page.keyboard.press("Enter")
        expect(page.locator("#said")).to_have_text("It had already learned “0.png” as “green”.")
        press(page, "Undo")
        expect(page.locator("#said")).to_have_text("Took back “0.png” as “green”.")
        expect(card.locator(".done")).to_have_count(0)
        expect(page.locator("#undo")).to_be_hidden()
        assert page.client.post("/undo", params={"task": TINTS}).status_code == 400

        press(card, "It is green")
        expect(card.locator(".done")).to_be_visible()
        photos.edit(TINTS, rename={"green": "lime"})
        press(page, "Undo")
        expect(page.locator("#said")).to_contain_text("has changed since")
        page.reload()
        expect(page.locator("#tasks")).to_contain_text("lime")


def test_a_suggested_group_is_seen_and_named(browser, photos):
    x = np.concatenate([colours(30, seed=1)[0], greys(10)])
    groups = [{"example": 33, "members": [2, 30, 33, 35]}, {"example": 1, "members": [1]}]
    with page_of(browser, teaching(photos)) as page:
        press(page, "Find what is new")
        with page.expect_response("**/suggest?*") as response:
            choose(page, TINTS, x)
        members = sum(len(group["members"]) for group in response.value.json()["groups"])
        expect(page.locator(".member img")).to_have_count(members)

        page.route("**/suggest?*", lambda route: route.fulfill(json={"groups": groups}))
        choose(page, TINTS, x)
        expect(page.locator("#found")).to_contain_text("2 groups among 40 photos")
        group = page.locator(".group").first
        expect(group.get_by_role("checkbox", checked=True)).to_have_accessible_name("33.png")
        press(group, "Tick all")
        group.get_by_role("checkbox", name="2.png", exact=True).uncheck()
        group.get_by_label("Their class").fill("grey")
        press(group, "Teach 3 photos")
        expect(page.locator("#said")).to_have_text("Learned 3 photos as “grey”.")
        # These very photos are all that the class has.
        assert (
            "grey" not in photos.model_with(TINTS).forget(TINTS, x[[30, 33, 35]], verbose=0).classes
        )
        press(page, "Undo")
        expect(group.get_by_role("button", name="Teach 3 photos")).to_be_enabled()
        assert "grey" not in photos.model[TINTS].classes


def test_not_sure_is_told_from_none_of_these(browser, photos):
    x, y = colours(120, seed=1)
    familiarity = photos.model.classify(x, task=TINTS).familiarity
    is_wrong = familiarity < np.quantile(familiarity, 0.4)  # So that a threshold is needed.
    traffic = x, COLOURS[(y + is_wrong) % 3]
    with page_of(browser, teaching(photos)) as page:
        photos.calibrate(TINTS, *traffic, precision=0.95, verbose=0)
        page.client.refresh()
        inputs = np.concatenate([traffic[0], greys(1)])
        found = photos.model.classify(inputs, task=TINTS)
        kinds = (found.accepted, found.known & ~found.accepted, ~found.known)
        choose(page, TINTS, [inputs[np.flatnonzero(rows)[-1]] for rows in kinds])
        expect(page.locator("#tally")).to_have_text("1 answered · 1 not sure · 1 none of these")
        expect(page.locator(".doubt")).to_have_text(["Not sure", "None of these"])
        expect(page.locator(".thresholds")).to_contain_text("right answers")


def test_a_first_task_from_dropped_folders(browser, photos_model, tmp_path):
    store = keras_aen.Store(tmp_path / "store")
    x, y = colours(12)
    folder = write_folder(tmp_path / "photos", x, np.array(["red", "green", "blue"])[y])
    with page_of(browser, teaching(store, backbone=photos_model.backbone, items=8)) as page:
        page.get_by_label("Name of the task").fill("tints")
        press(page, "Make the task")
        expect(page.locator("#said")).to_have_text("A task needs at least two classes.")
        drop(page, folder)
        expect(page.locator(".previews span")).to_have_text(["4 photos"] * 3)
        press(page, "Add a class")
        page.keyboard.type("grey")
        files = [file(f"{index}.png", encoded(image)) for index, image in enumerate(greys(4))]
        page.locator(".draft input[type=file]").last.set_input_files(files)
        press(page, "Make the task")
        expect(page.locator("#said")).to_have_text("Learned “tints” from 16 photos.")
        assert store.model["tints"].classes == ["blue", "green", "grey", "red"]
        card = choose(page, "tints", x[1:2])
        expect(card.locator(".label").first).to_have_text("green")


def test_a_first_task_from_typed_texts(browser, texts_model, tmp_path):
    store = keras_aen.Store(tmp_path / "store")
    with page_of(browser, teaching(store, backbone=texts_model.backbone)) as page:
        page.get_by_label("Texts", exact=True).check()
        page.get_by_label("Name of the task").fill("topics")
        for draft, topic in zip(page.locator(".draft").all(), ("card", "weather"), strict=True):
            draft.get_by_label("Name of the class").fill(topic)
            draft.locator("textarea").fill("\n\n".join(requests(6, topics=[topic])[0]))
        press(page, "Make the task")
        expect(page.locator("#said")).to_have_text("Learned “topics” from 12 texts.")
        page.locator("#text").fill("rain snow wind")
        press(page, "Classify")
        expect(page.locator(".result .label").first).to_have_text("weather")


def test_tags_and_a_number_are_corrected(browser, photos):
    x, y = colours(12)
    with page_of(browser, teaching(photos)) as page:
        card = choose(page, "tags", x[1:2])
        expect(card.locator("h3")).to_have_text("any, tag 1")
        expect(card).to_contain_text("Task: tags")
        card.get_by_label("any", exact=True).uncheck()
        card.get_by_label("Other or new tag").fill("ripe")
        press(card, "Teach the ticked tags")
        expect(card.locator(".done")).to_have_text("✓ Learned as “tag 1”, “ripe”")
        assert "ripe" in photos.model["tags"].classes

        before = photos.learn("level", x, y / 2, kind="number", epochs=0, verbose=0)
        page.client.refresh()
        page.reload()
        card = choose(page, "level", colours(3, seed=4)[0][2:])
        card.get_by_label("The right number").fill("1.25")
        page.keyboard.press("Enter")
        expect(card.locator(".done")).to_have_text("✓ Learned as 1.25")
        assert photos.model["level"] is not before


def test_a_detectors_boxes_are_drawn_and_corrected(browser, detector):
    image, truth = (part[2] for part in scenes(3, 5, ("red",)))
    image[44:62, 4:22] = SHAPE_COLOURS["rust"]

    def drawn():
        """In the pixels of the image, from left to right."""
        frame = page.locator(".picture img").bounding_box()
        places = [box.bounding_box() for box in page.locator(".box").all()]
        corners = [(p["x"], p["y"], p["x"] + p["width"], p["y"] + p["height"]) for p in places]
        boxes = (np.array(corners) - [frame["x"], frame["y"]] * 2) * 64 / frame["width"]
        return sorted(boxes.tolist())

    with page_of(browser, teaching(detector)) as page:
        with page.expect_response("**/detect?*") as response:
            card = choose(page, "shapes", [image])
        (found,) = response.value.json()["results"]
        expect(card.locator(".box")).to_have_count(len(found["boxes"]))
        np.testing.assert_allclose(drawn(), sorted(found["boxes"]), atol=0.5)
        assert any(np.allclose(box, truth["boxes"][1], atol=6) for box in drawn())

        press(card, "Correct the boxes")
        for _ in found["boxes"]:
            card.get_by_role("button", name="Remove").first.click()
        for box in truth["boxes"]:  # By keyboard.
            press(card, "Add a box")
            for typed in ("red", "", *map(str, box)):  # It passes the button Remove.
                page.keyboard.type(typed)
                page.keyboard.press("Tab")
        page.locator(".picture").scroll_into_view_if_needed()
        frame = page.locator(".picture").bounding_box()
        for corner, act in (((22, 62), page.mouse.down), ((4, 44), page.mouse.up)):
            page.mouse.move(*(np.array(corner) * frame["width"] / 64 + (frame["x"], frame["y"])))
            act()
        page.keyboard.type("rust")
        np.testing.assert_allclose(drawn(), sorted([*truth["boxes"], [4, 44, 22, 62]]), atol=0.5)
        press(card, "Teach these boxes")
        expect(card.locator(".done")).to_have_text("✓ Learned as 3 boxes")
        assert detector.model["shapes"].classes == ["blue", "red", "rust"]
