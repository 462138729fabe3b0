"""Whether XLA runs a step, and the step itself: traced, repeatable, and with a way back."""

import contextlib
import warnings
from collections.abc import Callable, Iterable

import keras
import tensorflow as tf

from keras_aen.aliases import Operation, Outputs
from keras_aen.backbones.devices import hardware, internals


def keras_allows_xla(operations: Iterable[Operation]) -> bool:
    """Keras's own verdict. It covers nested layers, `enable_op_determinism` and Apple's GPUs."""
    probe = keras.Model(name="probe")
    probe.parts = [op for op in operations if isinstance(op, keras.Layer)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*jit_compile")
        probe.jit_compile = True
    return bool(probe.jit_compile)


def choose_xla(wanted: bool | str, replicas: int, operations: Iterable[Operation]) -> bool:
    """XLA is several times slower on a CPU, and cannot span replicas."""
    if not wanted or (wanted == "auto" and not hardware.has_gpu()):
        return False
    if replicas == 1 and keras_allows_xla(operations):
        return True
    if wanted != "auto":
        cause = "a layer does not support it, or `enable_op_determinism` is on"
        _warn_of_fallback(cause if replicas == 1 else "it cannot span several replicas")
    return False


def is_on_first_device(strategy: tf.distribute.Strategy) -> bool:
    """Keras compiles for the first device, from which XLA cannot reach another's variables."""
    return not any(tf.DeviceSpec.from_string(name).device_index for name in _devices(strategy))


class TracedStep:
    """A train step. If XLA cannot compile it, it warns and goes on without.

    Attributes:
        uses_xla: Whether it still does.
    """

    def __init__(
        self,
        step: Callable[..., Outputs],
        strategy: tf.distribute.Strategy,
        use_xla: bool,
        shapes_vary: bool = False,
    ) -> None:
        self._step, self._devices, self.uses_xla = step, _devices(strategy), use_xla
        self._traced = tf.function(
            step, autograph=False, jit_compile=use_xla, reduce_retracing=shapes_vary
        )

    def __call__(self, *batch: Outputs) -> Outputs:
        if self.uses_xla:
            try:
                with tf.device(self._devices[0]) if self._devices else contextlib.nullcontext():
                    return self._traced(*batch)
            except tf.errors.OpError as error:  # Nothing has run, and a real fault comes again.
                _warn_of_fallback(" ".join(error.message.split())[:200])
                self.uses_xla = False
                self._traced = tf.function(self._step, autograph=False, jit_compile=False)
        with internals.arithmetic_as_written():
            return self._traced(*batch)


def _devices(strategy: tf.distribute.Strategy) -> tuple[str, ...]:
    """Empty for the default strategy, which places nothing."""
    try:
        return tuple(strategy.extended.worker_devices)
    except RuntimeError:
        return ()


def _warn_of_fallback(cause: str) -> None:
    warnings.warn(f"`learn` goes on without XLA: {cause}.", stacklevel=2)
