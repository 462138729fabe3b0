import contextlib
import json

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser import chromium
from tests.server.conftest import COLOURS, TINTS
from tests.server.serving import encoded, serving
from tests.toys import colours

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextlib.contextmanager
def page_of(browser, live, token=None):
    """On a small phone. It must fit, run without an error, and ask no other host."""
    viewport, urls, errors = {"width": 340, "height": 700}, [], []
    with serving(live, token) as client, browser.new_page(viewport=viewport) as page:
        page.on("request", lambda request: urls.append(request.url.removeprefix("blob:")))
        page.on("pageerror", lambda error: errors.append(error))
        # Playwright intercepts the dialog only some time after a first listener is added.
        page.on("filechooser", lambda chooser: None)
        page.goto(home := str(client.base_url))
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= 340
    assert not errors
    assert all(url.startswith(home) for url in urls)


def file(name, content):
    return {"name": name, "mimeType": "image/png", "buffer": content}


def test_a_photo_gets_its_top_three_and_a_stranger_none_of_these(browser, photos, photos_model):
    red, stranger = colours(1)[0][0], np.full((12, 12, 3), 255, "uint8")
    expected = photos_model.classify(red[None], task=TINTS, top=3)
    with page_of(browser, photos) as page:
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
        expect(third).to_contain_text("Cannot read an image")
        expect(page.locator("#tasks .classes").first.locator("li")).to_have_text(sorted(COLOURS))
        assert page.locator("b, i, img[onerror]").count() == 0


def test_boxes_are_drawn_where_the_server_says(browser, photos):
    """The answer is made up, so that the test knows the place."""
    answer = {"results": [{"boxes": [[20, 10, 60, 40]], "labels": ["red"], "scores": [0.9]}]}
    with page_of(browser, photos) as page:
        page.route("**/detect?task=shapes", lambda route: route.fulfill(body=json.dumps(answer)))
        page.get_by_label("Task", exact=True).select_option("shapes")
        page.set_input_files("#files", file("a.png", encoded(np.zeros((50, 100), "uint8"))))
        expect(page.locator(".box")).to_have_text("red 90%")
        image, box = (page.locator(s).bounding_box() for s in (".picture img", ".box"))
        place = (box["x"] - image["x"], box["y"] - image["y"], box["width"], box["height"])
        np.testing.assert_allclose(np.array(place) * 100 / image["width"], (20, 10, 40, 30), atol=1)


def test_a_token_and_a_text_by_keyboard(browser, texts):
    with page_of(browser, texts, "s3cret") as page:
        expect(page.get_by_label("access token")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.get_by_role("alert")).to_have_text("That token is not right.")
        page.get_by_label("access token").clear()
        page.keyboard.type("s3cret\n")
        expect(page.get_by_label("Task", exact=True)).to_be_focused()
        page.keyboard.press("Tab")
        page.keyboard.type("refund my money back\n")
        expect(page.locator(".result .label").first).to_have_text("refund")
