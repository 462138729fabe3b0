"""When a trial is not begun, is cut short or is given up, and what `learn` says of it."""

import re
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_aen import Recipe
from keras_aen.adapters.training import timetable, trainer
from keras_aen.adapters.training.optimizer import rate_factor
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import Examples
from keras_aen.model import sibling_of
from keras_aen.tasks.kinds.label import OneLabel
from keras_aen.tasks.learning.judging import score_to_compare
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS, accuracy, assert_same_task, colours, far, tints

SHOWN = {"seed": 0, "verbose": 2}


@pytest.fixture
def clock(monkeypatch):
    """Its time passes only as samples are read: a thousand a second, until that is changed."""
    clock = SimpleNamespace(now=0.0, each=0.001)
    take = Samples.take

    def timed(samples, indices):
        clock.now += clock.each * len(indices)
        return take(samples, indices)

    monkeypatch.setattr(Samples, "take", timed)
    monkeypatch.setattr(timetable, "monotonic", lambda: clock.now)
    return clock


def steps_of(task):
    return parts_of(task).config.record.steps


def test_a_limited_run_goes_through_its_whole_schedule_in_fewer_steps(
    model, clock, capsys, monkeypatch
):
    def noted(recipe, steps, epochs, step):
        reached.assign(step / (steps * epochs))
        return rate_factor(recipe, steps, epochs, step)

    reached = tf.Variable(0.0)
    monkeypatch.setattr(trainer, "rate_factor", noted)
    first = []
    options = SHOWN | {"validation_split": 0.4}
    task = model.learn("t", *far(), time_limit=7, on_first=first.append, **options)
    said = capsys.readouterr().out
    assert 0.8 * 7 < clock.now <= 7
    assert f"The time limit cut the run to {steps_of(task)} of its" in said
    assert 0.95 < reached < 1
    left = [int(seconds) for seconds in re.findall(r"Epoch \d+/\d+, up to (\d+) s left", said)]
    assert 7 > left[0] > left[-1]
    assert "without adapters" in said
    assert parts_of(task).config.record.gains is None  # No time went to a search.
    assert np.isnan(task.history.history["val_loss"][:-1]).all()
    assert len(task.history.history["val_loss"]) == len(task.history.epoch)

    assert_same_task(first[0], model.learn("alone", *far(), epochs=0, **options))
    test = far(400, seed=1)
    without = np.mean(sibling_of(model, {"t": first[0]}).classify(test[0]).label == test[1])
    assert accuracy(model, "t", *test) > without + 0.02


def test_a_limit_that_no_trial_fits_ends_after_the_first_pass(model, clock, capsys):
    task = model.learn("t", *far(), epochs=5, time_limit=1.7, on_first=pytest.fail, **SHOWN)
    assert (steps_of(task), task.active_sites) == (0, [])
    assert clock.now < 1
    assert re.search(
        r"tried: the shortest trial needs a time limit of \d+ s", capsys.readouterr().out
    )


def test_a_machine_that_slows_down_ends_with_the_first_task(model, clock, capsys, tmp_path):
    slow = keras.callbacks.LambdaCallback(on_train_end=lambda _: setattr(clock, "each", 0.003))
    recipe = Recipe(max_sites=1, gates=False)
    options = SHOWN | {"callbacks": [slow], "recipe": recipe, "checkpoint_dir": tmp_path}
    task = model.learn("t", *far(), time_limit=5, **options)
    assert list(tmp_path.iterdir())  # A call with more time goes on from it.
    assert clock.now < 1.1 * 5 + 0.003 * parts_of(task).backbone.batch_size(parts_of(task).shapes)
    assert "the time ran out" in capsys.readouterr().out
    assert_same_task(task, model.learn("alone", *far(), **ONE_PASS))


def test_a_head_that_learns_by_gradient_keeps_its_limit_or_is_refused(model, clock):
    options = SHOWN | {"recipe": Recipe(depths=False, max_sites=0, flip=False)}
    task = model.learn("t", *colours(), time_limit=1, **options)
    assert 0.8 < clock.now < 1.2
    assert steps_of(task) >= timetable.LEAST_STEPS
    assert accuracy(model, "t", *colours(seed=1)) > 0.9
    with pytest.raises(ValueError, match=r"time for only \d+ of its .* time_limit=0.2"):
        model.learn("u", *colours(), time_limit=0.2, **options)
    assert model.tasks == ["t"]


@pytest.mark.parametrize("limit", [0, -1, np.nan, "60", True])
def test_a_limit_is_a_positive_number(model, limit):
    with pytest.raises(ValueError, match="positive number of seconds"):
        model.learn("t", *colours(), time_limit=limit)


@pytest.mark.parametrize("kind", ["label", "tags", "number"])
def test_too_few_mistakes_end_the_run_after_the_first_pass(model, capsys, kind):
    x, y = tints(90)
    y = {"label": y, "tags": np.column_stack([y % 2, y > 3]), "number": y / 2}[kind]
    task = model.learn("t", x, y, kind=kind, **SHOWN)
    said = re.search(r"tried: without them, (\d+) in (\d+) held", capsys.readouterr().out)
    assert steps_of(task) == 0
    assert 0 < int(said[1]) <= int(said[2]) < 20
    if kind == "label":
        wrong = 1 - task.history.history["val_accuracy"][-1]
        assert int(said[1]) == round(wrong * int(said[2]))


@pytest.mark.parametrize(("mended", "broken", "shown"), [(6, 1, None), (7, 0, 0.93), (0, 9, 1.0)])
def test_a_change_of_score_is_shown_only_if_it_is_more_than_luck(mended, broken, shown):
    def head(wrong):
        logits = np.eye(2)[np.isin(np.arange(100), wrong).astype(int)]
        return SimpleNamespace(judged=Examples(logits, np.zeros(100, int), np.ones(100)))

    objective = SimpleNamespace(kind=OneLabel(), validates=True)
    adapted, frozen = head(range(50, 50 + broken)), head(range(mended))
    assert score_to_compare(objective, adapted, frozen) == shown
