"""One finished task, without its backbone, as a safetensors file."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from keras_aen.aliases import FilePath
from keras_aen.atomic import replacing
from keras_aen.backbones.devices.distribution import cluster_of
from keras_aen.files import model_file
from keras_aen.files.keras_objects import Budget
from keras_aen.files.migrate import FORMAT_VERSION
from keras_aen.files.task_checks import check_values
from keras_aen.files.task_header import KEY, checksum, read_verified
from keras_aen.fingerprints import same_backbone
from keras_aen.heads.rounding import in_bytes
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

_ROUTING = "routing/"
_UNITS = "/units"  # Follows the name of a weight that is stored in 8 bits.


def save(task: Task, name: str, path: FilePath) -> None:
    parts = parts_of(task)
    if not parts.finished:
        raise ValueError(f"The task {name!r} is not finished. Call `model.prune({name!r}, data)`.")
    arrays = _weights(task)
    arrays |= {_ROUTING + key: array for key, array in parts.statistics.items()}
    header = {
        "format_version": FORMAT_VERSION,
        **model_file.describe_task(name, task),
        "sources": task.sources,
        "added_params": task.added_params,
        "added_macs": task.added_macs,
        "routing_bytes": task.routing_bytes,
    }
    header["checksum"] = checksum(header, arrays)
    if cluster_of(task.distribute_strategy).is_chief:
        _check_replaceable(Path(path))
        metadata = {KEY: json.dumps(header, separators=(",", ":"))}
        with replacing(path) as scratch:
            scratch.write_bytes(safetensors.numpy.save(arrays, metadata))


def load(
    path: FilePath,
    wrapped: WrappedBackbone,
    name: str | None,
    check_name: Callable[[str], None],
) -> tuple[str, Task]:
    header, arrays = read_verified(path)
    name = header["name"] if name is None else name
    check_name(name)
    if not same_backbone(header["blueprint"]["fingerprint"], wrapped.backbone.fingerprint()):
        raise ValueError(
            f"'{path}' was learned on another backbone: its weights, layers, preprocessing or "
            f"image size differ from those of '{wrapped.backbone.model.name}'. Wrap the backbone "
            "that it was learned on, or learn the task again on this one."
        )
    wrapped.backbone.pinned.pin(header["blueprint"]["fingerprint"])
    budget = Budget(sum(array.size for array in arrays.values()))
    try:
        with wrapped.strategy.scope():
            task = model_file.read_task(header | {"name": name}, wrapped.backbone, budget)
        _assign(task, arrays)
    except Exception as error:  # The layers' own checks raise a dozen types.
        raise ValueError(
            f"'{path}' is damaged, needs a newer keras-aen, or has a head whose class is not "
            f"registered: {model_file.cause_of(error).rstrip('.')}. Copy it again, upgrade, or "
            "import that class first."
        ) from error
    return name, task


def _weights(task: Task) -> dict[str, np.ndarray]:
    parts = parts_of(task)
    arrays = {}
    for key, weight in parts.named_weights().items():
        arrays[key] = np.array(weight.numpy(), order="C")
        if parts.config.axes and weight is parts.head.axes:
            steps, units = in_bytes(arrays[key])
            if np.array_equal(steps * units, arrays[key]):
                arrays |= {key: steps, key + _UNITS: units}
    return arrays


def _assign(task: Task, arrays: Mapping[str, np.ndarray]) -> None:
    for key, weight in parts_of(task).named_weights().items():
        if key not in arrays or arrays[key].shape != tuple(weight.shape):
            found = getattr(arrays.get(key), "shape", "nothing")
            raise ValueError(f"the weight '{key}' should be {tuple(weight.shape)}, not {found}")
        value = arrays[key]
        if key + _UNITS in arrays:
            value = value * np.broadcast_to(arrays[key + _UNITS], value.shape)
        weight.assign(value)
    stored = (key for key in arrays if key.startswith(_ROUTING))
    task.load_own_variables({key.removeprefix(_ROUTING): arrays[key] for key in stored})
    check_values(parts_of(task))


def _check_replaceable(path: Path) -> None:
    """A task may be replaced, and so may a `.safetensors` file that nothing can read."""
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        with safe_open(path, "numpy") as file:
            is_ours = KEY in (file.metadata() or {})
    except SafetensorError:
        is_ours = path.suffix == ".safetensors"
    if not is_ours:
        raise FileExistsError(
            f"'{path}' exists and is not a task file, so it is left alone. Choose a new path."
        )
