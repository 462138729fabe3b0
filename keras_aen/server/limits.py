"""How much one request may ask for. docs/server.md lists these for users."""

from dataclasses import dataclass

from fastapi import HTTPException


@dataclass(frozen=True)
class Limits:
    """The limits of a server. They keep what one request adds to its memory under 500 MB."""

    body_bytes: int = 32 * 2**20
    json_bytes: int = 4 * 2**20
    image_pixels: int = 80_000_000  # `photos.py` allows fewer in formats that take more memory.
    taught_pixels: int = 51_000_000  # `/teach` and `/suggest` hold a second copy of an image.
    image_side: int = 20_000
    request_pixels: int = 400_000_000  # A few bytes can declare a huge blank image.
    items: int = 256  # Images or texts in one request.
    unlabelled_items: int = 1000  # The same for `/suggest`.
    text_length: int = 100_000
    top: int = 100
    waiting: int = 64  # Requests that are being received or answered at once.
    header_seconds: float = 10
    upload_seconds: float = 60


def too_large(limit: str, received: str, cure: str = "Send less at once") -> HTTPException:
    return HTTPException(413, f"Expected at most {limit}. {cure}. Received: {received}")
