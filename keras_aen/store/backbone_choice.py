"""What `backbone` and `image_size` mean, for a new store and for one that exists."""

import itertools
import os
from dataclasses import replace
from typing import TypeAlias

import keras
import numpy as np

from keras_aen import backbones
from keras_aen.aliases import Data, FilePath
from keras_aen.backbone_names import (
    CHOICES,
    DEFAULT_FOR_BOXES,
    DEFAULT_FOR_IMAGES,
    DEFAULT_FOR_TEXTS,
    DEFAULT_IMAGE_SIZE,
    IMAGE_BACKBONES,
)
from keras_aen.backbones.graph.inputs import first_resizer
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.data.feeds import streams
from keras_aen.data.images import has_image_suffix
from keras_aen.data.opening import brings_labels
from keras_aen.data.source import as_source
from keras_aen.data.texts import LabelledTexts, holds_texts
from keras_aen.files.keras_file import read_h5_file, read_keras_file
from keras_aen.fingerprints import same_backbone
from keras_aen.model import TaskSequence, wrap, wrapped_of

BackboneChoice: TypeAlias = FilePath | keras.Model | None


def first_model(
    choice: BackboneChoice, size: int | None, x: Data, y: Data
) -> tuple[TaskSequence, Data]:
    """The model of a new store, on the backbone that was chosen or else that suits the data.

    It also returns the data to use in place of `x`, since a look at a generator uses some up.
    """
    if has_boxes(x, y):  # A detector sees images at their own size.
        return wrap(_backbone(choice or DEFAULT_FOR_BOXES, size)), x
    if choice is None:
        if y is None and brings_labels(x):
            are_texts = holds_texts(x)
        else:
            first, x = _first_input(x)
            are_texts = isinstance(first, LabelledTexts) or _is_text(first)
        choice = DEFAULT_FOR_TEXTS if are_texts else DEFAULT_FOR_IMAGES
    return wrap(_backbone(choice, size or DEFAULT_IMAGE_SIZE)), x


def check_same_backbone(model: TaskSequence, choice: BackboneChoice) -> None:
    if choice is not None and not _is_backbone_of(model, choice):
        raise ValueError(
            f"The store has another backbone, '{model.backbone.name}', and all its tasks share "
            "that. Leave --backbone out, or name a new store."
        )


def check_suits(model: TaskSequence, x: Data, y: Data) -> None:
    backbone = wrapped_of(model).backbone
    if not (backbone.inputs.image and backbone.pyramid()) and has_boxes(x, y):
        raise ValueError(
            f"Boxes need a convolutional backbone, and '{model.backbone.name}' is not one. Learn "
            f"them in a new store, and leave --backbone out: it then gets {DEFAULT_FOR_BOXES}."
        )


def check_image_size(model: TaskSequence, size: int | None) -> None:
    if size is None:
        return
    backbone = wrapped_of(model).backbone
    if backbone.takes == "text":
        raise ValueError(
            f"The backbone '{model.backbone.name}' takes texts. Leave --image_size out."
        )
    resizer = first_resizer(backbone.graph)
    image = backbone.inputs.image
    sides = (resizer.height, resizer.width) if resizer else image.shape if image else ()
    if sides.count(size) < 2:
        raise ValueError(
            f"The backbone '{model.backbone.name}' has its own image size, {sides}. Leave "
            "--image_size out, or name a new store."
        )


def _first_input(x: Data) -> tuple[Data, Data]:
    """The first value in a list, an array or a stream, or else the data itself. Then the data."""
    source = as_source(x)
    inputs = source.data
    if streams.is_stream(inputs):
        inputs = list(itertools.islice(streams.elements(inputs), 1))
        if streams.is_read_once(source.data):
            x = replace(source, data=itertools.chain(inputs, source.data))
    while isinstance(inputs, list | tuple) and inputs:
        inputs = inputs[0]
    if hasattr(inputs, "__array__"):
        inputs = next(np.asarray(inputs).flat, None)
    return inputs, x


def _is_text(value: Data) -> bool:
    return isinstance(value, str | bytes) and not has_image_suffix(os.fsdecode(value))


def _is_backbone_of(model: TaskSequence, choice: FilePath | keras.Model) -> bool:
    own = wrapped_of(model).backbone
    if choice in IMAGE_BACKBONES:
        return choice == model.backbone.name
    if isinstance(choice, str) and choice.startswith("text_encoder") and own.takes == "images":
        return False  # With no download.
    given = wrapped_of(wrap(_backbone(choice, None))).backbone
    return same_backbone(given.fingerprint(), own.fingerprint())


def _backbone(choice: FilePath | keras.Model, size: int | None) -> keras.Model:
    if not isinstance(choice, str | os.PathLike):
        return choice
    choice = os.fspath(choice)
    if choice in IMAGE_BACKBONES:
        return getattr(backbones, choice)(size)
    kind, _, name = choice.partition(":")
    if kind == "text_encoder":
        return backbones.text_encoder(name) if name else backbones.text_encoder()
    if choice.endswith((".h5", ".hdf5")):
        return read_h5_file(choice)
    if not choice.endswith(".keras"):
        raise ValueError(f"Expected --backbone {CHOICES}. Received: {choice!r}")
    model = read_keras_file(choice)
    return model.backbone if isinstance(model, TaskSequence) else model
