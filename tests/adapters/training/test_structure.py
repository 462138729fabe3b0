"""Which adapters a task ends with."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import center_of_mass

import keras_aen
from keras_aen import Recipe
from keras_aen.adapters.prune import Cost, affordable
from keras_aen.adapters.training.flips import MIRROR_LIMIT, mirror_score
from keras_aen.adapters.training.initialization import _typical_size
from keras_aen.backbones.graph.layout import Layout
from keras_aen.data.feeds.jitter import jittered
from tests.toys import (
    HEAD_ALONE,
    ONE_PASS,
    QUICK,
    accuracy,
    assert_same_task,
    colours,
    convnet,
    far,
    stripes,
    tints,
)


def test_a_hard_task_keeps_adapters_and_an_easy_one_ends_at_once(model, widened):
    model.learn("head", *far(), **ONE_PASS)
    hard, test = widened["far"], far(2000, seed=1)
    assert hard.active_sites
    assert not any(layer.gate for layer in hard.layers[1:-1])
    assert accuracy(widened, "far", *test) > accuracy(model, "head", *test) + 0.1
    easy = model.learn("easy", *colours(300), seed=0, verbose=0)
    assert (easy.active_sites, len(easy.history.epoch)) == ([], 1)


def test_adapters_that_lose_to_the_head_alone_are_dropped(model):
    recipe = Recipe(learning_rate=1e3, screen=False, search_share=None, gate_gain=1e-9)
    task = model.learn("t", *tints(), recipe=recipe, **QUICK)
    assert task._parts.config.record.steps
    assert_same_task(task, model.learn("alone", *tints(), **ONE_PASS))


def test_gates_close_by_themselves_in_a_few_epochs(model):
    recipe = Recipe(screen=False, widen=False, mac_price=25)  # A hundredth of a ResNet's.
    task = model.learn("t", *colours(), epochs=10, recipe=recipe, seed=0, verbose=0)
    assert task.history.history["open_sites"][0] > 1
    assert task.active_sites == []


def test_the_head_alone_may_not_fit_the_budget(model):
    with pytest.raises(ValueError, match="at least 18"):
        model.learn("u", *stripes(), max_params=17)


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99))), st.integers(0, 300))
def test_the_chosen_sites_fit_and_no_other_would(costs, limit):
    costs, budget = dict(enumerate(Cost(*cost) for cost in costs)), Cost(limit, limit)
    kept = affordable(costs, costs, budget)
    spent = sum((costs[site] for site in kept), Cost())
    assert spent.within(budget)
    assert not any((spent + costs[site]).within(budget) for site in costs.keys() - kept)


def test_pruning_keeps_the_outputs_and_sheds_layers_and_bytes(tmp_path):
    model, (x, y) = keras_aen.wrap(convnet(widths=(8, 48, 16))), colours()
    task = model.add_task("t", 3, Recipe.paper(), seed=0)
    task.compile("adam", "sparse_categorical_crossentropy")
    task.fit(x, y, verbose=0)
    _, never, sometimes = (layer.gate for layer in task.layers[1:-1])
    never.bias.assign(-50)
    sometimes.kernel.assign(np.full(16, 1000.0))
    inputs = []
    original = sometimes.logits
    object.__setattr__(sometimes, "logits", lambda x: inputs.append(original(x)) or inputs[-1])
    task(x)
    sometimes.bias.assign_sub(np.sort(inputs[0])[29:31].mean())
    before, params = task(x).numpy(), task.added_params
    model.save(tmp_path / "before.keras")

    model.prune("t", x, y)
    np.testing.assert_array_equal(task(x), before)
    assert task.active_sites == ["relu0", "relu2"]
    assert [layer.gate for layer in task.layers[1:-1]] == [None, sometimes]
    assert task.added_params < params / 2
    model.save(tmp_path / "after.keras")
    assert (tmp_path / "after.keras").stat().st_size < (tmp_path / "before.keras").stat().st_size
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "after.keras")(x)["t"], before)


def test_added_macs_counts_kernels_at_each_position(model):
    first, second = 8 * 8 + 9 * 8 * 8 + 8 * 8, 16 * 8 + 9 * 8 * 8 + 8 * 16
    task = model.add_task("t", 2, Recipe(gates=False))
    assert task.added_macs == first * 144 + second * 36 + 16 * 2


def test_classes_that_mirror_each_other_are_not_flipped(model):
    x, y = colours()[0] // 4, np.arange(60) % 2
    x += np.linspace(0, 190, 12).astype("uint8")[:, None]
    x[y == 1] = x[y == 1, :, ::-1]
    options = QUICK | {"epochs": 4, "recipe": HEAD_ALONE}
    assert not model.learn("ramps", x, y, **options)._parts.config.record.flip
    assert model.learn("tints", *colours(), **options)._parts.config.record.flip
    noise = np.random.default_rng(0).normal(size=(2, 60, 200))
    assert abs(mirror_score(*noise, y)) < MIRROR_LIMIT


def test_the_papers_recipe_has_the_papers_figures():
    paper = Recipe.paper()
    assert (paper.learning_rate, paper.epochs, paper.decay_epochs) == (0.002, 100, 40)
    assert (paper.activation, paper.sparsity_threshold, paper.weight_decay) == (1e-3, 0.01, 1e-4)
    assert not (paper.param_price or paper.mac_price or paper.screen)
    assert paper.lasso == 0.05  # The largest of the paper's own constants.
    with pytest.raises(ValueError, match="Received: lasso=-1"):
        Recipe(lasso=-1)


@pytest.mark.parametrize(("count", "overfits"), [(16, True), (1200, False)])
def test_only_a_head_that_overfits_gets_jitter(count, overfits):
    model = keras_aen.wrap(convnet(widths=(8, 64)))
    task = model.learn("t", *tints(count), recipe=HEAD_ALONE, steps_per_epoch=1, **QUICK)
    assert task._parts.config.record.jitter == overfits


def test_jitter_reaches_the_images(model):
    for jitter in (False, True):
        model.learn(
            str(jitter),
            *stripes(),
            recipe=Recipe(max_sites=0, jitter=jitter, depths=False),
            **QUICK,
        )
    assert not np.allclose(*model(stripes(4)[0]).values(), atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "channels_first"),
    [((9, 40, 60), False), ((9, 40, 60, 1), False), ((9, 1, 40, 60), True)],
)
def test_jitter_moves_each_image_a_little(shape, channels_first):
    images = np.zeros((9, 40, 60), "uint8")
    images[:, 18:22, 28:32] = 255
    moved = jittered(images.reshape(shape), channels_first, np.random.default_rng(0))
    shifts = np.array([center_of_mass(image.squeeze()) for image in moved]) - (19.5, 29.5)
    assert (np.abs(shifts) < (4, 6)).all()
    assert (shifts.std(axis=0) > 1).all()


def test_a_few_huge_values_do_not_set_the_scale_of_a_token_adapter():
    tokens = np.full((2, 10, 10), 0.5, "float32")
    tokens[:, 0, 0] = 1000
    assert _typical_size(tokens, Layout((10, 10))) == 0.5
