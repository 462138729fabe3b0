"""The weights that a backbone's finished tasks were learned on.

The backbone's layers belong to the user's model too, and a model that was fitted before `wrap` can
still change them, whatever `trainable` says.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

import keras
import tensorflow as tf

from keras_aen.backbones.graph.graph import Graph
from keras_aen.fingerprints import digest_of

_CHANGED = (
    "The backbone's weights have changed since its tasks were learned, as happens if the wrapped "
    "model is trained further."
)


class PinnedWeights:
    """The values of the weights of `graph` and `top`, for each fingerprint that a task has.

    They take no memory until the weights change, since TensorFlow copies a variable's buffer only
    when it writes to one that a tensor shares.

    Args:
        digest: Gives the digest of the present weights.
    """

    def __init__(self, graph: Graph, top: keras.Layer | None, digest: Callable[[], str]) -> None:
        operations = [step.op for step in graph.steps] + [top]
        layers = [op for op in operations if isinstance(op, keras.Layer)]
        self._weights = list({id(w): w for layer in layers for w in layer.weights}.values())
        self._digest = digest
        self._values: dict[str, list[tf.Tensor]] = {}
        self._thread = threading.local()

    def pin(self, fingerprint: str) -> None:
        """For a caller who knows that the present weights are those of `fingerprint`."""
        if digest_of(fingerprint) not in self._values:
            self._values[digest_of(fingerprint)] = self._present()

    def scope(self, fingerprint: str | None) -> contextlib.AbstractContextManager[object]:
        """Within it, this thread's layers see the pinned values. It must create no variable."""
        values = self._pinned(fingerprint)
        if values is None or getattr(self._thread, "is_lifted", False):
            return contextlib.nullcontext()
        with tf.init_scope():  # Else a traced function would take them all as arguments.
            return keras.StatelessScope(list(zip(self._weights, values, strict=True)))

    def are_present(self, fingerprint: str | None) -> bool:
        values = self._pinned(fingerprint)
        with tf.init_scope():
            return all(map(tf.reduce_all, map(tf.equal, values or (), self._present())))

    def check(self, fingerprint: str | None) -> None:
        """Before work that uses the backbone's variables themselves."""
        if not self.are_present(fingerprint):
            raise ValueError(
                f"{_CHANGED} `predict` and `save` still use the earlier weights, so to go on, "
                "`save` the model and `keras_aen.load` it. For tasks on the new weights, `wrap` "
                "the backbone again."
            )

    @contextlib.contextmanager
    def restored(self, fingerprint: str | None) -> Iterator[None]:
        """Within it the variables themselves have the pinned values, as saving needs."""
        values = [] if self.are_present(fingerprint) else self._pinned(fingerprint) or []
        present = self._present()[: len(values)]
        try:
            self._assign(values)
            yield
        finally:
            self._assign(present)

    @contextlib.contextmanager
    def lifted(self, fingerprint: str | None) -> Iterator[None]:
        """Within it `scope` does nothing, so that an export does not hold the weights twice."""
        self.check(fingerprint)
        self._thread.is_lifted = True
        try:
            yield
        finally:
            self._thread.is_lifted = False

    def _pinned(self, fingerprint: str | None) -> list[tf.Tensor] | None:
        """A task that Keras has loaded is pinned on first use, since no hook follows loading."""
        if fingerprint is None:
            return None
        wanted = digest_of(fingerprint)
        if wanted not in self._values:
            with tf.init_scope():
                is_same = self._digest() == wanted
            if is_same:
                self.pin(fingerprint)
            elif tf.executing_eagerly():  # Keras traces a task before it loads the weights.
                raise ValueError(f"{_CHANGED} Open the saved model again, with `keras_aen.load`.")
        return self._values.get(wanted)

    def _assign(self, values: list[tf.Tensor]) -> None:
        for weight, value in zip(self._weights, values, strict=False):
            weight.assign(value)

    def _present(self) -> list[tf.Tensor]:
        with tf.init_scope():
            return [tf.convert_to_tensor(weight.value) for weight in self._weights]
