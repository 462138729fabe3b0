"""Writing a SavedModel, with signatures that TensorFlow Serving can call."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import tensorflow as tf

from keras_aen.export.overwriting import EXTRAS
from keras_aen.export.portable import Traced
from keras_aen.export.programs import Program, Programs, holder, traced
from keras_aen.tasks.inference.classification import routable


def write(path: Path, programs: Programs, files: Mapping[str, str], alone: bool) -> None:
    """With `alone`, the only task becomes the default signature."""
    functions: dict[str, Traced] = {}
    pending: list[tuple[str, Program, list[str]]] = []
    for name in programs.tasks:
        program = programs.named(name)
        functions["serving_default" if alone else name] = traced(program, programs.specs_of(name))
        pending.append(("serving" if alone else name, program, [name]))
    first = next(iter(programs.tasks))

    def add(key: str, function: Traced) -> Traced:
        while key in functions:  # A task keeps its own name, whatever that is.
            key += "_"
        return functions.setdefault(key, function)

    default, main = functions.get(first), 0
    if not alone and (classify := programs.classify()):
        default, main = add("classify", traced(classify, programs.specs)), len(pending)
        pending.append(("classify", classify, list(routable(programs.tasks))))
    of_bytes = [_of_bytes(programs, *signature) for signature in pending]
    for (key, *_), function in zip(pending, of_bytes, strict=True):
        if function:
            add(f"{key}_bytes", function)
    if not alone:  # TensorFlow Serving calls the default when a request names no signature.
        add("serving_default", default)
        if of_bytes[main]:
            add("serving_bytes", of_bytes[main])
    add("classes", traced(programs.classes, []))
    add("labels", traced(programs.labels, [tf.TensorSpec((None,), tf.string, "task")]))
    module, signatures = holder(functions)
    module.tables = _tables(programs)
    # As in the SavedModels that Keras writes.
    module.serve = traced(programs.predict(first), programs.specs_of(first)) if alone else None
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(module, os.fspath(path), signatures, options)
    (path / EXTRAS).mkdir()
    for file, text in files.items():
        (path / EXTRAS / file).write_text(text, "utf-8")


def _of_bytes(programs: Programs, key: str, program: Program, names: list[str]) -> Traced | None:
    """`program` for encoded images, if the tasks `names` leave no doubt how to scale those."""
    if programs.backbone.inputs.image is None:
        return None
    scale, *others = {programs.scale(name) for name in names}
    if scale is None or others:
        cause = "different scales" if others else "a scale that cannot be told, as if standardised"
        warnings.warn(
            f"The export has no signature '{key}_bytes' for encoded images, since {names} learned "
            f"on pixels of {cause}. Send arrays that are scaled as they were then, or put the "
            "scaling into the backbone and learn on pixels from 0 to 255.",
            stacklevel=2,
        )
        return None
    encoded = tf.TensorSpec((None,), tf.string, "image_bytes")
    return traced(programs.from_bytes(program, names[0], scale), [encoded])


def _tables(programs: Programs) -> list[tf.saved_model.experimental.TrackableResource]:
    """The vocabularies of layers such as `TextVectorization`, which are not variables."""
    parts = tf.train.TrackableView(programs.backbone.model).descendants()
    return [p for p in parts if isinstance(p, tf.saved_model.experimental.TrackableResource)]
