"""YOLO's text files: a line of class, centre, width and height for each box."""

import re
from collections.abc import Sequence
from pathlib import Path

from keras_aen.data.boxes import regions
from keras_aen.data.boxes.repair import Annotation, Marked, Repairs, located
from keras_aen.data.boxes.yolo_config import Config, Names
from keras_aen.data.finder import ImageFinder
from keras_aen.data.strings import number, read_text

MAX_BYTES = 100_000_000

_LINE = re.compile(r"\d+(\.0+)?([ \t,]+-?[\d.][\d.e+-]*){4}", re.I)


def is_line(start: str) -> bool:
    """Whether a file that starts so has YOLO labels."""
    return bool(_LINE.match(start[:200]))


def read_objects(file: Path, config: Config, repairs: Repairs) -> list[Marked]:
    objects, source, seen = [], f"'{file}'", set()
    for count, line in enumerate(read_text(file, MAX_BYTES // 10).splitlines(), 1):
        if not (cells := tuple(line.split())):
            continue
        cells = tuple(cells[0].split(",")) if len(cells) == 1 else cells
        if cells in seen:
            repairs.note("repeated box dropped", source)
            continue
        seen.add(cells)
        try:
            label, *values = (number(cell.rstrip(",")) for cell in cells)
            objects.append(
                Marked(_box(values, config, source, repairs), _name(label, config.names))
            )
        except ValueError as error:
            raise ValueError(
                "Expected a class's number, then a box's centre x and y, width and height, each "
                f"from 0 to 1. Correct the line. Received: {source}, line {count}: {error}"
            ) from error
    return objects


def _box(values: list[float], config: Config, source: str, repairs: Repairs) -> Sequence[float]:
    if len(values) < 4:
        raise ValueError(f"it has {len(values) + 1} numbers")
    is_outline = len(values) > 5 and not config.keypoints and not _has_key_points(values)
    used = values[: len(values) // 2 * 2 if is_outline else 4]
    if not all(-0.5 <= value <= 1.5 for value in used):
        raise ValueError("its numbers are not shares of the image's size")
    repairs.note("score or key points dropped from a box", source, len(values) > len(used))
    return regions.around(used, source, repairs) if is_outline else regions.from_centre(*used)


def _has_key_points(values: list[float]) -> bool:
    """Each is x, y and a visibility of 0, 1 or 2. An outline has 0 and 1 too, at the edges."""
    fits = len(values) % 3 == 1 and set(values[6::3]) <= {0, 1, 2}
    return 2 in values or (fits and len(values) % 2 == 1)


def _name(label: float, names: Names) -> str:
    if not label.is_integer() or label < 0 or (names and int(label) not in names):
        raise ValueError(f"no class has the number {label:g}")
    return names.get(int(label), str(int(label)))


def read_one_file(path: Path, config: Config, repairs: Repairs) -> list[Annotation]:
    """Roboflow's export for Keras has a line an image: its name, and `x1,y1,x2,y2,class` a box."""
    annotations = []
    for count, line in enumerate(read_text(path, MAX_BYTES).splitlines(), 1):
        if not (cells := line.split()):
            continue
        annotation = Annotation(f"'{cells[0][:200]}' in '{path}'", cells[0], None)
        try:
            for x1, y1, x2, y2, label in (map(number, cell.split(",")) for cell in cells[1:]):
                annotation.objects.append(Marked((x1, y1, x2, y2), _name(label, config.names)))
        except ValueError as error:
            raise ValueError(
                "Expected an image's name, then x1,y1,x2,y2,class for each box. Correct the line. "
                f"Received: '{path}', line {count}: {error}"
            ) from error
        annotations.append(annotation)
    return located(annotations, ImageFinder(path.parent), None)
