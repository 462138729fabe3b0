"""Writing an ONNX model."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from keras_aen.export import substitutes
from keras_aen.export.portable import portable
from keras_aen.export.programs import Programs, place_of, traced

_OPSET = 17


def write(path: Path, programs: Programs, name: str, files: Mapping[str, str]) -> None:
    """`files` become metadata, by their names."""
    try:
        import onnx
        import tf2onnx
    except ImportError as error:
        raise ImportError("ONNX export needs an extra: pip install 'keras-aen[export]'") from error
    function = traced(programs.named(name), programs.specs_of(name))
    function = portable(function, substitutes.FOR_ONNX)
    model, _ = tf2onnx.convert.from_function(function, function.input_signature, _OPSET)
    # The converter only logs what it cannot translate, and writes a file that will not load.
    kinds = {node.op_type for node in _nodes(model.graph) if not node.domain}
    if foreign := sorted(kind for kind in kinds if not onnx.defs.has(kind, _OPSET)):
        raise ValueError(f"ONNX cannot express the backbone's {foreign}. Use a SavedModel.")
    model.graph.output.sort(key=lambda output: place_of(output.name))
    for key, text in files.items():
        model.metadata_props.add(key=key, value=text)
    path.write_bytes(content := model.SerializeToString())
    try:
        onnx.checker.check_model(content)
    except onnx.checker.ValidationError as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"The backbone gave no valid ONNX: {cause} Use a SavedModel.") from error


def _nodes(graph: Any) -> Iterator[Any]:
    """Those of loops and branches too."""
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from _nodes(attribute.g)
