"""Writes one set of labelled images in each form that is read. A writer returns what to pass."""

import csv
import json
import shutil
from xml.sax.saxutils import quoteattr

import pandas as pd
import PIL.Image


def save(folder, images, name="{:04}.png"):
    folder.mkdir(parents=True, exist_ok=True)
    names = [name.format(index) for index in range(len(images))]
    for own, image in zip(names, images, strict=True):
        PIL.Image.fromarray(image).save(folder / own)
    return names


def write_csv(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows] if header else rows)
    return path


def write_json(path, content):
    path.write_text(json.dumps(content))
    return path


def zipped(folder, inside=False):
    """With `inside`, the archive has the folder's content at its top, and not the folder."""
    where = (folder, ".") if inside else (folder.parent, folder.name)
    return shutil.make_archive(str(folder.parent / "download"), "zip", *where)


def class_folders(root, images, labels, below=""):
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        save(root / label / below, [image], f"{index:04}.png")
    return root


def split_folders(*names):
    def write(root, images, labels):
        for name in names:
            class_folders(root / name, images, labels)
        return root

    return write


def splits_in_classes(root, images, labels):
    return class_folders(class_folders(root, images, labels, "train"), images, labels, "test")


def paths_csv(root, images, labels):
    files = [f"in/{name}" for name in save(root / "in", images)]
    return write_csv(root / "labels.csv", ["file", "label"], zip(files, labels, strict=True))


def contest(root, images, labels):
    """The test images have the same numbers, and their labels are withheld."""
    save(root / "train_images", images)
    save(root / "test_images", images[::-1])
    write_csv(root / "test.csv", ["id"], [[index] for index in range(len(images))])
    write_csv(root / "sample_submission.csv", ["id", "label"], [[0, labels[0]]])
    return write_csv(root / "train.csv", ["id", "label"], enumerate(labels))


def column_a_class(root, images, labels):
    classes = sorted(set(labels), reverse=True)
    for split in ("train", "valid"):
        names = save(root / split, images)
        rows = [
            [n, *(int(own == c) for c in classes)] for n, own in zip(names, labels, strict=True)
        ]
        write_csv(root / split / "_classes.csv", ["filename", *classes], rows)
    return root


def metadata(root, images, labels):
    for split in ("train", "test"):
        pairs = zip(save(root / split, images), labels, strict=True)
        lines = [json.dumps({"file_name": name, "label": label}) for name, label in pairs]
        (root / split / "metadata.jsonl").write_text("\n".join(lines))
    return root


def label_studio(root, images, labels):
    tasks = [
        {
            "data": {"image": f"/data/upload/3/0a1b2c3d-{name}"},
            "annotations": [{"result": [{"type": "choices", "value": {"choices": [label]}}]}],
        }
        for name, label in zip(save(root / "images", images), labels, strict=True)
    ]
    return write_json(root / "project-3.json", tasks)


def cvat_tags(root, images, labels):
    pairs = zip(save(root / "images", images), labels, strict=True)
    tags = [f'<image name="{name}"><tag label={quoteattr(own)}/></image>' for name, own in pairs]
    (root / "annotations.xml").write_text(f"<annotations>{''.join(tags)}</annotations>", "utf-8")
    return root


def frame(root, images, labels):
    files = [root / name for name in save(root, images)]
    return pd.DataFrame({"path": files, "label": pd.Categorical(labels)})


def hub_of(columns, **features):
    """`features` are the class names of a column, or `"image"`."""
    import datasets

    data = datasets.Dataset.from_dict(columns)
    for key, names in features.items():
        feature = datasets.Image() if names == "image" else datasets.ClassLabel(names=names)
        data = data.cast_column(key, feature)
    return data


def hub(root, images, labels):
    names = sorted(set(labels), reverse=True)
    columns = {"image": list(map(PIL.Image.fromarray, images))}
    return hub_of(columns | {"labels": list(map(names.index, labels))}, labels=names)


def saved_by_pandas(name, method, **options):
    def write(root, images, labels):
        table = pd.DataFrame({"file": save(root / "in", images), "label": labels})
        getattr(table, method)(root / name, index=False, **options)
        return root / name

    return write


def images_in_parquet(root, images, labels):
    cells = [{"bytes": (root / name).read_bytes(), "path": None} for name in save(root, images)]
    pd.DataFrame({"image": cells, "label": labels}).to_parquet(root / "all.parquet")
    return root / "all.parquet"


FORMS = {
    "class folders": class_folders,
    "split folders": split_folders("training_set", "Test Data"),
    "doubled split folders": split_folders("seg_train/seg_train", "seg_test/seg_test"),
    "splits in classes": splits_in_classes,
    "paths in a CSV file": paths_csv,
    "the folder of a CSV file": lambda *given: paths_csv(*given).parent,
    "ids": contest,
    "a column a class": column_a_class,
    "metadata.jsonl": metadata,
    "Label Studio": label_studio,
    "CVAT": cvat_tags,
    "a zipped folder": lambda *given: zipped(class_folders(*given)),
    "a zipped table": lambda *given: zipped(metadata(*given), inside=True),
    "a workbook": saved_by_pandas("all.xlsx", "to_excel", startrow=2, startcol=1),
    "Parquet": saved_by_pandas("all.parquet", "to_parquet"),
    "images in Parquet": images_in_parquet,
    "DataFrame": frame,
    "Hugging Face": hub,
    "Hugging Face splits": lambda *given: {"train": hub(*given), "test": hub(*given)},
}
