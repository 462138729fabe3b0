import json
import zipfile

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from ai_edge_litert.schema_py_generated import Model
from PIL import Image

import keras_aen
from keras_aen.export.overwriting import check_replaceable
from tests.export.runtimes import declared_scale, encoded, field, metadata_table
from tests.toys import EVERY_SITE, colours, convnet, finished, randomized, run_python, stripes

X = stripes(33, seed=1)[0].astype("float32")


def test_saved_models_run_without_keras_aen(learned, tmp_path):
    learned.export(tmp_path / "one", task="stripes")
    learned.export(tmp_path / "all", known=True)
    np.savez(tmp_path / "data.npz", X, *learned(X).values())
    code = """
import json, sys
sys.modules["keras_aen"] = None
import numpy as np, tensorflow as tf
x, *expected = np.load(sys.argv[1] + "/data.npz").values()
one, both = (tf.saved_model.load(f"{sys.argv[1]}/{name}") for name in ("one", "all"))
calls = [(one.signatures["serving_default"], expected[0])]
calls += [(both.signatures[name], y) for name, y in zip(json.loads(sys.argv[2]), expected)]
for call, y in calls:
    for size in (1, 2, 33):
        np.testing.assert_allclose(call(images=x[:size])["probabilities"], y[:size], atol=1e-5)
assert list(one.signatures["serving_default"].structured_outputs) == ["probabilities"]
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
        both.signatures["serving_default"](images=x * 1.0),
        both.signatures["serving_bytes"](files),
    ):
        assert [name.decode() for name in found["task"].numpy()] == list(expected.task)
        assert [name.decode() for name in found["label"].numpy()] == list(map(str, expected.label))
        np.testing.assert_allclose(found["confidence"], expected.confidence, atol=1e-3)
        np.testing.assert_allclose(found["familiarity"], expected.familiarity, atol=1e-3)
    found = both.signatures["stripes_bytes"](files)["probabilities"]
    np.testing.assert_allclose(found, learned(x)["stripes"], atol=1e-5)

    # TensorFlow Serving's REST API needs an input, and a row of each output for each instance.
    for name, call in both.signatures.items():
        specs = [*call.structured_input_signature[1].values()]
        assert specs or name == "classes"
        assert all(s.shape[0] is None for s in specs and [*specs, *call.outputs])
        assert not any(key.endswith("_bytes") for key in call.structured_outputs)
    rows = both.signatures["labels"](task=tf.constant(learned.tasks[::-1]))["labels"]
    assert rows.numpy().tolist() == [[b"5", b"6", b"7"], [b"across", b"along", b""]]


@pytest.fixture(scope="module")
def resizing():
    """Takes any size, as the ResNets do. Its adapters are random, which costs no training."""
    resize = keras.layers.Resizing(12, 12, "bicubic", antialias=True)
    model = keras_aen.wrap(keras.Sequential([keras.Input((None, None, 3)), resize, convnet()]))
    task = model.add_task("t", ["across", "along"], EVERY_SITE, seed=0)
    for layer in task.layers[1:]:
        randomized(layer)
    finished(task)
    return model


@pytest.fixture(scope="module")
def tflite(resizing, tmp_path_factory):
    resizing.export(path := tmp_path_factory.mktemp("litert") / "t.TFLITE")
    return path


SIZES = [X[:1], X.repeat(2, axis=1), X[:5, :7, :9]]


def test_litert_gives_the_models_outputs(resizing, tflite, tmp_path):
    resizing.export(small := tmp_path / "t", "litert", int8=True)
    for path, int8, tolerance in ((tflite, False, 1e-4), (small, True, 0.05)):
        interpreter = Interpreter(str(path))
        assert any(t["dtype"] == np.int8 for t in interpreter.get_tensor_details()) == int8
        run = interpreter.get_signature_runner()
        for x in SIZES:
            found = run(**dict.fromkeys(run.get_input_details(), x))["probabilities"]
            np.testing.assert_allclose(found, resizing(x)["t"], atol=tolerance)
    assert zipfile.ZipFile(path).read("labels.txt") == b"across\nalong\n"


def test_litert_declares_its_size_and_labels(resizing, tflite):
    path = tflite
    interpreter = Interpreter(str(path))
    interpreter.allocate_tensors()
    ((entry,), (output,)) = interpreter.get_input_details(), interpreter.get_output_details()
    assert list(entry["shape"]) == [1, 12, 12, 3]
    interpreter.set_tensor(entry["index"], X[:1])
    interpreter.invoke()
    found = interpreter.get_tensor(output["index"])
    np.testing.assert_allclose(found, resizing(X[:1])["t"], atol=1e-4)

    # The schema's subgraph_metadata, output_tensor_metadata and associated_files.
    file = metadata_table(path, 3, 3, 6)
    assert (file.String(field(file, 0)), file.Bytes[field(file, 2)]) == (b"labels.txt", 2)
    assert declared_scale(path) == (0, 1)

    # The schema's `force_align: 16`.
    packed = Model.GetRootAs(path.read_bytes())
    buffers = [b._tab for b in map(packed.Buffers, range(packed.BuffersLength())) if b.DataLength()]
    assert {table.Vector(table.Offset(4)) % 16 for table in buffers} == {0}


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_exports_run_under_a_global_mixed_policy(policy, tmp_path):
    keras.config.set_dtype_policy(policy)
    try:
        tail = keras.layers.LayerNormalization()
        model = keras_aen.wrap(keras.Sequential([keras.Input((12, 12, 3)), convnet(), tail]))
        task = finished(model.add_task("t", 2, EVERY_SITE, seed=0))
        for format in ("litert", "onnx"):
            model.export(tmp_path / format, format)
    finally:
        keras.config.set_dtype_policy("float32")
    run = Interpreter(str(tmp_path / "litert")).get_signature_runner()
    session = onnxruntime.InferenceSession(tmp_path / "onnx")
    for found in (
        run(**dict.fromkeys(run.get_input_details(), X))["probabilities"],
        session.run(None, {session.get_inputs()[0].name: X})[0],
    ):
        np.testing.assert_allclose(found, task(X), atol=0.02)


def test_onnx_gives_the_models_outputs(resizing, tmp_path):
    resizing.export(tmp_path / "t.onnx", task="t")
    check_replaceable(tmp_path / "t.onnx", is_folder=False)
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
    with pytest.raises(ValueError, match=r"writes no \.keras file"):
        learned.export(tmp_path / "all.keras")
    by_hand = keras_aen.wrap(convnet())
    finished(by_hand.add_task("t", head=keras.layers.Dense(1)))
    with pytest.raises(ValueError, match="Export without `known`"):
        by_hand.export(tmp_path / "t.onnx", "onnx", known=True)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_only_our_own_export_is_replaced(learned, tmp_path):
    tf.saved_model.save(tf.Module(), str(tmp_path / "theirs"))
    learned.save(tmp_path / "tasks.keras")
    (tmp_path / "theirs.tflite").write_bytes(b"\0\0\0\0TFL3")
    for name, format in (
        ("theirs", "saved_model"),
        ("theirs", "onnx"),
        ("tasks.keras", "litert"),
        ("tasks.keras", "saved_model"),
        ("theirs.tflite", "litert"),
    ):
        with pytest.raises(FileExistsError, match="left alone"):
            learned.export(tmp_path / name, format, task="stripes")

    learned.export(folder := tmp_path / "ours", task="stripes")
    added = [folder / name for name in ("notes", "assets.extra/warmup", "variables/notes")]
    for file in added:
        file.write_text("mine")
    (folder / "link").symlink_to("nowhere")
    folder.chmod(0o700), (folder / "saved_model.pb").chmod(0o600)
    learned.export(folder, task="org/v0.6 猫")
    assert [file.read_text() for file in added] == ["mine"] * 3
    assert (folder / "link").is_symlink()
    assert [p.stat().st_mode & 0o777 for p in (folder, folder / "saved_model.pb")] == [0o700, 0o600]
    assert "stripes" not in (folder / "assets.extra/classes.json").read_text()


@pytest.mark.parametrize("format", ["litert", "onnx"])
def test_a_backbone_over_2_gb_is_refused_before_any_work(learned, format, tmp_path, monkeypatch):
    monkeypatch.setattr(type(learned.backbone), "count_params", lambda _: 560_000_000)
    with pytest.raises(ValueError, match=r"take 2\.1 GB\. Export a SavedModel"):
        learned.export(tmp_path / "m", format, task="stripes")
