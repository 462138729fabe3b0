from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_aen
from keras_aen.heads.examples import HEAD
from keras_aen.model import sibling_of
from keras_aen.tasks.kinds.boxes_memory import BOXES, MISSES, Memory
from keras_aen.tasks.learning.forget import NothingToForget
from keras_aen.tasks.task import parts_of
from tests.detection.shapes import first_lesson, labelled, scenes, write_voc

RUST = labelled(scenes(16, 3, ("rust", "red")), "rust")
GREEN = labelled(scenes(32, 4, ("red", "blue", "green")), "green")
ONE_PASS = {"epochs": 0, "verbose": 0}


def copy_of(model):
    return sibling_of(model, {"shapes": model["shapes"]})


def found_by(task):
    return task.predict(scenes(4, 5, ("red", "rust", "green"))[0], verbose=0)


def precisions(task, *classes):
    """Of each class, in unseen scenes of them all."""
    x, y = scenes(24, 1, classes)
    found = {}
    for label in set(classes) & set(task.classes):
        found[label] = task.evaluate(*labelled((x, y), label), verbose=0)[1]
    return found


def assert_same_boxes(a, b):
    for key in ("scores", "boxes"):
        for own, other in zip(found_by(a)[key], found_by(b)[key], strict=True):
            np.testing.assert_allclose(own[:2], other[:2], atol=0.01)


@pytest.fixture
def model(shapes_model):
    return copy_of(shapes_model)


@pytest.fixture(scope="module")
def grown(shapes_model):
    model = copy_of(shapes_model)
    model.extend("shapes", *GREEN, source="lawn", epochs=20, verbose=0)
    return model


def test_a_like_class_comes_in_one_pass_and_leaves_without_a_trace(model):
    first = model["shapes"]
    boxes = found_by(first)
    task = model.extend("shapes", *RUST, source="nails", **ONE_PASS)
    assert task.classes == ["blue", "red", "rust"]
    assert task.sources == {"first": 48, "nails": 16}
    assert min(precisions(task, "red", "blue", "rust").values()) > 0.8
    assert model.extend("shapes", *RUST, verbose=0) is task
    np.testing.assert_equal(found_by(first), boxes)
    for undone in (
        model.forget("shapes", source="nails", name="a", verbose=0),
        model.forget("shapes", RUST[0], name="b", verbose=0),
        model.edit("shapes", remove="rust", name="c"),
    ):
        assert undone.classes == first.classes
        assert_same_boxes(undone, first)


def test_a_class_that_the_proposals_miss_needs_training(model, grown):
    first = model["shapes"]
    with pytest.raises(ValueError, match=r"'green' with no training.*Leave out `epochs=0`"):
        model.extend("shapes", *GREEN, **ONE_PASS)
    assert model["shapes"] is first
    before = precisions(first, "red", "blue", "green")
    after = precisions(grown["shapes"], "red", "blue", "green")
    assert after["green"] > 0.8
    assert all(after[label] > before[label] - 0.02 for label in before)


def test_more_of_known_classes_costs_nothing_to_predict(grown):
    more = scenes(8, 6, ("red", "green"))
    mixed = tuple([*learned, *new] for learned, new in zip(more, scenes(8, 7), strict=True))
    with pytest.warns(match="leaves out 8 of 16 samples"):
        task = copy_of(grown).extend("shapes", *more, validation_data=mixed, verbose=0)
    assert task.added_macs == grown["shapes"].added_macs
    assert task.history.history["val_mAP50"][0] > 0.8


def test_a_grown_detector_is_stored_whole(grown, model, tmp_path):
    grown.save_task("shapes", tmp_path / "task.safetensors")
    loaded = model.load_task(tmp_path / "task.safetensors", "loaded")
    np.testing.assert_equal(found_by(loaded), found_by(grown["shapes"]))
    assert loaded.sources == {"first": 48, "lawn": 32}
    with pytest.raises(ValueError, match=r"trained to find boxes on 32 .*keep_adapters=True"):
        model.forget("loaded", source="lawn", verbose=0)
    task = model.forget("loaded", source="lawn", keep_adapters=True, verbose=0)
    assert task.added_params == model["shapes"].added_params
    assert_same_boxes(task, model["shapes"])


def test_a_removed_class_is_not_found_under_another_name(model):
    task = model.edit("shapes", rename={"blue": "navy"}, remove="red")
    x, y = scenes(8, 1, ["red"])
    assert max(scores.max(initial=0) for scores in task.predict(x, verbose=0)["scores"]) < 0.5
    assert task.evaluate(*scenes(8, 1), verbose=0)[1] > 0.8  # By the former names.
    with pytest.warns(UserWarning, match="(?s)stay out.*red"):
        assert model.extend("shapes", *first_lesson(), **ONE_PASS).classes == ["navy"]
    back = model.extend("shapes", x, y, **ONE_PASS)
    assert back.evaluate(*scenes(8, 2, ["red"]), verbose=0)[1] > 0.8


def test_learned_images_are_left_out_of_a_score(model):
    old_x, old_y = first_lesson()
    x, y = scenes(8, 1)
    with pytest.warns(UserWarning, match="leaves out 8 of 16"):
        mixed = model["shapes"].evaluate([*old_x[:8], *x], old_y[:8] + y, verbose=0)
    assert mixed == model["shapes"].evaluate(x, y, verbose=0)


