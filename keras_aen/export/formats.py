"""`export`: what each format can hold, and the description that all of them carry."""

import json
from collections.abc import Mapping
from pathlib import Path

from keras_aen.aliases import FilePath
from keras_aen.atomic import replacing
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.checks import check_choice
from keras_aen.data.strings import warn
from keras_aen.export import litert, onnx_file, overwriting, saved_model
from keras_aen.export.programs import Programs
from keras_aen.tasks.inference.classification import can_classify
from keras_aen.tasks.task import Task, check_backbone, parts_of
from keras_aen.tasks.thresholds import outdated_notice
from keras_aen.tasks.wrapped import WrappedBackbone

FORMAT_VERSION = 1
_MOST_BYTES = 2**31  # Of a protocol buffer or a FlatBuffer, which the converters fill in float32.
_FORMAT_OF_SUFFIX = {".onnx": "onnx", ".tflite": "litert", ".litert": "litert", ".lite": "litert"}
# Whoever names one of these expects a file in a format that `export` does not write.
_OTHER_SUFFIXES = (
    ".keras",
    ".h5",
    ".hdf5",
    ".pb",
    ".pt",
    ".pth",
    ".safetensors",
    ".mlmodel",
    ".zip",
)


def export(
    wrapped: WrappedBackbone,
    tasks: Mapping[str, Task],
    path: FilePath,
    format: str | None,
    alone: bool,
    int8: bool,
    known: bool = False,
) -> None:
    """With `alone`, the only task becomes the default signature."""
    format = format or _format_of(path)
    format = "saved_model" if format == "tf_saved_model" else format  # Keras's name for it.
    check_choice("format", format, ("saved_model", "litert", "onnx"))
    _check_tasks(tasks, known)
    if int8 and format != "litert":
        raise ValueError(f"Only LiteRT models can be int8. Received: format={format!r}")
    if format != "saved_model":
        _check_fits_a_file(wrapped.backbone, tasks, format)
    overwriting.check_replaceable(Path(path), is_folder=format == "saved_model")
    if not wrapped.cluster.is_chief:
        return
    programs = Programs(tasks, known)
    name = next(iter(tasks))
    files = _files(programs)
    with replacing(path) as scratch:
        if format == "litert":
            litert.write(scratch, programs, name, files, int8)
        elif format == "onnx":
            onnx_file.write(scratch, programs, name, files)
        else:
            saved_model.write(scratch, programs, files, alone)
            overwriting.keep_others_files(Path(path), scratch)


def _format_of(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in _OTHER_SUFFIXES:
        raise ValueError(
            f"`export` writes no {suffix} file. Name FILE.onnx, FILE.tflite, or a folder for a "
            f"SavedModel. Received: '{path}'"
        )
    return _FORMAT_OF_SUFFIX.get(suffix, "saved_model")


def _check_tasks(tasks: Mapping[str, Task], known: bool) -> None:
    if unfinished := [name for name, task in tasks.items() if not parts_of(task).finished]:
        raise ValueError(f"The tasks {unfinished} are not finished. Call `model.prune` first.")
    if known and not any(map(can_classify, tasks.values())):
        raise ValueError(
            "`familiarity` needs a task with labels, tags or a number, and the default head. "
            f"Export without `known`. Received: tasks {list(tasks)}"
        )
    if len({parts_of(task).backbone for task in tasks.values()}) > 1:
        cutting = [name for name, task in tasks.items() if not parts_of(task).config.whole_texts]
        raise ValueError(
            f"The tasks {cutting} cut long texts, as release 0.3 did, and the others read them "
            "whole, so no one tokenizer serves all. Export one `task` at a time."
        )
    check_backbone(tasks.values())
    for name, task in tasks.items():
        if known and task.thresholds and task.thresholds.outdated:
            warn(outdated_notice(name, task.thresholds))


def _check_fits_a_file(backbone: Backbone, tasks: Mapping[str, Task], format: str) -> None:
    if len(tasks) > 1:
        raise ValueError(f"A {format} file holds one task. Name one of {list(tasks)} as `task`.")
    (task,) = tasks.values()
    if format == "litert" and parts_of(task).kind.runs_alone:
        raise ValueError(f"A task with {task.kind} exports as ONNX or a SavedModel, not to LiteRT.")
    if any(spec.dtype == "string" for spec in backbone.inputs.specs):
        raise ValueError(
            "A backbone that takes strings exports as a SavedModel. For LiteRT and ONNX use one "
            f"that takes token ids, such as `backbones.text_encoder`. Received: format={format!r}"
        )
    size = 4 * backbone.model.count_params()
    if size >= _MOST_BYTES:
        raise ValueError(
            f"A {format} file holds at most 2 GB, and the backbone's weights take "
            f"{size / 2**30:.1f} GB. Export a SavedModel, or use a smaller backbone."
        )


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
