"""Vision transformers: pre-norm blocks on square patches, behind one class token."""

import json
from dataclasses import dataclass
from pathlib import Path

import keras
import numpy as np
from keras import KerasTensor, layers

from keras_aen.aliases import FilePath
from keras_aen.backbones.hub import read_weights
from keras_aen.backbones.preprocessing import (
    IMAGENET_MEAN,
    IMAGENET_STD,
    ImageSize,
    height_and_width,
    normalized,
    resized,
    without_xla,
)
from keras_aen.backbones.transformer_weights import assign_weights

_USUAL_SIZE = 224


@dataclass(frozen=True)
class Architecture:
    name: str
    repository: str
    patch: int
    width: int
    heads: int
    depth: int = 12
    epsilon: float = 1e-6
    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD
    classes: int | None = None


_DINOV2_SMALL = Architecture("dinov2_small", "facebook/dinov2-small", patch=14, width=384, heads=6)
_DINOV2_BASE = Architecture("dinov2_base", "facebook/dinov2-base", patch=14, width=768, heads=12)
_VIT_B16 = Architecture(
    "vit_b16",
    "google/vit-base-patch16-224",
    patch=16,
    width=768,
    heads=12,
    epsilon=1e-12,
    mean=(0.5, 0.5, 0.5),
    std=(0.5, 0.5, 0.5),
    classes=1000,
)


def dinov2_small(
    image_size: ImageSize = 224, weights: FilePath | None = "imagenet", include_top: bool = False
) -> keras.Model:
    """DINOv2-small, for RGB images of any size with values from 0 to 255.

    It gives the class token and then a token for each patch, row by row, after the last norm.

    Args:
        image_size: Side, or `(height, width)`, to resize images to: a multiple of 14. With `None`
            nothing is resized, and images must be 224 px square.
        weights: `"imagenet"` for the published weights (downloaded once; despite the word they
            were trained without labels), a safetensors file in the layout of the `transformers`
            library, or `None` for random weights.
        include_top: Must be false, since DINOv2 has no classifier.

    Example:

    >>> backbone = keras_aen.backbones.dinov2_small(image_size=112)
    """
    return transformer(_DINOV2_SMALL, image_size, weights, include_top)


def dinov2_base(
    image_size: ImageSize = 224, weights: FilePath | None = "imagenet", include_top: bool = False
) -> keras.Model:
    """DINOv2-base, which is twice as wide as `dinov2_small` and takes the same arguments."""
    return transformer(_DINOV2_BASE, image_size, weights, include_top)


def vit_b16(
    image_size: ImageSize = 224, weights: FilePath | None = "imagenet", include_top: bool = False
) -> keras.Model:
    """ViT-B/16, with the arguments of `dinov2_small`.

    `image_size` is a multiple of 16, and `include_top` ends it in ImageNet's 1,000 logits.
    """
    return transformer(_VIT_B16, image_size, weights, include_top)


def transformer(
    form: Architecture, image_size: ImageSize, weights: FilePath | None, include_top: bool = False
) -> keras.Model:
    if include_top and form.classes is None:
        raise ValueError(f"{form.name} has no classifier. Leave `include_top` false.")
    rows, columns = _grid(form, _USUAL_SIZE if image_size is None else image_size)
    stored = None
    if weights is not None:
        stored = read_weights(weights, form.repository)
        _check_scaling(form, Path(weights), stored)
    side = _USUAL_SIZE if image_size is None else None
    images = keras.Input((side, side, 3), name="images")
    x = _embed(normalized(resized(images, image_size), form.mean, form.std), form, rows, columns)
    for index in range(form.depth):
        x = _block(x, form, f"block{index}")
    x = layers.LayerNormalization(epsilon=form.epsilon, name="norm")(x)
    if include_top:
        x = layers.Cropping1D((0, rows * columns), name="class_token")(x)
        x = layers.Dense(form.classes, name="classifier")(layers.Reshape((-1,), name="flat")(x))
    model = keras.Model(images, x, name=form.name)
    if stored is not None:
        assign_weights(model, stored, form.depth, (rows, columns))
    return without_xla(model)


def _check_scaling(form: Architecture, path: Path, stored: dict[str, np.ndarray]) -> None:
    """Other models have weights of the same shapes, and were trained on pixels of another scale."""
    positions = [value for key, value in stored.items() if key.endswith("position_embeddings")]
    # A masked autoencoder's positions are fixed waves, with zeros for the class token.
    is_autoencoder = any(value.ndim == 3 and not value[0, 0].any() for value in positions)
    reason = None
    if is_autoencoder or any(key.startswith("decoder.") for key in stored):
        reason = "it is a masked autoencoder's"
    elif path.is_file() and (beside := path.with_name("preprocessor_config.json")).is_file():
        settings = json.loads(beside.read_bytes())
        for key, own in (("image_mean", form.mean), ("image_std", form.std)):
            if not np.allclose(settings.get(key, own), own, atol=1e-3):
                reason = f"the {beside.name} beside it has the {key} {settings[key]}"
    if reason:
        raise ValueError(
            f"`{form.name}` scales pixels as {form.repository} expects, and '{path}' needs another "
            f"scale: {reason}. Use that model's weights, or wrap this one from KerasHub."
        )


def _grid(form: Architecture, image_size: int | tuple[int, int]) -> tuple[int, int]:
    height, width = height_and_width(image_size)
    for side in (height, width):
        if side % form.patch:
            below = max(side // form.patch, 1) * form.patch
            raise ValueError(
                f"{form.name} cuts images into patches of {form.patch} px, so `image_size` must "
                f"be a multiple of that. The nearest to {side} are {below} and "
                f"{below + form.patch}. Received: image_size={image_size!r}"
            )
    return height // form.patch, width // form.patch


def _embed(x: KerasTensor, form: Architecture, rows: int, columns: int) -> KerasTensor:
    """The class token is a blank patch, and a bias for each token holds it and the positions.

    That takes no custom layer, so a saved model opens anywhere.
    """
    patch, tokens = form.patch, rows * columns + 1
    x = layers.Reshape((rows, patch, columns, patch * 3), name="strips")(x)
    x = layers.Permute((1, 3, 2, 4), name="tiles")(x)
    x = layers.Reshape((rows * columns, patch * patch * 3), name="patches")(x)
    x = layers.ZeroPadding1D((1, 0), "channels_last", name="blank_patch")(x)
    return layers.EinsumDense(
        "btp,pd->btd",
        (tokens, form.width),
        bias_axes="td",
        bias_initializer="truncated_normal",
        name="embedding",
    )(x)


def _block(x: KerasTensor, form: Architecture, name: str) -> KerasTensor:
    h = layers.LayerNormalization(epsilon=form.epsilon, name=f"{name}_norm1")(x)
    size = form.width // form.heads
    h = layers.MultiHeadAttention(form.heads, size, name=f"{name}_attention")(h, h)
    x = layers.Add(name=f"{name}_attended")([x, h])
    h = layers.LayerNormalization(epsilon=form.epsilon, name=f"{name}_norm2")(x)
    h = layers.Dense(4 * form.width, "gelu", name=f"{name}_fc1")(h)
    return layers.Add(name=f"{name}_out")([x, layers.Dense(form.width, name=f"{name}_fc2")(h)])
