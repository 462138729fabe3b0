"""Large, easy tasks: narrow adapters, every depth, and the benefit of the doubt."""

import keras
import numpy as np
import pytest

import keras_aen
from keras_aen import Recipe
from keras_aen.learning import solved, survey
from keras_aen.readout.sums import Examples
from tests.toys import ONE_PASS, QUICK, assert_same_task, colours, convnet

WIDTHS = (240, 16)  # The second block halves the map, and so is the last stage.


class Stop(keras.callbacks.Callback):
    def on_train_begin(self, logs=None):
        adapters = [structure.adapter for structure in self.model.layers[1:-1]]
        raise InterruptedError([(own.kind, own.width) for own in adapters])


@pytest.mark.parametrize(
    ("sites", "recipe", "expected"),
    [
        (None, None, [("light", 10)]),
        (None, Recipe(gates=False), [("light", 10), ("light", 8)]),
        (["relu1"], None, [("light", 8)]),
        (None, Recipe(widen=False, gates=False), [("light", 20), ("light", 8)]),
    ],
)
def test_a_near_task_leaves_out_the_last_stage_unless_told(sites, recipe, expected):
    model = keras_aen.wrap(convnet(widths=WIDTHS), **({"sites": sites} if sites else {}))
    with pytest.raises(InterruptedError) as stopped:
        model.learn("t", *colours(), recipe=recipe, callbacks=[Stop()], **QUICK)
    assert stopped.value.args[0] == expected


def test_a_near_run_resumes_as_one_wherever_the_limit_now_lies(model, tmp_path, monkeypatch):
    def interrupt(epoch, logs):
        raise InterruptedError

    options = QUICK | {"epochs": 2, "recipe": Recipe(gates=False)}
    whole = model.learn("whole", *colours(), **options)
    stop = keras.callbacks.LambdaCallback(on_epoch_end=interrupt)
    with pytest.raises(InterruptedError):
        model.learn("t", *colours(), callbacks=[stop], checkpoint_dir=tmp_path, **options)
    monkeypatch.setattr(solved, "NEAR_LOSS", 0)
    assert_same_task(model.learn("t", *colours(), checkpoint_dir=tmp_path, **options), whole)


def test_a_cheap_head_keeps_every_depth_if_the_choice_saw_only_a_sample(model, monkeypatch):
    def depths(name, price=250):
        task = model.learn(name, *colours(300), recipe=Recipe(param_price=price), **ONE_PASS)
        return {block for block, grid in task._parts.config.record.depths if grid == 1}

    assert len(depths("seen whole")) == 1
    monkeypatch.setattr(survey, "_CHOOSING_SAMPLES", 100)
    assert depths("sampled") == {"relu0", "relu1"}
    assert len(depths("dear", price=1000)) == 1


@pytest.mark.parametrize(
    ("lead", "has_much_data", "stay"),
    [(2.0, False, True), (1.0, False, False), (1.0, True, True), (0.2, True, False)],
)
def test_on_much_data_adapters_go_only_if_clearly_worse(lead, has_much_data, stay):
    def head(margins):
        scores = np.stack([margins, 0 * margins], axis=1).astype("float32")
        return solved._Head(None, None, Examples(scores, np.zeros(400, int), np.ones(400)))

    noise = np.random.default_rng(0).normal(size=400)
    adapted, alone = head(lead + noise[::-1]), head(1.02 + noise)
    assert solved._wins(adapted, alone, has_much_data) == stay
