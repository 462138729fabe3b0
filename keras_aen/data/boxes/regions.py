"""The upright box around the other shapes that labelling tools draw."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from keras_aen.data.boxes.repair import Repairs
from keras_aen.data.checks import refuse


def around(points: ArrayLike, source: str, repairs: Repairs) -> list[float]:
    """`points` are an outline's x and y in turn."""
    repairs.note("outline replaced by the box around it", source)
    return _bounds(np.reshape(points, (-1, 2)).astype("float64"))


def rotated(
    corners: Sequence[float], degrees: float, source: str, repairs: Repairs, centred: bool = True
) -> Sequence[float]:
    """The box turns clockwise about its centre, or else about its first corner."""
    if not degrees % 360:
        return corners
    repairs.note("rotated box replaced by the box around it", source)
    x1, y1, x2, y2 = corners
    points = np.array([(x1, y1), (x2, y1), (x2, y2), (x1, y2)])
    with np.errstate(all="ignore"):  # What is not finite is refused later, with its file's name.
        pivot = points.mean(axis=0) if centred else points[0]
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        return _bounds((points - pivot) @ [[cos, sin], [-sin, cos]] + pivot)


def from_centre(x: float, y: float, width: float, height: float) -> list[float]:
    return [x - width / 2, y - height / 2, x + width / 2, y + height / 2]


def from_corner(x: float, y: float, width: float, height: float) -> list[float]:
    return [x, y, x + width, y + height]


def _bounds(points: np.ndarray) -> list[float]:
    return [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]


def check_not_corners(boxes: Sequence[Sequence[float]], name: str) -> None:
    """For boxes that were read as a corner and a size. A few could be two corners by chance."""
    if len(boxes) >= 10 and all(box[2] > box[0] and box[3] > box[1] for box in boxes):
        refuse(
            f"Cannot tell whether each bbox of {name} is x, y, width and height, or two corners. "
            "For corners, give them the columns xmin, ymin, xmax and ymax. Received: boxes "
            f"such as {list(boxes[0])}"
        )
