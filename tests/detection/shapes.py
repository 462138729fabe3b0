"""Drawn scenes that a tiny detector can learn, and their annotations as files."""

import json
from dataclasses import replace

import numpy as np
from PIL import Image

from keras_aen import Recipe
from tests.toys import convnet

COLOURS = {"red": (230, 40, 40), "blue": (40, 60, 230), "green": (40, 200, 60)}
COLOURS["rust"] = (200, 70, 30)  # Near enough to red to be proposed.
SMALL = Recipe(detection_size=64, detection_width=16, flip=True)
TWO_SITES = replace(SMALL, max_sites=2, gates=False)


def backbone(shape=(None, None, 3), seed=0):
    """Of strides 1, 2, 2, 4, 4 and 8. Without true statistics, it would blur red with blue."""
    network = convnet(shape, (4, 8, 8, 16, 16, 16), seed)
    for layer in network.layers:
        if layer.name.startswith("norm"):
            layer.momentum = 0.0
    network(scenes(8, size=(32, 32))[0], training=True)
    return network


def scenes(count=32, seed=0, classes=("red", "blue"), size=(64, 64)):
    """A rectangle in each half of most images."""
    random = np.random.default_rng(seed)
    images, entries = random.integers(118, 122, (count, *size, 3), "uint8"), []
    for index, image in enumerate(images):
        boxes, labels = [], random.choice(classes, min(index % 8, 2)).tolist()
        for half, label in enumerate(labels):
            start = random.uniform((half / 2, 0), (half / 2 + 0.1, 0.5))
            corners = np.array([start, start + random.uniform(0.25, 0.4, 2)]) * size[::-1]
            boxes.append(box := corners.astype(int).ravel().tolist())
            image[box[1] : box[3], box[0] : box[2]] = COLOURS[label]
        entries.append({"boxes": boxes, "labels": labels})
    return images, entries


def labelled(data, *classes):
    """The same images, with only the boxes of these classes."""
    entries = []
    for entry in data[1]:
        rows = [row for row, label in enumerate(entry["labels"]) if label in classes]
        entries.append({key: [values[row] for row in rows] for key, values in entry.items()})
    return data[0], entries


def first_lesson():
    """Its green rectangles have no boxes, so a detector learns to pass over them."""
    return labelled(scenes(48, 0, ("red", "blue", "green")), "red", "blue")


def voc_xml(filename, size, objects):
    """Each object is its label, its four corners, and any further XML."""
    keys = ("xmin", "ymin", "xmax", "ymax")
    parts = [
        f"<object><name>{label}</name><bndbox>"
        + "".join(f"<{key}>{value}</{key}>" for key, value in zip(keys, box, strict=True))
        + f"</bndbox>{''.join(more)}</object>"
        for label, box, *more in objects
    ]
    return (
        f"<annotation><filename>{filename}</filename><path>D:\\gone\\{filename}</path>\n"
        f"<size><width>{size[0]}</width><height>{size[1]}</height></size>\n"
        f"{''.join(parts)}</annotation>"
    )


def write_voc(root, images, entries):
    for folder in ("Annotations", "JPEGImages"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    for index, (image, entry) in enumerate(zip(images, entries, strict=True)):
        Image.fromarray(image).save(root / f"JPEGImages/{index:03}.png")
        objects = zip(entry["labels"], entry["boxes"], strict=True)
        xml = voc_xml(f"{index:03}.png", image.shape[1::-1], objects)
        (root / f"Annotations/{index:03}.xml").write_text(xml, "utf-8")
    return root


def write_coco(file, images, entries, ids):
    """In reverse order, since that must not matter. `ids` are those of the classes."""
    content = {"images": [], "annotations": []}
    content["categories"] = [{"id": number, "name": name} for name, number in ids.items()]
    for index, (image, entry) in reversed(list(enumerate(zip(images, entries, strict=True)))):
        size = {"height": image.shape[0], "width": image.shape[1]}
        content["images"].append({"id": index, "file_name": f"{index:03}.png", **size})
        for label, (x1, y1, x2, y2) in zip(entry["labels"], entry["boxes"], strict=True):
            own = {"image_id": index, "category_id": ids[label], "bbox": [x1, y1, x2 - x1, y2 - y1]}
            content["annotations"].append(own)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(content))
    return file
