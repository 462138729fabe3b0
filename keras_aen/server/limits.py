"""How much one request may ask for. docs/server.md lists these for users."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """Attributes:
    body_bytes: Of one request.
    json_bytes: Of one request with texts.
    image_pixels: Of one image. Phones save up to 64 million unless told otherwise.
    request_pixels: Of all its images, since a few bytes can declare a huge blank one.
    items: Images or texts in one request.
    text_length: Characters in one text.
    top: Labels for one item.
    waiting: Requests that are being received or answered at once.
    upload_seconds: To send a body, so that a stalled client gives up its place.
    """

    body_bytes: int = 32 * 2**20
    json_bytes: int = 4 * 2**20
    image_pixels: int = 80_000_000
    request_pixels: int = 400_000_000
    items: int = 256
    text_length: int = 100_000
    top: int = 100
    waiting: int = 64
    upload_seconds: float = 60
