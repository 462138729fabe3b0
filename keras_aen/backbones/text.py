"""Text encoders of BERT's family: post-norm blocks on word and position embeddings."""

import json
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import KerasTensor, layers, ops

from keras_aen.aliases import Config, Data, FilePath
from keras_aen.backbones import hub
from keras_aen.backbones.tokenizer import Tokenizer
from keras_aen.backbones.transformer_weights import assign_bert_weights

DEFAULT_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
MULTILINGUAL_ENCODER = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"

_MODEL_TYPES = ("bert", "distilbert", "roberta", "xlm-roberta")
_ACTIVATIONS = ("gelu", "relu", "silu")
_DISTILBERT_KEYS = {
    "dim": "hidden_size",
    "hidden_dim": "intermediate_size",
    "n_heads": "num_attention_heads",
    "n_layers": "num_hidden_layers",
    "activation": "hidden_act",
}
_FILES = f"config.json, tokenizer.json and {hub.WEIGHTS_FILE}"
_LEAST_TOKENS = 3  # Two are special.
_USUAL_TOKENS = 128
# The settings of tokenizer_config.json that `transformers` writes into a BERT's normalizer.
_NORMALIZER_KEYS = {
    "do_lower_case": "lowercase",
    "strip_accents": "strip_accents",
    "tokenize_chinese_chars": "handle_chinese_chars",
}


@dataclass(frozen=True)
class _Architecture:
    words: int
    width: int
    hidden: int
    heads: int
    depth: int
    activation: str
    epsilon: float
    pad_id: int
    positions: range  # The rows of the stored position embeddings, from the first token's on.

    @property
    def least_weights(self) -> int:
        block = 4 * self.width + 2 * self.hidden
        return self.width * (self.words + self.positions.stop + self.depth * block)


@keras.saving.register_keras_serializable("keras_aen")
class TextEncoder(keras.Model):
    """A functional model of token ids and their mask, whose `predict` also takes strings."""

    def predict(self, x: Data, *args: Any, **kwargs: Any) -> np.ndarray:
        texts = _strings(x)
        if texts is not None:
            tokenizer = self.get_layer("tokenizer")
            rows, cut = tokenizer.rows(texts)
            if cut:
                raise ValueError(
                    f"The encoder alone takes texts of up to {tokenizer.max_tokens} tokens. A "
                    f"wrapped one reads longer texts in windows. Received: {cut:,} longer texts"
                )
            x = tokenizer.padded(rows)
        return super().predict(x, *args, **kwargs)


def text_encoder(name: FilePath = DEFAULT_ENCODER, max_tokens: int | None = None) -> keras.Model:
    """A pretrained BERT, DistilBERT, RoBERTa or XLM-RoBERTa, with its tokenizer.

    Once it is wrapped, every call takes strings. The Keras model itself takes `input_ids` and
    `attention_mask`, or strings in its `predict`, and gives a vector for each token.

    Args:
        name: A repository on the Hugging Face hub (downloaded once), or a folder that holds
            `config.json`, `tokenizer.json` and `model.safetensors`.
        max_tokens: The size of the windows in which tasks read a long text. The default is 128, or
            all that the model takes if that is less.

    Example:

    >>> model = keras_aen.wrap(keras_aen.backbones.text_encoder())
    >>> task = model.learn("intents", ["where is my card", "pay me back"], ["card", "refund"])
    """
    source = _source(name)
    form = _architecture(_read_json(_file(source, "config.json")), name)
    if max_tokens is None:
        max_tokens = min(_USUAL_TOKENS, len(form.positions))
    if type(max_tokens) is not int or not _LEAST_TOKENS <= max_tokens <= len(form.positions):
        raise ValueError(
            f"Expected `max_tokens` to be an integer from {_LEAST_TOKENS} to "
            f"{len(form.positions)}, the most that '{name}' takes. "
            f"Received: max_tokens={max_tokens!r}"
        )
    tokenizer = _tokenizer(source, form, max_tokens)
    stored = hub.read_safetensors(_file(source, hub.WEIGHTS_FILE), "where the model came from")
    if (held := sum(value.size for value in stored.values())) < form.least_weights:
        raise ValueError(
            f"The config.json of '{name}' describes at least {form.least_weights:,} weights, but "
            f"its {hub.WEIGHTS_FILE} holds {held:,}. Use the files of one and the same model."
        )
    model = _encoder(form, tokenizer)
    first = form.positions.start
    assign_bert_weights(model, stored, form.depth, slice(first, first + max_tokens))
    return model


