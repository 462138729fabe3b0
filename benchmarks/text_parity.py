"""Our text encoders against the `transformers` library's: token ids and every block's output."""

import json
import unicodedata
from collections.abc import Sequence
from functools import partial

import numpy as np
from absl import app

from benchmarks import pytorch
from benchmarks.results import Results, Row
from keras_aen.backbones import text_encoder
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.tokenizer import Tokenizer, normalized

IN_TORCH = """
import json, sys, numpy as np, torch, transformers
file, name = sys.argv[1:]
awkward, made_up = json.loads(np.load(file)["texts"].item())
tokenizer = transformers.AutoTokenizer.from_pretrained(name)
model = transformers.AutoModel.from_pretrained(name).eval()
options = dict(padding=True, truncation=True, max_length=128, return_tensors="pt")
with torch.no_grad():
    found = model(**tokenizer(awkward, **options), output_hidden_states=True)
ids = tokenizer(awkward + made_up, **options)["input_ids"]
np.savez(file, ids=ids, states=torch.stack(found.hidden_states))
"""
MODELS = (
    "sentence-transformers/all-MiniLM-L6-v2",
    "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
    "intfloat/e5-small-v2",
    "google-bert/bert-base-uncased",
    "distilbert/distilbert-base-uncased",
    "FacebookAI/roberta-base",
)
AWKWARD = [
    "Where is my card?",
    "",
    " \t ",
    "  two lines,\r\nand\u00a0odd   spaces\u200b ",
    "Café, cafe\u0301, İstanbul, Straße, ﬁne and Ｗｉｄｅ",
    "thanks 😀👍🏽 👨‍👩‍👧 🇩🇪",
    "我的卡在哪里？カードはどこですか 카드가 어디 있나요",
    "أين بطاقتي؟ איפה הכרטיס שלי",
    "मेरा कार्ड कहाँ है บัตรของฉันอยู่ที่ไหน Где моя карта",
    "[CLS] [SEP] [MASK] <s> </s> \x00\x07\ufeff\ufffd",
    "£1,000.50 at https://example.com/a?b=c isn't 100% right!!!",
    "x" * 300,
    "far too long, " * 60,
]


def made_up(count: int = 500) -> list[str]:
    """Words of random characters, each from one stretch of the alphabets, signs and emoji."""
    random = np.random.default_rng(0)
    codes = [*range(0x3100), *range(0x4E00, 0x4F00), *range(0x1F300, 0x1F700)]
    # Characters of Unicode 3.2 and emoji, whose properties do not vary with a library's version.
    old = unicodedata.ucd_3_2_0
    letters = [chr(code) for code in codes if code > 0xFFFF or old.category(chr(code)) != "Cn"]

    def word() -> str:
        start = random.integers(len(letters) - 100) if random.random() < 0.7 else 32
        return "".join(letters[start + i] for i in random.integers(0, 100, random.integers(1, 6)))

    return [" ".join(word() for _ in range(6)) for _ in range(count)]


def compare(name: str) -> Row:
    others = made_up()
    # Ours gives accents, line ends and spaces one form first. The library does not.
    texts = [list(map(normalized, part)) for part in (AWKWARD, others)]
    expected = pytorch.exchange(IN_TORCH, name, texts=np.array(json.dumps(texts)))
    encoder = text_encoder(name)
    backbone = Backbone(encoder)
    # The encoder's own stops at one window, as the library's does.
    tokenizer = next(layer for layer in encoder.layers if isinstance(layer, Tokenizer))
    is_same = (tokenizer.encode(AWKWARD + others)[0] == expected["ids"]).all(axis=1)
    inputs, blocks = tokenizer.encode(AWKWARD), backbone.blocks()
    row: Row = {"Texts with equal ids": f"{is_same.sum()} of {len(is_same)}"}
    graphs = {"Hidden states": backbone.graph, "As `predict` runs them": backbone.folded(blocks)}
    for column, graph in graphs.items():
        states = np.stack(graph.run(graph.feed(backbone.inputs.conform(inputs)), blocks))
        row[column] = float(np.abs(states - expected["states"])[:, inputs[1] > 0].max())
    return row | {"_unequal": np.flatnonzero(~is_same).tolist()}


def main(_: Sequence[str]) -> None:
    results = Results("text_parity", awkward=len(AWKWARD), max_tokens=128)
    for name in MODELS:
        results.measure(f"`{name.partition('/')[2]}`", partial(compare, name))


if __name__ == "__main__":
    app.run(main)
