"""`export`: what each format can hold, and the description that all of them carry."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path

from keras_aen.aliases import FilePath
from keras_aen.atomic import replacing
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.checks import check_choice
from keras_aen.export import litert, onnx_file, overwriting, saved_model
from keras_aen.export.programs import Programs
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.inference.classification import routable
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

FORMAT_VERSION = 1
_MOST_BYTES = 2**31  # Of a protocol buffer or a FlatBuffer, which the converters fill in float32.
_FORMAT_OF_SUFFIX = {".onnx": "onnx", ".tflite": "litert"}


def export(
    wrapped: WrappedBackbone,
    tasks: Mapping[str, Task],
    path: FilePath,
    format: str,
    alone: bool,
    int8: bool,
    known: bool = False,
) -> None:
    """With `alone`, the only task becomes the default signature."""
    format = "saved_model" if format == "tf_saved_model" else format  # Keras's name for it.
    _check(wrapped.backbone, tasks, format, int8)
    if known and not routable(tasks):
        raise ValueError(
            "`familiarity` needs a task that gives one class a sample, with the default head. "
            f"Export without `known`. Received: tasks {list(tasks)}"
        )
    overwriting.check_replaceable(Path(path), is_folder=format == "saved_model")
    if (meant := _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower(), format)) != format:
        warnings.warn(
            f"'{path}' is written with format={format!r}, which its name does not suggest. Pass "
            f"format={meant!r} if you meant that.",
            stacklevel=3,
        )
    if not wrapped.cluster.is_chief:
        return
    programs, name = Programs(wrapped.backbone, tasks, known), next(iter(tasks))
    files = _files(programs)
    with replacing(path) as scratch:
        if format == "litert":
            litert.write(scratch, programs, name, files, int8)
        elif format == "onnx":
            onnx_file.write(scratch, programs, name, files)
        else:
            saved_model.write(scratch, programs, files, alone)
            overwriting.keep_others_files(Path(path), scratch)


def _check(backbone: Backbone, tasks: Mapping[str, Task], format: str, int8: bool) -> None:
    check_choice("format", format, ("saved_model", "litert", "onnx"))
    if int8 and format != "litert":
        raise ValueError(f"Only LiteRT models can be int8. Received: format={format!r}")
    if format != "saved_model" and len(tasks) > 1:
        raise ValueError(f"A {format} file holds one task. Name one of {list(tasks)} as `task`.")
    if format == "litert" and any(isinstance(t, DetectionTask) for t in tasks.values()):
        raise ValueError("A detection task exports as ONNX or a SavedModel, and not to LiteRT.")
    takes_strings = any(spec.dtype == "string" for spec in backbone.inputs.specs)
    if format != "saved_model" and takes_strings:
        raise ValueError(
            "A backbone that takes strings exports as a SavedModel. For LiteRT and ONNX use one "
            f"that takes token ids, such as `backbones.text_encoder`. Received: format={format!r}"
        )
    if format != "saved_model" and (size := 4 * backbone.model.count_params()) >= _MOST_BYTES:
        raise ValueError(
            f"A {format} file holds at most 2 GB, and the backbone's weights take "
            f"{size / 2**30:.1f} GB. Export a SavedModel, or use a smaller backbone."
        )
    if unfinished := [name for name, task in tasks.items() if not parts_of(task).finished]:
        raise ValueError(f"The tasks {unfinished} are not finished. Call `model.prune` first.")


def _files(programs: Programs) -> dict[str, str]:
    """What a caller needs beside the model, by the name of its file."""
    classes = {name: task.classes for name, task in programs.tasks.items()}
    description = {"format_version": FORMAT_VERSION, "classes": classes}
    if programs.backbone.inputs.image:
        description["images"] = {name: programs.image_settings(name) for name in programs.tasks}
    files = {}
    if tokenizer := programs.backbone.tokenizer:
        description["text"] = {"max_tokens": tokenizer.limit}
        files[overwriting.TOKENIZER.name] = tokenizer.to_json()
    return {overwriting.DESCRIPTION.name: json.dumps(description), **files}