def _strings(x: Data) -> list[str] | None:
    """The texts of a string, or of a list, array, tensor or Series of them. Else `None`."""
    if isinstance(x, str):
        return [x]
    if hasattr(x, "__array__"):
        x = np.ravel(x).tolist()
    if not (isinstance(x, list | tuple) and x and all(isinstance(i, str | bytes) for i in x)):
        return None
    return [item.decode() if isinstance(item, bytes) else item for item in x]


def _encoder(form: _Architecture, tokenizer: Tokenizer) -> keras.Model:
    inputs = [keras.Input((None,), dtype="int32", name=n) for n in ("input_ids", "attention_mask")]
    ids, mask = tokenizer(inputs)
    # Pretrained values replace the first ones, so drawing random ones would only cost time.
    words = layers.Embedding(form.words, form.width, "zeros", name="words")
    positions = layers.Embedding(tokenizer.max_tokens + 1, form.width, "zeros", name="positions")
    x = layers.Add(name="placed")([words(ids), positions(ops.cumsum(mask, axis=1))])
    x = layers.LayerNormalization(epsilon=form.epsilon, name="embedding")(x)
    visible = ops.expand_dims(ops.not_equal(mask, 0), 1)
    for index in range(form.depth):
        x = _block(x, visible, form, f"block{index}")
    return TextEncoder(inputs, x, name="text_encoder")


def _block(x: KerasTensor, visible: KerasTensor, form: _Architecture, name: str) -> KerasTensor:
    size = form.width // form.heads
    attention = layers.MultiHeadAttention(form.heads, size, name=f"{name}_attention")
    x = layers.Add(name=f"{name}_attended")([x, attention(x, x, attention_mask=visible)])
    x = layers.LayerNormalization(epsilon=form.epsilon, name=f"{name}_norm")(x)
    h = layers.Dense(form.hidden, form.activation, name=f"{name}_fc1")(x)
    x = layers.Add(name=f"{name}_sum")([x, layers.Dense(form.width, name=f"{name}_fc2")(h)])
    return layers.LayerNormalization(epsilon=form.epsilon, name=f"{name}_out")(x)


