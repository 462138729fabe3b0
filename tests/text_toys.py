"""Tiny text backbones that need no download, and requests that they can learn."""

import json
import string
import tempfile
from pathlib import Path

import keras
import numpy as np
from keras import layers
from safetensors.numpy import save_file

from keras_aen.backbones import text_encoder
from tests.toys import randomized

TOPICS = {
    "card": ["card", "pin", "chip", "plastic"],
    "refund": ["refund", "return", "money", "back"],
    "travel": ["flight", "hotel", "abroad", "trip"],
    "weather": ["rain", "sun", "snow", "wind"],
}
FILLERS = ["where", "is", "my", "i", "want", "a", "the", "please", "help", "with", "today"]
VOCABULARY = [
    *["[PAD]", "[UNK]", "[CLS]", "[SEP]", "?", "!", ",", ".", "猫"],
    *(word for words in TOPICS.values() for word in words),
    *(word for word in FILLERS if len(word) > 1),
    *string.ascii_lowercase,
    *(f"##{letter}" for letter in string.ascii_lowercase),
]
WIDTH, HEADS, DEPTH = 32, 2, 2


def requests(count=96, seed=0, topics=("card", "refund", "travel")):
    """Texts of 3 to 8 words, and the topic of each."""
    random = np.random.default_rng(seed)
    labels = [topics[index % len(topics)] for index in range(count)]
    texts = []
    for label in labels:
        words = [*random.choice(TOPICS[label], 3), *random.choice(FILLERS, random.integers(6))]
        texts.append(" ".join(random.permutation(words)))
    return texts, labels


def encoder(max_tokens=16, seed=0):
    with tempfile.TemporaryDirectory() as folder:
        return text_encoder(encoder_folder(folder, seed), max_tokens)


def encoder_folder(folder, seed=0, vocabulary=VOCABULARY, **config):
    """Writes a BERT with random weights, as the `transformers` library would."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    usual = {
        "model_type": "bert",
        "vocab_size": len(VOCABULARY),
        "hidden_size": WIDTH,
        "intermediate_size": 2 * WIDTH,
        "num_attention_heads": HEADS,
        "num_hidden_layers": DEPTH,
        "max_position_embeddings": 128,
    }
    (folder / "config.json").write_text(json.dumps(usual | config))
    (folder / "tokenizer.json").write_text(json.dumps(_word_pieces(vocabulary)))
    save_file(bert_weights(seed), folder / "model.safetensors")
    return folder


def bert_weights(seed=0):
    random = np.random.default_rng(seed)
    stored = {
        "embeddings.word_embeddings.weight": random.normal(0, 1, (len(VOCABULARY), WIDTH)),
        "embeddings.position_embeddings.weight": random.normal(0, 0.2, (128, WIDTH)),
        "embeddings.token_type_embeddings.weight": random.normal(0, 0.2, (2, WIDTH)),
    }
    denses = {f"attention.self.{part}": (WIDTH, WIDTH) for part in ("query", "key", "value")}
    denses["attention.output.dense"] = (WIDTH, WIDTH)
    denses |= {"intermediate.dense": (2 * WIDTH, WIDTH), "output.dense": (WIDTH, 2 * WIDTH)}
    norms = ["embeddings.LayerNorm"]
    for block in (f"encoder.layer.{index}" for index in range(DEPTH)):
        norms += [f"{block}.attention.output.LayerNorm", f"{block}.output.LayerNorm"]
        for name, shape in denses.items():
            stored[f"{block}.{name}.weight"] = random.normal(0, shape[1] ** -0.5, shape)
            stored[f"{block}.{name}.bias"] = random.normal(0, 0.1, shape[0])
    for name in norms:
        stored[f"{name}.weight"] = random.normal(1, 0.1, WIDTH)
        stored[f"{name}.bias"] = random.normal(0, 0.1, WIDTH)
    return {name: value.astype("float32") for name, value in stored.items()}


def string_backbone(shape=(), length=None, mask_zero=True):
    """As a user would build one, with a string input."""
    words = layers.TextVectorization(output_sequence_length=length)
    words.adapt([" ".join(VOCABULARY[9:34])])
    text = keras.Input(shape, dtype="string", name="text")
    x = layers.Embedding(words.vocabulary_size(), WIDTH, mask_zero=mask_zero)(words(text))
    return randomized(keras.Model(text, layers.Dense(WIDTH, "relu")(x), name="words"))


def _word_pieces(vocabulary):
    special = {"special": True, "single_word": False, "lstrip": False, "rstrip": False}
    return {
        "version": "1.0",
        "added_tokens": [
            {"id": index, "content": token, "normalized": False} | special
            for index, token in enumerate(vocabulary[:4])
        ],
        "normalizer": {
            "type": "BertNormalizer",
            "clean_text": True,
            "handle_chinese_chars": True,
            "strip_accents": None,
            "lowercase": True,
        },
        "pre_tokenizer": {"type": "BertPreTokenizer"},
        "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 2], "sep": ["[SEP]", 3]},
        "decoder": {"type": "WordPiece", "prefix": "##", "cleanup": True},
        "model": {
            "type": "WordPiece",
            "unk_token": "[UNK]",
            "continuing_subword_prefix": "##",
            "max_input_chars_per_word": 100,
            "vocab": {token: index for index, token in enumerate(vocabulary)},
        },
    }
