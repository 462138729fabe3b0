"""Which groups of sites stay, by held-out loss, and whether the adapters stay at all."""

from types import SimpleNamespace

import numpy as np
import pytest

import keras_aen
from keras_aen import Recipe, plots
from keras_aen.adapters.prune import UNLIMITED, Cost
from keras_aen.adapters.training.placement import Placement, hopeful_sites
from keras_aen.adapters.training.scores import Losses
from keras_aen.heads.examples import Examples
from keras_aen.tasks.kinds.label import OneLabel
from keras_aen.tasks.learning.judging import halved, is_better
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import parts_of
from tests.toys import (
    LONG,
    ONE_PASS,
    ONE_SITE,
    QUICK,
    assert_same_task,
    convnet,
    far,
    own_weights,
    tints,
)


@pytest.fixture(scope="module")
def eight_sites():
    return keras_aen.wrap(convnet((48, 48, 3), (8,) * 8))


def placed(
    model,
    savings,
    noise=0.0,
    room=UNLIMITED,
    joined=sum,
    tried=slice(None),
    gives_up=False,
    **changes,
):
    """The sites that stay open, counted from 0, if each saves so much loss while it is."""
    parts = parts_of(model.add_task(str(len(model.tasks)), 2, Recipe(**changes)))
    sites = list(parts.structures)
    placement = Placement(parts, 400, room, sites[tried])
    wobble = np.resize([noise, -noise], 100)

    def open_sites():
        return [sites.index(site) for site in placement.live_structures()]

    def losses():
        given = [savings[site] for site in open_sites()]
        saved = joined([0, *given]) + wobble * np.count_nonzero(given)
        return Losses(np.full(100, 2.0) - saved, np.ones(100))

    placement.decide(losses, dict, may_give_up=gives_up)
    assert not placement.undecided
    return open_sites(), [gain for _, gain in placement.gains]


def test_the_neighbours_that_save_most_stay_and_all_gains_are_recorded(eight_sites):
    sites, gains = placed(eight_sites, [0.1, 0.05, 0.02, 0, -0.2, 0.1, 0.02, 0])
    assert sites == [0, 1, 2, 3]
    assert gains == pytest.approx(np.repeat([0.15, 0.02, -0.1, 0.02], 2))
    assert placed(eight_sites, [-0.1, 0, 0.05, 0, 0.05, 0, -0.01, 0])[0] == [2, 3, 4, 5]


def test_a_gain_must_beat_its_noise_and_its_price(eight_sites):
    savings = [0.3, 0, 0.05, 0, 0, 0, 0, 0]
    assert placed(eight_sites, savings, noise=0.4)[0] == [0, 1, 2, 3]
    assert placed(eight_sites, savings, noise=0.6)[0] == [0, 1]
    assert placed(eight_sites, savings, param_price=1000)[0] == [0, 1]
    assert placed(eight_sites, [0.03, 0, 0.03, 0, 0, 0, 0, 0], noise=0.4)[0] == []


def test_a_run_that_may_give_up_does_so_unless_all_sites_together_gain(eight_sites):
    savings = [-0.1, 0, 0.12, 0, 0, 0, 0, 0]
    assert placed(eight_sites, savings, noise=0.2)[0] == [2, 3]
    assert placed(eight_sites, savings, noise=0.12, gives_up=True) == ([], [0.02] * 8)
    assert placed(eight_sites, savings, noise=0.2, gives_up=True)[0] == list(range(8))  # Too early.
    assert placed(eight_sites, savings, noise=0.02, gives_up=True)[0] == [2, 3]


def test_with_a_solved_head_a_group_on_either_side_stays_if_it_may_pay(eight_sites, monkeypatch):
    monkeypatch.setattr(TaskParts, "summed", [0])
    assert placed(eight_sites, [0.3, 0, -0.03, 0, -0.03, 0, 0, 0], noise=0.4)[0] == [0, 1, 2, 3]
    assert placed(eight_sites, [0.3, 0, -0.05, 0, -0.03, 0, 0, 0], noise=0.4)[0] == [0, 1]
    assert placed(eight_sites, [-0.03, 0, 0.3, 0, -0.05, 0, 0, 0], noise=0.4)[0] == [0, 1, 2, 3]


def test_with_nothing_held_out_every_adapter_stays(model):
    recipe = Recipe(search_steps=(4, 4), screen=False)
    task = model.learn("t", *tints(), validation_split=0, recipe=recipe, **QUICK)
    assert task.active_sites == model.sites


def test_a_group_that_only_repeats_an_earlier_one_is_closed(eight_sites):
    assert placed(eight_sites, [0.2, 0, 0.3, 0, 0.3, 0, 0.1, 0], joined=max)[0] == [0, 1, 2, 3]


def test_groups_keep_their_length_when_fewer_sites_are_tried(eight_sites):
    savings = [0, 0, 0.2, -0.1, 0.3, -0.1, 0, 0]
    assert placed(eight_sites, savings, tried=slice(4, 6)) == ([4, 5], [0.2, 0.2])
    assert placed(eight_sites, savings, tried=slice(2, 6)) == ([2, 3, 4, 5], [0.1, 0.1, 0.2, 0.2])
    assert placed(eight_sites, savings, tried=slice(4, 5)) == ([4], [0.3])


@pytest.mark.parametrize(
    ("effort", "changes", "first", "end"),
    [
        (1, {}, 0, 8),
        (0.75, {}, 2, 7),
        (0.5, {}, 4, 6),
        (0.25, {}, 4, 6),
        (0.25, {"screen": False}, 0, 8),
        (0.25, {"gates": False}, 0, 8),
    ],
)
def test_the_less_loss_a_head_leaves_the_fewer_sites_are_tried(
    eight_sites, effort, changes, first, end
):
    parts = parts_of(eight_sites.add_task(str(len(eight_sites.tasks)), 2, Recipe(**changes)))
    assert hopeful_sites(parts, np.inf, effort) == list(parts.structures)[first:end]