def _source(name: FilePath) -> Path | str:
    """A folder, or the name of a repository. The owner of a pinned one may be left out."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"Expected `name` to be a model's name or folder. Received: name={name!r}")
    if os.path.isdir(folder := os.path.expanduser(name)):
        return Path(folder)
    if not isinstance(name, str) or not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name):
        raise FileNotFoundError(
            f"Expected the name of a model on the Hugging Face hub, or a folder with {_FILES}. "
            f"Received: name={os.fspath(name)!r}, which is no folder"
        )
    return next((pinned for pinned in hub.REVISIONS if pinned.endswith(f"/{name}")), name)


def _file(source: Path | str, filename: str) -> Path:
    if isinstance(source, str):
        return hub.download(source, filename, f"pass a folder with {_FILES} as `name`")
    if not (source / filename).is_file():
        raise FileNotFoundError(
            f"'{source}' has no {filename}. A text encoder's folder needs {_FILES}, which "
            "`save_pretrained` of a `transformers` model and of its tokenizer write."
        )
    return source / filename


def _read_json(path: Path) -> Config:
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"'{path}' is not valid JSON ({error}). Copy it again.") from error
    if not isinstance(content, dict):
        raise ValueError(f"'{path}' holds no JSON object. Copy it again.")
    return content


def _architecture(config: Config, name: FilePath) -> _Architecture:
    config = {_DISTILBERT_KEYS.get(key, key): value for key, value in config.items()}
    config = {"hidden_act": "gelu", "position_embedding_type": "absolute"} | config
    supported = {
        "model_type": _MODEL_TYPES,
        "hidden_act": _ACTIVATIONS,
        "position_embedding_type": ("absolute",),
        "is_decoder": (None, False),
    }
    for key, choices in supported.items():
        if config.get(key) not in choices:
            raise ValueError(
                f"`text_encoder` cannot build '{name}', whose {key} is {config.get(key)!r}. It "
                f"supports {', '.join(repr(c) for c in choices if c is not None)}. Choose another "
                f"model, such as '{DEFAULT_ENCODER}'."
            )

    def size(key: str) -> int:
        if type(config.get(key)) is not int or config[key] < 1:
            raise ValueError(
                f"Expected a positive integer as '{key}' in the config.json of '{name}'. "
                f"Received: {config.get(key)!r}"
            )
        return config[key]

    if size("hidden_size") % size("num_attention_heads"):
        raise ValueError(f"In the config.json of '{name}', the heads do not divide the width.")
    is_roberta = config["model_type"].endswith("roberta")
    pad_id = int(is_roberta) if config.get("pad_token_id") is None else config["pad_token_id"]
    return _Architecture(
        words=size("vocab_size"),
        width=size("hidden_size"),
        hidden=size("intermediate_size"),
        heads=size("num_attention_heads"),
        depth=size("num_hidden_layers"),
        activation=config["hidden_act"],
        epsilon=config.get("layer_norm_eps", 1e-12),
        pad_id=pad_id,
        positions=range(pad_id + 1 if is_roberta else 0, size("max_position_embeddings")),
    )


def _tokenizer(source: Path | str, form: _Architecture, max_tokens: int) -> Tokenizer:
    path = _file(source, "tokenizer.json")
    content = _read_json(path)
    pad_id = (content.get("padding") or {}).get("pad_id", form.pad_id)
    # The fingerprint covers this text, so no version of `tokenizers` may have a say in it.
    content |= {"truncation": None, "padding": None}
    definition = json.dumps(content, ensure_ascii=False, separators=(",", ":"))
    normalizer = _normalizer(source, content.get("normalizer"))
    tokenizer = Tokenizer(definition, max_tokens, pad_id, normalizer, name="tokenizer")
    if tokenizer.vocabulary_size() > form.words:
        raise ValueError(
            f"'{path}' has {tokenizer.vocabulary_size():,} tokens, but the model has embeddings "
            f"for {form.words:,}. Use the tokenizer that the model was trained with."
        )
    return tokenizer


def _normalizer(source: Path | str, own: Config | None) -> str | None:
    """What the model's other files make of the normalizer of tokenizer.json, if they change it."""
    if source in hub.REVISIONS:  # These do not, and so need no more files.
        return None
    normalizer = dict(own or {})
    if normalizer.get("type") == "BertNormalizer":
        settings = _optional_json(source, "tokenizer_config.json")
        normalizer |= {
            new: settings[key] for key, new in _NORMALIZER_KEYS.items() if key in settings
        }
    is_lowered = _optional_json(source, "sentence_bert_config.json").get("do_lower_case")
    if is_lowered and not normalizer.get("lowercase"):
        steps = normalizer.get("normalizers", [normalizer]) if normalizer else []
        normalizer = {"type": "Sequence", "normalizers": [{"type": "Lowercase"}, *steps]}
    return None if normalizer == (own or {}) else json.dumps(normalizer, sort_keys=True)


def _optional_json(source: Path | str, filename: str) -> Config:
    try:
        return _read_json(_file(source, filename))
    except FileNotFoundError:
        return {}
    except OSError:
        if isinstance(source, Path):
            raise
        warnings.warn(
            f"The hub cannot be reached to ask for the {filename} of '{source}', so texts are "
            "tokenized as its tokenizer.json says.",
            stacklevel=5,
        )
        return {}