def test_forgetting_takes_a_folder(model, tmp_path):
    folder = write_voc(tmp_path, *RUST)
    model.extend("shapes", folder, **ONE_PASS)
    assert model.forget("shapes", folder, verbose=0).classes == ["blue", "red"]


def test_what_cannot_be_done_is_refused(model):
    first = model["shapes"]
    x, y = scenes(4, 9)
    numbered = [entry | {"labels": [7] * len(entry["labels"])} for entry in y]
    for call, message in (
        (lambda: model.forget("shapes", first_lesson()[0][:2]), "on 2 of these images"),
        (lambda: model.forget("shapes", source="first", keep_adapters=True), "no class to find"),
        (lambda: model.edit("shapes", remove=["red", "blue"]), "no class to find"),
        (lambda: model.extend("shapes", x, y[:1] * 4), "no boxes"),
        (lambda: model.extend("shapes", x, [0, 1, 0, 1]), "images with boxes"),
        (lambda: model.extend("shapes", x, numbered), "same type"),
        (lambda: model.extend("shapes", x, y, sample_weight=[0] * 4), "is zero"),
        (lambda: model.extend("shapes", x, y, class_weight={"red": 2}), "no `class_weight`"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NothingToForget):
        model.forget("shapes", x)
    assert model["shapes"] is first


def test_damaged_boxes_are_named(model):
    parts = parts_of(model["shapes"])
    for boxes in (parts.statistics[BOXES][1:], parts.statistics[BOXES] + 1):
        with pytest.raises(ValueError, match="should have"):
            parts.kind.check_statistics(
                replace(parts, statistics={**parts.statistics, BOXES: boxes})
            )


def stored(version):
    files = Path(__file__).parents[1] / "files"
    model = keras_aen.wrap(keras.saving.load_model(files / "v1/detection/detector.keras").backbone)
    model.load_task(files / version / "detection/task.safetensors", "shapes")
    return model


def test_a_detector_of_format_4_gives_its_boxes_and_can_still_forget():
    model = stored("v4")
    expected = np.load(Path(__file__).parents[1] / "files/v4/detection/expected.npz")
    found = model["shapes"](expected["x"])
    np.testing.assert_allclose(found["scores"][:, :3], expected["scores"], atol=1e-3)
    task = model.forget("shapes", expected["x"], verbose=0)
    means = Memory.of(parts_of(task)).statistics.pooled(MISSES).means
    np.testing.assert_allclose(means, expected["means_without_x"], atol=1e-3)


def test_a_released_detector_must_be_learned_again_to_grow():
    model = stored("v1")
    for call in (
        lambda: model.extend("shapes", *RUST),
        lambda: model.forget("shapes", RUST[0]),
        lambda: model.edit("shapes", remove="red"),
    ):
        with pytest.raises(ValueError, match=r"earlier release.*`learn` it again"):
            call()
    assert model.edit("shapes", rename={"red": "rose"}).classes == ["blue", "rose"]


@settings(max_examples=3)
@given(st.integers(0, 2**31))
def test_any_changes_end_as_one_extend_of_what_is_left(shapes_model, seed):
    random = np.random.default_rng(seed)
    model = copy_of(shapes_model)
    images, entries = (part[1:] for part in scenes(8, seed, ("red", "blue")))
    held = {}  # The source and the labels of each image that the task should hold.

    def lesson(rows):
        return images[rows], [entries[row] | {"labels": held[row][1]} for row in rows]

    def extend(source):
        """An image that comes again has its labels corrected."""
        rows = random.permutation(len(images))[:4].tolist()
        for row in rows:
            names = random.choice(["red", "blue", "x", "y"], len(entries[row]["boxes"])).tolist()
            held[row] = (held.get(row, [source])[0], names)
        model.extend("shapes", *lesson(rows), source=source, **ONE_PASS)

    def forget_image():
        row = random.choice(sorted(held))
        del held[row]
        model.forget("shapes", images[row], verbose=0)

    def forget_source():
        source = held[random.choice(sorted(held))][0]
        for row in [row for row in held if held[row][0] == source]:
            del held[row]
        model.forget("shapes", source=source, verbose=0)

    def merge():
        if "x" in model["shapes"].classes:
            model.edit("shapes", rename={"x": "red"})
            for _, names in held.values():
                names[:] = ["red" if name == "x" else name for name in names]

    extend("a")
    extend("b")
    for step in random.permutation([forget_image, forget_source, merge]):
        if held:
            step()
    task = model["shapes"]
    fresh = copy_of(shapes_model)
    if held:
        fresh.extend("shapes", *lesson(sorted(held)), **ONE_PASS)
    expected = fresh["shapes"]

    assert sorted(task.classes) == expected.classes
    sources = [source for source, _ in held.values()]
    assert task.sources == {"first": 48} | {source: sources.count(source) for source in sources}
    ours, theirs = (Memory.of(parts_of(own)).statistics.pooled(HEAD) for own in (task, expected))
    np.testing.assert_equal(ours.counts, theirs.counts)
    np.testing.assert_allclose(ours.means, theirs.means, atol=1e-3)
    np.testing.assert_allclose(ours.ssd, theirs.ssd, rtol=0.01)
    assert_same_boxes(task, expected)