def test_a_lone_site_is_tried_however_little_loss_is_left():
    model = keras_aen.wrap(convnet(), keras_aen.wrap(convnet()).sites[:1])
    parts = parts_of(model.add_task("t", 2))
    assert hopeful_sites(parts, np.inf, 0) == list(parts.structures) != []


def test_measuring_at_half_strength_leaves_the_adapters_as_they_were(model):
    task, x = model.add_task("t", 2, Recipe(gates=False)), tints(8)[0]
    (structure, _), before = parts_of(task).structures.values(), own_weights(task)
    features = np.resize(x, (2, 12, 12, 8)).astype("float32")
    with halved(parts_of(task)):
        outputs = structure.adapter(features)
    assert np.abs(outputs).max() > 0.1
    np.testing.assert_allclose(2 * outputs, structure.adapter(features), rtol=1e-5)
    np.testing.assert_equal(own_weights(task), before)


def test_a_budget_goes_to_the_group_that_saves_most_for_its_weights(eight_sites):
    room = Cost(1600, np.inf)  # For two adapters.
    assert placed(eight_sites, [0.1, 0, 0, 0, 0.3, 0, 0, 0], room=room)[0] == [4, 5]


def test_gates_do_not_learn_from_the_training_loss(widened):
    first, *searching, last = parts_of(widened["far"]).config.record.gates
    before = [row for row in searching if row[0] < 80]
    assert before
    assert all(row[1:] == first[1:] for row in before)
    assert set(last[1:]) <= {0, 1}


def test_what_each_site_gave_is_drawn(widened, learned):
    gains = parts_of(widened["far"]).config.record.gains
    assert [site for site, _ in gains] == widened.sites
    bars = plots.site_gains(widened["far"]).axes[0].patches
    assert sorted(bar.get_height() for bar in bars) == sorted(gain for _, gain in gains)
    with pytest.raises(ValueError, match="no record"):
        plots.site_gains(learned["stripes"])


def test_a_run_with_nothing_to_gain_stops_after_its_search(model):
    x, y = tints(480)
    options = {"validation_split": 0.5, "seed": 0, "verbose": 0}
    task = model.learn("t", x, y, recipe=Recipe(search_steps=(20, 20)), **options)
    assert parts_of(task).config.record.steps == 20
    assert_same_task(task, model.learn("alone", x, y, epochs=0, **options))


def test_with_too_few_samples_to_judge_adapters_none_are_tried(model):
    task = model.learn("t", *tints(16), seed=0, verbose=0)
    assert parts_of(task).config.record.steps == 0
    assert_same_task(task, model.learn("alone", *tints(16), **ONE_PASS))


@pytest.mark.parametrize(("count", "held"), [(1000, 200), (4000, 500), (10_000, 1000)])
def test_much_data_holds_out_more(model, count, held):
    random = np.random.default_rng(0)
    x, y = random.integers(0, 256, (count, 12, 12, 3), "uint8"), np.arange(count) % 2
    task = model.learn("t", x, y, **QUICK, steps_per_epoch=1, recipe=ONE_SITE)
    assert parts_of(task).config.record.validation.samples == pytest.approx(held, abs=8)


def test_the_score_without_adapters_is_on_the_same_samples(model):
    validation = far(160, seed=1)
    options = LONG | {"epochs": 12, "validation_data": validation, "recipe": Recipe(gates=False)}
    record = parts_of(model.learn("t", *far(), **options)).config.record
    alone = model.learn("alone", *far(), validation_data=validation, **ONE_PASS)
    assert record.validation.samples == 160
    assert record.head_score == pytest.approx(alone.history.history["val_accuracy"][0])
    assert record.validation.value == pytest.approx(
        model.evaluate(*validation, task="t", verbose=0)[1]
    )


def test_two_replicas_measure_and_keep_what_one_does(model, mirrored):
    with mirrored.scope():
        on_two = keras_aen.wrap(convnet())
    # Training magnifies rounding, which differs between them, so this one is short.
    recipe = Recipe(search_steps=(4, 4), precision="float32", cache_bytes=0)
    options = LONG | {"epochs": 1, "recipe": recipe}
    x, y = far()
    tasks = [own.learn("t", x.astype("float32"), y, **options) for own in (model, on_two)]
    one, two = (parts_of(task).config for task in tasks)
    gains = [[gain for _, gain in own.record.gains] for own in (one, two)]
    assert np.abs(gains).max() > 0.005
    np.testing.assert_allclose(*gains, atol=0.001)
    assert one.sites == two.sites


@pytest.mark.parametrize(
    ("mended", "broken", "effort", "stays"),
    [(13, 8, 1, True), (12, 8, 1, False), (11, 8, 0.5, True), (10, 8, 0.5, False)],
)
def test_the_verdict_asks_for_a_standard_error_in_proportion_to_the_effort(
    mended, broken, effort, stays
):
    """That of `mended - broken` is about the root of their sum."""

    def head(wrong):
        logits = np.eye(2)[np.isin(np.arange(400), wrong).astype(int)]
        judged = Examples(logits, np.zeros(400, int), np.ones(400))
        return SimpleNamespace(judged=judged, solver=OneLabel.solver)

    objective = SimpleNamespace(kind=OneLabel(), effort=effort)
    assert is_better(objective, head(range(50, 50 + broken)), head(range(mended))) == stays
