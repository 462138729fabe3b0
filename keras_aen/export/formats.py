"""Writing SavedModel, LiteRT and ONNX files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_aen.aliases import FilePath
from keras_aen.atomic import replacing
from keras_aen.checks import check_choice
from keras_aen.detection.task import DetectionTask
from keras_aen.export import earlier, litert
from keras_aen.export.precision import Traced, in_float32
from keras_aen.export.programs import Program, Programs, named_outputs
from keras_aen.serving.classification import routable
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

FORMAT_VERSION = 1
_ONNX_OPSET = 17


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
    check_choice("format", format, ("saved_model", "litert", "onnx"))
    if int8 and format != "litert":
        raise ValueError(f"Only LiteRT models can be int8. Received: format={format!r}")
    if format != "saved_model" and len(tasks) > 1:
        raise ValueError(f"A {format} file holds one task. Name one of {list(tasks)} as `task`.")
    if format != "saved_model" and any(isinstance(t, DetectionTask) for t in tasks.values()):
        raise ValueError(f"A detection task exports as a SavedModel. Received: format={format!r}")
    if unfinished := [name for name, task in tasks.items() if not parts_of(task).finished]:
        raise ValueError(f"The tasks {unfinished} are not finished. Call `model.prune` first.")
    earlier.check_replaceable(Path(path), is_folder=format == "saved_model")
    if not wrapped.cluster.is_chief:
        return
    programs = Programs(wrapped.backbone, tasks)
    classes = {name: task.classes for name, task in tasks.items()}
    description = json.dumps({"format_version": FORMAT_VERSION, "classes": classes})
    with replacing(path) as scratch:
        if format == "saved_model":
            _write_saved_model(programs, tasks, scratch, alone)
            (scratch / earlier.DESCRIPTION).parent.mkdir()
            (scratch / earlier.DESCRIPTION).write_text(description)
            earlier.keep_others_files(Path(path), scratch)
            return
        ((name, task),) = tasks.items()
        function = in_float32(_traced(_with_names(programs.predict(name), task), programs.specs))
        if format == "litert":
            image = wrapped.backbone.inputs.image
            is_image = image is not None and not image.channels_first
            converted, shapes = _to_litert(function, int8), programs.sample_shapes(name)
            litert.write(scratch, converted, name, shapes, is_image, task.classes, description)
        else:
            _write_onnx(function, scratch, description)


def _traced(program: Program, specs: list[tf.TensorSpec]) -> Any:
    return tf.function(lambda *inputs: program(*inputs), specs, autograph=False)


def _with_names(program: Program, task: Task) -> Program:
    return lambda *inputs: named_outputs(program(*inputs), task)


def _holder(functions: Mapping[str, Any]) -> tuple[tf.Module, dict[str, Any]]:
    """A module that owns exactly the variables that `functions` read, and their signatures."""
    signatures = {key: function.get_concrete_function() for key, function in functions.items()}
    module = tf.Module()
    module.weights = list({id(v): v for s in signatures.values() for v in s.variables}.values())
    return module, signatures


def _write_saved_model(
    programs: Programs, tasks: Mapping[str, Task], path: Path, alone: bool
) -> None:
    functions: dict[str, Any] = {}
    pending = []
    for name, task in tasks.items():
        key = "serving_default" if alone else name
        program = _with_names(programs.predict(name), task)
        functions[key] = _traced(program, programs.specs_of(name))
        pending.append(("serving" if alone else name, program, name))
    first = next(iter(tasks))
    serve = _traced(programs.predict(first), programs.specs_of(first)) if alone else None

    def add(key: str, function: Traced) -> Traced:
        while key in functions:  # A task keeps its own name, whatever that is.
            key += "_"
        return functions.setdefault(key, function)

    default, main = functions.get(first), 0
    if not alone and (classify := programs.classify()):
        default, main = add("classify", _traced(classify, programs.specs)), len(pending)
        pending.append(("classify", classify, min(routable(tasks))))
    encoded = [tf.TensorSpec((None,), tf.string, "image_bytes")]
    of_bytes = [
        add(f"{key}_bytes", _traced(programs.from_bytes(program, name), encoded))
        for key, program, name in (pending if programs.reads_images else ())
    ]
    if not alone:  # TensorFlow Serving calls the default when a request names no signature.
        add("serving_default", default)
        if of_bytes:
            add("serving_bytes", of_bytes[main])
    add("classes", _traced(programs.classes, []))
    add("labels", _traced(programs.labels, [tf.TensorSpec((None,), tf.string, "task")]))
    module, signatures = _holder(functions)
    module.serve = serve  # As in the SavedModels that Keras writes.
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(module, os.fspath(path), signatures, options)


def _to_litert(function: Traced, int8: bool) -> bytes:
    module, signatures = _holder({"serving_default": function})
    converter = tf.lite.TFLiteConverter.from_concrete_functions([*signatures.values()], module)
    converter.optimizations = [tf.lite.Optimize.DEFAULT] if int8 else []
    return converter.convert()


def _write_onnx(function: Any, path: Path, description: str) -> None:
    try:
        import onnx
        import tf2onnx
    except ImportError as error:
        raise ImportError("ONNX export needs an extra: pip install 'keras-aen[export]'") from error
    model, _ = tf2onnx.convert.from_function(function, function.input_signature, _ONNX_OPSET)
    # The converter only logs what it cannot translate, and writes a file that will not load.
    kinds = {node.op_type for node in model.graph.node}
    if foreign := sorted(kind for kind in kinds if not onnx.defs.has(kind)):
        raise ValueError(f"ONNX cannot express the backbone's {foreign}. Use a SavedModel.")
    model.metadata_props.add(key="classes.json", value=description)
    path.write_bytes(model.SerializeToString())
