"""How much one request may ask for. docs/server.md lists these for users."""

from dataclasses import dataclass

from fastapi import HTTPException


@dataclass(frozen=True)
class Limits:
    """The limits of a server. They keep what one request adds to its memory under 500 MB.

    Attributes:
        body_bytes: Of one request.
        json_bytes: Of one request with texts.
        image_pixels: Of one image. `photos.py` allows fewer in formats that take more memory.
        taught_pixels: Of one image for `/teach` or `/suggest`, which hold a second copy of it.
        image_side: The longer side of one image.
        request_pixels: Of all its images, since a few bytes can declare a huge blank one.
        items: Images or texts in one request.
        unlabelled_items: The same for `/suggest`.
        text_length: Characters in one text.
        label_length: Characters in the name of a class.
        top: Labels for one item.
        waiting: Requests that are being received or answered at once.
        header_seconds: To send a request's headers.
        upload_seconds: To send a body, so that a stalled client gives up its place.
    """

    body_bytes: int = 32 * 2**20
    json_bytes: int = 4 * 2**20
    image_pixels: int = 80_000_000
    taught_pixels: int = 51_000_000
    image_side: int = 20_000
    request_pixels: int = 400_000_000
    items: int = 256
    unlabelled_items: int = 1000
    text_length: int = 100_000
    label_length: int = 1000
    top: int = 100
    waiting: int = 64
    header_seconds: float = 10
    upload_seconds: float = 60


def too_large(limit: str, received: str, cure: str = "Send less at once") -> HTTPException:
    return HTTPException(413, f"Expected at most {limit}. {cure}. Received: {received}")
