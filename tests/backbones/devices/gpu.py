import contextlib
from unittest import mock

import keras
from keras.src.trainers.trainer import model_supports_jit

from keras_aen.backbones.devices import hardware


@contextlib.contextmanager
def as_if_one_gpu():
    """Only the question is mocked. The CPU's XLA then compiles what a GPU would be given."""
    with (
        mock.patch.object(hardware, "has_gpu", lambda: True),
        mock.patch.object(keras.Model, "_resolve_auto_jit_compile", model_supports_jit),
    ):
        yield
