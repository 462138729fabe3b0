"""Users' callbacks, and a progress bar that shows only what users act on."""

from collections.abc import Callable, Sequence

import keras

from keras_aen.adapters.step import TRACKED_TERMS
from keras_aen.adapters.training.timetable import in_words
from keras_aen.aliases import Logs
from keras_aen.backbones.devices.distribution import Cluster

_WRITING_CALLBACKS = (
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.TensorBoard,
    keras.callbacks.CSVLogger,
)


def callback_list(
    callbacks: Sequence[keras.callbacks.Callback],
    task: keras.Model,
    cluster: Cluster,
    verbose: int,
    epochs: int,
    steps: int,
    seconds_left: Callable[[], float | None] = lambda: None,
) -> keras.callbacks.CallbackList:
    own = [c for c in callbacks if cluster.is_chief or not isinstance(c, _WRITING_CALLBACKS)]
    if verbose and not any(isinstance(c, keras.callbacks.ProgbarLogger) for c in own):
        own.append(_Progress(seconds_left))
    return keras.callbacks.CallbackList(
        own, add_history=True, verbose=verbose, epochs=epochs, steps=steps, model=task
    )


def reads_every_batch(callbacks: Sequence[keras.callbacks.Callback]) -> bool:
    base = keras.callbacks.Callback
    return any(
        getattr(getattr(callback, hook), "__func__", None) is not getattr(base, hook)
        for callback in callbacks
        for hook in ("on_train_batch_end", "on_batch_end")
    )


class _Progress(keras.callbacks.ProgbarLogger):
    """The terms of the loss stay in the logs that other callbacks get."""

    def __init__(self, seconds_left: Callable[[], float | None]) -> None:
        super().__init__()
        self._seconds_left = seconds_left

    def set_params(self, params: Logs) -> None:
        super().set_params(params | {"epochs": 1})  # Keras then prints no heading of its own.
        self._epochs = params["epochs"]

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        if self._epochs > 1:
            seconds = self._seconds_left()
            left = "" if seconds is None else f", up to {in_words(seconds)} left"
            print(f"Epoch {epoch + 1}/{self._epochs}{left}", flush=True)
        super().on_epoch_begin(epoch, logs)

    def on_train_batch_end(self, batch: int, logs: Logs | None = None) -> None:
        super().on_train_batch_end(batch, _shown(logs))

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        super().on_epoch_end(epoch, _shown(logs))


def _shown(logs: Logs | None) -> Logs:
    hidden = (*TRACKED_TERMS, "open_sites")
    return {name: value for name, value in (logs or {}).items() if name not in hidden}
