"""A tiny instance of the transformer definition, against NumPy and through a task's whole life."""

import re
import zipfile
from dataclasses import replace

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from safetensors.numpy import save_file
from scipy.special import erf, softmax

import keras_aen
from keras_aen import Recipe
from keras_aen.backbones import dinov2_small, vit_b16
from keras_aen.backbones.transformer import transformer
from tests.toys import QUICK, TINY_VIT, colours, stripes, tiny_vit

TOKEN = Recipe(adapter="token", gates=False, lasso=0)
NAMES = {
    "dinov2": ("", "norm1", "norm2", "mlp.fc1", "mlp.fc2"),
    "vit": ("vit.", "layernorm_before", "layernorm_after", "intermediate.dense", "output.dense"),
}


def published(family, side=3):
    """Random weights, named and shaped as in the published files."""
    prefix, norm1, norm2, fc1, fc2 = NAMES[family]
    shapes = {"embeddings.cls_token": (1, 1, 16)}
    shapes["embeddings.position_embeddings"] = (1, side * side + 1, 16)
    affine = {"embeddings.patch_embeddings.projection": (16, 3, 4, 4), "layernorm": (16,)}
    for layer in ("encoder.layer.0", "encoder.layer.1"):
        parts = {norm1: (16,), norm2: (16,), fc1: (64, 16), fc2: (16, 64)}
        for part in ("attention.query", "attention.key", "attention.value", "output.dense"):
            parts[f"attention.{part}"] = (16, 16)
        affine |= {f"{layer}.{part}": shape for part, shape in parts.items()}
        if family == "dinov2":
            shapes |= {f"{layer}.layer_scale{i}.lambda1": (16,) for i in (1, 2)}
    for name, shape in affine.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    shapes = {prefix + name: shape for name, shape in shapes.items()}
    shapes |= {"classifier.weight": (5, 16), "classifier.bias": (5,)}
    random = np.random.default_rng(0)
    return {name: random.normal(0, 0.4, shape).astype("f4") for name, shape in shapes.items()}


def textbook(family, stored, images):
    prefix, norm1, norm2, fc1, fc2 = NAMES[family]
    w = {name.removeprefix(prefix): value for name, value in stored.items()}

    def dense(x, name):
        return x @ w[f"{name}.weight"].reshape(len(w[f"{name}.bias"]), -1).T + w[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-6)
        return x * w[f"{name}.weight"] + w[f"{name}.bias"]

    x = ((images / 255 - TINY_VIT.mean) / TINY_VIT.std).transpose(0, 3, 1, 2)
    x = [x[..., r : r + 4, c : c + 4].reshape(len(x), -1) for r in (0, 4, 8) for c in (0, 4, 8)]
    x = dense(np.stack(x, 1), "embeddings.patch_embeddings.projection")
    x = np.concatenate([w["embeddings.cls_token"].repeat(len(x), 0), x], 1)
    x = x + w["embeddings.position_embeddings"]
    for layer in ("encoder.layer.0", "encoder.layer.1"):
        q, k, v = (
            dense(norm(x, f"{layer}.{norm1}"), f"{layer}.attention.attention.{part}")
            for part in ("query", "key", "value")
        )
        heads = [
            softmax(q[..., h] @ k[..., h].swapaxes(1, 2) / 8**0.5, -1) @ v[..., h]
            for h in (slice(8), slice(8, 16))
        ]
        h = dense(np.concatenate(heads, -1), f"{layer}.attention.output.dense")
        x = x + h * w.get(f"{layer}.layer_scale1.lambda1", 1)
        h = dense(norm(x, f"{layer}.{norm2}"), f"{layer}.{fc1}")
        h = dense(h * (1 + erf(h / 2**0.5)) / 2, f"{layer}.{fc2}")
        x = x + h * w.get(f"{layer}.layer_scale2.lambda1", 1)
    return norm(x, "layernorm"), dense(norm(x, "layernorm")[:, 0], "classifier")


@pytest.mark.parametrize("family", NAMES)
def test_a_local_file_gives_the_textbook_transformer(family, tmp_path):
    save_file(stored := published(family), path := tmp_path / "model.safetensors")
    x = colours(3)[0]
    for include_top, expected in enumerate(textbook(family, stored, x)):
        found = transformer(TINY_VIT, 12, path, include_top)(x)
        np.testing.assert_allclose(found, expected, atol=1e-4)
    for other, reason in ({"width": 32}, "needs"), ({"depth": 3}, "lacks"), ({"depth": 1}, "more"):
        with pytest.raises(ValueError, match=f"does not hold tiny_vit weights.*{reason}"):
            transformer(replace(TINY_VIT, **other), 12, path)


