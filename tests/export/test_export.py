import io
import json
import zipfile

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from PIL import Image

import keras_aen
from keras_aen.data.images import decode_image
from keras_aen.export.decoding import decode
from tests.toys import EVERY_SITE, QUICK, colours, convnet, run_python, stripes

X = stripes(33, seed=1)[0].astype("float32")


def encoded(image, format="PNG", **options):
    image.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def test_saved_models_run_without_keras_aen(learned, tmp_path):
    learned.export(tmp_path / "one", task="stripes")
    learned.export(tmp_path / "all")
    np.savez(tmp_path / "data.npz", X, *learned(X).values())
    code = """
import json, sys
sys.modules["keras_aen"] = None
import keras
import numpy as np, tensorflow as tf
x, *expected = np.load(sys.argv[1] + "/data.npz").values()
one, both = (tf.saved_model.load(f"{sys.argv[1]}/{name}") for name in ("one", "all"))
calls = [(one.signatures["serving_default"], expected[0])]
calls += [(both.signatures[name], y) for name, y in zip(json.loads(sys.argv[2]), expected)]
for call, y in calls:
    for size in (1, 2, 33):
        np.testing.assert_allclose(call(images=x[:size])["probabilities"], y[:size], atol=1e-5)
print(one.signatures["classes"]()["label"].numpy())
"""
    assert run_python(code, tmp_path, json.dumps(learned.tasks)) == "[b'across' b'along']\n"
    stored = json.loads((tmp_path / "all/assets.extra/classes.json").read_text())
    assert stored["classes"]["org/v0.6 猫"] == [5, 6, 7]
    shapes = [shape for _, shape in tf.train.list_variables(f"{tmp_path}/all/variables/variables")]
    assert shapes.count([3, 3, 8, 16]) == 1

    both, x = tf.saved_model.load(tmp_path / "all"), np.uint8([*X[:3], *colours(3)[0]])
    files, expected = tf.constant([encoded(Image.fromarray(i)) for i in x]), learned.classify(x)
    for found in (
        both.signatures["classify"](images=x * 1.0),
        both.signatures["classify_bytes"](files),
    ):
        assert [name.decode() for name in found["task"].numpy()] == list(expected.task)
        assert [name.decode() for name in found["label"].numpy()] == list(map(str, expected.label))
        np.testing.assert_allclose(found["confidence"], expected.confidence, atol=1e-3)
    found = both.signatures["stripes_bytes"](files)["probabilities"]
    np.testing.assert_allclose(found, learned(x)["stripes"], atol=1e-5)


def test_served_bytes_read_as_files_do():
    pixels = np.random.default_rng(0).integers(0, 256, (6, 9, 4), "uint8")
    rgba = Image.fromarray(pixels)
    files = [encoded(rgba.convert(mode)) for mode in ("RGBA", "RGB", "L", "LA", "P")]
    files += [encoded(rgba.convert("RGB"), "BMP"), encoded(rgba, "WEBP", lossless=True)]
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        files.append(encoded(rgba.convert("RGB"), "JPEG", exif=exif, subsampling=0))
    traced = tf.function(decode, autograph=False)
    for file in files:
        np.testing.assert_allclose(traced(tf.constant(file)), decode_image(file, "file"), atol=2)


@pytest.fixture(scope="module")
def resizing():
    """Takes any size, as the ResNets do."""
    resize = keras.layers.Resizing(12, 12, "bicubic", antialias=True)
    model = keras_aen.wrap(keras.Sequential([keras.Input((None, None, 3)), resize, convnet()]))
    model.learn("t", *stripes(), recipe=EVERY_SITE, **QUICK)
    return model


SIZES = [X[:1], X.repeat(2, axis=1), X[:5, :7, :9]]


def test_litert_gives_the_models_outputs(resizing, tmp_path):
    for int8, tolerance in ((False, 1e-4), (True, 0.05)):
        resizing.export(path := tmp_path / "t.tflite", "litert", int8=int8)
        interpreter = Interpreter(str(path))
        assert any(t["dtype"] == np.int8 for t in interpreter.get_tensor_details()) == int8
        run = interpreter.get_signature_runner()
        for x in SIZES:
            found = run(**dict.fromkeys(run.get_input_details(), x))["probabilities"]
            np.testing.assert_allclose(found, resizing(x)["t"], atol=tolerance)
    assert zipfile.ZipFile(path).read("labels.txt") == b"across\nalong\n"


def test_onnx_gives_the_models_outputs(resizing, tmp_path):
    resizing.export(tmp_path / "t.onnx", format="onnx", task="t")
    session = onnxruntime.InferenceSession(tmp_path / "t.onnx")
    for x in SIZES:
        (found,) = session.run(None, {session.get_inputs()[0].name: x})
        np.testing.assert_allclose(found, resizing(x)["t"], atol=1e-4)
    assert "across" in session.get_modelmeta().custom_metadata_map["classes.json"]


def test_export_refuses_what_it_cannot_do_safely(learned, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="left alone"):
        learned.export(tmp_path)
    with pytest.raises(ValueError, match="holds one task"):
        learned.export(tmp_path / "all.onnx", "onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
