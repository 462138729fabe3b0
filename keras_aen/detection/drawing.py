"""Detections drawn on their image."""

import colorsys
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from keras_aen.aliases import Label
from keras_aen.detection.scoring import Found

_LONGEST_LABEL = 30


def drawn(image: np.ndarray, found: Found, classes: Sequence[Label], least: float) -> np.ndarray:
    """A uint8 RGB copy, with the detections that score at least `least`."""
    picture = Image.fromarray(np.clip(image, 0, 255).astype("uint8"))
    pen = ImageDraw.Draw(picture)
    unit = max(picture.size) / 320
    font = ImageFont.load_default(max(10 * unit, 9))
    shown = [row for row in zip(*found, strict=True) if row[1] >= least][::-1]
    for box, _, label in shown:
        pen.rectangle(box.tolist(), outline=_colour(label), width=max(round(1.5 * unit), 1))
    for box, score, label in shown:  # After the frames, so that none crosses a label.
        name = "".join(c if c.isprintable() else " " for c in str(classes[label]))
        text = f"{name[:_LONGEST_LABEL]} {score:.2f}"
        *_, width, height = pen.textbbox((2, 1), text, font)
        x = max(min(box[0], picture.width - width - 2), 0)
        y = max(box[1] - height - 1, 0)
        pen.rectangle((x, y, x + width + 2, y + height + 1), _colour(label))
        pen.text((x + 2, y), text, "black", font)
    return np.array(picture)


def _colour(label: int) -> tuple[int, ...]:
    """Light enough for black text. The golden ratio keeps neighbouring classes apart."""
    return tuple(round(255 * c) for c in colorsys.hsv_to_rgb((0.14 + 0.618 * label) % 1, 0.6, 1))
