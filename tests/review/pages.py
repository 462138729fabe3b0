"""Reads a page as its user does, and checks what every page must keep to."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
from PIL import Image


class Page(HTMLParser):
    """`sections` has the text under each id, and `photos` its pictures,."""

    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.sections = {"": ""}
        self.photos = {}
        self.rows = []
        self._links = []
        self._tag = None
        self.feed(html)
        self.sections = {name: " ".join(text.split()) for name, text in self.sections.items()}
        self.text = " ".join(self.sections.values())
        assert "script" not in self.tags
        assert all(link.startswith("data:") or link[1:] in self.sections for link in self._links)

    @classmethod
    def of(cls, review, folder, **options):
        review.save(folder / "review.html", **options)
        return cls((folder / "review.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self._links += [attributes[name] for name in ("src", "href") if name in attributes]
        self._tag = tag
        if tag == "section":
            self.sections[attributes["id"]] = ""
        elif tag == "tr":
            self.rows.append([])
        elif attributes.get("src", "").startswith("data:image/jpeg"):
            jpeg = io.BytesIO(base64.b64decode(attributes["src"].partition(",")[2]))
            self.photos.setdefault(list(self.sections)[-1], []).append(np.array(Image.open(jpeg)))

    def handle_data(self, data):
        self.sections[list(self.sections)[-1]] += data
        if self._tag == "td" and data.strip():
            self.rows[-1].append(data.strip())
