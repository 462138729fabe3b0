import json
import math

import keras
import numpy as np
import pytest
import tokenizers
from safetensors.numpy import save_file

from keras_aen.backbones import text_encoder
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.fingerprints import same_backbone
from tests import text_toys
from tests.text_toys import DEPTH, HEADS, VOCABULARY, encoder_folder

TEXTS = ["where is my card?", "", "Re\u0301fund\xa0😀 猫\r\nplease", "pin " * 40]


@pytest.fixture(scope="module")
def encoder():
    return text_toys.encoder()


def bert(ids, stored):
    """The last hidden states of one text, from the formulas."""

    def dense(x, name):
        return x @ stored[f"{name}.weight"].T + stored[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True)
        return x * stored[f"{name}.LayerNorm.weight"] + stored[f"{name}.LayerNorm.bias"]

    places = {"word": ids, "position": np.arange(len(ids)), "token_type": 0}
    x = sum(stored[f"embeddings.{kind}_embeddings.weight"][at] for kind, at in places.items())
    x = norm(x.astype("float64"), "embeddings")
    for block in (f"encoder.layer.{index}" for index in range(DEPTH)):
        parts = (dense(x, f"{block}.attention.self.{part}") for part in ("query", "key", "value"))
        heads = []
        for query, key, value in zip(*(np.split(part, HEADS, 1) for part in parts), strict=True):
            scores = np.exp(query @ key.T / math.sqrt(key.shape[1]))
            heads.append(scores / scores.sum(1, keepdims=True) @ value)
        attended = dense(np.hstack(heads), f"{block}.attention.output.dense")
        x = norm(x + attended, f"{block}.attention.output")
        h = dense(x, f"{block}.intermediate.dense")
        h = h * (1 + np.vectorize(math.erf)(h / math.sqrt(2))) / 2
        x = norm(x + dense(h, f"{block}.output.dense"), f"{block}.output")
    return x


def test_the_model_and_its_fast_form_compute_bert_whatever_the_padding(encoder):
    backbone = Backbone(encoder)
    ids, mask = backbone.cutting.tokenizer.encode(TEXTS)
    fast = backbone.folded(backbone.blocks())
    assert not any(isinstance(step.op, keras.layers.MultiHeadAttention) for step in fast.steps)
    (quick,) = fast.run(fast.feed(backbone.inputs.conform([ids, mask])), backbone.maps)
    for states in (encoder([ids, mask]), quick):
        for row, length in enumerate(mask.sum(1)):
            expected = bert(ids[row, :length], text_toys.bert_weights())
            np.testing.assert_allclose(states[row, :length], expected, atol=1e-4)


def test_sites_follow_the_embedding_and_each_block(encoder):
    sites = Backbone(encoder).find_sites(None)
    assert list(sites.values()) == ["embedding", "block0_out", "block1_out"]


def test_the_tokenizer_cuts_and_pads_as_its_file_tells_the_library_to(encoder):
    tokenizer = encoder.get_layer("tokenizer")
    library = tokenizers.Tokenizer.from_str(tokenizer.to_json())
    expected = (library.compile() if hasattr(library, "compile") else library).encode_batch(TEXTS)
    ids, mask = tokenizer.encode(TEXTS)
    assert ids.shape == (4, 16)
    assert ids.tolist() == [row.ids for row in expected]
    assert mask.tolist() == [row.attention_mask for row in expected]


def test_tokens_point_at_their_characters(encoder):
    text = " Réfunds 😀 猫\r\nPLEASE?"
    tokens = encoder.get_layer("tokenizer").tokens(text)
    pieces = ["[CLS]", "refund", "##s", "[UNK]", "猫", "please", "?", "[SEP]"]
    assert [token.piece for token in tokens] == pieces
    covered = ["", "Réfund", "s", "😀", "猫", "PLEASE", "?", ""]
    assert [text[token.start : token.end] for token in tokens] == covered


def test_a_saved_encoder_keeps_its_tokenizer(encoder, tmp_path):
    encoder.save(tmp_path / "encoder.keras")
    loaded = keras.saving.load_model(tmp_path / "encoder.keras")
    inputs = loaded.get_layer("tokenizer").encode(TEXTS)
    np.testing.assert_array_equal(inputs, encoder.get_layer("tokenizer").encode(TEXTS))
    assert Backbone(loaded).fingerprint() == Backbone(encoder).fingerprint()


