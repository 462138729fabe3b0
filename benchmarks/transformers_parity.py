"""Our transformers against the `transformers` library's, and a task against its exports."""

import tempfile
from collections.abc import Sequence
from functools import partial

import numpy as np
import onnxruntime
from absl import app
from ai_edge_litert.interpreter import Interpreter
from sklearn.datasets import load_sample_images

import keras_aen
from benchmarks import pytorch
from benchmarks.results import Results, Row

IN_TORCH = """
import json, sys, huggingface_hub, numpy as np, torch, transformers
file, name = sys.argv[1:]
scaling = json.load(open(huggingface_hub.hf_hub_download(name, "preprocessor_config.json")))
x = (np.load(file)["x"] / 255 - scaling["image_mean"]) / scaling["image_std"]
x = torch.tensor(x).float().permute(0, 3, 1, 2)
with torch.no_grad():
    if "vit" in name:
        model = transformers.ViTForImageClassification.from_pretrained(name).eval()
        tokens = model.vit(x, interpolate_pos_encoding=True).last_hidden_state
        np.savez(file, tokens=tokens, logits=model.classifier(tokens[:, 0]))
    else:
        tokens = transformers.AutoModel.from_pretrained(name).eval()(x).last_hidden_state
        np.savez(file, tokens=tokens)
"""
REPOSITORIES = {
    "dinov2_small": "facebook/dinov2-small",
    "dinov2_base": "facebook/dinov2-base",
    "vit_b16": "google/vit-base-patch16-224",
}
SIZES = {
    "dinov2_small": [(224, 224), (70, 112)],
    "dinov2_base": [(224, 224)],
    "vit_b16": [(224, 224), (64, 112)],
}


def crops(height: int, width: int) -> np.ndarray:
    photos = load_sample_images().images
    return np.float32([p[100 : 100 + height, x : x + width] for p in photos for x in (50, 250)])


def largest(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(np.asarray(found) - expected).max())


def compare(name: str, size: tuple[int, int]) -> Row:
    x = crops(*size)
    expected = pytorch.exchange(IN_TORCH, REPOSITORIES[name], x=x)
    build = getattr(keras_aen.backbones, name)
    row = {"Tokens": largest(build(size)(x), expected["tokens"])}
    if "logits" in expected:
        row["Logits"] = largest(build(size, include_top=True)(x), expected["logits"])
    return row


def compare_exports() -> Row:
    """A task with random adapters at every site, large enough to change its outputs."""
    x, random = crops(70, 70), np.random.default_rng(0)
    model = keras_aen.wrap(keras_aen.backbones.dinov2_small(70))
    task = model.add_task("t", 10, recipe=keras_aen.Recipe(adapter="token", gates=False), seed=0)
    before = np.asarray(task(x))
    for weight in task.trainable_weights[:-2]:
        weight.assign(random.normal(0, 0.05, weight.shape))
    model.prune("t", x)
    expected = model.predict(x, task="t", verbose=0)
    with tempfile.TemporaryDirectory() as folder:
        model.export(onnx := f"{folder}/t.onnx", format="onnx", task="t")
        model.export(litert := f"{folder}/t.tflite", format="litert", task="t")
        (by_onnx,) = onnxruntime.InferenceSession(onnx).run(None, {"images": x})
        by_litert = Interpreter(litert).get_signature_runner()(images=x)["probabilities"]
    return {
        "ONNX Runtime": largest(by_onnx, expected),
        "LiteRT": largest(by_litert, expected),
        "_effect_of_adapters": largest(before, expected),
    }


def main(_: Sequence[str]) -> None:
    results = Results("transformers_parity", images=4)
    for name, sizes in SIZES.items():
        for size in sizes:
            results.measure(f"{name}, {size[0]}×{size[1]}", partial(compare, name, size))
    results.measure("dinov2_small task, 70×70", compare_exports)


if __name__ == "__main__":
    app.run(main)
