"""What `--backbone` and `--image_size` mean, for a new store and for one that exists."""

import keras

from keras_aen import backbones
from keras_aen.backbones.graph.inputs import first_resizer
from keras_aen.cli.arguments import BACKBONES, IMAGE_BACKBONES
from keras_aen.files.keras_file import read_h5_file, read_keras_file
from keras_aen.files.store_folder import StoreFolder
from keras_aen.fingerprints import same_backbone
from keras_aen.loading import open_store
from keras_aen.model import TaskSequence, wrap, wrapped_of

_DEFAULTS = {
    "images": ("resnet18", 112),
    "boxes": ("resnet18", None),
    "texts": ("text_encoder", 112),
}


def model_to_teach(
    store: StoreFolder, choice: str | None, size: int | None, holds: str
) -> TaskSequence:
    """With no tasks. `holds` is what the data holds: `"images"`, `"boxes"` or `"texts"`."""
    if store.exists:
        model = open_store(store, only=())
        if choice is not None and not _is_backbone_of(store, model, choice):
            raise ValueError(
                f"The store has another backbone, '{model.backbone.name}', and all its tasks share "
                "that. Leave --backbone out, or name a new store."
            )
    else:
        usual, usual_size = _DEFAULTS[holds]
        model = wrap(_backbone(choice or usual, size or usual_size))
    if size is not None:
        _check_size(model, size)
    return model


def _is_backbone_of(store: StoreFolder, model: TaskSequence, choice: str) -> bool:
    if choice in IMAGE_BACKBONES:
        return choice == model.backbone.name
    if choice.startswith("text_encoder") and wrapped_of(model).backbone.takes == "images":
        return False  # With no download.
    given = wrapped_of(wrap(_backbone(choice, None))).backbone
    return same_backbone(given.fingerprint(), store.manifest()["fingerprint"])


def _check_size(model: TaskSequence, size: int) -> None:
    backbone = wrapped_of(model).backbone
    if backbone.takes == "text":
        raise ValueError(
            f"The backbone '{model.backbone.name}' takes texts. Leave --image_size out."
        )
    resizer, image = first_resizer(backbone.graph), backbone.inputs.image
    sides = (resizer.height, resizer.width) if resizer else image.shape if image else ()
    if sides.count(size) < 2:
        raise ValueError(
            f"The backbone '{model.backbone.name}' has its own image size, {sides}. Leave "
            "--image_size out, or name a new store."
        )


def _backbone(choice: str, size: int | None) -> keras.Model:
    if choice in IMAGE_BACKBONES:
        return getattr(backbones, choice)(size)
    kind, _, name = choice.partition(":")
    if kind == "text_encoder":
        return backbones.text_encoder(name) if name else backbones.text_encoder()
    if choice.endswith((".h5", ".hdf5")):
        return read_h5_file(choice)
    if not choice.endswith(".keras"):
        raise ValueError(f"Expected --backbone {BACKBONES}, not {choice!r}.")
    model = read_keras_file(choice)
    return model.backbone if isinstance(model, TaskSequence) else model
