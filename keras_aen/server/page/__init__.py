"""The page at `/`: one document, which may load nothing and run only its own script."""

import base64
import hashlib
from importlib import resources

from fastapi.responses import HTMLResponse

# They are joined in this order, and share one scope.
_SCRIPTS = ("parts", "server", "inputs", "lessons", "boxes", "answers", "groups", "making", "main")


def page_response() -> HTMLResponse:
    style = _read("page.css")
    script = "".join(_read(f"{name}.js") for name in _SCRIPTS)
    html = _read("page.html").replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f'<script type="module">{script}</script>')
    policy = (
        f"default-src 'none'; style-src {_source(style)}; script-src {_source(script)}; "
        "img-src blob: data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})


def _read(name: str) -> str:
    return (resources.files(__name__) / name).read_text("utf-8")


def _source(inline: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(inline.encode()).digest()).decode()}'"
