"""A page that needs no other file, from sections of tables, samples and charts."""

import base64
import functools
import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jinja2
from PIL import Image

from keras_aen.aliases import Label
from keras_aen.review.words import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LISTED = 2000
_PIXELS_AN_INCH = 96
_LEAST_ZOOM = 0.85  # A chart scrolls on a narrow screen, rather than shrink past reading.


class Cell(NamedTuple):
    """One of a table, with the name of its style, a share to draw, or a section to link to."""

    text: Label
    style: str = ""
    bar: float | None = None
    link: str = ""


Row = list[Cell | str]


class Table(NamedTuple):
    """Its first rows show, and the others fold away."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    caption: str = ""


class Card(NamedTuple):
    """One sample.

    Attributes:
        place: Where the user finds it.
        pictures: Data URLs of the photo and perhaps of its heat map.
        pieces: The parts of a text, each with its weight.
    """

    caption: str
    place: str
    pictures: Sequence[str] = ()
    pieces: Sequence[tuple[str, float]] = ()


class Gallery(NamedTuple):
    """`cards` show, and those that are `listed` fold away. `unlisted` counts the rest."""

    cards: Sequence[Card]
    listed: Sequence[Card] = ()
    unlisted: int = 0
    heading: str = ""
    is_large: bool = False


class Chart(NamedTuple):
    url: str
    caption: str
    least_width: int

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> "Chart":
        import matplotlib

        svg = io.BytesIO()
        # Text stays text, so the browser's fonts draw any script. In an <img>, SVG runs nothing.
        with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(svg, format="svg", metadata={"Date": None})
        width = round(_LEAST_ZOOM * _PIXELS_AN_INCH * figure.get_figwidth())
        return cls(_data_url("image/svg+xml", svg), caption, width)


class Plain(NamedTuple):
    """A paragraph with users' names in it. In a bare string, backticks mark code."""

    text: str


class Folded(NamedTuple):
    summary: str
    parts: Sequence["Part"]


Part = str | Plain | Finding | Table | Gallery | Chart | Folded


class Section(NamedTuple):
    id: str
    heading: str
    parts: Sequence[Part]


def render(kind: str, title: str, lead: Sequence[str], sections: Sequence[Section]) -> str:
    template = _environment().get_template("page.html")
    page = template.render(kind=kind, title=title, lead=lead, sections=sections)
    return page.encode("utf-8", "replace").decode()  # A file's name need not be valid Unicode.


def fitted(image: Image.Image, side: int) -> Image.Image:
    """With this as its longer side."""
    width, height = (max(round(own * side / max(image.size)), 1) for own in image.size)
    return image.resize((width, height), Image.Resampling.LANCZOS)


def photo_url(image: Image.Image) -> str:
    jpeg = io.BytesIO()
    image.save(jpeg, "JPEG", quality=82)
    return _data_url("image/jpeg", jpeg)


def _data_url(kind: str, content: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["most_listed"] = MOST_LISTED
    environment.filters["number"] = "{:,}".format
    environment.filters["type_name"] = lambda value: type(value).__name__
    return environment
