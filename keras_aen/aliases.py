"""Names for the values that pass between modules. Importing them needs no TensorFlow."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

Tensor: TypeAlias = Any  # A TensorFlow tensor or variable, or an array that converts to one.
Outputs: TypeAlias = Any  # A tensor, or a list, tuple or dict of them.
Operation: TypeAlias = Any  # What a step of a graph calls: a layer, or a function of tensors.
Data: TypeAlias = Any  # Inputs, labels or weights, in any form that users may pass.
Label: TypeAlias = Any  # A class: a string, an integer or a boolean. One task's share a type.
Json: TypeAlias = Any  # What `json.loads` gives.

Config: TypeAlias = dict[str, Json]
Logs: TypeAlias = dict[str, Tensor]
Shape: TypeAlias = tuple[int | None, ...]
MapShape: TypeAlias = Sequence[Any]  # Its sides may be `None` until they are used.
Verbosity: TypeAlias = int | str
FilePath: TypeAlias = str | os.PathLike[str]
