"""Images with boxes, as every source of them gives them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, overload

import numpy as np

from keras_aen.aliases import Label


class Objects(NamedTuple):
    """Those of one image. `boxes` are rows of `x1, y1, x2, y2` in its upright pixels."""

    boxes: np.ndarray
    labels: np.ndarray
    difficult: np.ndarray
    crowd: np.ndarray

    @property
    def ignored(self) -> np.ndarray:
        """Finding these is no merit, and missing them no fault."""
        return self.difficult | self.crowd


@dataclass(frozen=True, repr=False, eq=False)
class BoxedImages:
    """A detection data set, whose images are read on demand. `keras_aen.data.detection` makes it.

    `data[i]` is a dict of `image`, `boxes`, `labels`, `difficult` and `crowd`, and `data[i:j]` a
    smaller data set.

    Attributes:
        names: The path or id of each image.
        classes: The labels that occur, sorted.
    """

    names: Sequence[str]
    sizes: np.ndarray  # Rows of width and height.
    objects: Sequence[Objects]
    read: Callable[[int], np.ndarray]
    origin: str = ""
    is_held_out: bool = False  # Whether it is named as a test or validation split.
    classes: list[Label] = field(init=False)

    def __post_init__(self) -> None:
        found = {label for objects in self.objects for label in objects.labels.tolist()}
        object.__setattr__(self, "classes", sorted(found))

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[dict[str, np.ndarray]]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> dict[str, np.ndarray]: ...

    @overload
    def __getitem__(self, index: slice) -> "BoxedImages": ...

    def __getitem__(self, index: int | slice) -> "dict[str, np.ndarray] | BoxedImages":
        if not isinstance(index, slice):
            position = range(len(self))[index]
            return {"image": self.read(position), **self.objects[position]._asdict()}
        chosen = range(len(self))[index]
        parts = (self.names[index], self.sizes[index], self.objects[index])
        return BoxedImages(*parts, lambda i: self.read(chosen[i]))

    def __repr__(self) -> str:
        boxes = sum(len(objects.boxes) for objects in self.objects)
        return f"<BoxedImages images={len(self)} boxes={boxes} classes={len(self.classes)}>"
