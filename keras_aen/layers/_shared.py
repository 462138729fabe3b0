"""Small pieces that the layers have in common."""

from typing import Any

DATA_FORMATS = ("channels_last", "channels_first")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Expected `{name}` to be one of {choices}. Received: {name}={value!r}")


def check_at_least(name: str, value: Any, least: float, inclusive: bool = True) -> None:
    if not isinstance(value, int | float) or not (value >= least if inclusive else value > least):
        bound = "at least" if inclusive else "above"
        raise ValueError(f"Expected `{name}` to be {bound} {least}. Received: {name}={value!r}")


def count_channels(input_shape: tuple[int | None, ...], data_format: str) -> int:
    axis = 1 if data_format == "channels_first" else -1
    channels = input_shape[axis] if 2 <= len(input_shape) <= 5 else None
    if channels is None:
        raise ValueError(
            "Expected a batch of rank 2 to 5 with a known number of channels. "
            f"Received: input_shape={input_shape}"
        )
    return channels


def offset_seed(seed: int | None, offset: int) -> int | None:
    return None if seed is None else (seed + offset) % 2**31
