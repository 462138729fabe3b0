"""Opening a store."""

import contextlib
import os
import warnings
from collections.abc import Collection, Iterator

from keras_aen.aliases import FilePath
from keras_aen.files.keras_file import read_keras_file
from keras_aen.files.model_file import cause_of
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_checks import check_shapes, check_values
from keras_aen.fingerprints import same_backbone
from keras_aen.model import TaskSequence, wrap, wrapped_of
from keras_aen.tasks.task import parts_of


def load(path: FilePath) -> TaskSequence:
    """Open a store that `keras-aen learn` made, or a `.keras` file that `save` wrote.

    What is then learned or deleted in the model does not change the store.
    """
    if not os.path.isfile(path):
        return open_store(StoreFolder(path))
    model = read_keras_file(path)
    if not isinstance(model, TaskSequence):
        raise ValueError(f"'{path}' holds a plain model. Open it with Keras, and `wrap` it.")
    with _blaming(path):
        _check_whole(model)
    return model


def open_store(store: StoreFolder, only: Collection[str] | None = None) -> TaskSequence:
    """A task that cannot be loaded is skipped with a warning, unless `only` asks for it."""
    fingerprint = store.manifest()["fingerprint"]
    stored = read_keras_file(store.backbone_path)
    with contextlib.ExitStack() as unchanging:
        with _blaming(store.backbone_path):
            model = wrap(stored)
            _check_whole(model)
            backbone = wrapped_of(model).backbone
            unchanging.enter_context(backbone.fingerprint.held())  # Its layers first run here.
        if not same_backbone(fingerprint, backbone.fingerprint()):
            raise ValueError(
                f"'{store.backbone_path}' is not the backbone that the store was made with. "
                "Restore it from a copy."
            )
        for name in only or ():
            model.load_task(store.find(name))
        for path in store.task_files() if only is None else ():
            try:
                model.load_task(path)
            except (ValueError, OSError) as error:
                warnings.warn(f"Skipped '{path.name}': {error}", stacklevel=3)
    return model


def _check_whole(model: TaskSequence) -> None:
    backbone = wrapped_of(model).backbone
    check_shapes(backbone.inputs.nominal_shapes(), backbone)
    for name in model.tasks:
        check_values(parts_of(model[name]))


@contextlib.contextmanager
def _blaming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Any layer's own checks may speak here.
        raise ValueError(f"Cannot use '{path}': {cause_of(error)}") from error
