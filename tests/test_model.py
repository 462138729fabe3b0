import gc
import weakref

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_aen
from tests.toys import EVERY_SITE, HEAD_ALONE, QUICK, colours, run_python

X, Y = colours()


def test_names_are_checked(learned):
    for call in (learned.__getitem__, learned.delete_task, lambda n: learned.predict(X, task=n)):
        with pytest.raises(KeyError, match=r"no task 'cats'.*stripes"):
            call("cats")
    with pytest.raises(ValueError, match="already exists"):
        learned.learn("stripes", X, Y)
    with pytest.raises(ValueError, match="name first"):
        learned.learn(X, Y)
    with pytest.raises(ValueError, match="task="):
        learned.evaluate(X, Y)
    with pytest.raises(RuntimeError, match=r"model\.learn"):
        learned.fit(X, Y)


def test_the_summary_has_a_row_a_task(learned, capsys):
    learned.summary(line_length=120)
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "stripes" in line)
    assert f"{learned['stripes'].added_params:,}" in row
    learned["stripes"].summary()
    assert "ExpandableStructure" in capsys.readouterr().out


def test_saved_files_open_in_a_new_process_and_go_on_learning(learned, tmp_path):
    learned.save(tmp_path / "m.keras")
    learned.save_task("stripes", tmp_path / "t.safetensors")
    np.savez(tmp_path / "data.npz", x=X, y=Y, expected=learned(X)["stripes"])
    code = """
import sys, keras, keras_aen, numpy as np
data = np.load(sys.argv[1] + "/data.npz")
model = keras.saving.load_model(sys.argv[1] + "/m.keras")
model.load_task(sys.argv[1] + "/t.safetensors", name="copy")
model.learn("new", data["x"], data["y"], epochs=1, verbose=0)
outputs = model(data["x"])
same = [np.array_equal(outputs[name], data["expected"]) for name in ("stripes", "copy")]
print(ascii(model.tasks), same)
"""
    assert run_python(code, tmp_path) == f"{[*learned.tasks, 'copy', 'new']!a} [True, True]\n"


def test_an_unfinished_task_is_saved_with_its_optimizer(model, tmp_path):
    model.learn("first", X, Y, recipe=HEAD_ALONE, **QUICK)
    task = model.add_task("t", 3, keras_aen.Recipe(max_sites=1, gate_noise=False))
    task.compile("adam", "sparse_categorical_crossentropy")
    task.train_on_batch(X, Y)
    model.delete_task("first")
    model.save(tmp_path / "m.keras")
    copy = keras.saving.load_model(tmp_path / "m.keras")["t"]
    for each in (task, copy):
        each.train_on_batch(X, Y)
    np.testing.assert_array_equal(copy(X), task(X))


def test_a_truncated_model_file_is_named(learned, tmp_path):
    learned.save(path := tmp_path / "m.keras")
    assert keras_aen.load(path).tasks == learned.tasks
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        keras_aen.load(path)


def test_a_task_is_an_ordinary_keras_model(learned, tmp_path):
    task = learned["stripes"]
    expected = task(X)
    task.save(tmp_path / "task.keras")
    task.export(tmp_path / "served", verbose=False)
    served = tf.saved_model.load(tmp_path / "served")
    images = keras.Input((12, 12, 3))
    for found in (
        task.predict(X, verbose=0),
        keras.saving.load_model(tmp_path / "task.keras")(X),
        served.serve(X.astype("float32")),
        keras.Model(images, task(images))(X),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert task.trainable_weights == learned.trainable_weights == []


def test_learn_lets_go_of_its_optimizer(model):
    seen = []
    note = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: seen.append(weakref.ref(note.model.optimizer))
    )
    model.learn("learned", X, Y, epochs=1, recipe=EVERY_SITE, callbacks=[note], verbose=0)
    gc.collect()
    assert [optimizer() for optimizer in seen] == [None]
