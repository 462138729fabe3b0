"""Boxes as JSON in a table's cell: from Label Studio, Create ML or Hugging Face."""

from collections.abc import Sequence

from keras_aen.aliases import Json
from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.repair import Annotation, Marked, Repairs
from keras_aen.data.strings import class_name
from keras_aen.data.tables import label_studio
from keras_aen.data.tables.table import Table, value_of

ONLY_CLASS = "object"  # For boxes that have no label.

_REGION_KEYS = {"original_width", "coordinates", "bbox"}
_LABEL_KEYS = ("category", "categories", "label", "labels", "class", "name", "category_id")


def columns_of_boxes(table: Table) -> list[int]:
    def has_boxes(cell: str) -> bool:
        value = value_of(cell)
        first = value[0] if isinstance(value, list) and value else value
        return isinstance(first, dict) and not _REGION_KEYS.isdisjoint(first)

    cells = ((column, cell) for row in table.rows for column, cell in enumerate(row.cells))
    return sorted({c for c, cell in cells if cell.startswith(("[{", "{")) and has_boxes(cell)})


def read_cells(table: Table, image: int, columns: list[int], log: Repairs) -> list[Annotation]:
    """Of several rows about one image, the last counts."""
    annotations: dict[str, Annotation] = {}
    written: list[Sequence[float]] = []
    for row in table.rows:
        name = row.cell(image)
        annotation = Annotation(f"'{name[:200]}' in {table.name}", name, None)
        # Label Studio's short exports leave the cell of an annotation with no box empty.
        if not any(map(row.cell, columns)) and "annotationid" not in table.keys:
            log.note("image skipped, not annotated", annotation.source)
            continue
        try:
            for content in (value_of(row.cell(c)) for c in columns if row.cell(c)):
                for region in _one_by_one(content) if isinstance(content, dict) else content:
                    if "bbox" in region:
                        written.append(list(map(float, region["bbox"])))
                        key = next((key for key in _LABEL_KEYS if key in region), "category")
                        corners = regions.from_corner(*written[-1])
                        annotation.add(corners, class_name(region[key]), region, log)
                    else:
                        _add_region(annotation, region, log)
        except documents.MALFORMED as error:
            raise ValueError(
                "Expected boxes as Label Studio, Create ML or Hugging Face writes them. Correct "
                f"them. Received: {table.name}, {table.at(row)}: {documents.cause_of(error)}"
            ) from error
        log.note("image with several annotations, the last taken", name, name in annotations)
        annotations[name] = annotation
    regions.check_not_corners(written, table.name)
    return list(annotations.values())


def _one_by_one(objects: dict[str, Json]) -> list[Json]:
    """Hugging Face has a list for each field of an image's objects."""
    label = [key for key in _LABEL_KEYS if key in objects][:1] or _LABEL_KEYS[:1]
    count = len(objects["bbox"])
    others = (key for key, own in objects.items() if isinstance(own, list) and len(own) == count)
    keys = [*label, *others]
    rows = zip(*(objects[key] for key in keys), strict=True)
    return [dict(zip(keys, row, strict=True)) for row in rows]


def _add_region(annotation: Annotation, region: Json, repairs: Repairs) -> None:
    source = annotation.source
    if "coordinates" in region:  # Create ML.
        box = [float(region["coordinates"][key]) for key in ("x", "y", "width", "height")]
        annotation.objects.append(Marked(regions.from_centre(*box), class_name(region["label"])))
        return
    # Label Studio gives percentages of the image, and turns a box about its first corner.
    width, height = float(region["original_width"]), float(region["original_height"])
    scale = (width / 100, height / 100) * 2
    corners: Sequence[float]
    if "points" in region:
        points = [(float(x) * scale[0], float(y) * scale[1]) for x, y in region["points"]]
        corners = regions.around(points, source, repairs)
    elif "height" in region:
        keys = ("x", "y", "width", "height")
        box = [float(region[key]) * side for key, side in zip(keys, scale, strict=True)]
        degrees = float(region.get("rotation") or 0)
        corners = regions.rotated(regions.from_corner(*box), degrees, source, repairs, False)
    else:
        repairs.note("region dropped, neither a rectangle nor a polygon", source)
        return
    labels = [label for key, own in region.items() if key.endswith("labels") for label in own]
    if chosen := label_studio.chosen_in(region):
        repairs.note("box read by its label, with its choices dropped", source, bool(labels))
        labels = labels or chosen
    repairs.note(f"box with no label read as '{ONLY_CLASS}'", source, not labels)
    shares = [corner / (100 * side) for corner, side in zip(corners, scale, strict=True)]
    annotation.objects += [Marked(shares, class_name(label)) for label in labels or [ONLY_CLASS]]
    annotation.size, annotation.relative = (width, height), True
