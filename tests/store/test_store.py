import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import keras_aen
from keras_aen import backbone_names as names
from keras_aen.store.backbone_choice import first_model
from keras_aen.tasks.task import parts_of
from tests.store.sharing import shared_backbones  # noqa: F401
from tests.text_toys import requests
from tests.toys import ONE_PASS, ONE_SITE, QUICK, colours, convnet, stripes, tiny_vit, write_folder

X = colours(9, seed=5)[0]
BOXES = [{"boxes": [[1, 1, 9, 9]], "labels": ["a"]}] * len(X)
GREYS = stripes(20, seed=1)[0] // 8


def outputs(model, task="tints"):
    return model.predict(X, task=task, verbose=0)


def test_it_stores_what_a_model_would_learn(store, model):
    model.learn("tints", *colours(), **ONE_PASS)
    first = outputs(model)
    for learner in (model, store):
        learner.extend("tints", GREYS, [7] * 20, verbose=0)
        assert learner.edit("tints", rename={7: 3}, remove=[0]).classes == [1, 2, 3]
    np.testing.assert_array_equal(outputs(store.model), outputs(model))
    np.testing.assert_array_equal(outputs(keras_aen.load(store.path)), outputs(model))
    assert store.undo("tints").classes == [0, 1, 2, 7]
    store.undo("tints")
    np.testing.assert_array_equal(outputs(store.model), first)
    store.delete("tints")
    assert store.model.tasks == ["stripes"]


def test_the_model_follows_other_writers_and_reads_only_what_changed(store):
    before = store.model
    assert store.model is before
    keras_aen.Store(store.path).edit("tints", rename={0: 9})
    assert sorted(store.model["tints"].classes) == [1, 2, 9]
    assert store.model["stripes"] is before["stripes"]
    assert before["tints"].classes == [0, 1, 2]
    edited = store.edit("tints", rename={1: 8})
    assert sorted(edited.classes) == [2, 8, 9]
    assert store.model["tints"] is edited


def test_what_the_model_learns_does_not_reach_the_store(store):
    store.model.delete_task("stripes")
    store.model.edit("tints", remove=[0])
    assert store.model.tasks == ["tints", "stripes"]
    assert store.edit("tints", remove=[1]).classes == [0, 2]


def test_threads_and_stores_that_change_one_task_lose_nothing(store):
    def teach(label):
        teacher = store if label % 2 else keras_aen.Store(store.path)
        teacher.extend("tints", GREYS[:5] * label, [label] * 5, verbose=0)
        return label in store.model["tints"].classes

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(teach, (3, 4, 5)))
    assert keras_aen.load(store.path)["tints"].classes == [0, 1, 2, 3, 4, 5]


def test_a_task_that_is_damaged_while_loaded_answers_but_does_not_change(store):
    store.edit("tints", remove=[0])
    served = store.model["tints"]
    next(store.path.glob("tasks/*tints*")).write_bytes(b"half")
    with pytest.warns(UserWarning, match="earlier 'tints' is still served"):
        assert store.model["tints"] is served
    assert len(store.problems) == 1
    with pytest.raises(ValueError, match=r"truncated.*keras-aen undo"):
        store.edit("tints", rename={1: 5})
    assert store.undo("tints").classes == [0, 1, 2]
    assert store.problems == []


def test_it_follows_a_store_that_is_made_anew_on_another_backbone(store):
    assert store.model.tasks == ["tints", "stripes"]
    shutil.rmtree(store.path)
    with pytest.raises(FileNotFoundError, match="not a store"):
        store.model.summary()
    keras_aen.Store(store.path).learn("tints", *colours(), backbone=convnet(seed=1), **ONE_PASS)
    np.testing.assert_array_equal(outputs(store.model), outputs(keras_aen.load(store.path)))


def test_the_first_data_chooses_the_backbone(tmp_path, monkeypatch):
    def chosen_for(x, y=None):
        return first_model(None, None, x, y)[0]

    monkeypatch.setattr("keras_aen.store.backbone_choice.wrap", lambda backbone: backbone)
    monkeypatch.setattr("keras_aen.store.backbone_choice._backbone", lambda *choice: choice)
    images, labels = colours(12)
    files = sorted(map(str, write_folder(tmp_path, images, labels).glob("*/*")))
    texts, topics = requests(12)
    table = pd.DataFrame({"text": texts, "label": topics})
    batches = tf.data.Dataset.from_tensor_slices
    for_texts = [
        (texts, topics),
        (pd.Series([*texts[1:], None]), topics),
        (table[["text"]], topics),
        (table,),
        (keras_aen.data.read(table, input="text"),),
        (batches((texts, topics)).batch(4),),
        (zip(texts, topics, strict=True),),
    ]
    for_images = [(images, labels), (files, labels), (tmp_path,), (batches((images, labels)),)]
    assert {chosen_for(*data)[0] for data in for_texts} == {names.DEFAULT_FOR_TEXTS}
    assert {chosen_for(*data)[0] for data in for_images} == {names.DEFAULT_FOR_IMAGES}
    assert chosen_for(X, BOXES) == (names.DEFAULT_FOR_BOXES, None)


