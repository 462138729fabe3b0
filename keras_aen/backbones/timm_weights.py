"""Weights in timm's layout."""

import re

import keras
import numpy as np

TIMM_NAMES = {
    "kernel": "weight",
    "gamma": "weight",
    "bias": "bias",
    "beta": "bias",
    "moving_mean": "running_mean",
    "moving_variance": "running_var",
}
_MAY_BE_UNUSED = re.compile(r"fc_.*|.*_num_batches_tracked")


def assign_weights(model: keras.Model, stored: dict[str, np.ndarray]) -> None:
    stored = {key.replace(".", "_"): value for key, value in stored.items()}
    for layer in model.layers:
        for weight in layer.weights:
            key = f"{layer.name}_{TIMM_NAMES[weight.name]}"
            value = stored.pop(key, None)
            if value is not None and weight.name == "kernel":
                value = value.transpose(*range(2, value.ndim), 1, 0)
            if value is None or value.shape != tuple(weight.shape):
                raise ValueError(
                    f"These are not {model.name} weights in timm's layout. Expected '{key}' with "
                    f"shape {tuple(weight.shape)}. Received: {getattr(value, 'shape', 'nothing')}"
                )
            weight.assign(value)
    if unused := sorted(key for key in stored if not _MAY_BE_UNUSED.fullmatch(key)):
        raise ValueError(
            f"These are the weights of another model: {model.name} has no place for "
            f"{len(unused)} of them, such as '{unused[0]}'. Use the file of a {model.name}."
        )
