"""Choosing precision and XLA by device."""

import contextlib
import ctypes
import functools
import os
import threading
from pathlib import Path

import keras
import tensorflow as tf

from keras_aen.backbones.devices.internals import is_deterministic

# Below this a step is all overhead, and casts only add to it.
_SMALL_BACKBONE_MACS = 2e7


class _FullFloat32:
    """Turns TensorFloat-32 off while any thread is within it. TensorFlow has one switch for all."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._was_on = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._was_on = tf.config.experimental.tensor_float_32_execution_enabled()
                tf.config.experimental.enable_tensor_float_32_execution(False)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                tf.config.experimental.enable_tensor_float_32_execution(self._was_on)


full_float32 = _FullFloat32()


def has_gpu() -> bool:
    return bool(tf.config.get_visible_devices("GPU"))


def choose_policy(precision: str, fast: bool, macs: int) -> keras.DTypePolicy:
    current = keras.config.dtype_policy()
    if precision != "auto":
        return keras.DTypePolicy(precision)
    if current.name != "float32" or not fast or macs < _SMALL_BACKBONE_MACS:
        return current
    return keras.DTypePolicy(fastest_precision())


def fastest_precision() -> str:
    if gpus := tf.config.get_visible_devices("GPU"):
        details = [tf.config.experimental.get_device_details(gpu) for gpu in gpus]
        major = min(detail.get("compute_capability", (0, 0))[0] for detail in details)
        return "mixed_bfloat16" if major >= 8 else "mixed_float16" if major == 7 else "float32"
    # Without oneDNN, bfloat16 is emulated and far slower.
    has_onednn = os.environ.get("TF_ENABLE_ONEDNN_OPTS", "1").lower() not in ("0", "false")
    return "mixed_bfloat16" if has_onednn and has_quick_bfloat16(_cpuinfo()) else "float32"


def has_quick_bfloat16(cpuinfo: str) -> bool:
    """An Intel processor without AMX has the instructions, but takes 1.5× as long with them."""
    words = set(cpuinfo.split())
    return "amx_bf16" in words or ("avx512_bf16" in words and "GenuineIntel" not in words)


def on_cpu_if_deterministic() -> contextlib.AbstractContextManager[object]:
    """For operations whose GPU kernel refuses to run under `enable_op_determinism`."""
    return tf.device("CPU:0") if is_deterministic() else contextlib.nullcontext()


def is_slow_on_one_sample() -> bool:
    """oneDNN, forced on with only AVX2, takes many seconds to convolve a batch of one."""
    is_forced = os.environ.get("TF_ENABLE_ONEDNN_OPTS", "").lower() in ("1", "true")
    return is_forced and " avx2" in _cpuinfo() and " avx512f" not in _cpuinfo() and not has_gpu()


@functools.cache
def _cpuinfo() -> str:
    try:
        return Path("/proc/cpuinfo").read_text()
    except OSError:
        return ""


def return_memory() -> None:
    """glibc keeps freed blocks of under 32 MB, so each stage of `learn` would add to the peak."""
    with contextlib.suppress(OSError, AttributeError):  # Another C library.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