def test_a_generator_loses_no_sample_to_that_choice(tmp_path, monkeypatch):
    monkeypatch.setattr(keras_aen.backbones, names.DEFAULT_FOR_IMAGES, lambda size: convnet())
    store = keras_aen.Store(tmp_path / "new")
    assert not store.exists
    batches = (colours(6, seed) for seed in range(3))
    task = store.learn("t", batches, steps_per_epoch=3, source="all", **ONE_PASS)
    assert store.exists
    assert task.sources == {"all": 18}


def test_a_store_keeps_its_backbone(store):
    store.learn("same", *colours(12), backbone=convnet(), **ONE_PASS)
    with pytest.raises(ValueError, match="another backbone"):
        store.learn("other", *colours(12), backbone=convnet(seed=1), **ONE_PASS)


def test_boxes_on_a_transformer_get_the_cure(tmp_path):
    with pytest.raises(ValueError, match=r"Boxes need a convolutional backbone.*new store"):
        keras_aen.Store(tmp_path).learn("t", X, BOXES, backbone=tiny_vit())
    assert not list(tmp_path.iterdir())


def test_no_task_answers_for_one_that_is_damaged(store):
    next(store.path.glob("tasks/*tints*")).write_bytes(b"half")
    with pytest.warns(UserWarning, match="Skipped '00001-tints"):
        model = store.model
    with pytest.raises(ValueError, match=r"00001-tints.*keras-aen undo"):
        model.classify(X)
    assert len(model.classify(X, task="stripes")) == len(X)
    store.delete("tints")
    assert set(store.model.classify(X).task) == {"stripes"}


def test_a_released_store_goes_on_with_its_history(tmp_path):
    released = Path(__file__).parent / "v2"
    store = keras_aen.Store(shutil.copytree(released / "store", tmp_path / "store"))
    np.testing.assert_allclose(outputs(store.model), np.load(released / "expected.npy"), atol=1e-5)
    assert "kiwi" in store.undo("tints").classes
    store.forget("tints", stripes(8)[0], verbose=0)
    assert not [
        file for file in store.path.glob("*/**/*.safetensors") if b"kiwi" in file.read_bytes()
    ]
    assert len(store.undo("tints").classes) == 3
    with pytest.warns(UserWarning, match="copy of the other"):
        store.delete("old")
    assert not list(store.path.rglob("*-old.safetensors"))


class Meanwhile(keras.callbacks.Callback):
    def __init__(self, action):
        super().__init__()
        self.on_train_begin = lambda logs=None: action()


def test_the_first_pass_is_served_while_adapters_are_tried_and_no_correction_is_lost(store):
    other = keras_aen.Store(store.path)
    with ThreadPoolExecutor(1) as pool:
        corrections = []

        def correct():
            assert other.model["t"].active_sites == []
            corrections.append(pool.submit(other.edit, "t", {"along": "down"}))

        options = QUICK | {"recipe": ONE_SITE, "callbacks": [Meanwhile(correct)]}
        final = store.learn("t", *stripes(), **options)
        assert "down" in corrections[0].result().classes
    assert len(final.active_sites) == 1
    assert store.model["t"].active_sites == final.active_sites
    assert "along" in store.undo("t").classes
    with pytest.raises(ValueError, match="no earlier version"):
        store.undo("t")


def test_a_review_keeps_its_scores_and_makes_no_history(store):
    store.edit("tints", rename={0: 5})
    before = outputs(store.model)
    x, y = colours(45, seed=3)
    review = store.review("tints", x, np.where(y, y, 5), against="previous")
    kept = parts_of(keras_aen.load(store.path)["tints"]).config.record.validation
    assert (kept.value, kept.samples) == (review.accuracy, 45)
    np.testing.assert_array_equal(outputs(store.model), before)
    assert store.undo("tints").classes == [0, 1, 2]