def test_a_file_with_register_tokens_is_of_another_model(tmp_path):
    registers = {"embeddings.register_tokens": np.ones((1, 4, 16), "float32")}
    save_file(published("dinov2") | registers, path := tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match=r"register_tokens.*another model"):
        transformer(TINY_VIT, 12, path)


def test_position_embeddings_are_resized_as_pytorch_does(tmp_path):
    stored = published("dinov2")
    stored["embeddings.patch_embeddings.projection.bias"][:] = 0
    stored["embeddings.position_embeddings"][0, 1:, 0] = np.arange(9) ** 2
    save_file(stored, path := tmp_path / "model.safetensors")
    found = transformer(TINY_VIT, (8, 16), path).get_layer("embedding").bias.numpy()[1:, 0]
    # From `torch.nn.functional.interpolate(x, (2, 4), mode="bicubic")`.
    expected = [0.936, 2.008, 4.969, 7.684, 29.349, 36.258, 48.344, 56.897]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_bad_arguments_are_refused_before_any_download():
    with pytest.raises(ValueError, match="nearest to 64 are 56 and 70"):
        dinov2_small(64)
    with pytest.raises(ValueError, match="nearest to 5 are 16 and 32"):
        vit_b16((32, 5))
    with pytest.raises(ValueError, match="no classifier"):
        dinov2_small(include_top=True)


def test_with_no_size_images_are_taken_as_they_are_at_224():
    model = transformer(replace(TINY_VIT, patch=56, depth=1), None, None)
    assert (model.input.shape, model.output.shape) == ((None, 224, 224, 3), (None, 17, 16))


@pytest.fixture(scope="module")
def adapted():
    model = keras_aen.wrap(tiny_vit())
    model.learn("stripes", *stripes(), recipe=TOKEN, **QUICK | {"epochs": 3})
    model.learn("colours", *colours(), epochs=1, recipe=Recipe(max_sites=0), verbose=0, seed=0)
    return model


def test_the_sites_are_the_residual_stream(adapted):
    assert adapted.sites == ["embedding", "block0_out", "block1_out"]
    assert keras_aen.wrap(adapted.backbone, sites=["block1_fc1"]).sites == ["block1_fc1"]
    parts = adapted["stripes"]._parts
    assert {structure.adapter.grid for structure in parts.structures.values()} == {(3, 3)}
    assert {cost.macs for cost in parts.site_costs().values()} == {10 * 2 * 16 * 8 + 9 * 9 * 8 * 8}


def test_task_files_and_routing_work_on_a_backbone_that_opens_anywhere(adapted, tmp_path):
    x = np.concatenate([stripes(6, seed=1)[0], colours(6, seed=1)[0]])
    adapted.backbone.save(file := tmp_path / "backbone.keras")
    config = zipfile.ZipFile(file).read("config.json").decode()
    assert set(re.findall(r'"module": "(\w+)', config)) == {"keras"}
    assert "keras_aen" not in config
    model = keras_aen.wrap(keras.saving.load_model(file))
    for name in adapted.tasks:
        adapted.save_task(name, tmp_path / name)
        model.load_task(tmp_path / name)
    np.testing.assert_equal(model.predict(x, verbose=0), adapted.predict(x, verbose=0))
    assert list(model.classify(x).task) == ["stripes"] * 6 + ["colours"] * 6


def test_all_three_exports_give_the_tasks_outputs(adapted, tmp_path):
    x = np.float32(stripes(5, seed=1)[0])
    paths = {format: str(tmp_path / format) for format in ("saved_model", "onnx", "litert")}
    for format, path in paths.items():
        adapted.export(path, format, task="stripes")
    served = tf.saved_model.load(paths["saved_model"])
    for found in (
        served.serve(x),
        onnxruntime.InferenceSession(paths["onnx"]).run(None, {"images": x})[0],
        Interpreter(paths["litert"]).get_signature_runner()(images=x)["probabilities"],
    ):
        np.testing.assert_allclose(found, adapted["stripes"](x), atol=1e-5)


@pytest.mark.parametrize("sign", ["decoder", "positions", "preprocessor"])
def test_weights_that_need_another_scale_of_pixels_are_refused(sign, tmp_path):
    stored = published("vit")
    if sign == "decoder":
        stored["decoder.mask_token"] = np.ones((1, 1, 8), "f4")
    elif sign == "positions":
        stored["vit.embeddings.position_embeddings"][0, 0] = 0
    else:
        (tmp_path / "preprocessor_config.json").write_text('{"image_std": [0.5, 0.5, 0.5]}')
    save_file(stored, tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match="needs another scale"):
        transformer(TINY_VIT, 12, tmp_path / "model.safetensors")