def test_the_fingerprint_covers_the_vocabulary(encoder, tmp_path):
    swapped = [*VOCABULARY[:-2], *VOCABULARY[:-3:-1]]
    other = text_encoder(encoder_folder(tmp_path, vocabulary=swapped), 16)
    assert Backbone(other).fingerprint() != Backbone(encoder).fingerprint()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"model_type": "mpnet"}, "whose model_type is 'mpnet'"),
        ({"position_embedding_type": "relative_key"}, "relative_key"),
        ({"num_hidden_layers": 1}, "more than 1 blocks"),
        ({"num_hidden_layers": 3}, "describes at least"),
        ({"hidden_size": "wide"}, "positive integer"),
        ({"vocab_size": 20}, "tokenizer that the model was trained with"),
        ({"vocab_size": 10**12}, "describes at least"),
        ({"num_hidden_layers": 10**9}, "describes at least"),
        ({"num_attention_heads": 5}, "heads"),
    ],
)
def test_other_architectures_are_refused_by_name(tmp_path, config, message):
    with pytest.raises(ValueError, match=message):
        text_encoder(encoder_folder(tmp_path, **config))


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "model.safetensors"])
def test_a_damaged_or_missing_file_is_named(tmp_path, name):
    file = encoder_folder(tmp_path) / name
    file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(ValueError, match=name):
        text_encoder(tmp_path)
    file.unlink()
    with pytest.raises(FileNotFoundError, match=name):
        text_encoder(tmp_path)


def test_a_checkpoint_with_a_head_and_old_names_loads(encoder, tmp_path):
    stored = {
        f"bert.{name}".replace("LayerNorm.weight", "LayerNorm.gamma"): value
        for name, value in text_toys.bert_weights().items()
    }
    folder = encoder_folder(tmp_path)
    save_file(stored | {"cls.bias": np.ones(3, "float32")}, folder / "model.safetensors")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config), encoding="utf-8-sig")
    assert Backbone(text_encoder(folder, 16)).fingerprint() == Backbone(encoder).fingerprint()


def test_max_tokens_is_by_default_no_more_than_the_model_takes(tmp_path):
    folder = encoder_folder(tmp_path, max_position_embeddings=64)
    assert text_encoder(folder).get_layer("tokenizer").max_tokens == 64
    with pytest.raises(ValueError, match="max_tokens=128"):
        text_encoder(folder, 128)


def test_the_encoders_own_predict_takes_strings(encoder):
    expected = encoder(encoder.get_layer("tokenizer").encode(TEXTS[:3]))
    for x in (TEXTS[:3], np.array(TEXTS[:3]), keras.ops.convert_to_tensor(TEXTS[:3], "string")):
        np.testing.assert_allclose(encoder.predict(x, verbose=0), expected, atol=1e-5)
    with pytest.raises(ValueError, match="up to 16 tokens"):
        encoder.predict(TEXTS[3])


@pytest.mark.parametrize(
    ("own", "file", "wanted"),
    [
        (False, "tokenizer_config.json", True),
        (True, "tokenizer_config.json", False),
        (False, "sentence_bert_config.json", True),
    ],
)
def test_do_lower_case_is_followed_but_not_for_stored_tasks(tmp_path, own, file, wanted):
    def lowers(tokenizer):
        return np.array_equal(*tokenizer.encode(["CARD", "card"])[0])

    definition = json.loads((encoder_folder(tmp_path) / "tokenizer.json").read_text())
    definition["normalizer"]["lowercase"] = own
    (tmp_path / "tokenizer.json").write_text(json.dumps(definition))
    before = Backbone(text_encoder(tmp_path, 16)).fingerprint()
    (tmp_path / file).write_text(json.dumps({"do_lower_case": wanted}))
    backbone = Backbone(text_encoder(tmp_path, 16))
    assert lowers(backbone.tokenizer) == wanted
    assert lowers(backbone.cutting.tokenizer) == own
    assert not same_backbone(before, backbone.fingerprint())
    released = before.replace(',"normalizer":null', "")
    assert same_backbone(released, backbone.fingerprint())
