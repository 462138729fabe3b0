"""Weights in the layout that the `transformers` library stores ViT, DINOv2 and BERT in."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import keras
import numpy as np

Stored = dict[str, np.ndarray]
LayerValues = Iterator[tuple[str, list[np.ndarray]]]

# Where ViT's names differ from DINOv2's.
_VIT_SYNONYMS = {
    "vit.": "",
    "dinov2.": "",
    "layernorm_before": "norm1",
    "layernorm_after": "norm2",
    "intermediate.dense": "mlp.fc1",
    "attention.output.dense": "attention.output",
    "output.dense": "mlp.fc2",
}
# Where the names of BERT's relatives, and of its oldest files, differ from today's BERT.
_BERT_SYNONYMS = {
    "distilbert.": "",
    "roberta.": "",
    "bert.": "",
    ".gamma": ".weight",
    ".beta": ".bias",
    "transformer.layer": "encoder.layer",
    "q_lin": "self.query",
    "k_lin": "self.key",
    "v_lin": "self.value",
    "out_lin": "output.dense",
    "sa_layer_norm": "attention.output.LayerNorm",
    "ffn.lin1": "intermediate.dense",
    "ffn.lin2": "output.dense",
    "output_layer_norm": "output.LayerNorm",
}
_NOT_FOR_INFERENCE = ("mask_token", "position_ids", "token_type_ids")


def assign_weights(model: keras.Model, stored: Stored, depth: int, grid: tuple[int, int]) -> None:
    has_top = model.layers[-1].name == "classifier"
    convert = partial(_vit_layers, depth=depth, grid=grid, has_top=has_top)
    _assign_all(model, stored, _VIT_SYNONYMS, depth, convert)


def assign_bert_weights(model: keras.Model, stored: Stored, depth: int, positions: slice) -> None:
    """`positions` are the rows of the stored position embeddings that the model uses."""
    convert = partial(_bert_layers, depth=depth, positions=positions)
    _assign_all(model, stored, _BERT_SYNONYMS, depth, convert)


def _assign_all(
    model: keras.Model,
    stored: Stored,
    synonyms: Mapping[str, str],
    depth: int,
    convert: Callable[[Stored], LayerValues],
) -> None:
    """`convert` takes out what it uses. Only the weights of a head may be left over."""
    for old, new in synonyms.items():
        stored = {key.replace(old, new): value for key, value in stored.items()}
    try:
        if any(key.startswith(f"encoder.layer.{depth}.") for key in stored):
            raise ValueError(f"it has more than {depth} blocks")
        for name, values in convert(stored):
            _assign(model.get_layer(name), values)
        for key in stored:
            if key.startswith(("embeddings.", "encoder.")) and not key.endswith(_NOT_FOR_INFERENCE):
                raise ValueError(f"it also has '{key}', so it is of another model")
    except (KeyError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"The file does not hold {model.name} weights in the layout of the `transformers` "
            f"library: {reason}."
        ) from error


def _assign(layer: keras.Layer, values: list[np.ndarray]) -> None:
    for weight, value in zip(layer.weights, values, strict=True):
        if value.size != math.prod(weight.shape):
            raise ValueError(f"'{weight.path}' needs {tuple(weight.shape)}, not {value.shape}")
        weight.assign(value.reshape(weight.shape))


def _vit_layers(stored: Stored, depth: int, grid: tuple[int, int], has_top: bool) -> LayerValues:
    kernel = stored.pop("embeddings.patch_embeddings.projection.weight").transpose(2, 3, 1, 0)
    positions = stored.pop("embeddings.position_embeddings")[0]
    first = positions[:1] + stored.pop("embeddings.cls_token")[0]
    others = _resized(positions[1:], grid) + stored.pop(
        "embeddings.patch_embeddings.projection.bias"
    )
    yield "embedding", [kernel, np.concatenate([first, others])]
    for index in range(depth):
        block, layer = f"block{index}", f"encoder.layer.{index}"
        # DINOv2 scales each branch by channel, which its last dense layer can do instead.
        scales = [stored.pop(f"{layer}.layer_scale{branch}.lambda1", 1.0) for branch in (1, 2)]
        attention = [
            value
            for part in ("query", "key", "value")
            for value in _affine(stored, f"{layer}.attention.attention.{part}")
        ]
        attention += [value * scales[0] for value in _affine(stored, f"{layer}.attention.output")]
        yield f"{block}_norm1", _affine(stored, f"{layer}.norm1")
        yield f"{block}_attention", attention
        yield f"{block}_norm2", _affine(stored, f"{layer}.norm2")
        yield f"{block}_fc1", _affine(stored, f"{layer}.mlp.fc1")
        yield f"{block}_fc2", [value * scales[1] for value in _affine(stored, f"{layer}.mlp.fc2")]
    yield "norm", _affine(stored, "layernorm")
    if has_top:
        yield "classifier", _affine(stored, "classifier")


def _bert_layers(stored: Stored, depth: int, positions: slice) -> LayerValues:
    yield "words", [stored.pop("embeddings.word_embeddings.weight")]
    table = stored.pop("embeddings.position_embeddings.weight")[positions].astype("float32")
    # A single text has the first token type throughout, so that is added to each position.
    table += stored.pop("embeddings.token_type_embeddings.weight", np.zeros(1))[0].astype("float32")
    yield "positions", [np.pad(table, ((1, 0), (0, 0)))]  # They count from 1.
    yield "embedding", _affine(stored, "embeddings.LayerNorm")
    for index in range(depth):
        block, layer = f"block{index}", f"encoder.layer.{index}"
        parts = ("self.query", "self.key", "self.value", "output.dense")
        attention = [x for part in parts for x in _affine(stored, f"{layer}.attention.{part}")]
        yield f"{block}_attention", attention
        yield f"{block}_norm", _affine(stored, f"{layer}.attention.output.LayerNorm")
        yield f"{block}_fc1", _affine(stored, f"{layer}.intermediate.dense")
        yield f"{block}_fc2", _affine(stored, f"{layer}.output.dense")
        yield f"{block}_out", _affine(stored, f"{layer}.output.LayerNorm")


def _affine(stored: Stored, name: str) -> list[np.ndarray]:
    return [stored.pop(f"{name}.weight").T, stored.pop(f"{name}.bias")]


def _resized(positions: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """Position embeddings for another grid, by PyTorch's bicubic interpolation.

    Only sums and products of single numbers are used. They round alike on every machine, as a
    matrix product need not, and the backbone's fingerprint covers the result.
    """
    side = math.isqrt(len(positions))
    table = positions.reshape(side, side, -1).astype("float64")
    for new in grid:
        centres = (np.arange(new) + 0.5) * side / new - 0.5
        result = np.zeros((new, *table.shape[1:]))
        for tap in range(-1, 3):
            source = np.floor(centres).astype(int) + tap
            d, a = np.abs(centres - source), -0.75
            near, far = ((a + 2) * d - (a + 3)) * d * d + 1, (((d - 5) * d + 8) * d - 4) * a
            result += np.where(d <= 1, near, far)[:, None, None] * table[source.clip(0, side - 1)]
        table = result.swapaxes(0, 1)
    return table.reshape(grid[0] * grid[1], -1).astype("float32")
