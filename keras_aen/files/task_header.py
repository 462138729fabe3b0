"""Reading a task file as far as that needs no TensorFlow: its description, and plain arrays."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping

import ml_dtypes  # noqa: F401  It teaches NumPy bfloat16, which a user's head may hold.
import msgspec
import numpy as np
from safetensors import SafetensorError, safe_open

from keras_aen.aliases import Config, FilePath, Json
from keras_aen.files import migrate
from keras_aen.versions import check_version

KEY = "keras_aen"
LONGEST_JSON = 2**25
DEEPEST_JSON = 100
_DTYPES = {"BOOL", "BF16", "F16", "F32", "F64", *(f"{k}{n}" for k in "IU" for n in (8, 16, 32, 64))}


class _Blueprint(msgspec.Struct):
    """What a store reads of it. `TaskConfig` checks the rest."""

    classes: list[Json]
    sites: list[Json]
    fingerprint: str


class _Header(msgspec.Struct):
    format_version: int
    name: str
    blueprint: _Blueprint
    compile: Config | None
    added_params: int
    added_macs: int
    routing_bytes: int
    sources: dict[str, int] = {}


def read_header(path: FilePath) -> Config:
    """In the current format, whatever the file's."""
    with _opened(path) as file:
        return _migrated(_header(file, path), path)


def read_verified(path: FilePath) -> tuple[Config, dict[str, np.ndarray]]:
    """Both come from one opening, so a file that is replaced meanwhile is not seen as damaged."""
    with _opened(path) as file:
        header, keys = _header(file, path), file.keys()
        if odd := {file.get_slice(key).get_dtype() for key in keys} - _DTYPES:
            raise ValueError(f"'{path}' is damaged: it has arrays of type {odd}. Copy it again.")
        try:
            arrays = {key: file.get_tensor(key) for key in keys}
        except (ValueError, OverflowError) as error:
            raise ValueError(f"'{path}' is damaged: {error}. Copy it again.") from error
    if header.pop("checksum", None) != checksum(header, arrays):
        raise ValueError(f"'{path}' is damaged: its checksum does not match. Copy it again.")
    if bad := [key for key, array in arrays.items() if not np.isfinite(array).all()]:
        raise ValueError(f"'{path}' is damaged: {bad[0]!r:.80} holds NaN or infinity. Restore it.")
    return _migrated(header, path), arrays


def checksum(header: Config, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(json.loads(json.dumps(header)), sort_keys=True).encode())
    for key in sorted(arrays):
        digest.update(arrays[key].tobytes())
    return digest.hexdigest()[:16]


def parse_json(text: str | bytes) -> Json:
    """Within limits that let other code walk the result recursively."""
    if len(text) > LONGEST_JSON:
        raise ValueError(f"its description is longer than {LONGEST_JSON:,} characters")
    with contextlib.suppress(RecursionError):
        level = [parsed := json.loads(text)]
        for _ in range(DEEPEST_JSON):
            nests = (x.values() if isinstance(x, dict) else x for x in level if _is_nest(x))
            if not (level := [item for nest in nests for item in nest if _is_nest(item)]):
                return parsed
    raise ValueError(f"its description is nested more than {DEEPEST_JSON} deep")


def _is_nest(value: Json) -> bool:
    return isinstance(value, dict | list)


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[safe_open]:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no task file '{path}'. Check the path.")
    if not os.access(path, os.R_OK):  # The library would call it missing.
        raise PermissionError(f"'{path}' may not be read. Change its mode.")
    try:
        with safe_open(path, "numpy") as file:
            yield file
    except SafetensorError as error:
        raise ValueError(
            f"'{path}' is truncated, damaged or not a safetensors file ({error!s:.200}). "
            "Copy it again."
        ) from error


def _header(file: safe_open, path: FilePath) -> Config:
    if (text := (file.metadata() or {}).get(KEY)) is None:
        raise ValueError(
            f"'{path}' is a safetensors file, but not a task. Write one with `save_task`."
        )
    try:
        header = parse_json(text)
    except ValueError as error:
        raise ValueError(f"'{path}' is damaged: {error}. Copy it again.") from error
    header = header if isinstance(header, dict) else {}
    if "format_version" in header:
        check_version(header["format_version"], migrate.FORMAT_VERSION, f"'{path}'")
    try:
        msgspec.convert(header, _Header)
    except msgspec.ValidationError as error:
        raise ValueError(f"'{path}' is damaged: {error}. Copy it again.") from error
    return header


def _migrated(header: Config, path: FilePath) -> Config:
    try:
        return {"sources": {}} | header | {"blueprint": migrate.task_config(header["blueprint"])}
    except ValueError as error:
        raise ValueError(f"'{path}' cannot be read: {error}") from error
