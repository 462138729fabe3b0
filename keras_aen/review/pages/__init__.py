"""Templates of pages that need no other file, and the means to fill them."""

import base64
import functools
import io
import warnings

import jinja2
import matplotlib
from matplotlib.figure import Figure
from PIL import Image


def render(template: str, **values: object) -> str:
    page = _environment().get_template(template).render(values)
    return page.encode("utf-8", "replace").decode()  # A file's name need not be valid Unicode.


def figure_url(figure: Figure) -> str:
    # Text stays text, so the browser's fonts draw any script. In an <img>, an SVG runs nothing.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return _data_url("image/svg+xml", svg)


def photo_url(image: Image.Image) -> str:
    image.save(jpeg := io.BytesIO(), "JPEG", quality=82)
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
    environment.filters["number"] = "{:,}".format
    environment.filters["percent"] = lambda share: "–" if share is None else f"{share:.0%}"
    return environment
